"""Groups that scikit-learn keeps for its splitter reach the fit, or the fit is refused."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from drotorch.linear import WassersteinClassifier
from drotorch.reweighting import WorstGroup
from tests.support.linear_references import data

X, Y = data("logistic", rows=60, columns=2)
GROUPS = np.arange(60) % 3


def model():
    return WassersteinClassifier(radius=0.01, reweighting=WorstGroup())


def test_a_pipeline_on_pandas_rows_gets_the_groups_of_its_fold():
    folds = list(KFold(2, shuffle=True, random_state=0).split(X))
    pipeline, index = make_pipeline(FunctionTransformer(), model()), np.arange(60)[::-1]
    rows = pd.DataFrame(X, index), pd.Series(Y, index)
    result = cross_validate(pipeline, *rows, groups=list(GROUPS), cv=folds, return_estimator=True)
    for fitted, (train, _) in zip(result["estimator"], folds, strict=True):
        by_hand = model().fit(X[train], Y[train], groups=GROUPS[train])
        np.testing.assert_allclose(fitted[-1].coef_, by_hand.coef_, atol=1e-6)


def test_a_parallel_fit_is_refused_whatever_its_caller_names_its_variables():
    module = {"__name__": "sklearn.model_selection._validation"}
    exec("def _fit_fold(estimator, rows, targets): estimator.fit(rows, targets)", module)
    with pytest.raises(ValueError, match="parallel fits"):
        module["_fit_fold"](model(), X, Y)
