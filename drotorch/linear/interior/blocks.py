"""The constraints of a program, each with its slacks and multipliers. Small ones are on the host.

A Newton step asks each block for its `hessian`, then for its `pull` on the variables at a target
complementarity, and then lets it `follow` the variables' change.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drotorch.linear.design import Design
from drotorch.linear.losses.base import Pieces

# The prices start as those of the Halpern iteration, but for this share of perfectly centred ones.
CENTRED = 0.05


class Block:
    """`slacks` and `prices` lie in a cone. Each block keeps its share of the first gap along the path."""

    slacks: Any
    prices: Any
    changes: tuple[Any, Any]

    def hessian(self, point: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def pull(self, target: float) -> np.ndarray:
        """The Lagrangian's gradient at the prices that `target` calls for. Above 0, it corrects `changes`."""
        raise NotImplementedError

    def follow(self, step: np.ndarray) -> tuple[float, float]:
        """Find `changes`, and return one over the longest steps that the slacks and the prices allow."""
        raise NotImplementedError

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        if primal == dual == 0:
            return float(self.slacks @ self.prices)
        return float((self.slacks + primal * self.changes[0]) @ (self.prices + dual * self.changes[1]))

    def move(self, primal: float, dual: float) -> None:
        self.slacks, self.prices = (
            self.slacks + primal * self.changes[0],
            self.prices + dual * self.changes[1],
        )


class Rows(Block):
    """matrix·z ≥ limits. The start may break them, with `slacks` of its own."""

    def __init__(
        self, matrix: np.ndarray, limits: np.ndarray, slacks: np.ndarray, path: float, prices: Any
    ) -> None:
        self.matrix, self.limits, self.slacks = matrix, limits, slacks
        self.prices = (1 - CENTRED) * prices + CENTRED * path / len(slacks) / slacks
        self._path = self.gap() / len(slacks)

    def hessian(self, point: np.ndarray) -> np.ndarray:
        self._error, self._stiffness = (
            self.matrix @ point - self.limits - self.slacks,
            self.prices / self.slacks,
        )
        return (self.matrix.T * self._stiffness) @ self.matrix

    def pull(self, target: float) -> np.ndarray:
        self._aim = (target * self._path - self.changes[0] * self.changes[1]) / self.slacks if target else 0.0
        return (self._stiffness * self._error - self._aim) @ self.matrix

    def follow(self, step: np.ndarray) -> tuple[float, float]:
        slacks = self.matrix @ step + self._error
        self.changes = slacks, self._aim - self.prices - self._stiffness * slacks
        return -float((slacks / self.slacks).min()), -float((self.changes[1] / self.prices).min())


class Lorentz(Block):
    """matrix·z lies in the second-order cone, height first. It uses Nesterov and Todd's scaling."""

    def __init__(self, matrix: np.ndarray, point: np.ndarray, path: float, prices: np.ndarray) -> None:
        self.matrix, self.slacks = matrix, matrix @ point
        self.prices = (1 - CENTRED) * prices + CENTRED * path * _mirrored(self.slacks) / _determinant(
            self.slacks
        )
        self._path = self.gap()

    def hessian(self, point: np.ndarray) -> np.ndarray:
        sizes = math.sqrt(_determinant(self.slacks)), math.sqrt(_determinant(self.prices))
        slacks, prices = self.slacks / sizes[0], self.prices / sizes[1]
        axis = (_mirrored(slacks) + prices) / math.sqrt(2 + 2 * slacks @ prices)
        axis[0] += 1
        inverse = np.outer(axis, axis / axis[0]) - np.diag(_mirrored(np.ones_like(axis)))
        self._inverse = inverse * math.sqrt(sizes[1] / sizes[0])
        self._scaled, self._middle = self._inverse @ self.matrix, self._inverse @ self.slacks
        return self._scaled.T @ self._scaled

    def pull(self, target: float) -> np.ndarray:
        middle, self._aim = self._middle, np.zeros_like(self._middle)
        if target:
            (a, b), aim = self._scaled_changes, self._aim
            wanted = -(a[0] * b + b[0] * a)
            wanted[0] = target * self._path - a @ b
            aim[0] = _mirrored(middle) @ wanted / _determinant(middle)
            aim[1:] = (wanted[1:] - aim[0] * middle[1:]) / middle[0]
        return -self._aim @ self._scaled

    def follow(self, step: np.ndarray) -> tuple[float, float]:
        slacks = self._scaled @ step
        prices = self._aim - self._middle - slacks
        self._scaled_changes, self.changes = (slacks, prices), (self.matrix @ step, self._inverse @ prices)
        return _strain(self._middle, slacks), _strain(self._middle, prices)


