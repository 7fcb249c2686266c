"""A problem of the `tables` suite, with its CVXPY model and its score. Both are written without drotorch."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from scripts.benchmarks.linear_solvers import DUAL_NORM, QUANTILE, Case, Model
from scripts.checks.risk_reference import ReferenceRisk


@dataclass(frozen=True)
class Problem(Case):
    """`risk` and `setting` are those of `ReferenceRisk`. `by_size` gives each group a radius of its own."""

    risk: str = "mean"
    setting: Any = None
    groups: Any = None
    by_size: bool = False

    @property
    def flips(self) -> bool:
        return self.label_cost < math.inf

    def group_radii(self) -> list[tuple[np.ndarray, float]]:
        """Each group's rows and radius."""
        sizes = np.bincount(self.groups)
        radii = self.radius * (np.sqrt(sizes.min() / sizes) if self.by_size else np.ones(len(sizes)))
        return [(np.flatnonzero(self.groups == group), radius) for group, radius in enumerate(radii)]

    def tails(self) -> list[tuple[float, float]]:
        """A risk by rank as shares of CVaRs and their tails. A tail of 0 is the maximum."""
        if self.risk == "CVaR":
            return [(1.0, self.setting)]
        if self.risk == "TotalVariation":
            return [(self.setting, 0.0), (1 - self.setting, 1 - self.setting)]
        steps, count = np.diff(self.setting, prepend=0) / sum(self.setting), len(self.setting)
        return [(step * (count - place), 1 - place / count) for place, step in enumerate(steps)]

    def _risk_of(self, losses: np.ndarray) -> float:
        if self.risk == "mean":
            return float(losses.mean())
        if self.risk == "WorstGroup":
            return float((np.bincount(self.groups, losses) / np.bincount(self.groups)).max())
        if self.risk in ("ChiSquare", "KL"):
            return ReferenceRisk(self.risk, self.setting, np.full(len(losses), 1 / len(losses)))(losses)
        # ReferenceRisk needs memory for all pairs of rows.
        falling, ranks = np.sort(losses)[::-1], np.arange(len(losses))
        return sum(
            share
            * (np.average(falling, weights=np.clip(tail * len(losses) - ranks, 0, 1)) if tail else falling[0])
            for share, tail in self.tails()
        )

    def _worst_case(self, risk: Any, radius: float, own: Any, other: Any, least: float) -> float:
        if self.loss == "squared":
            return float((math.sqrt(risk(own)) + radius * least) ** 2)
        if not self.flips:
            return float(risk(own) + radius * least)

        def at(price: float) -> float:
            return float(radius * price + risk(np.maximum(own, other - self.label_cost * price)))

        ends = least, max(least, (other - own).max() / self.label_cost)
        return min(
            at(least), minimize_scalar(at, bounds=ends, method="bounded", options={"xatol": 1e-12}).fun
        )

    def score(self, model: Model) -> float:
        w = np.atleast_2d(model[0])
        outputs = self.X @ w.T + np.ravel(model[1])
        least = self.lipschitz * max(np.linalg.norm(slope, DUAL_NORM[self.norm]) for slope in _slopes(w))
        if self.loss == "multinomial":
            totals = logsumexp(outputs, 1)
            own, other = totals - outputs[np.arange(len(self.y)), self.y], totals - outputs.min(1)
        else:
            own, other = self.losses(outputs[:, 0], self.y), self.losses(outputs[:, 0], -self.y)
        if not self.by_size:
            return self._worst_case(self._risk_of, self.radius, own, other, float(least))
        return max(
            self._worst_case(np.mean, radius, own[rows], other[rows], float(least))
            for rows, radius in self.group_radii()
        )


def _slopes(w: Any) -> list[Any]:
    """The vectors whose dual norm the price of a perturbation bounds."""
    pairs = itertools.combinations(range(w.shape[0]), 2)
    return [w[j] - w[k] for j, k in pairs] or [w[0]]


def _greatest(pieces: list[Any]) -> Any:
    return cp.maximum(*pieces) if len(pieces) > 1 else pieces[0]


def _pieces(problem: Problem, outputs: Any, flip_price: Any) -> list[Any]:
    """Each row's loss is the greatest of these. A flip needs no further exponential cone."""
    if problem.loss == "multinomial":
        labels = np.eye(outputs.shape[1])[problem.y]
        chosen = cp.sum(cp.multiply(labels, outputs), axis=1)
        if problem.flips:
            prices = cp.reshape(flip_price, (flip_price.size, 1), order="F")
            chosen = cp.min(outputs + cp.multiply(prices, 1 - labels), axis=1)
        return [cp.log_sum_exp(outputs, axis=1) - chosen]
    margins, errors = cp.multiply(problem.y, outputs[:, 0]), problem.y - outputs[:, 0]
    if problem.loss == "logistic":
        return [cp.logistic(-margins) + (cp.pos(margins - flip_price) if problem.flips else 0)]
    if problem.loss == "hinge":
        return [1 - margins, 0, *([1 + margins - flip_price] if problem.flips else [])]
    if problem.loss == "huber":
        return [cp.huber(errors) / 2]
    return [errors, -errors] if problem.loss == "absolute" else [QUANTILE * errors, (QUANTILE - 1) * errors]


