"""Whatever carries names is matched by name, or refused."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_iris

from drotorch import WassersteinDRO, projections
from drotorch.linear import WassersteinClassifier, WassersteinPortfolio, radius_path
from tests.support.linear_references import data

X, Y = data("logistic", columns=3)


@pytest.mark.parametrize("labels", [list("abc"), [2, 0, 1]])
@pytest.mark.parametrize("form", [dict, pd.Series])
def test_costs_and_bounds_follow_the_columns_labels(labels, form):
    frame, backwards = pd.DataFrame(X, columns=labels), labels[::-1]
    named = WassersteinClassifier(feature_cost=form(dict(zip(backwards, [3, 1, np.inf], strict=True)))).fit(
        frame, Y
    )
    plain = WassersteinClassifier(feature_cost=[np.inf, 1, 3]).fit(X, Y)
    assert np.allclose(named.coef_, plain.coef_)
    weights = WassersteinPortfolio(lower=form({labels[2]: 0.9})).fit(frame).weights_
    assert np.allclose(weights, WassersteinPortfolio(lower=[0, 0, 0.9]).fit(X).weights_)
    if labels[0] == 2:
        assert np.allclose(named.decision_function(frame[backwards]), plain.decision_function(X))


def test_names_without_anything_to_match_are_refused():
    named = pd.Series({"c": 1.0, "b": 1.0, "a": 2.0})
    attempts = [
        lambda: WassersteinClassifier(feature_cost=named).fit(X, Y),
        lambda: WassersteinPortfolio(upper=named).fit(X),
        lambda: WassersteinClassifier().fit(X, Y, {"a": 1.0}),
        lambda: projections.Box(0, named),
        lambda: projections.Affine(named.to_frame().T, [1]),
        lambda: WassersteinDRO(torch.nn.Linear(3, 1), None, torch.zeros(4, 3), 0.1, feature_cost=named),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError, match="names"):
            attempt()


def test_sample_weights_follow_the_index():
    frame, weights = pd.DataFrame(X), pd.Series(np.linspace(0, 3, len(X)))
    expected = WassersteinClassifier().fit(X, Y, weights.to_numpy()).coef_
    with pytest.warns(UserWarning, match="matched to the rows by its index"):
        assert np.allclose(WassersteinClassifier().fit(frame, Y, weights[::-1]).coef_, expected)
    with pytest.warns(UserWarning, match="by position"):
        WassersteinClassifier().fit(frame, Y, weights.rename(lambda row: row + 1000))
    with pytest.warns(UserWarning, match="by position"):
        shuffled = WassersteinClassifier().fit(frame.set_axis(frame.index[::-1]), Y, weights)
    assert np.allclose(shuffled.coef_, expected)


@pytest.mark.filterwarnings("ignore:The least populated")
@pytest.mark.parametrize("rows", [51, 101])
def test_a_class_of_one_row_leaves_a_path(rows):
    X, y = load_iris(return_X_y=True)
    with pytest.warns(UserWarning, match="not scored"):
        path = radius_path(WassersteinClassifier(), X[:rows], y[:rows], radii=[0.01, 0.1])
    assert np.isfinite(path.scores).all()
