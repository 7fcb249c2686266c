"""The proximal map of the transport cost, in units of the radius.

Each row minimises ‖δ − v‖²/2 + λ·r(δ)ᵖ/p over the support, where r(δ) = ‖cost·δ‖. At order infinity it
meets r(δ) ≤ 1 instead. Both are the proximal map of t·r for some t, so one search per row finds them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.common.roots import unit_roots
from drotorch.common.tensors import row_norms
from drotorch.projections.elementary import project_norm_ball, soft_threshold, threshold

Restriction = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class TransportProx:
    """`restrict` is the projection onto the support.

    It must be a box, except in the plain 2-norm at order 2 or infinity, where any convex set will do.
    """

    order: float
    norm: float
    cost: Tensor | None
    restrict: Restriction | None

    def lengths(self, rows: Tensor) -> Tensor:
        return row_norms(rows if self.cost is None else rows * self.cost, self.norm)

    def restricted(self, rows: Tensor) -> Tensor:
        return rows if self.restrict is None else self.restrict(rows)

    def __call__(self, rows: Tensor, multiplier: float, tol: float) -> Tensor:
        """`tol` is relative to a row's length."""
        cost = 1.0 if self.cost is None else self.cost
        if self.order == self.norm == 2:
            return self.restricted(rows / (1 + multiplier * cost**2))
        if self.order == self.norm == 1:
            return self.restricted(soft_threshold(rows, multiplier * cost))
        if self.order == self.norm == math.inf:
            return self.restricted(rows.clamp(-1 / cost, 1 / cost))  # type: ignore[arg-type]
        if self.cost is None and self.restrict is None and self.order in (1, 2, math.inf):
            return self._by_formula(rows, multiplier)
        return self._by_search(rows, multiplier, tol)

    def _by_formula(self, rows: Tensor, multiplier: float) -> Tensor:
        if self.order == math.inf:
            return project_norm_ball(rows, 1.0, self.norm)
        if self.order == 1:
            return rows - project_norm_ball(rows, multiplier, 2 if self.norm == 2 else 1)
        if self.norm == 1:
            return soft_threshold(rows, threshold(rows.abs(), 0.0, 1 / multiplier))
        bound = threshold(rows.abs(), 0.0, multiplier)
        return rows.clamp(-bound, bound)

    def _by_search(self, rows: Tensor, multiplier: float, tol: float) -> Tensor:
        path = self._path(rows)

        def excess(kept: Tensor) -> Tensor:
            # Optimality is t = λ·r^(p−1), written in whichever direction cannot overflow.
            shrunk, strength = path(kept)
            if self.order < 2:
                return multiplier * self.lengths(shrunk) ** (self.order - 1) - strength
            return self.lengths(shrunk) - (strength / multiplier) ** (1 / (self.order - 1))

        spread = 1.0 if self.cost is None else float(self.cost.max() / self.cost.min())
        return path(unit_roots(excess, rows[:, :1], tol / (spread**2 * math.sqrt(rows.shape[1]))))[0]

    def _path(self, rows: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """The proximal map of t·r, and t, as the share kept goes from 0 (δ = 0) to 1 (t = 0)."""
        cost = torch.ones_like(rows[0]) if self.cost is None else self.cost
        if self.norm == 1:
            strongest = (rows.abs() / cost).amax(1, keepdim=True)

            def path(kept: Tensor) -> tuple[Tensor, Tensor]:
                strength = (1 - kept) * strongest
                return self.restricted(soft_threshold(rows, strength * cost)), strength

        elif self.norm == 2:
            largest = cost.max() ** 2

            def path(kept: Tensor) -> tuple[Tensor, Tensor]:
                shrunk = self.restricted(rows * (kept / (kept + (1 - kept) * cost**2 / largest)))
                return shrunk, (1 - kept) * self.lengths(shrunk / kept) / largest

        else:
            inside, size = self.restricted(rows), rows.abs()
            longest = self.lengths(inside)

            def path(kept: Tensor) -> tuple[Tensor, Tensor]:
                bound = kept * longest / cost
                pressure = torch.where((inside.abs() > bound) & (kept < 1), (size - bound) / cost, 0.0)
                return inside.clamp(-bound, bound), pressure.sum(1, keepdim=True)

        return path
