"""A search never prefers a constant to a model that beats one."""

import numpy as np
import pytest
from sklearn.base import clone

from drotorch.linear import WassersteinClassifier, WassersteinRegressor, WassersteinSearchCV
from drotorch.linear.model_selection.baseline import Evidence, Skill
from drotorch.reweighting import KL, ChiSquare, CVaR, TotalVariation


def rows(seed, count=80, columns=16, noise=0.3):
    random = np.random.default_rng(seed)
    X = random.normal(size=(count, columns))
    return X, (X[:, 0] + X[:, 1] + noise * random.normal(size=count) > 0.4).astype(int)


def gain(search, scale=1.0, **settings):
    X, y = rows(99, 1000, **settings)
    return np.mean(search.predict(scale * X) == y) - max(y.mean(), 1 - y.mean())


@pytest.mark.parametrize("validates", [False, True])
@pytest.mark.parametrize("risk", [CVaR(0.2), ChiSquare(3.0), KL(1.0), TotalVariation(0.35)], ids=repr)
def test_a_constant_with_the_best_score_loses_to_an_accurate_model(risk, validates):
    later = dict(zip(("X_val", "y_val"), rows(1, 200), strict=True)) if validates else {}
    search = WassersteinSearchCV(
        WassersteinClassifier(reweighting=risk, tol=1e-3), radii=[0.003, 0.03, 3], cv=3
    )
    scores = search.fit(*rows(0), **later).cv_results_["mean_test_score"]
    assert scores[0] == pytest.approx(-np.log(2), rel=1e-3) and scores.argmax() == 0
    assert gain(search) > 0.15 and search.best_score_ == scores[search.best_index_]


def test_so_it_does_under_a_worst_group_scoring():
    model = WassersteinClassifier(class_weight="balanced", tol=1e-3)
    search = WassersteinSearchCV(model, radii=[1e-4, 3], cv=3, scoring="worst_group_loss").fit(*rows(0))
    assert search.cv_results_["mean_test_score"].argmax() == 0 and gain(search) > 0.15


@pytest.mark.parametrize("validates", [False, True])
def test_the_default_radii_go_on_down_for_features_in_small_units(validates):
    X, y = rows(0, columns=2)
    later = {"X_val": 1e-6 * X[:40], "y_val": y[:40]} if validates else {}
    search = WassersteinSearchCV(WassersteinClassifier(tol=1e-3), cv=3).fit(1e-6 * X, y, **later)
    assert gain(search, 1e-6, columns=2) > 0.25


def test_a_winner_that_is_constant_on_all_rows_gives_way_to_the_next():
    X, y = rows(0, 120, columns=2, noise=0.1)
    y[100:] = 1 - y[100:]  # No fold sees these.
    model = WassersteinClassifier(tol=1e-3)
    with pytest.warns(UserWarning, match="constant"):
        clone(model).set_params(radius=0.3).fit(X, y)
    folds = [(np.arange(60), np.arange(60, 100))]
    search = WassersteinSearchCV(
        model, radii=[0.01, 0.3], cv=folds, scoring=lambda fitted, X, y: fitted.radius
    )
    assert search.fit(X, y).best_params_ == {"radius": 0.01}


def test_where_every_setting_gives_a_constant_one_warning_says_why():
    search = WassersteinSearchCV(WassersteinClassifier(reweighting=CVaR(0.05)), radii=[0.01, 0.1], cv=3)
    with pytest.warns(UserWarning, match="Every setting gives a constant, as the reweighting") as caught:
        search.fit(*rows(0, columns=2, noise=3.0))
    assert len(caught) == 1 and search.best_estimator_.objective_ == pytest.approx(np.log(2))


def test_a_constant_still_wins_where_the_features_are_noise():
    X, _ = rows(0)
    with pytest.warns(UserWarning, match="No other setting did better"):
        search = WassersteinSearchCV(WassersteinRegressor(), radii=[0.001, 3]).fit(X[:, 1:], X[:, 0])
    assert search.best_params_ == {"radius": 3}


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6)])
def test_a_regressions_skill_ignores_the_targets_units_and_the_predictions_level(scale, offset):
    signal, noise, other = scale * np.random.default_rng(0).normal(size=(3, 200))
    y = signal + noise + offset
    skills = [Evidence.of(False, False, predicted, y).skill for predicted in (signal, other, 1e-4 * signal)]
    assert skills == [Skill.GAIN, Skill.NO_GAIN, Skill.NO_GAIN]


def test_a_classifiers_skill_tells_accuracy_from_balanced_accuracy():
    y = np.arange(200) < 20
    predictions = (np.arange(200) < 25, np.arange(200) < 60, np.zeros(200, bool), np.arange(200) % 2 == 0)
    skills = [Evidence.of(False, True, predicted, y).skill for predicted in predictions]
    assert skills == [Skill.GAIN, Skill.BALANCED_GAIN, Skill.NO_GAIN, Skill.NO_GAIN]
