"""The distances at which bounds are propagated, and which of them the bound on the loss needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.evaluation.attacks.allocation import costs_of
from drotorch.evaluation.certification.duality import LossTable
from drotorch.evaluation.certification.losses import Envelope

# At a finite order, the rungs run between these multiples of the radii, and each is this much above the last.
LOWEST, HIGHEST, RATIO = 0.25, 32.0, 2**0.5
# An affine model's bounds are as tight at any distance, so it gets a last rung this many radii out.
FARTHEST = 2.0**30
# A rung's linear bounds hold nearer too, and are read at this many distances down to the rung below.
READINGS = 8
# The budget's price is found to this factor.
PRICE_RATIO = 1.02


@dataclass(frozen=True)
class Rungs:
    """`distances` rise. A rung at the box's `diameter` covers every greater distance."""

    distances: list[float]
    diameter: float
    radii: list[float]
    order: float

    @staticmethod
    def around(radii: Sequence[float], order: float, diameter: float, affine: bool) -> "Rungs":
        radii = sorted({radius for radius in radii if radius > 0})
        diameter = diameter or radii[0]  # In a box of one point, any distance covers all.
        inside = sorted({min(radius, diameter) for radius in radii})
        if order == math.inf:
            return Rungs(inside, diameter, radii, order)
        # At a high order, little mass can go far.
        highest = HIGHEST ** min(2 / order, 1) * RATIO
        powers = range(round(math.log(LOWEST, RATIO)), math.ceil(math.log(highest, RATIO)) + 1)
        # On one grid, so that several radii share their rungs.
        centres = {round(math.log(radius, RATIO) - math.log(inside[-1], RATIO)) for radius in inside}
        steps = sorted({centre + power for centre in centres for power in powers})
        distances = [distance for step in steps if 0 < (distance := inside[-1] * RATIO**step) < diameter]
        if math.isfinite(diameter):
            distances.append(diameter)
        elif affine:
            distances.append(FARTHEST * radii[-1])
        return Rungs(distances, diameter, radii, order)

    def __len__(self) -> int:
        return len(self.distances)

    def below(self, rung: int) -> float:
        """The radius of a sample that is worth trying at this rung. At order infinity, all are."""
        return self.distances[rung - 1] if rung and self.order < math.inf else 0.0

    def readings(self, rung: int) -> list[float]:
        high = self.distances[rung]
        if self.order == math.inf:
            return [high]
        low = self.below(rung) or high / RATIO
        return [low * (high / low) ** (step / READINGS) for step in range(1, READINGS)] + [high]

    def table(self, losses: Tensor) -> LossTable:
        """From bounds of shape (samples, rungs, readings). Each holds at every less distance too."""
        distances = torch.tensor([self.readings(rung) for rung in range(len(self))], dtype=torch.float64)
        least = losses.flatten(1).flip(1).cummin(1).values.flip(1)
        return LossTable(distances.flatten(), least, self.distances[-1] >= self.diameter)

    def deciding(self, envelope: Envelope) -> Callable[[Tensor], Tensor]:
        """A function from bounds on the losses, as `table` takes them, to each sample's deciding rungs.

        Only the distance that the adversary would choose for a sample counts in the bound on the mean loss.
        """
        if self.order == math.inf:
            return lambda losses: torch.ones(losses.shape[:2], dtype=torch.bool)
        readings = [distance for rung in range(len(self)) for distance in self.readings(rung)]
        beyond = [] if readings[-1] >= self.diameter else [readings[-1] * 2**power for power in range(1, 12)]
        distances = torch.tensor([0.0, *readings, *beyond], dtype=torch.float64)
        heights = torch.stack([envelope.at(distance) for distance in distances.tolist()], 1)
        # The lowest rung bounds all that is nearer. A last column stands for the distances beyond the rungs.
        columns = ((torch.arange(len(distances)) - 1) // READINGS).clamp(0, len(self))
        # As in the bound, a reading is charged the cost of the one before.
        charged = torch.cat([distances[:2], distances[1:-1]])

        def deciding(losses: Tensor) -> Tensor:
            gains = (heights.fmin(self.table(losses).at(distances)) - heights[:, :1]).clamp_max(1e300)
            chosen = torch.zeros(len(losses), len(self) + 1, dtype=torch.bool)
            for radius in self.radii:
                for choices in _choices(gains, costs_of(charged, radius, self.order)):
                    chosen.scatter_(1, columns[choices, None], True)
            return chosen[:, :-1]

        return deciding


def _choices(gains: Tensor, costs: Tensor) -> list[Tensor]:
    """Each sample's best column, at prices just below and above that at which they spend the budget."""

    def at(price: float) -> Tensor:
        return (gains - price * costs).max(1).indices

    high = 2 * float((gains[:, 1:] / costs[1:].clamp_min(1)).max()) or 1.0
    low = high * 1e-12
    while high > PRICE_RATIO * low > 0:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if costs[at(middle)].mean() > 1 else (low, middle)
    return [at(low / PRICE_RATIO), at(high * PRICE_RATIO)]
