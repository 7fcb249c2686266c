"""A pruned search fits few settings, and chooses as well as the full grid."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from drotorch.linear import WassersteinClassifier, WassersteinSearchCV
from drotorch.linear.search import RADII, candidates
from drotorch.tabular import selection
from drotorch.tabular.models.base import Examples


def search(loss, costs=None, shifted=False, converges=lambda setting: True):
    """The choice and the fits, where `loss` takes a radius, a label cost and a fold's number."""
    fits = []

    def fold_scores(rows, settings, fold, risk):
        for setting in settings:
            fits.append(setting)
            yield -loss(setting["radius"], setting.get("label_cost"), fold[0]), converges(setting)

    model = SimpleNamespace(exact=True, spec=SimpleNamespace(task="regression"), fold_scores=fold_scores)
    rows, folds = Examples(np.zeros((9, 1)), np.zeros(9), None), [(fold, range(400)) for fold in range(5)]
    procedure = selection.Procedure(rows, folds, "", 1.0, shifted=shifted)
    return procedure.choose(model, candidates(RADII, costs)), fits


def valley(value, at):
    return 0.05 * math.log(min(value, 1e3) / at) ** 2


@pytest.mark.parametrize("shifted", [False, True])
def test_the_least_of_a_valley_is_found_with_few_fits(shifted):
    choice, fits = search(lambda radius, cost, _: 1 + valley(radius, 0.03) + valley(cost, 1), "auto", shifted)
    assert choice.settings == {"radius": 0.03, "label_cost": 1.0} and choice.loss == pytest.approx(1)
    assert len(fits) < 405 / (3 if shifted else 10) and min(fit["radius"] for fit in fits) == 0.01


def test_the_descent_crosses_radii_whose_models_are_constant():
    choice, _ = search(lambda radius, *_: 1.0 if radius > 3e-4 else 0.5 + radius * 100)
    assert choice.settings == {"radius": 1e-4}


def test_later_folds_overrule_a_narrow_lead():
    choice, _ = search(lambda radius, _, fold: 1 + valley(radius, 0.02 if fold == 0 else 0.01))
    assert choice.settings == {"radius": 0.01}


def test_one_group_does_not_speak_for_the_others():
    choice, _ = search(lambda radius, _, fold: 1 + valley(radius, 0.001 if fold == 0 else 0.4), shifted=True)
    assert choice.settings == {"radius": 0.1}


def test_an_unconverged_fit_ends_the_descent_only_if_it_is_behind():
    _, fits = search(lambda radius, *_: 1 + valley(radius, 0.03) / 10, converges=lambda setting: False)
    assert min(fit["radius"] for fit in fits) == 0.01


def test_a_log_gets_progress_on_standard_error(monkeypatch, capsys):
    monkeypatch.setattr(selection, "PROGRESS_SECONDS", 0.0)
    search(lambda radius, *_: radius)
    printed = capsys.readouterr()
    assert printed.err.startswith("Searching: 1 fit in") and not printed.out


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_python_prunes_only_its_own_grid():
    random = np.random.default_rng(0)
    X = random.normal(size=(80, 2))
    y = X[:, 0] + random.normal(size=80) > 0
    pruned, full = (
        WassersteinSearchCV(WassersteinClassifier(tol=1e-2), radii=radii, label_costs="auto", cv=2).fit(X, y)
        for radii in (None, RADII)
    )
    assert np.isfinite(full.cv_results_["mean_test_score"]).all()
    assert np.isfinite(pruned.cv_results_["mean_test_score"]).sum() == 6
    assert pruned.best_score_ == pytest.approx(full.best_score_, rel=0.02)
