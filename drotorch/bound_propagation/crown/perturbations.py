"""The inputs within a distance of each sample, and the greatest value of a linear function over them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from drotorch.common.checks import dual_exponent
from drotorch.projections import Box

# Rounding errors grow with an interval's width. Where one end is huge, they would swamp the other.
WIDENING = 2**-40


@dataclass(frozen=True)
class Region:
    """Perturbations δ with ‖δ/reach‖ ≤ distance and −below ≤ δ ≤ above, as a row for each sample.

    `reach` is one over each feature's cost. Without a box, `below` and `above` are infinite.
    """

    norm: float
    reach: Tensor
    below: Tensor
    above: Tensor
    boxed: bool

    @staticmethod
    def around(inputs: Tensor, norm: float, reach: Tensor, box: Box | None) -> "Region":
        inputs = inputs.cpu().double()
        below = above = torch.full_like(inputs, math.inf)
        if box is not None:
            lower, upper = box.bounds_like(inputs)
            below, above = (inputs - lower).relu(), (upper - inputs).relu()  # Rounding may put data outside.
        below, above = below.reshape(len(inputs), -1), above.reshape(len(inputs), -1)
        return Region(norm, reach, below, above, box is not None)

    def of_features(self, columns: Tensor | None) -> "Region":
        if columns is None:
            return self
        return replace(
            self, reach=self.reach[columns], below=self.below[:, columns], above=self.above[:, columns]
        )

    def limits(self, distance: float | Tensor) -> tuple[Tensor, Tensor]:
        """How far each feature alone can fall and rise. A tensor is a column of distances."""
        radii = self.reach * distance
        return self.below.minimum(radii), self.above.minimum(radii)

    def diameter(self) -> float:
        """No point of the box is farther from any of the samples."""
        spans = torch.where(self.reach > 0, self.below.maximum(self.above) / self.reach, 0.0)
        return float(torch.linalg.vector_norm(spans, self.norm, 1).max())


@dataclass(frozen=True)
class LinearBound:
    """Some functions are at most `constant` + `slopes`·δ, for the perturbations δ in `region`.

    `slopes` has the shape (samples, functions, features).
    """

    constant: Tensor
    slopes: Tensor
    region: Region

    def at(self, distance: float | Tensor) -> Tensor:
        """Bounds the greatest values within `distance`. In norm infinity, it attains the linear bound's."""
        norm, rises = self.region.norm, []
        if norm < math.inf:
            rises.append(self._dual_norms * distance * (1 + WIDENING))
        if norm == math.inf or self.region.boxed:
            down, up = self.region.limits(distance)
            rises.append(dot(self.slopes, (up - down) / 2) + dot(self._sizes, (up + down) * (0.5 + WIDENING)))
        rise = reduce(torch.minimum, rises)
        # What has overflowed certifies nothing.
        return (self.constant + rise).nan_to_num(math.inf, math.inf, math.inf)

    def of_samples(self, rows: Tensor) -> "LinearBound":
        region = replace(self.region, below=self.region.below[rows], above=self.region.above[rows])
        return LinearBound(self.constant[rows], self.slopes[rows], region)

    @cached_property
    def _sizes(self) -> Tensor:
        return self.slopes.abs()

    @cached_property
    def _dual_norms(self) -> Tensor:
        return torch.linalg.vector_norm(self.slopes * self.region.reach, dual_exponent(self.region.norm), 2)


def dot(slopes: Tensor, values: Tensor) -> Tensor:
    """Each sample's functions at its own values. As a row times a matrix, which torch does much faster."""
    return (values[:, None] @ slopes.mT)[:, 0]
