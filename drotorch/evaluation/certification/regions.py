"""The inputs within a distance of each sample, and the greatest value of a linear function over them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.common.checks import dual_exponent


@dataclass(frozen=True)
class Region:
    """Perturbations δ with ‖δ/reach‖ ≤ distance and −below ≤ δ ≤ above, as a row for each sample.

    `reach` is one over each feature's cost. Without a box, `below` and `above` are infinite.
    """

    norm: float
    reach: Tensor
    below: Tensor
    above: Tensor

    def limits(self, distance: float | Tensor) -> tuple[Tensor, Tensor]:
        """How far each feature alone can fall and rise. A tensor has a distance for each sample."""
        radii = self.reach * (distance[:, None] if isinstance(distance, Tensor) else distance)
        return self.below.minimum(radii), self.above.minimum(radii)

    def greatest(self, slopes: Tensor, distance: float | Tensor, columns: Tensor | None = None) -> Tensor:
        """Bounds slopes·δ, for slopes of shape (samples, functions, columns). In norm infinity, exactly."""
        chosen = slice(None) if columns is None else columns
        down, up = (part[:, chosen, None] / 2 for part in self.limits(distance))
        in_box = (slopes @ (up - down) + slopes.abs() @ (up + down))[..., 0]
        if self.norm == math.inf:
            return in_box
        lengths = torch.linalg.vector_norm(slopes * self.reach[chosen], dual_exponent(self.norm), 2)
        return in_box.minimum(lengths * (distance[:, None] if isinstance(distance, Tensor) else distance))

    def diameter(self) -> float:
        """No point of the box is farther from any of the samples."""
        spans = torch.where(self.reach > 0, self.below.maximum(self.above) / self.reach, 0.0)
        return float(torch.linalg.vector_norm(spans, self.norm, 1).max())
