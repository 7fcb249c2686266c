"""Mehrotra's predictor-corrector method, for programs with few variables and a loss for each sample.

A Newton step asks each constraint for its Hessian, then for its gradient at a target complementarity,
and then for its own `direction`, given that of the variables. All but the data is kept on the host.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from drotorch.common.ranks import Ranks

# A matrix of inequalities with more entries is multiplied in sparse form.
LARGEST_DENSE = 20_000
MOST_STEPS = 80
BOUNDARY_SHARE = 0.99


class PathTarget(NamedTuple):
    """The share of the first gap to aim for, and the weight of the predictor's second-order term."""

    share: float
    correction: float

    def products(self, first: Any, predicted: tuple[Any, Any]) -> Any:
        """The products of slacks and duals to aim for, given their `first` ones."""
        return self.share * first - self.correction * predicted[0] * predicted[1]


class Constraint:
    """`slacks` and `duals` lie in a cone. Each keeps its share of the first gap along the central path."""

    slacks: Any
    duals: Any
    changes: tuple[Any, Any]
    is_linear = True

    def add_hessian(self, point: np.ndarray, hessian: np.ndarray) -> None:
        raise NotImplementedError

    def add_gradient(self, target: PathTarget | None, gradient: np.ndarray) -> None:
        """The Lagrangian's gradient at the duals that `target` calls for. None predicts a step to gap 0."""
        raise NotImplementedError

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        """Find `changes`, and return one over the longest steps that the slacks and the duals allow."""
        raise NotImplementedError

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        if primal == dual == 0:
            return float(self.slacks @ self.duals)
        return float((self.slacks + primal * self.changes[0]) @ (self.duals + dual * self.changes[1]))

    def advance(self, primal: float, dual: float, gap: float) -> tuple[float, float]:
        """Returns the lengths taken. Only a program's first constraint may shorten them."""
        self.slacks = self.slacks + primal * self.changes[0]
        self.duals = self.duals + dual * self.changes[1]
        return primal, dual


