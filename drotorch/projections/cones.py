"""Norm cones."""

import math

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.projections.base import BatchedProjection, as_rows
from drotorch.projections.elementary import soft_threshold, threshold


def project_norm_cone(
    rows: Tensor, heights: Tensor, norm: float, slope: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Project each (row, height) onto ‖row‖ ≤ slope·height. `heights` is a column."""
    if norm == 2:
        lengths = rows.norm(dim=1, keepdim=True)
        height = torch.maximum((slope * lengths + heights) / (1 + slope**2), heights).clamp_min(0)
        return rows * torch.where(lengths > slope * height, slope * height / lengths, 1.0), height
    if norm == math.inf:
        bound = threshold(rows.abs(), -heights / slope, slope**-2)
        bound = torch.maximum(bound, slope * heights).clamp_min(0)
        return rows.clamp(-bound, bound), bound / slope
    amount = threshold(rows.abs(), slope * heights, slope**2)
    amount = torch.maximum(amount, -heights / slope).clamp_min(0)
    return soft_threshold(rows, amount), heights + slope * amount


class SecondOrderCone(BatchedProjection):
    """‖x[:-1]‖₂ ≤ slope·x[-1]: the last entry is the height."""

    def __init__(self, *, slope: float = 1.0) -> None:
        super().__init__()
        self.slope = checks.number("slope", slope, strict=True)

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        rows = as_rows(points)
        return torch.cat(project_norm_cone(rows[:, :-1], rows[:, -1:], 2, self.slope), dim=1).reshape(
            points.shape
        )
