"""A search's scores, radii and warnings against fits and formulas by hand."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

from drotorch.linear import WassersteinClassifier, WassersteinRegressor, WassersteinSearchCV
from drotorch.linear.model_selection.grid import scaled_radii
from drotorch.linear.model_selection.splits import scorable_folds
from drotorch.linear.model_selection.trials import run_search
from tests.support.linear_references import data

X, y = data("squared", rows=30, columns=3)
WEIGHTS, GROUPS = np.random.default_rng(0).uniform(0.1, 5, 30), np.arange(30) % 3
FOLDS = [(np.arange(12, 30), np.arange(12)), (np.arange(18), np.arange(18, 30))]
MODEL = WassersteinRegressor("squared", radius=0.1, tol=1e-9)


def held_out_errors(train, test):
    return (clone(MODEL).fit(X[train], y[train], WEIGHTS[train]).predict(X[test]) - y[test]) ** 2


def test_weights_count_in_each_folds_fit_and_score_and_in_the_refit():
    search = WassersteinSearchCV(MODEL, radii=[0.1], cv=FOLDS).fit(X, y, WEIGHTS)
    scores = [-np.average(held_out_errors(train, test), weights=WEIGHTS[test]) for train, test in FOLDS]
    assert [search.cv_results_[f"split{k}_test_score"][0] for k in (0, 1)] == pytest.approx(scores, rel=1e-3)
    assert search.best_score_ == pytest.approx(np.mean(scores), rel=1e-3)
    assert search.best_estimator_.coef_ == pytest.approx(clone(MODEL).fit(X, y, WEIGHTS).coef_, rel=1e-3)
    assert search.score(X, y, WEIGHTS) == pytest.approx(search.best_estimator_.score(X, y, WEIGHTS))


def test_a_groups_score_is_its_weighted_mean_over_all_folds():
    search = WassersteinSearchCV(MODEL, radii=[0.1], cv=FOLDS, scoring="worst_group_loss")
    search.fit(X, y, WEIGHTS, groups=GROUPS)
    rows = np.concatenate([test for _, test in FOLDS])
    errors = np.concatenate([held_out_errors(*fold) for fold in FOLDS])
    means = np.bincount(GROUPS[rows], WEIGHTS[rows] * errors) / np.bincount(GROUPS[rows], WEIGHTS[rows])
    assert search.best_score_ == pytest.approx(-means.max(), rel=1e-3)
    assert search.cv_results_["mean_group_score"] == pytest.approx([-means.mean()], rel=1e-3)


def test_weights_count_in_a_fit_that_validation_rows_score():
    train, test = FOLDS[0]
    search = WassersteinSearchCV(MODEL, radii=[0.1])
    search.fit(X[train], y[train], WEIGHTS[train], X_val=X[test], y_val=y[test])
    assert search.best_score_ == pytest.approx(-held_out_errors(train, test).mean(), rel=1e-3)


def test_radii_follow_the_weighted_spread_and_the_typical_slope():
    def deviation(values):
        return np.cov(values, aweights=WEIGHTS, ddof=0) ** 0.5

    costs = np.array([2.0, np.inf, 0.5])
    spread = 2 * deviation(X[:, 0]) + 0.5 * deviation(X[:, 2])
    for model, slope in (
        (WassersteinClassifier(), 1.0),
        (WassersteinRegressor("quantile", quantile=0.8), 0.5),
        (WassersteinRegressor("huber", delta=50.0), deviation(y + 9) / 50),
        (WassersteinRegressor("huber", delta=0.01), 1.0),
    ):
        radii = scaled_radii(model.set_params(norm=1, feature_cost=costs), X, y + 9, WEIGHTS)
        assert radii == pytest.approx(np.geomspace(0.003, 0.1, 8) * spread * slope)


def test_rows_of_an_untrained_class_are_counted_and_left_out():
    with pytest.warns(UserWarning, match="^1 held-out rows"):
        ((_, test),) = scorable_folds([([0, 1], [2, 3, 4])], np.array([0, 1, 0, 2, 1]))
    assert test.tolist() == [2, 4]


def test_patience_ends_the_settings():
    def scores(settings, fold):
        return ((setting[fold], True) for setting in settings)

    settings = [(1, 0), (3, 1), (2, 2), (2, 0), (9, 9)]
    found = run_search(scores, settings, [0, 1], patience=2, progress=False)
    assert found.means.tolist() == [0.5, 2.0, 2.0, 1.0] and found.best == 1


def test_a_splitter_is_given_the_features():
    class ByFirstFeature(KFold):
        def split(self, X, y=None, groups=None):
            yield np.flatnonzero(X[:, 0] > X[:, 0].mean()), np.flatnonzero(X[:, 0] <= X[:, 0].mean())

    search = WassersteinSearchCV(MODEL, radii=[0.1], cv=ByFirstFeature()).fit(X, y, WEIGHTS)
    ((train, test),) = ByFirstFeature().split(X)
    expected = np.average(held_out_errors(train, test), weights=WEIGHTS[test])
    assert search.best_score_ == pytest.approx(-expected, rel=1e-3)
