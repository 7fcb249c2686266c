"""The distances at which bounds are propagated, and which of them the bound on the loss needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from drotorch.evaluation.certification.duality import LossTable, worst_case_bound
from drotorch.evaluation.certification.losses import Envelope

# At a finite order, the rungs run between these multiples of the radii, and each is this much above the last.
LOWEST, HIGHEST, RATIO = 0.25, 32.0, 2**0.5
# An affine model's bounds are as tight at any distance, so it gets a last rung this many radii out.
FARTHEST = 2.0**30
# A rung's linear bounds hold nearer too, and are read at this many distances down to the rung below.
READINGS = 8
# Rungs are left out while that adds less than this share to the bound's excess over the clean loss.
NEGLIGIBLE = 0.01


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

    def needed(self, envelope: Envelope, rows: Tensor, losses: Tensor, known: Tensor) -> set[int]:
        """The rungs without which the bound for the samples `rows` would be worse, given their `losses`.

        The bounds `known`, of the same shape, stay at every rung.
        """
        own = replace(envelope, at=cache(lambda distance: envelope.at(distance)[rows]))
        clean = float(own.at(0.0).mean())

        def excesses(kept: set[int]) -> Iterator[float]:
            left_out = torch.tensor([[rung not in kept] for rung in range(len(self))])
            table = self.table(torch.where(left_out, known, losses))
            return (worst_case_bound(own, radius, self.order, table) - clean for radius in self.radii)

        kept = set(range(len(self)))
        limits = [(1 + NEGLIGIBLE) * excess for excess in excesses(kept)]
        for rung in reversed(range(len(self))):
            if all(excess <= limit for excess, limit in zip(excesses(kept - {rung}), limits, strict=True)):
                kept.remove(rung)
        return kept
