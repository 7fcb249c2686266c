"""The linear models as CVXPY problems, and seeded data for them."""

import math

import cvxpy as cp
import numpy as np

from drotorch.linear import WassersteinClassifier, WassersteinRegressor
from tests.support.references import solve

INF = math.inf
DUAL = {1: "inf", 2: 2, INF: 1}
LOSSES = [("logistic", INF), ("logistic", 0.7), ("hinge", INF), ("hinge", 0.7)]
LOSSES += [(name, INF) for name in ("absolute", "huber", "quantile", "squared")]


def estimator(loss, label_cost=INF, **settings):
    if loss in ("logistic", "hinge"):
        return WassersteinClassifier(loss=loss, label_cost=label_cost, **settings)
    return WassersteinRegressor(loss=loss, quantile=0.8, delta=0.6, **settings)


def data(loss, seed=0, rows=60, columns=5, noise=1.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) + rng.normal(size=columns)
    y = (X - X.mean(0)) @ rng.normal(size=columns) + noise * rng.normal(size=rows) + 0.5
    return X, np.where(y > 0, 1.0, -1.0) if loss in ("logistic", "hinge") else y


def optimum(model, X, y, weights=None, constraints=lambda w: [], loss=None, lipschitz=1.0):
    """`loss(outputs, labels)` and `lipschitz` stand in for a classifier's own."""
    p = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    w, b, bound = cp.Variable(X.shape[1]), cp.Variable(), cp.Variable()
    outputs = X @ w + (b if model.fit_intercept else 0)
    mobility = 1 / np.asarray(1.0 if model.feature_cost is None else model.feature_cost)
    conditions = [cp.norm(cp.multiply(mobility, w), DUAL[model.norm]) <= bound, *constraints(w)]
    ridge = model.ridge / 2 * cp.sum_squares(w) if model.ridge else 0
    if model.loss == "squared":
        root = cp.norm2(cp.multiply(np.sqrt(p), y - outputs)) + model.radius * bound
        return solve(cp.Minimize(cp.square(cp.pos(root)) + ridge), conditions)
    if isinstance(model, WassersteinClassifier):
        of_margin = {"logistic": lambda m: cp.logistic(-m), "hinge": lambda m: cp.pos(1 - m)}
        loss = loss or (lambda u, labels: of_margin[model.loss](cp.multiply(labels, u)))
        values = loss(outputs, y)
        if model.label_cost < INF and model.radius > 0:
            values = cp.maximum(values, loss(outputs, -y) - model.label_cost * lipschitz * bound)
    else:
        errors, level = y - outputs, model.quantile
        values, lipschitz = {
            "absolute": (cp.abs(errors), 1.0),
            "huber": (cp.huber(errors, model.delta) / 2, model.delta),
            "quantile": (cp.maximum(level * errors, (level - 1) * errors), max(level, 1 - level)),
        }[model.loss]
    return solve(cp.Minimize(p @ values + model.radius * lipschitz * bound + ridge), conditions)


def assert_certified(model, best, slack=2e-7):
    assert model.converged_
    slack *= abs(best) + 0.01
    assert model.lower_bound_ - slack <= best <= model.objective_ + slack
    assert model.objective_ - model.lower_bound_ <= model.tol * abs(model.objective_) + 1e-8
