"""Objects that release 0.1.0 pickled still load, give the same results, and can be fitted again.

Run as a script against a release, this file writes the fixtures into the folder that it is given.
"""

import gzip
import pickle
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch

import drotorch
from drotorch import halpern, linear, page, projections, reweighting
from tests.support.paths import FIXTURES

PICKLES, NETWORK = "release-0.1.0-pickles.gz", "release-0.1.0-network.pt"
RANDOM = np.random.RandomState(0)
X = RANDOM.randn(40, 3)
Y = X @ [1.0, -2.0, 0.5] + RANDOM.randn(40)
GROUPS = np.arange(40) % 2
DATA = {
    "binary": (X, Y > 0),
    "classes": (X, np.digitize(Y, [-1, 1])),
    "numbers": (X, Y),
    "returns": (0.01 + 0.05 * X, None),
}
POINT = torch.tensor([1.5, -0.7, 0.4], dtype=torch.float64)

Classifier = partial(linear.WassersteinClassifier, radius=0.02)
Regressor = partial(linear.WassersteinRegressor, radius=0.02)
SMOOTH_HINGE = linear.GLMLoss(partial(torch.hypot, torch.tensor(1.0)), lipschitz=1.0)
ESTIMATORS = {
    "binary": ("binary", Classifier(label_cost=2.0)),
    "warm": ("binary", Classifier("hinge", norm=1, warm_start=True)),
    "glm": ("binary", Classifier(SMOOTH_HINGE)),
    "constrained": ("binary", Classifier(constraint=projections.Box(-0.5, 0.5))),
    "worst_group": ("binary", Classifier(reweighting=reweighting.WorstGroup())),
    "multinomial": ("classes", Classifier(multi_class="multinomial")),
    "regressor": ("numbers", Regressor("huber")),
    "reweighted": ("numbers", Regressor("squared", reweighting=reweighting.CVaR(0.5))),
    "portfolio": ("returns", linear.WassersteinPortfolio(upper=0.6)),
    "bounded_portfolio": ("returns", linear.WassersteinPortfolio(norm=1, radius=0.01, lowest_return=-1)),
}
RISKS = [
    reweighting.CVaR(0.3),
    reweighting.ChiSquare(0.5),
    reweighting.KL(0.2),
    reweighting.Spectral([1, 2, 5]),
    reweighting.TotalVariation(0.1),
    reweighting.WorstGroup(),
]
PROJECTIONS = [
    projections.Affine([[1, 1, 0]], [1]),
    projections.Ball(1, norm=1),
    projections.Box(0, 1),
    projections.BoxedSimplex(0, 0.6),
    projections.Halfspace([1, 0, 1], 1),
    projections.Intersection(projections.Box(0, 1), projections.Ball(0.8)),
    projections.L1Norm(0.5),
    projections.Polyhedron(B=[[1, 0, 1]], d=[1], cone=projections.Simplex()),
    projections.SecondOrderCone(),
    projections.Simplex(),
]
TOLERANCES = [halpern.PowerTolerance(1.5), halpern.SqrtTolerance(0.1)]
SCHEDULES = [page.ExperimentSchedule(), page.LemmaSchedule(epsilon=0.1, exponent=2, deviation=1, lipschitz=2)]


def name_of(item):
    return type(item).__name__


def groups_for(estimator):
    return {"groups": GROUPS} if estimator.reweighting else {}


def fitted(estimator, data):
    return estimator.fit(*DATA[data], **groups_for(estimator))


def estimator_results(estimator, data):
    worst = estimator.worst_case(*DATA[data], **groups_for(estimator))
    loss = estimator.worst_case_loss(*DATA[data], **groups_for(estimator))
    return [estimator.predict(DATA[data][0]), loss, worst.loss, worst.distance, estimator.objective_]


def risk_results(risk):
    return [risk(torch.tensor(Y), GROUPS).numpy(), risk.weights(torch.tensor(Y), GROUPS).numpy()]


def network_results(network):
    return [network(torch.tensor(X).float()).detach().numpy()]


def schedule_results(schedule):
    return list(schedule(3, 40, 0.5))


