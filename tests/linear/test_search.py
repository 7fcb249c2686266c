"""The search for settings, and the warning about a constant model."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from drotorch import reweighting
from drotorch.linear import WassersteinClassifier, WassersteinRegressor, WassersteinSearchCV
from tests.support.linear_references import data

X, Y = data("logistic", rows=150, columns=3)


@pytest.mark.parametrize("cv", [LeaveOneGroupOut(), TimeSeriesSplit(3)])
def test_any_splitter_gives_what_a_cold_grid_search_does(cv):
    model, groups = (
        WassersteinClassifier(tol=1e-8),
        np.arange(150) % 3 if isinstance(cv, LeaveOneGroupOut) else None,
    )
    ours = WassersteinSearchCV(model, radii=[0.01, 0.1], label_costs=[1, np.inf], cv=cv).fit(
        X, Y, groups=groups
    )
    grid = [{name: [value] for name, value in setting.items()} for setting in ours.cv_results_["params"]]
    theirs = GridSearchCV(model, grid, cv=cv, scoring="neg_log_loss").fit(X, Y, groups=groups)
    assert ours.cv_results_["mean_test_score"] == pytest.approx(
        theirs.cv_results_["mean_test_score"], abs=1e-3
    )
    assert ours.best_params_ == theirs.best_params_


def test_noisier_validation_rows_call_for_flips():
    frame, noisy = pd.DataFrame(X, columns=list("abc")), Y * np.where(np.arange(150) % 5 == 0, -1, 1)
    search = WassersteinSearchCV(WassersteinClassifier(), radii=[0.01], label_costs="auto")
    search.fit(frame, Y, X_val=frame[list("cab")], y_val=noisy)
    assert search.best_params_["label_cost"] < 1
    assert -search.best_score_ == pytest.approx(log_loss(noisy, search.predict_proba(frame)), rel=1e-2)


def test_a_pipeline_can_transform_the_validation_rows():
    search = WassersteinSearchCV(WassersteinClassifier(), radii=[0.01, 1])
    with sklearn.config_context(enable_metadata_routing=True):
        make_pipeline(StandardScaler(), search, transform_input=["X_val"]).fit(
            100 * X + 50, Y, X_val=100 * X + 50, y_val=Y
        )
    assert (
        search.best_params_ == pd.DataFrame(search.cv_results_).params[search.best_index_] == {"radius": 0.01}
    )


def test_it_works_in_a_pipeline_and_refuses_what_it_cannot_search():
    pipeline = make_pipeline(
        StandardScaler(), WassersteinSearchCV(WassersteinRegressor("squared"), radii=[0.01], cv=2)
    )
    assert pipeline.fit(X, X[:, 0]).score(X, X[:, 0]) > 0.99 and not hasattr(pipeline, "predict_proba")
    with pytest.raises(ValueError, match="no label_cost"):
        WassersteinSearchCV(WassersteinRegressor(), label_costs="auto").fit(X, Y)


@pytest.mark.parametrize(
    "model",
    [
        WassersteinRegressor("quantile", quantile=0.99),
        WassersteinClassifier(radius=0, reweighting=reweighting.CVaR(0.05)),
    ],
)
def test_a_constant_model_is_pointed_out(model):
    with pytest.warns(UserWarning, match="constant"):
        model.fit(X, Y)
    assert model.is_constant_ and np.abs(model.coef_).max() < 1e-3


@pytest.mark.parametrize("scoring", [None, "neg_log_loss", "worst_group_loss"])
def test_a_fold_trains_and_scores_with_its_weights(scoring):
    weights = np.where(X[:, 1] * Y > 0, 10.0, 1.0)
    train, test = np.arange(100), np.arange(100, 150)
    model = WassersteinClassifier(radius=0.01, tol=1e-8)
    search = WassersteinSearchCV(model, radii=[0.01], cv=[(train, test)], scoring=scoring)
    search.fit(X, Y, weights, groups=np.zeros(150))
    assert search.best_estimator_.coef_ == pytest.approx(model.fit(X, Y, weights).coef_)
    chances = model.fit(X[train], Y[train], weights[train]).predict_proba(X[test])
    assert -search.best_score_ == pytest.approx(
        log_loss(Y[test], chances, sample_weight=weights[test]), rel=1e-4
    )


def test_weights_that_are_read_by_position_stay_so_in_every_fold():
    weights, search = (
        np.linspace(0.1, 3, 150),
        WassersteinSearchCV(WassersteinClassifier(), radii=[0.01], cv=2),
    )
    expected = search.fit(X, Y, weights).best_score_
    frame = pd.DataFrame(X, index=2 * np.arange(150))
    assert search.fit(frame, Y, pd.Series(weights)).best_score_ == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("scoring", ["accuracy", "f1"]),
        ("scoring", {"a": "accuracy"}),
        ("scoring", lambda *_: {"a": 1.0}),
        ("ridges", 0.1),
        ("label_costs", 1.0),
        ("radii", 0.1),
        ("cv", []),
    ],
)
def test_an_argument_of_the_wrong_form_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        WassersteinSearchCV(WassersteinClassifier(), **{name: value}).fit(X, Y)
