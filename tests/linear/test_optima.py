"""The linear models reach CVXPY's optimum, and their bounds never pass it."""

import json
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_svmlight_file
from sklearn.exceptions import ConvergenceWarning

from drotorch import projections
from drotorch.linear import GLMLoss, WassersteinClassifier, WassersteinPortfolio, WassersteinRegressor
from drotorch.linear.design import design
from tests.support.linear_references import DUAL, INF, LOSSES, assert_certified, data, estimator, optimum
from tests.support.paths import SHARED
from tests.support.references import solve

each_loss = pytest.mark.parametrize(("loss", "label_cost"), LOSSES)
each_norm = pytest.mark.parametrize("norm", [1, 2, INF])


def published_cases():
    if not (SHARED / "optima.json").exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason="the public data in ../shared is absent"))]
    cases = json.loads((SHARED / "optima.json").read_text())["cases"]
    return [pytest.param(case, id="-".join(map(str, list(case.values())[:5]))) for case in cases]


@pytest.mark.parametrize("case", published_cases())
def test_public_data_matches_the_conic_solver(case):
    path = SHARED / "data" / case["data"]
    if path.suffix == ".csv":
        table = pd.read_csv(path, **({"sep": ";"} if "wine" in path.name else {"header": None}))
        X, y = table.iloc[:, :-1].to_numpy(), table.iloc[:, -1].to_numpy()
    else:
        X, y = load_svmlight_file(path)
    model = estimator(
        case["loss"], float(case["label_cost"]), radius=case["radius"], norm=float(case["norm"])
    )
    assert_certified(model.fit(X, y), case["optimum"], slack=5e-8)
    if case["loss"] == "logistic" and case["norm"] == 2:
        assert_certified(model.set_params(tol=1e-6).fit(X, y), case["optimum"], slack=5e-8)


@each_loss
@each_norm
def test_small_problems_to_high_accuracy(loss, label_cost, norm):
    X, y = data(loss)
    model = estimator(loss, label_cost, radius=0.05, norm=norm, tol=1e-7).fit(X, y)
    assert_certified(model, optimum(model, X, y))
    assert model.worst_case_loss(X, y) == pytest.approx(model.objective_, rel=1e-12)


GAMMAS = [
    (None, lambda w: []),
    (projections.Box(0, INF), lambda w: [w >= 0]),
    (projections.Ball(0.5, norm=1), lambda w: [cp.norm1(w) <= 0.5]),
    (projections.Simplex(), lambda w: [w >= 0, cp.sum(w) == 1]),
    (lambda point, tol: point.clamp(-0.2, 0.3), lambda w: [w >= -0.2, w <= 0.3]),
    (
        projections.Intersection(projections.Ball(0.8), projections.Halfspace(1.0, -0.3)),
        lambda w: [cp.norm2(w) <= 0.8, cp.sum(w) <= -0.3],
    ),
]


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_random_settings_converge_and_no_bound_is_above_the_optimum(seed):
    rng = np.random.default_rng(seed)
    loss, label_cost = LOSSES[seed % len(LOSSES)]
    X, y = data(loss, seed, rows=int(rng.integers(40, 90)), columns=int(rng.integers(1, 7)), noise=2.0)
    weights = rng.integers(0, 4, len(y)).astype(float) if rng.random() < 0.5 else None
    gamma, constraints = GAMMAS[rng.integers(len(GAMMAS)) * (rng.random() < 0.6)]
    model = estimator(
        loss,
        label_cost * 10 ** rng.uniform(-1, 1),
        radius=10 ** rng.uniform(-3, 0),
        norm=rng.choice([1, 2, INF]),
        feature_cost=rng.choice([0.3, 1, 5, INF], X.shape[1]) if rng.random() < 0.4 else None,
        ridge=rng.choice([0, 0, 0.05]),
        constraint=gamma,
        fit_intercept=bool(rng.random() < 0.8),
    )
    best = optimum(model, X, y, weights, constraints)
    X = sparse.csr_array(X) if rng.random() < 0.3 else X
    assert_certified(model.fit(X, y, weights), best)
    for steps in (1, 3, 8):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.set_params(max_iter=steps).fit(X, y, weights)
        assert model.lower_bound_ - 1e-7 <= best <= model.objective_ + 1e-7


@each_loss
@pytest.mark.parametrize("radius", [0, 0.05])
def test_duplicate_constant_and_badly_scaled_columns(loss, label_cost, radius):
    X, y = data(loss, rows=120, noise=3.0)
    scales = np.array([1e-6, 1e-3, 1, 1e3, 1e6])
    # Dividing a column by s is the same problem as multiplying its cost by s, which CVXPY copes with.
    tame = np.c_[X, X[:, 1:], np.ones(len(y)), np.zeros(len(y))]
    scales = np.r_[scales, scales[1:], 1e6, 1]
    best = optimum(
        estimator(loss, label_cost, radius=radius, feature_cost=scales if radius else None), tame, y
    )
    assert_certified(estimator(loss, label_cost, radius=radius).fit(tame * scales, y), best, slack=2e-6)


@each_loss
@pytest.mark.parametrize("widest", [2048, 10], ids=["gram", "low-rank"])
def test_more_features_than_rows(loss, label_cost, widest, monkeypatch):
    monkeypatch.setattr(design, "WIDEST_GRAM", widest)
    X, y = data(loss, rows=20, columns=50)
    model = estimator(loss, label_cost, radius=0.1, feature_cost=np.r_[INF, np.ones(49)]).fit(X, y)
    assert_certified(model, optimum(model, X, y))


