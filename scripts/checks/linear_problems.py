"""Seeded linear problems in awkward units, each with a twin in plain units that CVXPY can solve.

Units are powers of two and the plain data has few digits, so the twins are exactly the same problem.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

from drotorch import projections, reweighting
from drotorch.linear import GLMLoss, WassersteinClassifier, WassersteinPortfolio, WassersteinRegressor
from scripts.checks.risk_reference import KINDS

INF = math.inf
LABELLED = ("logistic", "hinge", "glm", "multinomial")
LOSSES = (*LABELLED, "absolute", "huber", "quantile", "squared", "portfolio")
QUANTILE, DELTA, TAIL = 0.8, 0.5, 0.2
Conditions = Callable[[Any], list[Any]]


@dataclass
class Twins:
    """The user's X is units·X + offsets, and the user's y is target_unit·y + level.

    The rest describes the plain twin, whose objective is the user's over `loss_unit`.
    """

    loss: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    units: np.ndarray
    offsets: np.ndarray
    target_unit: float = 1.0
    level: float = 0.0
    radius: float = 0.0
    norm: float = 2
    label_cost: float = INF
    intercept: bool = True
    mobility: Any = 1.0
    ridges: Any = 0.0
    conditions: Conditions = lambda w: []
    risk: tuple[str, Any] = ("mean", None)
    groups: Any = None
    radius_factors: Any = None
    lowest_return: Any = None
    estimator: Any = None
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def loss_unit(self) -> float:
        return self.target_unit ** (2 if self.loss in ("huber", "squared") else 1)


def _constraint(kind: int, size: int, unit: float) -> tuple[Any, Conditions]:
    """A set for the user's coefficients, which are `unit` times the plain ones, and its plain conditions."""
    ones, ramp = np.ones(size), np.arange(1.0, size + 1)
    p = projections
    sets: list[Callable[[], tuple[Any, Conditions]]] = [
        lambda: (p.Box(0, INF), lambda w: [w >= 0]),
        lambda: (p.Box(-0.2 * unit, 0.3 * unit), lambda w: [w >= -0.2, w <= 0.3]),
        lambda: (p.Ball(0.5 * unit, 1), lambda w: [cp.norm1(w) <= 0.5]),
        lambda: (p.Ball(0.5 * unit, 2, 0.3 * unit), lambda w: [cp.norm2(w - 0.3) <= 0.5]),
        lambda: (p.BoxedSimplex(0, 0.6 * unit, unit), lambda w: [w >= 0, w <= 0.6, cp.sum(w) == 1]),
        lambda: (p.Halfspace(ramp, -3 * unit), lambda w: [ramp @ w <= -3]),
        lambda: (p.Affine(ramp[None], [unit]), lambda w: [ramp @ w == 1]),
        lambda: (p.SecondOrderCone(), lambda w: [cp.norm2(w[:-1]) <= w[-1]]),
        lambda: (
            p.Polyhedron(A=ones[None], b=[unit], B=ramp[None], d=[1.5 * unit]),
            lambda w: [cp.sum(w) == 1, ramp @ w <= 1.5],
        ),
        lambda: (
            p.Intersection(p.Ball(0.8 * unit), p.Halfspace(1.0, -0.3 * unit)),
            lambda w: [cp.norm2(w) <= 0.8, cp.sum(w) <= -0.3],
        ),
        lambda: (lambda w, tol: w.clamp(-0.2 * unit, 0.3 * unit), lambda w: [w >= -0.2, w <= 0.3]),
    ]
    # Iterative sets are slow, and so are drawn less often.
    return [*sets, *sets[:8], *sets[:8], sets[-1]][kind % 28]()


def _data(rng: np.random.Generator, loss: str) -> Twins:
    rows, columns = int(rng.integers(20, 50)), int(rng.integers(2, 6))
    X = rng.standard_t(rng.choice([2, 30]), (rows, columns)) + rng.normal(size=columns)
    X *= rng.random(X.shape) < rng.choice([0.5, 1])
    if rng.random() < 0.15:
        X[:, -1] = X[:, 0] if rng.random() < 0.5 else 1.0
    y = (X - X.mean(0)) @ rng.normal(size=columns) + rng.choice([0.5, 3]) * rng.normal(size=rows)
    X, y = np.round(256 * X) / 256, np.round(256 * y) / 256
    if loss == "multinomial":
        classes = int(rng.integers(3, 5))
        y = (X @ rng.normal(size=(columns, classes)) + 3 * rng.gumbel(size=(rows, classes))).argmax(1) * 1.0
        y[:classes] = range(classes)
    elif loss in LABELLED:
        y = np.where(y > np.quantile(y, rng.choice([0.5, 0.8])) - 1e-9, 1.0, -1.0)
        y[:2] = -1, 1
    weights = [np.ones(rows), rng.integers(1, 4, rows) * 1e200, 10 ** rng.uniform(-12, 0, rows)][
        rng.choice(3, p=[0.6, 0.15, 0.25])
    ]
    weights[4:] *= rng.random(rows - 4) < rng.choice([0.8, 1, 1])
    return Twins(loss, X, y, weights, np.ones(columns), np.zeros(columns))


