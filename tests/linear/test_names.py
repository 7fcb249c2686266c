"""Whatever carries names is matched by name, or refused."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_iris

from drotorch import WassersteinDRO, projections
from drotorch.linear import WassersteinClassifier, WassersteinPortfolio, WassersteinSearchCV, radius_path
from drotorch.reweighting import WorstGroup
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


@pytest.mark.parametrize("name", ["y", "sample_weight", "groups"])
@pytest.mark.parametrize("search", [False, True])
@pytest.mark.parametrize("index", [range(len(X)), [f"row {row}" for row in range(len(X))]])
def test_an_index_in_another_order_is_refused(name, search, index):
    frame = pd.DataFrame(X, index).assign(y=Y, sample_weight=np.linspace(1, 3, len(X)), groups=Y)
    shuffled, model = frame.sample(frac=1, random_state=0), WassersteinClassifier(reweighting=WorstGroup())
    model = WassersteinSearchCV(model, radii=[0.1], cv=2) if search else model
    given = {key: shuffled[key] for key in ("y", "sample_weight", "groups")}
    expected = model.fit(shuffled[[0, 1, 2]], **given).decision_function(X)
    with pytest.raises(ValueError, match=f"index of {name} is in another order"):
        model.fit(shuffled[[0, 1, 2]], **{**given, name: frame[name]})
    model.fit(shuffled[[0, 1, 2]], **{**given, name: frame[name].loc[shuffled.index]})
    assert model.decision_function(X) == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
def test_weights_are_matched_where_only_one_reading_is_possible():
    frame, weights = pd.DataFrame(X, 1 + np.arange(len(X))), np.linspace(0, 3, len(X))
    expected = WassersteinClassifier().fit(X, Y, weights).coef_
    longer = pd.Series([9, *weights])[::-1]
    for given in (longer, dict(longer.drop(0)), pd.Series(weights), pd.Series(weights, frame.index + 1000)):
        assert WassersteinClassifier().fit(frame, Y, given).coef_ == pytest.approx(expected)
    with pytest.raises(ValueError, match="only some rows"):
        WassersteinClassifier().fit(frame, Y, pd.Series(weights, frame.index + 1))


def test_numbered_columns_that_do_not_match_are_refused():
    frame = pd.DataFrame(X, columns=[1, 2, 3])
    with pytest.raises(ValueError, match="not a column"):
        WassersteinClassifier(feature_cost={0: 2.0, 1: 3.0}).fit(frame, Y)
    model = WassersteinClassifier(feature_cost=pd.Series([2, 3, 1])).fit(frame, Y)
    assert model.coef_ == pytest.approx(WassersteinClassifier(feature_cost=[2, 3, 1]).fit(X, Y).coef_)
    with pytest.raises(ValueError, match="not those of the fit"):
        model.predict(frame.set_axis([2, 3, 4], axis=1))


@pytest.mark.parametrize("missing", [None, np.nan, pd.NaT, pd.NA])
def test_radii_name_their_groups_by_value(missing):
    days = pd.to_datetime(["2024-01-01", "2024-01-02", None]).as_unit("ns")[np.arange(len(X)) % 3]
    factors = {np.datetime64("2024-01-02", "ns"): 2.0, missing: 3.0}
    model = WassersteinClassifier(radius=0.01, reweighting=WorstGroup(), radius_by_group=factors)
    assert model.fit(X, Y, groups=days).group_radii_ == {days[0]: 0.01, days[1]: 0.02, None: 0.03}


@pytest.mark.filterwarnings("ignore:The least populated")
@pytest.mark.parametrize("rows", [51, 101])
def test_a_class_of_one_row_leaves_a_path(rows):
    X, y = load_iris(return_X_y=True)
    with pytest.warns(UserWarning, match="not scored"):
        path = radius_path(WassersteinClassifier(), X[:rows], y[:rows], radii=[0.01, 0.1])
    assert np.isfinite(path.scores).all()
