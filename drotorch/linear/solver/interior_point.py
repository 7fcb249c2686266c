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

    def update(self, primal: float, dual: float) -> None:
        self.slacks = self.slacks + primal * self.changes[0]
        self.duals = self.duals + dual * self.changes[1]


class Inequalities(Constraint):
    """matrix·z ≥ limits. The start may break them, with `slacks` of its own. `gap` is the first one."""

    def __init__(self, matrix: np.ndarray, limits: Any, slacks: np.ndarray, gap: float) -> None:
        self.matrix: Any = sparse.csr_array(matrix) if matrix.size > LARGEST_DENSE else matrix
        self._transposed, self.limits, self.slacks = self.matrix.T, limits, slacks
        self._path = gap / len(slacks)
        self.duals = self._path / slacks

    def add_hessian(self, point: np.ndarray, hessian: np.ndarray) -> None:
        self._error = self.matrix @ point - self.limits - self.slacks
        self._scaling = self.duals / self.slacks
        block = (self._transposed * self._scaling) @ self.matrix
        hessian += block.toarray() if sparse.issparse(block) else block

    def add_gradient(self, target: PathTarget | None, gradient: np.ndarray) -> None:
        products = (
            target.share * self._path - target.correction * self.changes[0] * self.changes[1]
            if target
            else 0.0
        )
        self._goal = products / self.slacks
        gradient += self._transposed @ (self._scaling * self._error - self._goal)

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        slacks = self.matrix @ step + self._error
        self.changes = slacks, self._goal - self.duals - self._scaling * slacks
        return -float((slacks / self.slacks).min()), -float((self.changes[1] / self.duals).min())


class Lorentz(Constraint):
    """matrix·z lies in the second-order cone, height first. It uses Nesterov and Todd's scaling."""

    def __init__(self, matrix: np.ndarray, point: np.ndarray, gap: float) -> None:
        self.matrix, self.slacks, self._path = matrix, matrix @ point, gap
        self.duals = gap * _reflected(self.slacks) / _determinant(self.slacks)
        self._places = np.flatnonzero(matrix.any(0))
        self._used = matrix[:, self._places]
        self._gram = self._used.T @ _reflected(self._used)

    def add_hessian(self, point: np.ndarray, hessian: np.ndarray) -> None:
        sizes = math.sqrt(_determinant(self.slacks)), math.sqrt(_determinant(self.duals))
        slacks, duals = self.slacks / sizes[0], self.duals / sizes[1]
        self._axis = (_reflected(slacks) + duals) / math.sqrt(2 + 2 * slacks @ duals)
        row, self._scale = self._axis @ self._used, math.sqrt(sizes[1] / sizes[0])
        hessian[np.ix_(self._places, self._places)] += (np.outer(2 * row, row) - self._gram) * self._scale**2
        self._axis[0] += 1
        self._middle = self._scaled(self.slacks)

    def _scaled(self, vector: np.ndarray) -> np.ndarray:
        return (self._axis * (self._axis @ vector / self._axis[0]) - _reflected(vector)) * self._scale

    def add_gradient(self, target: PathTarget | None, gradient: np.ndarray) -> None:
        middle, self._goal = self._middle, np.zeros_like(self._middle)
        if target:
            (a, b), goal = self._scaled_changes, self._goal
            wanted = -target.correction * (a[0] * b + b[0] * a)
            wanted[0] = target.share * self._path - target.correction * (a @ b)
            goal[0] = _reflected(middle) @ wanted / _determinant(middle)
            goal[1:] = (wanted[1:] - goal[0] * middle[1:]) / middle[0]
        gradient[self._places] -= self._scaled(self._goal) @ self._used

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        slacks = self._scaled(change := self._used @ step[self._places])
        duals = self._goal - self._middle - slacks
        self._scaled_changes, self.changes = (slacks, duals), (change, self._scaled(duals))
        return _inverse_step(self._middle, slacks), _inverse_step(self._middle, duals)


def _reflected(vector: np.ndarray) -> np.ndarray:
    reflected = -vector
    reflected[0] = vector[0]
    return reflected


def _determinant(vector: np.ndarray) -> float:
    width = math.sqrt(vector[1:] @ vector[1:])
    return float((vector[0] - width) * (vector[0] + width))


def _inverse_step(point: np.ndarray, change: np.ndarray) -> float:
    """One over the step along `change` that reaches the cone's edge."""
    size, reflected = _determinant(point), _reflected(change)
    half = float(reflected @ point) / size
    return math.sqrt(max(half * half - float(reflected @ change) / size, 0.0)) - half


class Complementary:
    """Slacks and duals with a column for each sample, whose `masses` weigh their products.

    Where a regulariser adds `curvatures` to the slacks, they need not stop a step, and are clipped instead.
    """

    slacks: np.ndarray
    duals: np.ndarray
    curvatures: Any = 0.0

    def weigh(self, masses: np.ndarray, ranks: Ranks) -> None:
        self.masses, self._ranks = masses, ranks
        self._path = self.gap() * len(masses) / self.duals.size

    def goals(self, target: PathTarget | None) -> Any:
        self._goals = (
            (target.share * self._path - target.correction * self.changes[0] * self.changes[1]) / self.duals
            if target
            else 0.0
        )
        return self._goals

    def limits(self, duals: np.ndarray) -> tuple[float, float]:
        """Takes the duals' changes, and returns as `Constraint.direction` does."""
        shares = duals / self.duals
        self.changes: tuple[Any, Any] = self._goals - self.slacks * (shares + 1), duals
        return -float((self.changes[0] / (self.slacks + self.curvatures)).min()), -float(shares.min())

    def _after(self, primal: float, dual: float, least: float) -> tuple[np.ndarray, np.ndarray]:
        slacks = np.maximum(self.slacks + primal * self.changes[0], least * self.slacks)
        return slacks, self.duals + dual * self.changes[1]

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        slacks, duals = self._after(primal, dual, 0.0) if primal or dual else (self.slacks, self.duals)
        return self._ranks.sum(float(((slacks * duals) @ self.masses).sum()))

    def update(self, primal: float, dual: float) -> None:
        self.slacks, self.duals = self._after(primal, dual, 1 - BOUNDARY_SHARE)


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

    def lengths(target: PathTarget | None) -> tuple[np.ndarray, float, float]:
        gradient = program.cost + program.curvature * point
        for part in constraints:
            part.add_gradient(target, gradient)
        step = -lapack.dpotrs(factor, gradient)[0]
        if (sums := program.sums) is not None:
            response = lapack.dpotrs(factor, sums)[0]
            step += response * (program.total - sums @ (point + step)) / (sums @ response)
        primal, dual = np.max([part.direction(step) for part in constraints], 0).tolist()
        if program.curvature.any() or not all(part.is_linear for part in constraints):
            primal = dual = max(primal, dual)
        share = BOUNDARY_SHARE if target else 1.0
        return step, share / max(primal, share), share / max(dual, share)

    _, primal, dual = lengths(None)
    progress = min(sum(part.gap(primal, dual) for part in constraints) / gap, 1.0)
    # After a short predictor step, its second-order term says little and can be huge.
    correction = min(2 * math.sqrt(primal * dual), 1.0)
    step, primal, dual = lengths(PathTarget(max(progress**3, 1e-4) * gap / first, correction))
    if not np.isfinite([primal, dual, *step]).all():
        raise FloatingPointError
    program.point = point + primal * step
    for part in constraints:
        part.update(primal, dual)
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
