"""Solving inside a loss's proximal map for the price of a label flip, which is a Lagrange multiplier.

That is several times faster than letting the iteration agree on the price: the many samples that never flip
would hold it back.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from drotorch.linear.design.weights import Weights
from drotorch.linear.losses.base import Scale

# A search ends once its equations' error has shrunk to this share.
REDUCTION = 0.01
MOST_EVALUATIONS = 60
# Each sample's chance of a flip at a position, which is one for all samples or one for each.
FlipResponse = Callable[[Scale], Tensor]


class SecantSearch:
    """Finds a root of each entry of a falling function, from where the last search ended."""

    def __init__(self, size: int) -> None:
        self.roots, self.slopes = np.zeros(size), np.full(size, 0.1)

    def __call__(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Returns the values at the new `roots`, where `function` was called last."""
        low, high = np.full_like(self.roots, -math.inf), np.full_like(self.roots, math.inf)
        values = function(self.roots)
        goal = REDUCTION * np.abs(values).max() + 1e-15
        for evaluation in range(MOST_EVALUATIONS):
            points = self.roots
            low, high = np.where(values > 0, points, low), np.where(values > 0, high, points)
            following = points + values / self.slopes
            slow = (evaluation > 5 and evaluation % 2 == 1) & (high - low < math.inf)
            following = np.where((following <= low) | (following >= high) | slow, (low + high) / 2, following)
            moving = (np.abs(values) > goal) & (low < following) & (following < high)
            if not moving.any():
                break
            self.roots = np.where(moving, following, points)
            before, values = values, function(self.roots)
            secants = (before - values)[moving] / (self.roots - points)[moving]
            self.slopes[moving] = np.maximum(secants, self.slopes[moving] / 8).clip(min=1e-30)
        return values


class MultiplierSearch:
    """Finds the price t with mean(flip chances) = price_weight·(t − level).

    The search runs over positions, which `price_at` maps to prices.
    """

    def __init__(self, price_at: Callable[[float], float]) -> None:
        self._price_at, self._search = price_at, SecantSearch(1)

    def __call__(
        self, respond: FlipResponse, weights: Weights, level: float, price_weight: float
    ) -> tuple[Tensor, float]:
        """Returns the chances and −mean(chances)."""
        chances, price = weights.values, 0.0

        def excess_at(positions: np.ndarray) -> np.ndarray:
            nonlocal chances, price
            chances, price = respond(float(positions[0])), self._price_at(float(positions[0]))
            return np.array([weights.mean(chances) - price_weight * (price - level)])

        excess = float(self._search(excess_at)[0])
        # Of the equation's two sides, the flatter one is less affected by what error is left.
        share = min(price_weight / float(self._search.slopes[0]), 1.0)
        return chances, price_weight * (level - price) - share * excess


class GroupMultiplierSearch(MultiplierSearch):
    """Where more than its share in `limits` of a group would flip, that group's price is higher."""

    def __init__(self, price_at: Callable[[float], float], groups: Tensor, limits: Tensor) -> None:
        super().__init__(price_at)
        # No price makes more than a whole group flip.
        self._groups, self._limits = groups, limits.clamp_max(1 - 1e-6)[groups]
        self._floors = SecantSearch(len(limits))

    def __call__(
        self, respond: FlipResponse, weights: Weights, level: float, price_weight: float
    ) -> tuple[Tensor, float]:
        def by_row(positions: np.ndarray) -> Tensor:
            return self._limits.new_tensor(positions)[self._groups]

        def excess_at(positions: np.ndarray) -> np.ndarray:
            excess = respond(by_row(positions)) - self._limits
            return weights.group_sums(excess, self._groups, len(positions)).cpu().numpy()

        self._floors(excess_at)
        floors = by_row(self._floors.roots)
        return super().__call__(
            lambda position: respond(floors.clamp_min(position)), weights, level, price_weight
        )