class Orthant(Constraint):
    """Positive slacks of linear inequalities. `gap` is the first one."""

    def __init__(self, slacks: np.ndarray, gap: float) -> None:
        self.slacks, self._path = slacks, gap / len(slacks)
        self.duals = self._path / slacks

    def _add_curvature(self, point: np.ndarray, hessian: np.ndarray) -> None:
        raise NotImplementedError

    def _add_slope(self, gradient: np.ndarray) -> None:
        raise NotImplementedError

    def _slack_changes(self, step: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def add_hessian(self, point: np.ndarray, hessian: np.ndarray) -> None:
        self._scaling = self.duals / self.slacks
        self._add_curvature(point, hessian)

    def add_gradient(self, target: PathTarget | None, gradient: np.ndarray) -> None:
        self._goal = (target.products(self._path, self.changes) if target else 0.0) / self.slacks
        self._add_slope(gradient)

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        slacks = self._slack_changes(step)
        self.changes = slacks, self._goal - self.duals - self._scaling * slacks
        return -float((slacks / self.slacks).min()), -float((self.changes[1] / self.duals).min())


class Inequalities(Orthant):
    """matrix·z ≥ limits. The start may break them, with `slacks` of its own."""

    def __init__(self, matrix: np.ndarray, limits: Any, slacks: np.ndarray, gap: float) -> None:
        super().__init__(slacks, gap)
        self.matrix: Any = sparse.csr_array(matrix) if matrix.size > LARGEST_DENSE else matrix
        self._transposed, self.limits = self.matrix.T, limits

    def _add_curvature(self, point: np.ndarray, hessian: np.ndarray) -> None:
        self._error = self.matrix @ point - self.limits - self.slacks
        block = (self._transposed * self._scaling) @ self.matrix
        hessian += block.toarray() if sparse.issparse(block) else block

    def _add_slope(self, gradient: np.ndarray) -> None:
        gradient += self._transposed @ (self._scaling * self._error - self._goal)

    def _slack_changes(self, step: np.ndarray) -> np.ndarray:
        return self.matrix @ step + self._error


class Complementary:
    """Slacks and duals with a column for each sample, whose `masses` weigh their products.

    Where a regulariser adds `curvatures` to the slacks, they need not stop a step, and are clipped instead.
    """

    slacks: np.ndarray
    duals: np.ndarray
    curvatures: Any = 0.0
    is_linear = True

    def weigh(self, masses: np.ndarray, ranks: Ranks) -> None:
        self.masses, self._ranks = masses, ranks
        self._path = self.gap() * len(masses) / self.duals.size

    def goals(self, target: PathTarget | None) -> Any:
        self._goals = target.products(self._path, self.changes) / self.duals if target else 0.0
        return self._goals

    def limits(self, duals: np.ndarray) -> tuple[float, float]:
        """Takes the duals' changes, and returns as `Constraint.direction` does."""
        shares = duals / self.duals
        self.changes: tuple[Any, Any] = self._goals - self.slacks * (shares + 1), duals
        return -float((self.changes[0] / (self.slacks + self.curvatures)).min()), -float(shares.min())

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        slacks, duals = self.slacks, self.duals
        if primal or dual:
            slacks = np.maximum(slacks + primal * self.changes[0], 0.0)
            duals = np.maximum(duals + dual * self.changes[1], 0.0)
        return self._ranks.sum(float(((slacks * duals) @ self.masses).sum()))

    def update(self, primal: float, dual: float, least: float, totals: Any) -> None:
        """Each entry keeps the share `least` of its value, and each sample's duals sum to its total."""
        slacks, floor = self.slacks + primal * self.changes[0], least * self.slacks
        if self.is_linear:
            # A higher bound on a sample's loss raises all its slacks alike.
            self.slacks = slacks + np.maximum((floor - slacks).max(0), 0.0)
        else:
            self.slacks = np.maximum(slacks, floor)
        duals = np.maximum(self.duals + dual * self.changes[1], least * self.duals)
        self.duals = duals * (totals / duals.sum(0))


@dataclass
class Program:
    """Minimise cost·z + Σ curvature·z²/2 + the samples' loss within `constraints`, with sums·z = total."""

    point: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    constraints: list[Constraint]
    sums: np.ndarray | None = None
    total: float = 1.0


def iterate(program: Program) -> Iterator[float]:
    """Improves the program in place, and yields the sum of the complementarities after each step.

    It ends when rounding leaves no step.
    """
    gap = first = sum(part.gap() for part in program.constraints)
    for _ in range(MOST_STEPS):
        try:
            with np.errstate(all="raise", under="ignore"):
                gap = _step(program, gap, first)
        except (ArithmeticError, ValueError):
            return
        if not 1e-15 * first < gap < math.inf:
            return
        yield gap


def _step(program: Program, gap: float, first: float) -> float:
    point, constraints = program.point, program.constraints
    hessian = np.diag(program.curvature)
    for part in constraints:
        part.add_hessian(point, hessian)
    if program.sums is not None:
        # This changes no step, but adds curvature in a direction that only the sum holds.
        scale = float(np.abs(program.sums * hessian.diagonal()).max())
        hessian += np.outer(program.sums, program.sums) * scale
    factor = _factored(hessian)
    is_linear = all(part.is_linear for part in constraints) and not program.curvature.any()

    def lengths(target: PathTarget | None) -> tuple[np.ndarray, float, float]:
        gradient = program.cost + program.curvature * point
        for part in constraints:
            part.add_gradient(target, gradient)
        step = -lapack.dpotrs(factor, gradient)[0]
        if (sums := program.sums) is not None:
            response = lapack.dpotrs(factor, sums)[0]
            step += response * (program.total - sums @ (point + step)) / (sums @ response)
        primal, dual = map(max, zip(*(part.direction(step) for part in constraints), strict=True))
        if not is_linear:
            primal = dual = max(primal, dual)
        share = BOUNDARY_SHARE if target else 1.0
        return step, share / max(primal, share), share / max(dual, share)

    _, primal, dual = lengths(None)
    progress = min(sum(part.gap(primal, dual) for part in constraints) / gap, 1.0)
    # After a short predictor step, its second-order term says little and can be huge.
    correction = min(2 * math.sqrt(primal * dual), 1.0)
    step, primal, dual = lengths(PathTarget(max(progress**3, 1e-4) * gap / first, correction))
    if not math.isfinite(primal + dual + step.sum()):
        raise FloatingPointError
    for part in constraints:
        primal, dual = part.advance(primal, dual, gap)
    program.point = point + primal * step
    return sum(part.gap() for part in constraints)


def _factored(hessian: np.ndarray) -> np.ndarray:
    """Variables that nothing depends on stay still, and so do the differences of repeated columns."""
    diagonal = hessian.diagonal().copy()
    for exponent in range(-14, -4, 2):
        np.fill_diagonal(hessian, diagonal * (1 + 10.0**exponent) + (diagonal == 0))
        factor, failed = lapack.dpotrf(hessian.T, clean=False)
        if not failed:
            return factor
    raise FloatingPointError
