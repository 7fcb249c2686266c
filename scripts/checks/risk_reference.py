"""The sets of weights in CVXPY and NumPy, written without drotorch."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

KINDS = ("CVaR", "ChiSquare", "KL", "TotalVariation", "Spectral", "WorstGroup")


@dataclass(frozen=True)
class ReferenceRisk:
    """`kind` names a set, or is "mean". `base` are the samples' probabilities.

    The `setting` of the worst group is its size adjustment.
    """

    kind: str
    setting: Any
    base: np.ndarray
    groups: Any = None

    def _tails(self) -> list[tuple[float, float]]:
        """A risk by rank as a mixture of CVaRs. A tail of 0 is the maximum."""
        if self.kind == "Spectral":
            spectrum = np.array(self.setting) / np.sum(self.setting)
            steps = enumerate(np.diff(spectrum, prepend=0))
            return [(step * (len(spectrum) - place), 1 - place / len(spectrum)) for place, step in steps]
        return [(1.0, self.setting)] if self.kind == "CVaR" else [(self.setting, 0), (1 - self.setting,) * 2]

    def group_means(self) -> np.ndarray:
        members = (self.groups == np.unique(self.groups[self.base > 0])[:, None]) * self.base
        return members / members.sum(1, keepdims=True)

    def adjustments(self) -> np.ndarray:
        return (self.setting or 0.0) / np.sqrt(np.count_nonzero(self.group_means(), axis=1))

    def expression(self, losses: Any) -> tuple[Any, list[Any]]:
        """The dual form, to be minimised, and its conditions."""
        if self.kind == "mean":
            return self.base @ losses, []
        if self.kind == "WorstGroup":
            return cp.max(self.group_means() @ losses + self.adjustments()), []
        base, losses, level = self.base[self.base > 0], losses[self.base > 0], cp.Variable()
        if self.kind == "ChiSquare":
            return level + math.sqrt(1 + self.setting) * cp.norm2(
                cp.multiply(np.sqrt(base), cp.pos(losses - level))
            ), []
        if self.kind == "KL":
            price, above, terms = cp.Variable(nonneg=True), cp.Variable(len(base)), cp.Variable(len(base))
            cone = cp.constraints.ExpCone(above - level, price * np.ones(len(base)), terms)
            return level + self.setting * price, [above >= losses, cone, base @ terms <= price]
        parts = [
            share
            * ((level := cp.Variable()) + base @ cp.pos(losses - level) / tail if tail else cp.max(losses))
            for share, tail in self._tails()
        ]
        return sum(parts), []

    def __call__(self, losses: np.ndarray) -> float:
        if self.kind in ("mean", "WorstGroup"):
            return float(self.expression(cp.Constant(losses))[0].value)
        base, losses = self.base[self.base > 0], losses[self.base > 0]
        top, spread = float(losses.max()), float(np.ptp(losses)) or 1.0
        below = (losses - top) / spread

        def dual(log_scale: float) -> float:
            scale = math.exp(log_scale)
            if self.kind == "KL":
                return scale * (self.setting + logsumexp(below / scale, b=base))
            return math.sqrt((1 + self.setting) * base @ np.maximum(below + scale, 0) ** 2) - scale

        if self.kind in ("ChiSquare", "KL"):
            found = minimize_scalar(dual, bounds=(-32, 6), method="bounded", options={"xatol": 1e-9})
            return top + spread * min(found.fun, 0.0)
        excesses = np.maximum(losses - losses[:, None], 0) @ base
        return sum(
            share * ((losses + excesses / tail).min() if tail else top) for share, tail in self._tails()
        )