def _mirrored(vector: np.ndarray) -> np.ndarray:
    mirrored = -vector
    mirrored[0] = vector[0]
    return mirrored


def _determinant(vector: np.ndarray) -> float:
    width = math.sqrt(vector[1:] @ vector[1:])
    return float((vector[0] - width) * (vector[0] + width))


def _strain(point: np.ndarray, change: np.ndarray) -> float:
    """One over the step along `change` that reaches the cone's edge."""
    size, mirrored = _determinant(point), _mirrored(change)
    half = float(mirrored @ point) / size
    return math.sqrt(max(half * half - float(mirrored @ change) / size, 0.0)) - half


class Samples(Block):
    """Each sample's loss lies above its pieces, which are rows. Its prices sum to 1 throughout.

    `lift` maps the variables to a model, and last to the flip price t.
    """

    def __init__(
        self,
        design: Design,
        pieces: Pieces,
        lift: np.ndarray,
        point: np.ndarray,
        margin: float,
        prices: Tensor,
    ) -> None:
        self.design, self.lift, self.signs, self.weights = design, lift, pieces.signs, design.weights
        like = design.weights.values
        self.slopes, self.flips = (like.new_tensor(part)[:, None] for part in pieces[:2])
        self._flipping = any(pieces.prices)
        values = pieces.values(*self._outputs(point))
        self.slacks = values.amax(0) + margin - values
        centred = 1 / self.slacks
        self.prices = torch.lerp(prices, centred.div_(centred.sum(0)), CENTRED)
        self._path = self.gap() / len(values)

    def _outputs(self, point: np.ndarray) -> tuple[Tensor, float]:
        lifted = torch.from_numpy(self.lift @ point).to(self.slopes.device)
        return self.design.outputs(lifted[:-1]).mul_(self.signs), float(lifted[-1])

    def _gradient(self, slopes: Tensor, price: float) -> np.ndarray:
        return np.append(self.design.gradient(slopes * self.signs).cpu().numpy(), price)

    def hessian(self, point: np.ndarray) -> np.ndarray:
        design, weights = self.design, self.weights
        self._stiffness = self.prices / self.slacks
        self._shares = self._stiffness / self._stiffness.sum(0)
        self._by_output = self.slopes - self.slopes[:, 0] @ self._shares
        bent = self._stiffness * self._by_output
        curvature = (bent * self._by_output).sum(0)
        size = design.matrix.columns
        full = np.zeros((size + 2, size + 2))
        full[:size, :size] = (
            design.ranks.sum_(design.matrix.gram(curvature * weights.values, None)).cpu().numpy()
        )
        full[size, :-1] = full[:-1, size] = design.gradient(curvature).cpu().numpy()
        if self._flipping:
            self._by_price = self.flips - self.flips[:, 0] @ self._shares
            own = weights.dot(self._stiffness * self._by_price, self._by_price)
            full[-1] = full[:, -1] = self._gradient((bent * self._by_price).sum(0), own)
        return self.lift.T @ full @ self.lift

    def pull(self, target: float) -> np.ndarray:
        aim = self._shares
        if target:
            aim = torch.mul(*self.changes).sub_(target * self._path).div_(self.slacks).neg_()
            self._rise = aim.sum(0).sub_(1)
            aim.addcmul_(self._shares, self._rise, value=-1)
        else:
            self._rise = self.slopes.new_full((), -1.0)
        self._aim = aim
        price = self.weights.mean(self.flips[:, 0] @ aim) if self._flipping else 0.0
        return self._gradient(self.slopes[:, 0] @ aim, price) @ self.lift

    def follow(self, step: np.ndarray) -> tuple[float, float]:
        outputs, price = self._outputs(step)
        lifted = self._by_output * outputs
        if self._flipping:
            lifted.add_(self._by_price, alpha=price)
        prices = torch.addcmul(self._aim, self._stiffness, lifted).sub_(self.prices)
        self.changes = lifted.neg_().add_(self._rise / self._stiffness.sum(0)), prices
        return -self.weights.least(lifted / self.slacks), -self.weights.least(prices / self.prices)

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        if primal == dual == 0:
            return self.weights.dot(self.slacks, self.prices)
        return self.weights.dot(
            self.slacks.add(self.changes[0], alpha=primal), self.prices.add(self.changes[1], alpha=dual)
        )

    def move(self, primal: float, dual: float) -> None:
        self.slacks.add_(self.changes[0], alpha=primal)
        self.prices.add_(self.changes[1], alpha=dual)
