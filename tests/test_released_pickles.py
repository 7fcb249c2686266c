"""What each release pickled still opens, gives the same results, and can be fitted again.

scripts/checks/released_pickles.py writes the fixtures.
"""

import gzip
import pickle
import pickletools
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch
from sklearn.base import clone

import drotorch
from drotorch._moved import MOVED
from scripts.checks import released_pickles as cases
from scripts.checks.released_pickles import CASES, RELEASES, X, Y
from tests.support.paths import FIXTURES, ROOT

# The tables have missing values and no dates, which a loaded model notes.
pytestmark = pytest.mark.filterwarnings("ignore:Filled 3", "ignore:As there are no dates")


@cache
def stored(release):
    return pickle.loads(gzip.decompress((FIXTURES / cases.fixture_name(release)).read_bytes()))


def opened(release, name):
    return pickle.loads(stored(release)[name][0])


def each(names):
    pairs = [(release, name) for release in RELEASES for name in cases.names_in(release) if name in names]
    return pytest.mark.parametrize(("release", "name"), pairs)


def assert_same(results, expected, tol):
    for found, wanted in zip(results, expected, strict=True):
        np.testing.assert_allclose(np.asarray(found, float), np.asarray(wanted, float), tol, tol)


def with_keys_of(found, wanted):
    """A result may have gained fields."""
    if isinstance(wanted, dict):
        return {key: with_keys_of(found[key], part) for key, part in wanted.items()}
    if isinstance(wanted, list):
        return [with_keys_of(*pair) for pair in zip(found, wanted, strict=True)]
    return found


@each(CASES.keys() - cases.RESULTS.keys())
def test_it_gives_what_it_gave_and_can_be_pickled_again(release, name):
    item = opened(release, name)
    in_float32 = any(word in name for word in ("network", "mlp", "orthogonal"))
    for copy in (item, pickle.loads(pickle.dumps(item))):
        assert_same(CASES[name].read(copy), stored(release)[name][1], 1e-5 if in_float32 else 1e-8)
    assert type(item).__name__ in repr(item)


@each(cases.RESULTS)
def test_a_result_has_every_field_that_it_had(release, name):
    result, (expected,) = opened(release, name), stored(release)[name][1]
    np.testing.assert_equal(with_keys_of(cases.fields(result), expected), expected)
    assert repr(result)


@each([*cases.PROJECTIONS, *cases.RISKS])
def test_a_set_is_of_todays_class(release, name):
    item, current = opened(release, name), CASES[name].build()
    assert type(item) is type(current)
    assert name in cases.PROJECTIONS or item == current


@pytest.mark.parametrize("state", ["", "unfitted "])
@each(cases.ESTIMATORS)
def test_an_estimator_can_be_fitted_again(release, name, state):
    estimator = opened(release, state + name)
    assert clone(estimator).get_params().keys() == estimator.get_params().keys()
    assert cases.fitted(name, estimator).converged_
    assert estimator.objective_ == pytest.approx(opened(release, name).objective_, rel=estimator.tol)


@each(["warm"])
def test_a_warm_start_is_still_used(release, name):
    assert cases.fitted(name, opened(release, name)).n_iter_ < cases.fitted(name).n_iter_


@each(["search"])
def test_a_search_can_be_fitted_again(release, name):
    search = opened(release, name).fit(X, Y)
    assert_same(cases.search_results(search), stored(release)[name][1], 1e-3)


@each([name for name in CASES if name.startswith("loaded")])
def test_a_loaded_model_is_of_todays_class(release, name):
    assert type(opened(release, name)) is drotorch.SavedModel


@pytest.mark.parametrize("writer", ["pickle", "torch.save"])
def test_a_network_predicts_and_trains(writer):
    network = opened(cases.SECOND, "network")
    if writer == "torch.save":
        network = torch.load(FIXTURES / "release-0.1.0-network.pt", weights_only=False)
    assert isinstance(network, drotorch.OrthogonalMLP)
    assert_same(cases.network_results(network), stored(cases.SECOND)["network"][1], 1e-5)
    network.train()(torch.tensor(X).float()).square().mean().backward()
    assert all(parameter.grad.any() for parameter in network.parameters())


def test_every_moved_module_is_named_by_some_pickle():
    pickles = [content for release in RELEASES for content, _ in stored(release).values()]
    words = {
        word for content in pickles for _, word, _ in pickletools.genops(content) if isinstance(word, str)
    }
    assert {f"drotorch.{old}" for old in MOVED} <= words


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Proof", "PowerTolerance"])
def test_a_pickle_opens_before_drotorch_is_imported(name):
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    content = stored(cases.SECOND)[name][0]
    done = subprocess.run(
        [sys.executable, "-c", code], input=content, capture_output=True, cwd=ROOT, check=True
    )
    assert done.stdout.decode().strip() == name
