"""Mehrotra's predictor-corrector method, for programs with few variables and a loss for each sample.

A Newton step asks each constraint for its `hessian`, then for its `gradient` at a target complementarity,
and then for its own `direction`, given that of the variables. Small constraints are kept on the host.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from drotorch.linear.design import Design
from drotorch.linear.losses.base import Pieces

# The duals start as those of the Halpern iteration, but for this share of perfectly centred ones.
CENTRED = 0.05
MOST_STEPS = 80
BOUNDARY_SHARE = 0.99


class Constraint:
    """`slacks` and `duals` lie in a cone. Each keeps its share of the first gap along the central path."""

    slacks: Any
    duals: Any
    changes: tuple[Any, Any]

    def hessian(self, point: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def gradient(self, target: float) -> np.ndarray:
        """The Lagrangian's gradient at the duals that `target` calls for. Above 0, it corrects `changes`."""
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
    """matrix·z ≥ limits. The start may break them, with `slacks` of its own."""

    def __init__(
        self, matrix: np.ndarray, limits: np.ndarray, slacks: np.ndarray, path: float, duals: Any
    ) -> None:
        self.matrix, self.limits, self.slacks = matrix, limits, slacks
        self.duals = (1 - CENTRED) * duals + CENTRED * path / len(slacks) / slacks
        self._path = self.gap() / len(slacks)

    def hessian(self, point: np.ndarray) -> np.ndarray:
        self._error = self.matrix @ point - self.limits - self.slacks
        self._scaling = self.duals / self.slacks
        return (self.matrix.T * self._scaling) @ self.matrix

    def gradient(self, target: float) -> np.ndarray:
        products = target * self._path - self.changes[0] * self.changes[1] if target else 0.0
        self._goal = products / self.slacks
        return (self._scaling * self._error - self._goal) @ self.matrix

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        slacks = self.matrix @ step + self._error
        self.changes = slacks, self._goal - self.duals - self._scaling * slacks
        return -float((slacks / self.slacks).min()), -float((self.changes[1] / self.duals).min())


class Lorentz(Constraint):
    """matrix·z lies in the second-order cone, height first. It uses Nesterov and Todd's scaling."""

    def __init__(self, matrix: np.ndarray, point: np.ndarray, path: float, duals: np.ndarray) -> None:
        self.matrix, self.slacks = matrix, matrix @ point
        centred = CENTRED * path * _reflected(self.slacks) / _determinant(self.slacks)
        self.duals = (1 - CENTRED) * duals + centred
        self._path = self.gap()

    def hessian(self, point: np.ndarray) -> np.ndarray:
        sizes = math.sqrt(_determinant(self.slacks)), math.sqrt(_determinant(self.duals))
        slacks, duals = self.slacks / sizes[0], self.duals / sizes[1]
        axis = (_reflected(slacks) + duals) / math.sqrt(2 + 2 * slacks @ duals)
        axis[0] += 1
        inverse = np.outer(axis, axis / axis[0]) - np.diag(_reflected(np.ones_like(axis)))
        self._inverse = inverse * math.sqrt(sizes[1] / sizes[0])
        self._scaled, self._middle = self._inverse @ self.matrix, self._inverse @ self.slacks
        return self._scaled.T @ self._scaled

    def gradient(self, target: float) -> np.ndarray:
        middle, self._goal = self._middle, np.zeros_like(self._middle)
        if target:
            (a, b), goal = self._scaled_changes, self._goal
            wanted = -(a[0] * b + b[0] * a)
            wanted[0] = target * self._path - a @ b
            goal[0] = _reflected(middle) @ wanted / _determinant(middle)
            goal[1:] = (wanted[1:] - goal[0] * middle[1:]) / middle[0]
        return -self._goal @ self._scaled

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        slacks = self._scaled @ step
        duals = self._goal - self._middle - slacks
        self._scaled_changes, self.changes = (slacks, duals), (self.matrix @ step, self._inverse @ duals)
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