def write_fixtures(folder):
    cases = {}

    def add(name, item, results):
        cases[name] = pickle.dumps(item), [np.asarray(part).tolist() for part in results]

    for name, (data, estimator) in ESTIMATORS.items():
        add(f"unfitted {name}", estimator, [])
        add(name, fitted(estimator, data), estimator_results(estimator, data))
    worst = ESTIMATORS["binary"][1].worst_case(*DATA["binary"])
    add("worst case", worst, [worst.points, worst.weights])
    search = linear.WassersteinSearchCV(Regressor(), radii=[0.01, 0.1], cv=2, progress=False).fit(X, Y)
    add("search", search, [search.predict(X), search.best_score_])
    path = linear.radius_path(Regressor(), X, Y, radii=[0.01, 0.1], cv=2)
    add("path", path, [path.scores, path.best_radius, path.best_estimator.predict(X)])
    for risk in RISKS:
        add(name_of(risk), risk, risk_results(risk))
    for projection in PROJECTIONS:
        add(name_of(projection), projection, [projection(POINT, 1e-12)])
    for tolerance in TOLERANCES:
        add(name_of(tolerance), tolerance, [tolerance(3)])
    for schedule in SCHEDULES:
        add(name_of(schedule), schedule, schedule_results(schedule))
    torch.manual_seed(0)
    network = drotorch.OrthogonalMLP(3, 2, hidden=(4,))
    network_results(network)  # Gives the centring layer a mean.
    add("network", network.eval(), network_results(network))
    torch.save(network, folder / NETWORK)
    (folder / PICKLES).write_bytes(gzip.compress(pickle.dumps(cases), mtime=0))


@cache
def released_cases():
    return pickle.loads(gzip.decompress((FIXTURES / PICKLES).read_bytes()))


def loaded(name):
    """The object, and the results that the release gave with it."""
    pickled, results = released_cases()[name]
    return pickle.loads(pickled), results


def assert_same(results, expected, tol=1e-9):
    for found, wanted in zip(results, expected, strict=True):
        np.testing.assert_allclose(np.asarray(found, float), np.asarray(wanted, float), tol, tol)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_fitted_estimator_gives_the_same_predictions_and_worst_case(name):
    estimator, expected = loaded(name)
    assert_same(estimator_results(estimator, ESTIMATORS[name][0]), expected)


@pytest.mark.parametrize("state", ["", "unfitted "])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_can_be_fitted_again(name, state):
    estimator = fitted(loaded(state + name)[0], ESTIMATORS[name][0])
    assert estimator.converged_
    assert estimator.objective_ == pytest.approx(loaded(name)[0].objective_, rel=estimator.tol)


def test_a_warm_start_is_still_used():
    estimator = loaded("warm")[0]
    cold_steps = estimator.n_iter_
    assert fitted(estimator, "binary").n_iter_ < cold_steps


def test_a_worst_case_distribution_loads():
    worst, expected = loaded("worst case")
    assert isinstance(worst, linear.WorstCaseDistribution)
    assert_same([worst.points, worst.weights], expected)


def test_a_search_predicts_and_can_be_fitted_again():
    search, expected = loaded("search")
    assert_same([search.predict(X), search.best_score_], expected)
    assert_same([search.fit(X, Y).predict(X), search.best_score_], expected, 1e-3)


def test_a_radius_path_loads():
    path, expected = loaded("path")
    assert isinstance(path, linear.RadiusPath)
    assert_same([path.scores, path.best_radius, path.best_estimator.predict(X)], expected)


@pytest.mark.parametrize("current", RISKS, ids=name_of)
def test_a_risk_gives_the_same_value_and_weights(current):
    risk, expected = loaded(name_of(current))
    assert risk == current
    assert_same(risk_results(risk), expected)


@pytest.mark.parametrize("current", PROJECTIONS, ids=name_of)
def test_a_projection_gives_the_same_point(current):
    projection, expected = loaded(name_of(current))
    assert type(projection) is type(current)
    assert_same([projection(POINT, 1e-12)], expected)


@pytest.mark.parametrize("current", TOLERANCES, ids=name_of)
def test_a_tolerance_schedule_gives_the_same_value(current):
    tolerance, expected = loaded(name_of(current))
    assert_same([tolerance(3)], expected)


@pytest.mark.parametrize("current", SCHEDULES, ids=name_of)
def test_a_page_schedule_gives_the_same_values(current):
    schedule, expected = loaded(name_of(current))
    assert_same(schedule_results(schedule), expected)


@pytest.mark.parametrize("writer", ["pickle", "torch.save"])
def test_a_network_predicts_and_trains(writer):
    network, expected = loaded("network")
    if writer == "torch.save":
        network = torch.load(FIXTURES / NETWORK, weights_only=False)
    assert isinstance(network, drotorch.OrthogonalMLP)
    assert_same(network_results(network), expected, 1e-5)
    network.train()(torch.tensor(X).float()).square().mean().backward()
    assert all(parameter.grad.any() for parameter in network.parameters())


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
