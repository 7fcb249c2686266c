"""The price of a label flip, which all samples share."""

import math
from collections.abc import Callable

from torch import Tensor

from drotorch.linear.weights import Weights

REDUCTION = 0.01
MOST_EVALUATIONS = 60


class PriceSearch:
    """Finds the price t with mean(flip chances) = price_weight·(t − level), from where it last ended.

    Solving for the one price inside the loss's proximal map is several times faster than letting the
    iteration agree on it: the many samples that never flip would hold it back.
    """

    def __init__(self) -> None:
        self.position, self.slope = 0.0, 0.1

    def __call__(
        self,
        respond: Callable[[float], tuple[Tensor, float]],
        weights: Weights,
        level: float,
        price_weight: float,
    ) -> tuple[Tensor, float]:
        """`respond` maps a position to the chances and the price. Returns the chances and −mean(chances)."""
        low, high, previous = -math.inf, math.inf, None
        position, goal = self.position, 0.0
        for evaluation in range(MOST_EVALUATIONS):
            chances, price = respond(position)
            excess = weights.mean(chances) - price_weight * (price - level)
            if previous is None:
                goal = REDUCTION * abs(excess) + 1e-15
            else:
                secant = (previous[1] - excess) / (position - previous[0])
                self.slope = max(secant, self.slope / 8, 1e-30)
            low, high = (position, high) if excess > 0 else (low, position)
            following = position + excess / self.slope
            if not low < following < high or (evaluation > 5 and evaluation % 2 and high - low < math.inf):
                following = (low + high) / 2
            if not (abs(excess) > goal and low < following < high):
                break
            previous, position = (position, excess), following
        self.position = position
        # Of the equation's two sides, the flatter one is less affected by what error is left.
        share = min(price_weight / self.slope, 1.0)
        return chances, price_weight * (level - price) - share * excess