def _risk(problem: Problem, pieces: list[Any], conditions: list[Any]) -> Any:
    """The dual form of any risk but the worst group. It appends to `conditions`."""
    rows, level = len(problem.y), cp.Variable()
    if problem.risk == "mean":
        return cp.sum(_greatest(pieces)) / rows
    excess = cp.Variable(rows, nonneg=problem.risk in ("CVaR", "TotalVariation"))
    conditions += [excess + level >= piece for piece in pieces]
    if problem.risk == "ChiSquare":
        return level + math.sqrt((1 + problem.setting) / rows) * cp.norm2(excess)
    if problem.risk == "KL":
        price, terms = cp.Variable(), cp.Variable(rows)
        conditions += [cp.ExpCone(excess, price * np.ones(rows), terms), cp.sum(terms) / rows <= price]
        return level + problem.setting * price
    if problem.risk == "CVaR":
        return level + cp.sum(excess) / (rows * problem.setting)
    if problem.risk == "TotalVariation":
        return level + cp.sum(excess) / rows + problem.setting * cp.max(excess)
    conditions.append(level == 0)
    parts = []
    for share, tail in problem.tails():
        threshold = cp.Variable()
        tail_mean = threshold + cp.sum(cp.pos(excess - threshold)) / (rows * tail)
        parts.append(share * (tail_mean if tail < 1 else cp.sum(excess) / rows))
    return sum(parts)


def _root_objective(problem: Problem, errors: Any, bound: Any, conditions: list[Any]) -> Any:
    """The square root of the squared loss's objective."""
    if problem.risk == "mean":
        return cp.norm2(errors) / math.sqrt(errors.size) + problem.radius * bound
    if problem.risk == "WorstGroup":
        groups = problem.group_radii()
        return _greatest([cp.norm2(errors[rows]) / math.sqrt(len(rows)) + r * bound for rows, r in groups])
    # A risk is homogeneous, so its root is the least of (risk(e²/s) + s)/2.
    scale, ratios = cp.Variable(), cp.Variable(errors.size)
    conditions.append(cp.SOC(ratios + scale, cp.vstack([2 * errors, ratios - scale])))
    return (_risk(problem, [ratios], conditions) + scale) / 2 + problem.radius * bound


def _objective(problem: Problem, outputs: Any, bound: Any, conditions: list[Any]) -> Any:
    if problem.loss == "squared":
        return _root_objective(problem, problem.y - outputs[:, 0], bound, conditions)
    price = problem.lipschitz * bound
    if problem.risk != "WorstGroup":
        pieces = _pieces(problem, outputs, problem.label_cost * price if problem.flips else None)
        return _risk(problem, pieces, conditions) + problem.radius * price
    sizes, flip_price = np.bincount(problem.groups), problem.label_cost * price if problem.flips else None
    if problem.flips and problem.by_size:
        price = cp.Variable(len(sizes))
        conditions.append(price >= bound)
        flip_price = problem.label_cost * price[problem.groups]
    means = sparse.csr_array((1 / sizes[problem.groups], (problem.groups, np.arange(len(problem.y)))))
    radii = np.array([radius for _, radius in problem.group_radii()])
    return cp.max(means @ _greatest(_pieces(problem, outputs, flip_price)) + cp.multiply(radii, price))


def clarabel(problem: Problem) -> Model:
    """X enters the model once, and stays sparse. The tolerances are Clarabel's defaults."""
    rows, columns = problem.X.shape
    classes = problem.y.max() + 1 if problem.loss == "multinomial" else 1
    w, b = cp.Variable((classes, columns)), cp.Variable((1, classes))
    outputs: Any = problem.X @ w.T + np.ones((rows, 1)) @ b
    conditions: list[Any] = []
    if problem.flips or problem.loss in ("absolute", "quantile", "multinomial"):
        # These use the outputs more than once, and each use would copy X.
        variable = cp.Variable((rows, classes))
        conditions.append(variable == outputs)
        outputs = variable
    bound: Any = cp.Variable() if problem.radius else 0.0
    if problem.radius:
        conditions += [cp.norm(slope, DUAL_NORM[problem.norm]) <= bound for slope in _slopes(w)]
    objective = _objective(problem, outputs, bound, conditions)
    cp.Problem(cp.Minimize(objective), conditions).solve(solver="CLARABEL")
    if w.value is None:
        raise RuntimeError("no solution")
    return w.value, b.value
