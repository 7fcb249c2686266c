"""Bounds hold in awkward units, and a fit that proves nothing says so."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from drotorch import projections
from drotorch.linear import WassersteinClassifier, WassersteinRegressor
from scripts.checks import linear_proofs
from tests.support.linear_references import data
from tests.support.references import solve


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 80, 20))
def test_a_slice_of_the_long_check(first):
    outcomes = [linear_proofs.check(seed) for seed in range(first, first + 20)]
    assert not [fault for outcome in outcomes for fault in outcome.faults]
    assert sum(outcome.converged and outcome.decisive for outcome in outcomes) >= 12


@pytest.mark.parametrize(("scale", "ridge"), [(1e6, 1e-2), (1e5, 1e-4), (1e6, 1e-6), (1e-6, 1e-14)])
@pytest.mark.parametrize(
    ("constraint", "conditions"),
    [
        (projections.Halfspace(np.ones(4), -3), lambda w: [cp.sum(w) <= -3]),
        (projections.BoxedSimplex(0, 0.6), lambda w: [w >= 0, w <= 0.6, cp.sum(w) == 1]),
        (projections.Polyhedron(A=np.ones((1, 4)), b=[1.0]), lambda w: [cp.sum(w) == 1]),
    ],
)
def test_a_small_ridge_with_a_constraint_keeps_its_proof(scale, ridge, constraint, conditions):
    X, y = data("squared", rows=40, columns=4)
    model = WassersteinRegressor("squared", 0.1 * scale, ridge=ridge, constraint=constraint).fit(
        X * scale, y * scale
    )
    w, b = cp.Variable(4), cp.Variable()
    root = cp.norm(y - X @ w - b) / 40**0.5 + 0.1 * cp.norm(w)
    best = scale**2 * solve(
        cp.Minimize(cp.square(root) + ridge / scale**2 / 2 * cp.sum_squares(w)), conditions(w)
    )
    assert best * (1 - 2e-4) <= model.lower_bound_ <= best * (1 + 1e-7)


@pytest.mark.parametrize("tol", [1e-4, 0.05])
def test_a_constraint_that_is_no_projection_proves_nothing(tol):
    model = WassersteinRegressor(tol=tol, constraint=lambda w, tol: w / max(1.0, float(w.abs().sum())))
    with pytest.warns(ConvergenceWarning, match="contradicts"):
        model.fit(*data("absolute", seed=2, columns=4))
    assert not model.converged_ and model.lower_bound_ == -np.inf


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("level", [0.0, 1e11])
def test_timestamps_fit_as_well_as_centred_columns(form, level):
    steps = np.arange(200.0)
    X, y = (1.6e12 + 500 * steps)[:, None], level + 0.1 * steps + np.random.default_rng(0).normal(size=200)
    model = WassersteinRegressor("squared", radius=0).fit(form(X), y)
    best = np.mean((np.polyval(np.polyfit(steps, y - level, 1), steps) - (y - level)) ** 2)
    assert model.lower_bound_ <= best <= model.objective_ <= best * (1 + 1e-4)
    assert np.mean((model.predict(X) - y) ** 2) == pytest.approx(best, rel=1e-3)
    worst = model.worst_case(X, y, radius=100)
    assert np.array_equal(worst.targets, y) and np.abs(worst.points - X).max() < 1e3


def test_a_tiny_iterative_set_is_not_taken_to_hold_zero():
    X, y = data("absolute", columns=2)
    tiny = projections.Intersection(projections.Ball(0.8e-14), projections.Halfspace(1.0, -0.3e-14))
    model = WassersteinRegressor(radius=1e7, constraint=tiny).fit(X * 1e7, y * 1e-7)
    assert model.coef_.sum() <= -0.3e-14 * (1 - 1e-8)


def test_a_box_on_columns_of_very_different_scales():
    (X, y), scales = data("absolute", columns=3), np.array([1e3, 1, 1e-3])
    plain = WassersteinRegressor("huber", constraint=projections.Box(-0.5, 0.5)).fit(X, y)
    box = projections.Box(-0.5 / scales, 0.5 / scales)
    scaled = WassersteinRegressor("huber", constraint=box, feature_cost=1 / scales, max_iter=500).fit(
        X * scales, y
    )
    assert scaled.lower_bound_ <= plain.objective_ == pytest.approx(scaled.objective_, rel=1e-4)


def test_values_whose_squares_vanish_are_refused():
    X, y = data("logistic")
    with pytest.raises(ValueError, match="too small"):
        WassersteinClassifier(radius=1e-171).fit(X * 1e-170, y)
