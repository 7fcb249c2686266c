"""Sets of vectors with a fixed sum."""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.tensors import as_rows
from drotorch.projections.base import BatchedProjection
from drotorch.projections.elementary import Bounded, box_support, threshold


class Simplex(BatchedProjection):
    """x ≥ 0 and Σx = 1."""

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        rows = as_rows(points)
        # A common shift changes nothing, and removing it keeps the sum exact for large entries.
        rows = rows - rows.amax(1, keepdim=True)
        return (rows - threshold(rows, 1.0)).clamp_min(0).reshape(points.shape)

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        return float(direction.max())


class BoxedSimplex(Bounded):
    """lower ≤ x ≤ upper and Σx = total. The bounds may be infinite.

    The projection is clamp(x − τ), with τ found exactly among the sorted breakpoints.
    """

    def __init__(self, lower: Any, upper: Any, total: float = 1.0) -> None:
        super().__init__(lower, upper)
        self.total = checks.number("total", total, minimum=-math.inf)
        low, high = torch.broadcast_tensors(self.lower, self.upper)
        if low.numel() > 1:
            self._refuse_if_empty(low, high)

    def _refuse_if_empty(self, lower: Tensor, upper: Tensor) -> None:
        least, most = float(lower.sum()), float(upper.sum())
        # Bounds such as ten times 0.1 miss their total by float32 rounding.
        slack = 2e-7 * abs(self.total)
        if not least - slack <= self.total <= most + slack:
            raise ValueError(
                f"BoxedSimplex is empty: its bounds allow sums from {least:g} to {most:g}, not {self.total:g}"
            )

    def _flat_bounds(self, points: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = (bound.expand(points.shape[1:]).reshape(-1) for bound in self.bounds_like(points))
        self._refuse_if_empty(lower, upper)
        return lower, upper

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        precise = points.double()
        lower, upper = self._flat_bounds(precise)
        rows = as_rows(precise)
        size = rows.shape[1]

        def excess(shift: Tensor | float) -> Tensor:
            return (rows - shift).clamp(lower, upper).sum(1, keepdim=True) - self.total

        breaks = torch.cat([rows - upper, rows - lower], dim=1)
        # Past the finite breakpoints the sum has slope at least 1, which bounds τ.
        reach = (size + 1) * breaks.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True) + excess(0.0).abs()
        breaks, order = breaks.clamp(-reach, reach).sort(dim=1, stable=True)
        free = torch.where(order < size, 1.0, -1.0).cumsum(1)
        excesses = excess(breaks[:, :1]) - (free[:, :-1] * breaks.diff(dim=1)).cumsum(1)
        segment = (excesses > 0).sum(1, keepdim=True).clamp_max(2 * size - 2)
        start, end = breaks.gather(1, segment), breaks.gather(1, segment + 1)
        # Solve from the end nearer zero: the other may be the artificial, distant one.
        known = torch.where(start.abs() < end.abs(), start, end)
        shift = known + excess(known) / free.gather(1, segment).clamp_min(1)
        return (rows - shift).clamp(lower, upper).reshape(points.shape).to(points.dtype)

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        lower, upper = self._flat_bounds(direction[None].double())
        values, order = direction.reshape(-1).double().sort(descending=True)
        lower, upper = lower[order], upper[order]
        # Fill the best entries first. Any price gives a valid bound; the last entry filled gives the least.
        rest = torch.cat([lower.flip(0).cumsum(0).flip(0)[1:], lower.new_zeros(1)])
        last = int((upper.cumsum(0) + rest < self.total).sum().clamp_max(len(values) - 1))
        return float(values[last]) * self.total + box_support(values - values[last], lower, upper)