def draw(seed: int) -> Twins:
    rng = np.random.default_rng(seed)
    loss = LOSSES[seed % len(LOSSES)]
    twins = _data(rng, loss)
    size, portfolio = twins.X.shape[1], loss == "portfolio"
    unit = 2.0 ** rng.integers(-27, 28) if rng.random() < 0.7 else 1.0
    constrained = portfolio or (rng.random() < 0.5 and loss != "multinomial")
    spread: Any = np.ones(size) if constrained or rng.random() < 0.6 else 2.0 ** rng.integers(-13, 14, size)
    twins.units, twins.intercept = unit * spread, portfolio or bool(rng.random() < 0.85)
    shifted = twins.intercept and not portfolio and rng.random() < 0.3
    if shifted:
        twins.offsets = twins.units * 2.0 ** rng.integers(5, 36, size) * rng.integers(-1, 2, size)
    if loss not in LABELLED:
        twins.target_unit = unit if portfolio or rng.random() < 0.5 else 2.0 ** rng.integers(-27, 28)
        twins.level = twins.target_unit * 2.0 ** rng.integers(5, 36) * (shifted and rng.random() < 0.5)
    twins.radius = float(10 ** rng.uniform(-3, 0) if rng.random() < 0.8 else rng.choice([0, 0, 1e-9, 100]))
    twins.norm = float(rng.choice([1, 2, INF]))
    costs = rng.choice([0.3, 1, 5, INF], size) if rng.random() < 0.3 else np.ones(size)
    twins.mobility = 1 / costs
    shared: dict[str, Any] = {
        "radius": twins.radius * unit,
        "norm": twins.norm,
        "feature_cost": costs / spread,
    }
    shared["max_iter"] = 600
    if portfolio:
        lower, upper = [(0.0, 1.0), (-0.5, 0.6), (-INF, INF)][rng.choice(3, p=[0.5, 0.4, 0.1])]
        twins.conditions = lambda w: [cp.sum(w) == 1, *([w >= lower, w <= upper] if upper < INF else [])]
        if rng.random() < 0.3:
            twins.lowest_return, twins.norm = twins.X.min(0) - rng.choice([0, 1]), 1
            shared.update(lowest_return=twins.lowest_return * unit, norm=1)
        twins.estimator = WassersteinPortfolio(tail=TAIL, lower=lower, upper=upper, **shared)
    else:
        ridge = 0.0 if rng.random() < 0.4 else 10 ** rng.uniform(-8, 3)
        twins.ridges = ridge * (twins.target_unit / twins.units) ** 2 / twins.loss_unit
        shared.update(ridge=ridge, fit_intercept=twins.intercept)
        if constrained:
            shared["constraint"], twins.conditions = _constraint(
                int(rng.integers(28)), size, twins.target_unit / unit
            )
        if rng.random() < 0.35:
            shared["reweighting"] = _risk(rng, twins)
        if seed % 5 == 3:
            shared.update(_group_settings(np.random.default_rng([seed, 1]), twins))
        twins.estimator = _estimator(rng, twins, unit, shared)
    X = twins.X * twins.units + twins.offsets
    X = X.astype(np.float32) if rng.random() < 0.3 and (X.astype(np.float32) == X).all() else X
    twins.arguments = {
        "X": sparse.csr_array(X) if rng.random() < 0.25 else X,
        "y": twins.y * twins.target_unit + twins.level,
        "sample_weight": twins.weights.copy(),
    }
    if twins.groups is not None:
        twins.arguments["groups"] = twins.groups
    return twins


def _risk(rng: np.random.Generator, twins: Twins) -> reweighting.Risk:
    kind = str(rng.choice(KINDS))
    twins.risk = (
        kind,
        np.sort(rng.random(4) ** 2)
        if kind == "Spectral"
        else float(rng.uniform(0.1, 0.95) ** (1 if kind == "CVaR" else 3)),
    )
    if kind != "WorstGroup":
        return getattr(reweighting, kind)(twins.risk[1])
    twins.risk = (kind, 0.0)
    twins.groups = rng.choice(3, len(twins.y), p=[0.6, 0.3, 0.1])
    return reweighting.WorstGroup()


def _group_settings(rng: np.random.Generator, twins: Twins) -> dict[str, Any]:
    """The worst group with a size adjustment, a radius for each group, or both."""
    twins.groups = rng.choice(3, len(twins.y), p=[0.6, 0.3, 0.1])
    twins.risk = ("WorstGroup", adjustment := float(rng.choice([0, 0, 0.1, 1])))
    labels, sizes = np.unique(twins.groups[twins.weights > 0], return_counts=True)
    by_group: Any = None
    if (kind := rng.integers(3 if adjustment else 2)) == 0:
        by_group, twins.radius_factors = "size", np.sqrt(sizes.min() / sizes)
    elif kind == 1:
        twins.radius_factors = rng.choice([0, 0.1, 0.5, 1, 3], len(labels))
        by_group = dict(zip(labels.tolist(), twins.radius_factors, strict=True))
    risk = reweighting.WorstGroup(size_adjustment=adjustment * twins.loss_unit)
    return {"reweighting": risk, "radius_by_group": by_group}


def _estimator(rng: np.random.Generator, twins: Twins, unit: float, shared: dict[str, Any]) -> Any:
    if twins.loss not in LABELLED:
        return WassersteinRegressor(twins.loss, quantile=QUANTILE, delta=DELTA * twins.target_unit, **shared)
    twins.label_cost = INF if rng.random() < 0.5 else 10 ** rng.uniform(-1, 1)
    loss: Any = GLMLoss(lambda t: torch.sqrt(1 + t * t), 1.0) if twins.loss == "glm" else twins.loss
    if loss == "multinomial":
        loss, shared = "logistic", {**shared, "multi_class": "multinomial"}
    return WassersteinClassifier(loss, label_cost=twins.label_cost * unit, **shared)
