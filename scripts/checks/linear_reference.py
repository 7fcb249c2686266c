"""The plain twin of a linear problem, written without drotorch."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

from scripts.checks.linear_problems import DELTA, QUANTILE, TAIL, Twins
from scripts.checks.risk_reference import ReferenceRisk

DUAL: dict[float, Any] = {1: np.inf, 2: 2, math.inf: 1}
LIPSCHITZ = {"glm": 2.0, "huber": DELTA, "quantile": QUANTILE, "portfolio": 1 + 1 / TAIL}


class Reference:
    """CVXPY proposes a model, and NumPy scores it. So a solver's error can hide a fault, but not fake one."""

    def __init__(self, twins: Twins) -> None:
        self.twins, self.base = twins, twins.weights / twins.weights.sum()
        self._risk = ReferenceRisk(*twins.risk, self.base, twins.groups)
        self.lipschitz = LIPSCHITZ.get(twins.loss, 1.0)
        self.flips = twins.label_cost < math.inf and twins.radius > 0
        self._factors = twins.radius_factors
        if self._factors is None and twins.loss == "squared" and twins.risk[0] == "WorstGroup":
            self._factors = np.ones(len(self._risk.adjustments()))

    def _groups(self) -> Any:
        """Each group's probabilities, radius and size adjustment."""
        radii = self.twins.radius * self._factors
        return zip(self._risk.group_means(), radii, self._risk.adjustments(), strict=True)

    def _worst_group(self, own: np.ndarray, other: np.ndarray, least: float) -> float:
        cost, losses = self.twins.label_cost, []
        for base, radius, adjustment in self._groups():
            if self.twins.loss == "squared":
                loss = (math.sqrt(base @ own) + radius * least) ** 2
            elif self.flips:
                prices = np.maximum(np.append((other - own) / cost, least), least)
                loss = (radius * prices + np.maximum(own, other - cost * prices[:, None]) @ base).min()
            else:
                loss = base @ own + radius * least
            losses.append(loss + adjustment)
        return float(max(losses))

    def _worst_group_expression(self, w: Any, b: Any, bound: Any) -> Any:
        twins, (own, other), losses = self.twins, self._pieces(w, b), []
        for base, radius, adjustment in self._groups():
            price = self.lipschitz * bound + cp.Variable(nonneg=True)
            if twins.loss == "squared":
                error = cp.norm2(cp.multiply(np.sqrt(base), twins.y - twins.X @ w[0] - b[0]))
                loss = cp.square(cp.pos(error + radius * price))
            else:
                flipped = cp.maximum(own, other - twins.label_cost * price) if self.flips else own
                loss = base[base > 0] @ flipped[base > 0] + radius * price
            losses.append(loss + adjustment)
        return cp.max(cp.hstack(losses))

    def _losses(self, outputs: Any, intercept: Any, y: np.ndarray) -> Any:
        margins, errors = cp.multiply(y, outputs), y - outputs
        return {
            "logistic": lambda: cp.logistic(-margins),
            "hinge": lambda: cp.pos(1 - margins),
            "glm": lambda: cp.norm(cp.vstack([np.ones(len(y)), outputs]), 2, axis=0) - margins,
            "absolute": lambda: cp.abs(errors),
            "huber": lambda: DELTA**2 * cp.huber(errors / DELTA) / 2,
            "quantile": lambda: cp.maximum(QUANTILE * errors, (QUANTILE - 1) * errors),
            "squared": lambda: cp.square(errors),
            "portfolio": lambda: 2 * intercept - outputs + cp.pos(-outputs) / TAIL,
        }[self.twins.loss]()

    def _pieces(self, w: Any, b: Any) -> tuple[Any, Any]:
        """Each sample's loss, and its greatest loss under another label."""
        twins = self.twins
        if twins.loss == "multinomial":
            scores = twins.X @ w.T + cp.vstack([b] * len(twins.y))
            totals, labels = cp.log_sum_exp(scores, axis=1), np.eye(w.shape[0])[twins.y.astype(int)]
            return totals - cp.sum(cp.multiply(labels, scores), axis=1), totals + cp.max(-scores, axis=1)
        outputs = twins.X @ w[0] + b[0]
        return self._losses(outputs, b[0], twins.y), self._losses(outputs, b[0], -twins.y)

    def _slopes(self, w: Any) -> list[Any]:
        rows = [w[0]] if w.shape[0] == 1 else [w[j] - w[k] for j in range(w.shape[0]) for k in range(j)]
        return [cp.multiply(self.twins.mobility, row) for row in rows]

    def score(self, w: np.ndarray, b: np.ndarray) -> tuple[float, float]:
        """A model's objective, and how far it lies outside the constraint."""
        twins = self.twins
        own, other = (part.value for part in self._pieces(w, b))
        coef_norm = max(np.linalg.norm(slope.value, DUAL[twins.norm]) for slope in self._slopes(w))
        least, penalty = self.lipschitz * float(coef_norm), float(np.sum(twins.ridges * w * w)) / 2
        size = max(float(np.abs(w).max()), 1.0)
        violation = max(
            (np.max(item.violation()) / size for item in twins.conditions(cp.Constant(w[0]))), default=0.0
        )
        if twins.lowest_return is not None and twins.radius > 0:
            objective, conditions = self._bounded_returns(w[0])
            cp.Problem(cp.Minimize(objective), conditions).solve(
                solver="SCIPY", scipy_options={"dual_feasibility_tolerance": 1e-10}
            )
            return float(objective.value), violation
        if self._factors is not None:
            return self._worst_group(own, other, least) + penalty, violation
        if twins.loss == "squared":
            return (math.sqrt(self._risk(own)) + twins.radius * least) ** 2 + penalty, violation
        if not self.flips:
            return self._risk(own) + twins.radius * least + penalty, violation

        def at(price: float) -> float:
            return twins.radius * price + self._risk(np.maximum(own, other - twins.label_cost * price))

        kinks = np.unique(
            np.maximum(np.append((other - own)[self.base > 0] / twins.label_cost, least), least)
        )
        kinks = kinks[np.append(True, np.diff(kinks) > 1e-10 * kinks[1:])]
        place = int(np.argmin([at(price) for price in kinks]))
        ends = kinks[max(place - 1, 0)], kinks[min(place + 1, len(kinks) - 1)]
        if twins.risk[0] == "mean":
            return at(kinks[place]) + penalty, violation
        between = minimize_scalar(at, bounds=ends, method="bounded", options={"xatol": 1e-13}).fun
        return min(at(kinks[place]), between) + penalty, violation

    def _bounded_returns(self, w: Any) -> tuple[Any, list[Any]]:
        """The program for a polyhedral support, with multipliers for every sample."""
        twins, level, price, losses = (
            self.twins,
            cp.Variable(),
            cp.Variable(nonneg=True),
            cp.Variable(len(self.base)),
        )
        ones, conditions = np.ones((len(self.base), 1)), []
        for slope, offset in ((1, 1), (1 + 1 / TAIL, 1 - 1 / TAIL)):
            gains = cp.Variable(twins.X.shape, nonneg=True)
            rates = cp.multiply(ones * twins.mobility, gains - slope * ones @ cp.vstack([w]))
            falls = cp.sum(cp.multiply(gains, twins.X - twins.lowest_return), axis=1)
            conditions += [
                offset * level - slope * twins.X @ w + falls <= losses,
                rates <= price,
                rates >= -price,
            ]
        return twins.radius * price + self.base @ losses, conditions

    def attained_by_solver(self) -> float:
        twins = self.twins
        # A huge ridge would otherwise leave the solver with tiny variables.
        scales = (
            1
            / np.sqrt(np.maximum(twins.ridges, 1.0))
            * np.ones((len(np.unique(twins.y)) if twins.loss == "multinomial" else 1, twins.X.shape[1]))
        )
        pinned = bool(twins.conditions(cp.Variable(twins.X.shape[1])))
        w: Any = cp.multiply(1.0 if pinned else scales, cp.Variable(scales.shape))
        b: Any = cp.Variable(len(scales))
        bound = cp.Variable()
        conditions = [cp.norm(slope, DUAL[twins.norm]) <= bound for slope in self._slopes(w)]
        conditions += twins.conditions(w[0]) + ([] if twins.intercept else [b == 0])
        own, other = self._pieces(w, b)
        price = self.lipschitz * bound
        risk, needed = self._risk.expression(
            cp.maximum(own, other - twins.label_cost * price) if self.flips else own
        )
        conditions += needed
        objective = risk + twins.radius * price
        if self._factors is not None:
            objective = self._worst_group_expression(w, b, bound)
        elif twins.loss == "squared":
            # (√risk + t)² is the least of risk/s + t²/(1 − s), and the risk is homogeneous.
            share, errors, ratios = cp.Variable(), twins.y - twins.X @ w[0] - b[0], cp.Variable(len(twins.y))
            risk, needed = self._risk.expression(ratios)
            conditions = [*conditions[: len(conditions) - len(needed)], *needed]
            conditions.append(cp.SOC(ratios + share, cp.vstack([2 * errors, ratios - share])))
            # CVXPY 1.5 fails on quad_over_lin with a variable divisor.
            rest = cp.Variable()
            conditions.append(
                cp.SOC(rest + 1 - share, cp.hstack([2 * twins.radius * bound, rest - 1 + share]))
            )
            objective = risk + rest
        if twins.lowest_return is not None and twins.radius > 0:
            objective, needed = self._bounded_returns(w[0])
            conditions = [*needed, *twins.conditions(w[0])]
        objective += cp.sum_squares(cp.multiply(np.sqrt(twins.ridges / 2 * np.ones(w.shape)), w))
        scale = max(float(np.max(twins.ridges)), 1.0) if pinned else 1.0
        cp.Problem(cp.Minimize(objective / scale), conditions).solve(
            solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
        )
        if w.value is None:
            return math.inf
        value, violation = self.score(
            w.value, (np.zeros(1) if b.value is None else b.value) * twins.intercept
        )
        return value if violation <= 1e-9 else math.inf
