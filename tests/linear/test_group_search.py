"""Selection by the worst group: its scores, folds and grid."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import LeaveOneGroupOut, StratifiedKFold, cross_validate

from drotorch.linear import WassersteinClassifier, WassersteinRegressor, WassersteinSearchCV, base
from drotorch.linear.model_selection.baseline import Skill
from drotorch.linear.model_selection.grid import RADII, scaled_radii
from drotorch.linear.model_selection.scoring import GroupScorer
from drotorch.linear.model_selection.splits import group_folds
from drotorch.linear.model_selection.trials import SearchResult
from drotorch.reweighting import WorstGroup

pytestmark = pytest.mark.filterwarnings("error")
ACCURACY, LOSS = "worst_group_accuracy", "worst_group_loss"
WORST = WassersteinClassifier(reweighting=WorstGroup())


def rows(seed, count=120):
    random = np.random.default_rng(seed)
    y = np.arange(count) % 2
    rare = np.arange(count) % 7 == 0
    X = random.normal(size=(count, 3)) + np.column_stack([2 * y, 2 * (y ^ rare), 0 * y])
    return X, y, np.array(["a", "b", "c", "d"])[2 * y + rare]


X, Y, G = rows(0)
X_VAL, Y_VAL, G_VAL = rows(1, 70)
WEIGHTS = np.random.default_rng(2).integers(0, 4, len(Y)) * 0.1


def by_hand(values, groups, weights=None):
    return [
        np.average(values[groups == name], weights=None if weights is None else weights[groups == name])
        for name in set(groups)
    ]


def row_scores(model, X, y, scoring):
    return model.predict(X) == y if scoring == ACCURACY else np.log(model.predict_proba(X)[range(len(y)), y])


@pytest.mark.parametrize("scoring", [ACCURACY, LOSS])
def test_weighted_held_out_rows_are_pooled_over_the_folds(scoring):
    model = clone(WORST).set_params(tol=1e-5, class_weight={0: 1, 1: 3})
    search = WassersteinSearchCV(model, radii=[0.03, 0.1], cv=2, scoring=scoring).fit(X, Y, WEIGHTS, groups=G)
    results = search.cv_results_
    for place, setting in enumerate(results["params"]):
        scores = np.zeros(len(Y))
        for train, test in group_folds(G, 2, Y, WEIGHTS):
            cold = clone(model).set_params(**setting).fit(X[train], Y[train], WEIGHTS[train], groups=G[train])
            scores[test] = row_scores(cold, X[test], Y[test], scoring)
        expected = by_hand(scores, G, WEIGHTS)
        assert results["mean_test_score"][place] == pytest.approx(min(expected), abs=5e-3)
        assert results["mean_group_score"][place] == pytest.approx(np.mean(expected), abs=5e-3)
    assert search.best_score_ == results["mean_test_score"].max()
    scores = row_scores(search, X, Y, scoring)
    assert search.score(X, Y, WEIGHTS, groups=G) == pytest.approx(min(by_hand(scores, G, WEIGHTS)))
    assert search.score(torch.tensor(X), torch.tensor(Y)) == pytest.approx(min(by_hand(scores, Y)))


@pytest.mark.parametrize("scoring", [ACCURACY, LOSS, None])
def test_validation_rows_need_one_solve_for_each_setting(scoring, monkeypatch):
    solves, solve = [], base.solve
    monkeypatch.setattr(base, "solve", lambda *given: solves.append(given[1:]) or solve(*given))
    search = WassersteinSearchCV(WORST, radii=[0.003, 0.03, 0.3], scoring=scoring)
    search.fit(pd.DataFrame(X, columns=list("uvw")), Y, groups=G, X_val=X_VAL, y_val=Y_VAL, groups_val=G_VAL)
    assert len(solves) == 3 + (scoring == ACCURACY) and [start for *_, start in solves].count(None) == 1
    assert solves[-1][0] == search.best_estimator_.tol == 1e-4
    best = pickle.loads(pickle.dumps(search)).best_estimator_
    scores = row_scores(best, pd.DataFrame(X_VAL, columns=list("uvw")), Y_VAL, scoring)
    assert search.best_score_ == pytest.approx(min(by_hand(scores, G_VAL)))
    cold = clone(WORST).set_params(**search.best_params_).fit(X, Y, groups=G)
    assert best.get_params() == cold.get_params()
    assert best.objective_ == pytest.approx(cold.objective_, rel=2e-4)


def test_a_constant_winner_on_validation_rows_is_pointed_out():
    with pytest.warns(UserWarning, match="constant"):
        WassersteinSearchCV(WassersteinClassifier(), radii=[10]).fit(X, Y, X_val=X_VAL, y_val=Y_VAL)


def test_a_tie_goes_to_the_mean_over_groups_and_then_to_the_earlier_setting():
    scorer = GroupScorer(ACCURACY, WORST)
    correct = [(0.3, 8), (0.3, 9), (0.1 + 0.2, 9)]
    scorer.calls = [{"a": np.array([a, 0.6]), "b": np.array([b, 10])} for a, b in correct]
    result = SearchResult(np.zeros((3, 1)), np.ones((3, 1), bool), np.zeros(3), 0, [Skill.GAIN] * 3)
    assert WassersteinSearchCV(WORST)._record(result, [{}] * 3, scorer) == [1, 2, 0]


def test_without_labels_the_classes_are_the_groups():
    search = WassersteinSearchCV(WORST, radii=[0.01, 0.1], cv=2, scoring=LOSS)
    for held_out in ({}, {"X_val": X_VAL, "y_val": Y_VAL}):
        named = {"groups_val": Y_VAL} if held_out else {}
        ours, stated = clone(search).fit(X, Y, **held_out), search.fit(X, Y, groups=Y, **held_out, **named)
        assert ours.best_score_ == stated.best_score_
        assert (ours.best_estimator_.coef_ == stated.best_estimator_.coef_).all()


def test_a_regressor_is_chosen_by_its_worst_loss_on_groups_of_several_columns():
    groups, targets = pd.DataFrame({"label": Y, "kind": G}), X[:, 0] * (1 + Y)
    search = WassersteinSearchCV(WassersteinRegressor("squared"), scoring=LOSS, cv=2)
    search.fit(sparse.csr_array(X), targets, groups=groups)
    errors = (search.predict(X) - targets) ** 2
    assert search.score(X, targets, groups=groups) == pytest.approx(-max(by_hand(errors, G)))


@pytest.mark.parametrize("cv", [LeaveOneGroupOut(), StratifiedKFold(2), 4])
def test_any_folds_serve_and_a_group_may_have_one_row(cv):
    groups = np.r_[9, np.arange(1, len(Y)) % 3]
    model = clone(WORST).set_params(radius_by_group={9: 2.0})
    search = WassersteinSearchCV(model, radii=[0.03], cv=cv, scoring=LOSS).fit(X, Y, groups=groups)
    assert -3 < search.best_score_ < 0


@pytest.mark.parametrize("cv", [LeaveOneGroupOut(), 2])
@pytest.mark.parametrize("form", [list, pd.Series, lambda labels: pd.Series(labels, dtype="category")])
def test_missing_groups_are_one_group_of_their_own(cv, form):
    labels, gaps = np.array(["a", "b", "z"])[np.arange(len(Y)) % 3], [None, np.nan, pd.NA, pd.NaT]
    holed = form([gaps[row % 4] if label == "z" else label for row, label in enumerate(labels)])
    model = clone(WORST).set_params(radius_by_group={"a": 2})
    search = WassersteinSearchCV(model, radii=[0.03], cv=cv, scoring=LOSS)
    expected = clone(search).fit(X, Y, groups=labels).best_score_
    assert search.fit(X, Y, groups=holed).best_score_ == pytest.approx(expected)
    assert search.best_estimator_.group_radii_ == {"a": 0.06, "b": 0.03, None: 0.03}


def test_groups_are_routed_to_the_score():
    search = WassersteinSearchCV(WORST, radii=[0.03], cv=2, scoring=ACCURACY)
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            search, X, Y, params={"groups": G}, cv=group_folds(G, 2), return_estimator=True
        )
    test = group_folds(G, 2)[0][1]
    assert found["test_score"][0] == found["estimator"][0].score(X[test], Y[test], groups=G[test])


@pytest.mark.parametrize(
    ("model", "scoring", "given", "message"),
    [
        (WassersteinRegressor(), ACCURACY, {"groups": G}, "no accuracy"),
        (WassersteinRegressor(), LOSS, {}, "pass groups,"),
        (WassersteinRegressor(reweighting=WorstGroup()), None, {}, "pass groups,"),
        (WassersteinRegressor(), LOSS, {"X_val": X, "y_val": Y}, "pass groups_val"),
        (WORST, ACCURACY, {"groups": G, "X_val": X, "y_val": Y}, "pass groups_val"),
        (WORST, ACCURACY, {"groups_val": G}, "X_val, which is missing"),
        (WORST, ACCURACY, {"X_val": X[:, :2], "y_val": Y}, "columns of X"),
    ],
)
def test_bad_input_is_named(model, scoring, given, message):
    with pytest.raises(ValueError, match=message):
        WassersteinSearchCV(model, scoring=scoring).fit(X, Y, **given)


def test_folds_keep_the_share_of_each_group_and_class():
    random = np.random.default_rng(0)
    groups = random.permutation(np.repeat([0, 1, 2, 3], [83, 11, 3, 1]))
    labels = random.integers(0, 2, len(groups))
    folds = group_folds(groups, 5, labels)
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(groups)))
    assert all(sorted([*train, *test]) == list(range(len(groups))) for train, test in folds)
    for codes in (groups, 2 * groups + labels, 0 * groups):
        counts = np.array([np.bincount(codes[test], minlength=8) for _, test in folds])
        assert np.ptp(counts, axis=0).max() <= 1
    with pytest.raises(ValueError, match="5 folds need"):
        group_folds([0, 1, 1])


def test_the_grid_follows_the_scale_only_where_it_is_not_stated_or_released():
    def radii(model=None, **settings):
        search = WassersteinSearchCV(model or WassersteinClassifier(), **settings)
        results = search.fit(50 * X + 9, Y, X_val=50 * X_VAL + 9, y_val=Y_VAL).cv_results_
        return sorted(setting["radius"] for setting in results["params"])

    length = 50 * np.sqrt(((X - X.mean(0)) ** 2).sum(1).mean())
    assert radii(scoring=ACCURACY) == pytest.approx(length * np.geomspace(0.003, 0.1, 8))
    assert radii(scoring=ACCURACY, radii=[0.5]) == [0.5]
    assert radii(clone(WORST).set_params(radius_by_group="size")) == radii(scoring=ACCURACY)
    assert radii() == list(RADII)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_grid_is_in_the_units_of_the_transport_cost(norm):
    model = WassersteinClassifier(norm=norm, feature_cost=[2, 5, np.inf])
    repeats = np.round(10 * WEIGHTS).astype(int)
    expected = 0.1 * np.linalg.norm(np.repeat(X, repeats, 0).std(0)[:2] * [2, 5], norm)
    for features in (X, sparse.csr_array(X), torch.tensor(X).float()):
        assert scaled_radii(model, features, Y, WEIGHTS)[-1] == pytest.approx(expected, rel=1e-5)
    model.set_params(feature_cost={"w": np.inf, "u": 2, "v": 5})
    assert scaled_radii(model, pd.DataFrame(X, columns=list("uvw")), Y, WEIGHTS)[-1] == pytest.approx(
        expected
    )
    assert scaled_radii(WassersteinClassifier(norm=norm), 0 * X + 0.3)[-1] == pytest.approx(0.1)


@pytest.mark.parametrize(
    "settings", [{"loss": "quantile", "quantile": 0.97}, {"loss": "huber", "delta": 100}]
)
def test_the_grid_stops_short_of_a_constant_regressor(settings):
    model, targets = WassersteinRegressor(**settings), X[:, 0] + X[:, 2]
    assert not model.set_params(radius=scaled_radii(model, X, targets)[-1]).fit(X, targets).is_constant_