def test_wide_sparse_data_builds_no_gram_matrix(monkeypatch):
    monkeypatch.setattr(design.Design, "_gram", property(lambda self: pytest.fail("built a Gram matrix")))
    X = sparse.random_array((150, 3000), density=0.005, random_state=0, format="csr")
    y = np.sign(np.random.default_rng(0).normal(size=150))
    model = WassersteinClassifier(radius=0.01, label_cost=1.0).fit(X, y)
    assert_certified(model, optimum(model, X, y))


@each_loss
@each_norm
def test_a_large_radius_gives_exactly_zero_coefficients(loss, label_cost, norm):
    X, y = data(loss)
    model = estimator(loss, label_cost, radius=20.0, norm=norm).fit(X, y)
    assert_certified(model, optimum(model, X, y))
    assert not model.coef_.any()


def test_separable_classes():
    X, y = data("hinge", noise=0.0)
    with pytest.warns(ConvergenceWarning, match="No minimiser exists"):
        model = WassersteinClassifier(radius=0).fit(X, y)
    assert not model.converged_ and model.score(X, y) == 1
    assert_certified(WassersteinClassifier("hinge", radius=0).fit(X, y), 0.0)
    for loss in ("logistic", "hinge"):
        model = WassersteinClassifier(loss, radius=0.01).fit(X, y)
        assert_certified(model, optimum(model, X, y))


def test_classes_separable_by_an_immovable_feature():
    X, y = data("logistic")
    with pytest.warns(ConvergenceWarning, match="No minimiser exists"):
        WassersteinClassifier(feature_cost=[1] * 5 + [INF]).fit(np.c_[X, y], y)


@pytest.mark.parametrize("loss", ["absolute", "squared"])
def test_an_exact_fit_converges(loss):
    X, y = data(loss, rows=10, columns=30)
    assert_certified(WassersteinRegressor(loss, radius=0).fit(X, y), 0.0)
    assert_certified(WassersteinRegressor(loss).fit(X, np.full(10, 0.1)), 0.0)


def test_unscaled_breast_cancer():
    X, y = load_breast_cancer(return_X_y=True)
    model = WassersteinClassifier(radius=0.1, label_cost=1.0, tol=1e-6).fit(X, y)
    assert_certified(model, optimum(model, X, 2.0 * y - 1))


def test_the_papers_logistic_model_has_half_the_coefficients_and_twice_the_flip_cost():
    X, y = data("logistic")
    kappa, settings = 0.5, {"radius": 0.05, "fit_intercept": False, "tol": 1e-8}
    # The paper's Proposition, with its inner maximum over y in [-1, 1] taken by hand.
    w, price = cp.Variable(X.shape[1]), cp.Variable()
    psi = cp.logistic(2 * X @ w) - X @ w
    objective = price * (0.05 - kappa) + cp.mean(psi + cp.abs(cp.multiply(y, X @ w) - price * kappa))
    best = solve(cp.Minimize(objective), [cp.norm2(w) <= price / 2])
    usual = WassersteinClassifier(label_cost=2 * kappa, **settings).fit(X, y)
    assert_certified(usual, best)
    assert usual.coef_[0] == pytest.approx(2 * w.value, abs=2e-3)
    loss = GLMLoss(lambda t: torch.log(t.exp() + (-t).exp()), 1.0)
    assert_certified(
        WassersteinClassifier(loss, label_cost=2 * kappa, **{**settings, "tol": 1e-6}).fit(X, y), best
    )


@pytest.mark.parametrize("label_cost", [INF, 1.0])
@pytest.mark.parametrize(("scale", "ridge"), [(1.0, 0.0), (2.0, 0.0), (0.8, 0.1)])
def test_a_users_psi_with_ridge_and_an_inexact_constraint(scale, ridge, label_cost):
    X, y = data("logistic")
    gamma, constraints = GAMMAS[-1 if ridge else 0]
    loss = GLMLoss(lambda t: scale * (1 + t * t).sqrt(), scale)
    model = WassersteinClassifier(loss, 0.05, label_cost=label_cost, ridge=ridge, constraint=gamma).fit(X, y)

    def values(u, labels):
        return scale * cp.norm(cp.vstack([np.ones(len(y)), u]), axis=0) - cp.multiply(labels, u)

    assert_certified(model, optimum(model, X, y, None, constraints, values, scale + 1))


@each_norm
@pytest.mark.parametrize(("radius", "lower", "upper"), [(0, 0, 1), (0.002, 0, 1), (0.02, -0.1, 0.3)])
def test_portfolio(norm, radius, lower, upper):
    rng = np.random.default_rng(0)
    returns = 0.02 * rng.normal(size=(90, 1)) + rng.normal(
        0.003 * np.arange(1, 8), 0.01 * np.arange(1, 8), (90, 7)
    )
    model = WassersteinPortfolio(
        radius=radius, norm=norm, risk_aversion=2, tail=0.2, lower=lower, upper=upper
    )
    w, tau = cp.Variable(7), cp.Variable()
    cvar = tau + cp.mean(cp.pos(-returns @ w - tau)) / 0.2
    objective = -cp.mean(returns @ w) + 2 * cvar + radius * (1 + 2 / 0.2) * cp.norm(w, DUAL[norm])
    best = solve(cp.Minimize(objective), [cp.sum(w) == 1, w >= lower, w <= upper])
    assert_certified(model.fit(returns), best)
    assert (
        model.weights_.sum() == pytest.approx(1)
        and lower <= model.weights_.min() <= model.weights_.max() <= upper
    )
    assert model.predict(returns) == pytest.approx(returns @ model.weights_)
    worst = model.worst_case(returns)
    losses = -worst.points @ model.weights_
    cvar = min(level + worst.weights @ np.maximum(losses - level, 0) / 0.2 for level in losses)
    assert worst.weights @ losses + 2 * cvar == pytest.approx(model.objective_, rel=2e-4)
