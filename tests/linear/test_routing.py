"""Groups, weights and other arguments reach their place under scikit-learn's searches and pipelines."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import RFECV
from sklearn.metrics import make_scorer
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from drotorch.linear import WassersteinClassifier, WassersteinRegressor, WassersteinSearchCV
from drotorch.reweighting import WorstGroup

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(5)
X, GROUPS, WEIGHTS = RANDOM.normal(size=(90, 2)), RANDOM.integers(3, size=90), RANDOM.uniform(1, 3, 90)
Y = (2 * X[:, 0] + RANDOM.normal(size=90) > 0).astype(int)
FOLDS = list(KFold(2).split(X))
MODEL = WassersteinClassifier(radius=0.02, reweighting=WorstGroup(), radius_by_group="size")
PLAIN = WassersteinClassifier(radius=0.02)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def by_hand(model, rows=slice(None), groups=GROUPS):
    return clone(model).fit(X[rows], Y[rows], groups=groups[rows])


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("form", [np.asarray, list, pd.Series])
def test_a_grid_search_trains_on_its_groups(routed, form):
    pipeline = make_pipeline(FunctionTransformer(), MODEL)
    search = GridSearchCV(
        pipeline, {"wassersteinclassifier__radius": [0.02]}, cv=FOLDS, scoring="neg_log_loss"
    )
    with sklearn.config_context(enable_metadata_routing=routed):
        search.fit(X, form(Y), groups=form(GROUPS))
    assert search.best_estimator_[-1].group_radii_ == by_hand(MODEL).group_radii_
    train, test = FOLDS[1]
    chances = by_hand(MODEL, train).predict_proba(X[test])[range(len(test)), Y[test]]
    assert search.cv_results_["split1_test_score"][0] == pytest.approx(np.log(chances).mean())


def test_cross_validation_without_routing_trains_and_scores_on_its_groups():
    train, test = FOLDS[0]
    found = cross_val_predict(MODEL, X, Y, groups=GROUPS, cv=FOLDS, method="decision_function")
    assert found[test] == pytest.approx(by_hand(MODEL, train).decision_function(X[test]))
    search = WassersteinSearchCV(MODEL, radii=[0.02], cv=2, scoring="worst_group_loss")
    expected = by_hand(search, train).score(X[test], Y[test], groups=GROUPS[test])
    assert cross_val_score(search, X, Y, groups=GROUPS, cv=FOLDS)[0] == pytest.approx(expected)
    named = {"wassersteinsearchcv__groups": GROUPS}
    assert cross_val_score(make_pipeline(search), X, Y, params=named, cv=FOLDS)[0] == pytest.approx(expected)


def test_nested_searches_without_routing_keep_each_rows_group():
    inner = GridSearchCV(MODEL, {"radius": [0.02]}, cv=2, scoring=lambda model, *_: len(model.group_radii_))
    found = cross_validate(inner, X, Y, groups=GROUPS, cv=FOLDS, return_estimator=True)["estimator"][0]
    assert found.best_score_ == 3
    assert found.best_estimator_.group_radii_ == by_hand(MODEL, FOLDS[0][0]).group_radii_


def test_a_search_that_has_no_groups_takes_the_classes():
    search = GridSearchCV(MODEL, {"radius": [0.02]}, cv=2).fit(X, Y)
    assert search.best_estimator_.group_radii_ == by_hand(MODEL, groups=Y).group_radii_


def test_groups_that_cannot_be_traced_are_refused():
    settings = {"groups": GROUPS, "cv": FOLDS, "error_score": "raise"}
    with joblib.parallel_config("threading"), pytest.raises(ValueError, match="enable_metadata_routing"):
        cross_validate(MODEL, X, Y, n_jobs=2, **settings)
    wrapped = TransformedTargetRegressor(WassersteinRegressor(reweighting=WorstGroup()))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        cross_validate(wrapped, X, X[:, 0], **settings)


def test_feature_elimination_without_routing_trains_on_its_groups():
    found = RFECV(MODEL, cv=FOLDS).fit(X, Y, groups=GROUPS).estimator_
    assert found.group_radii_ == by_hand(MODEL).group_radii_


def total(y, predicted, groups=0, sample_weight=0, scale=1):
    return scale * np.sum(groups * (1 + y) + sample_weight)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_scorer_gets_what_it_requests(routing, weighted):
    scorer = make_scorer(total).set_score_request(groups="site", sample_weight=weighted, scale=True)
    model = clone(PLAIN).set_fit_request(sample_weight=True, groups=False)
    given = {"groups": GROUPS, "site": np.arange(90), "sample_weight": WEIGHTS, "scale": 2}
    settings = {"cv": GroupKFold(3), "scoring": scorer}
    ours = WassersteinSearchCV(model, radii=[0.02], **settings).fit(X, Y, **given)
    theirs = GridSearchCV(model, {"radius": [0.02]}, **settings).fit(X, Y, **given)
    for fold in range(3):
        assert ours.cv_results_[name := f"split{fold}_test_score"] == pytest.approx(theirs.cv_results_[name])
    assert ours.best_estimator_.coef_ == pytest.approx(theirs.best_estimator_.coef_)
    del given["groups"]
    assert ours.score(X, Y, **given) == pytest.approx(total(Y, None, np.arange(90), WEIGHTS * weighted, 2))


def test_a_pipeline_routes_through_the_search(routing):
    scorer = make_scorer(total).set_score_request(groups="site")
    search = WassersteinSearchCV(PLAIN, radii=[0.02], cv=FOLDS, scoring=scorer)
    assert make_pipeline(search).fit(X, Y, site=GROUPS)[-1].best_score_ == total(Y, None, GROUPS) / 2


def test_the_estimator_and_the_splitter_may_ask_for_different_groups(routing):
    model, sites = clone(MODEL).set_fit_request(groups="site", sample_weight=False), np.arange(90) % 4
    search = WassersteinSearchCV(model, radii=[0.02], cv=LeaveOneGroupOut())
    search.fit(X, Y, WEIGHTS, groups=GROUPS, site=sites)
    assert "split2_test_score" in search.cv_results_ and "split3_test_score" not in search.cv_results_
    assert search.best_estimator_.coef_ == pytest.approx(by_hand(MODEL, groups=sites).coef_)


def test_a_scorer_gets_the_validation_rows_groups(routing):
    scorer = make_scorer(total).set_score_request(groups=True)
    search = WassersteinSearchCV(PLAIN, radii=[0.02], scoring=scorer)
    given = {"groups": GROUPS, "X_val": X[:20], "y_val": Y[:20]}
    assert search.fit(X, Y, groups_val=np.arange(20), **given).best_score_ == total(Y[:20], 0, np.arange(20))
    with pytest.raises(ValueError, match="groups_val"):
        search.fit(X, Y, **given)


@pytest.mark.parametrize("routed", [False, True])
def test_an_argument_that_nothing_requests_is_refused(routed):
    with sklearn.config_context(enable_metadata_routing=routed), pytest.raises(TypeError, match="site"):
        WassersteinSearchCV(PLAIN).fit(X, Y, site=GROUPS)