class Epigraph(Constraint):
    """Each sample's loss lies above its pieces, which are rows. Its duals sum to 1 throughout.

    `lift` maps the variables to a model, and last to the flip price t.
    """

    def __init__(
        self,
        design: Design,
        pieces: Pieces,
        lift: np.ndarray,
        point: np.ndarray,
        margin: float,
        duals: Tensor,
    ) -> None:
        self.design, self.lift, self.signs, self.weights = design, lift, pieces.signs, design.weights
        like = design.weights.values
        self.slopes, self.flips = (like.new_tensor(part)[:, None] for part in pieces[:2])
        self._flipping = any(pieces.prices)
        values = pieces.values(*self._outputs(point))
        self.slacks = values.amax(0) + margin - values
        centred = 1 / self.slacks
        self.duals = torch.lerp(duals, centred.div_(centred.sum(0)), CENTRED)
        self._path = self.gap() / len(values)

    def _outputs(self, point: np.ndarray) -> tuple[Tensor, float]:
        lifted = torch.from_numpy(self.lift @ point).to(self.slopes.device)
        return self.design.outputs(lifted[:-1]).mul_(self.signs), float(lifted[-1])

    def _pulled_back(self, slopes: Tensor, price: float) -> np.ndarray:
        return np.append(self.design.gradient(slopes * self.signs).cpu().numpy(), price)

    def hessian(self, point: np.ndarray) -> np.ndarray:
        design, weights = self.design, self.weights
        self._scaling = self.duals / self.slacks
        self._shares = self._scaling / self._scaling.sum(0)
        self._by_output = self.slopes - self.slopes[:, 0] @ self._shares
        scaled = self._scaling * self._by_output
        curvature = (scaled * self._by_output).sum(0)
        size = design.matrix.columns
        full = np.zeros((size + 2, size + 2))
        gram = design.matrix.gram(curvature * weights.values, None)
        full[:size, :size] = design.ranks.sum_(gram).cpu().numpy()
        full[size, :-1] = full[:-1, size] = design.gradient(curvature).cpu().numpy()
        if self._flipping:
            self._by_price = self.flips - self.flips[:, 0] @ self._shares
            own = weights.dot(self._scaling * self._by_price, self._by_price)
            full[-1] = full[:, -1] = self._pulled_back((scaled * self._by_price).sum(0), own)
        return self.lift.T @ full @ self.lift

    def gradient(self, target: float) -> np.ndarray:
        goal = self._shares
        if target:
            goal = torch.mul(*self.changes).sub_(target * self._path).div_(self.slacks).neg_()
            self._increase = goal.sum(0).sub_(1)
            goal.addcmul_(self._shares, self._increase, value=-1)
        else:
            self._increase = self.slopes.new_full((), -1.0)
        self._goal = goal
        price = self.weights.mean(self.flips[:, 0] @ goal) if self._flipping else 0.0
        return self._pulled_back(self.slopes[:, 0] @ goal, price) @ self.lift

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        outputs, price = self._outputs(step)
        lifted = self._by_output * outputs
        if self._flipping:
            lifted.add_(self._by_price, alpha=price)
        duals = torch.addcmul(self._goal, self._scaling, lifted).sub_(self.duals)
        self.changes = lifted.neg_().add_(self._increase / self._scaling.sum(0)), duals
        return -self.weights.least(lifted / self.slacks), -self.weights.least(duals / self.duals)

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        if primal == dual == 0:
            return self.weights.dot(self.slacks, self.duals)
        slacks = self.slacks.add(self.changes[0], alpha=primal)
        return self.weights.dot(slacks, self.duals.add(self.changes[1], alpha=dual))

    def update(self, primal: float, dual: float) -> None:
        self.slacks.add_(self.changes[0], alpha=primal)
        self.duals.add_(self.changes[1], alpha=dual)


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
    hessian = sum((part.hessian(point) for part in constraints), np.diag(program.curvature))
    if program.sums is not None:
        # This changes no step, but adds curvature in a direction that only the sum holds.
        scale = float(np.abs(program.sums * hessian.diagonal()).max())
        hessian += np.outer(program.sums, program.sums) * scale
    factor = _factored(hessian)
    gradient = program.cost + program.curvature * point

    def lengths(target: float) -> tuple[np.ndarray, float, float]:
        step = -lapack.dpotrs(factor, sum((part.gradient(target) for part in constraints), gradient))[0]
        if (sums := program.sums) is not None:
            response = lapack.dpotrs(factor, sums)[0]
            step += response * (program.total - sums @ (point + step)) / (sums @ response)
        primal, dual = np.max([part.direction(step) for part in constraints], 0).tolist()
        if program.curvature.any():
            primal = dual = max(primal, dual)
        share = BOUNDARY_SHARE if target else 1.0
        return step, share / max(primal, share), share / max(dual, share)

    _, primal, dual = lengths(0.0)
    progress = min(sum(part.gap(primal, dual) for part in constraints) / gap, 1.0)
    step, primal, dual = lengths(max(progress**3, 1e-4) * gap / first)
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
        factor, failed = lapack.dpotrf(hessian)
        if not failed:
            return factor
    raise FloatingPointError
