"""A pruned search fits few settings, and chooses as well as the full grid."""

import math
from operator import itemgetter
from types import SimpleNamespace

import numpy as np
import pytest

from drotorch.linear import WassersteinClassifier, WassersteinSearchCV
from drotorch.linear.model_selection.grid import RADII, candidates
from drotorch.tabular import selection
from drotorch.tabular.models.base import Examples


def search(loss, costs=None, shifted=False, converges=lambda setting: True, held_out=400):
    """The choice and the fits, where `loss` takes a radius, a label cost and a fold's number."""
    fits = []

    def fold_scores(rows, settings, fold, risk):
        for setting in settings:
            fits.append(setting)
            yield -loss(setting["radius"], setting.get("label_cost"), fold[0]), converges(setting)

    model = SimpleNamespace(exact=True, spec=SimpleNamespace(task="regression"), fold_scores=fold_scores)
    rows, folds = (
        Examples(np.zeros((9, 1)), np.zeros(9), None),
        [(fold, range(held_out)) for fold in range(5)],
    )
    procedure = selection.Procedure(rows, folds, "in all folds", 1.0, shifted=shifted)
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


def test_a_small_fold_rules_out_nothing_by_itself():
    def loss(radius, _, fold):
        return 1 + valley(radius, 0.3 if fold == 0 else 0.001)

    choice, _ = search(loss, held_out=40)
    assert choice.settings == {"radius": 0.003} and choice.how == "in all folds"
    assert {trial["folds"] for trial in choice.trials} == {5}


def test_no_label_costs_are_tried_at_a_radius_that_is_clearly_behind():
    _, fits = search(lambda radius, cost, _: 1 + valley(radius, 0.03) + valley(cost, 1), "auto")
    assert [fit for fit in fits if fit["radius"] == 0.01] == [{"radius": 0.01, "label_cost": 1.0}]


def test_a_later_fold_skips_the_radii_below_one_that_has_fallen_behind():
    first = {1.0: 2.0, 0.3: 1.5, 0.1: 1.005, 0.03: 1.0, 0.01: 1.005}
    choice, fits = search(lambda radius, _, fold: 1 + valley(radius, 0.1) if fold else first.get(radius, 2))
    assert choice.settings == {"radius": 0.1} and fits.count({"radius": 0.01}) == 1


def test_the_choice_lists_every_setting_and_says_how_many_folds_were_fitted():
    # The first fold is the easiest, so a setting that left after it has the least measured loss.
    choice, fits = search(lambda radius, _, fold: 1 + fold + valley(radius, 0.02 if fold == 0 else 0.001))
    assert choice.how == "in 2 of 5 cross-validation folds"
    assert [trial["folds"] for trial in choice.trials] == [
        fits.count({"radius": radius}) for radius in dict.fromkeys(fit["radius"] for fit in fits)
    ]
    by_loss, by_measure = (min(choice.trials, key=itemgetter(key)) for key in ("loss", "measured_loss"))
    assert (by_loss["radius"], by_loss["loss"]) == (choice.settings["radius"], choice.loss)
    assert by_measure["folds"] == 1 and by_measure["measured_loss"] < choice.loss < by_measure["loss"]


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
