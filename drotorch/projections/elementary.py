"""Sets whose projection is exact: a formula, or a sort."""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.tensors import as_rows, precise, widest
from drotorch.projections.base import ROUNDING, BatchedProjection, Formula
from drotorch.projections.rounding import LinearSystem, relative_error


def threshold(rows: Tensor, total: float | Tensor, extra_slope: float = 0.0) -> Tensor:
    """For each row, the τ with Σ max(row − τ, 0) = total + extra_slope·τ, as a column."""
    ordered = rows.sort(dim=1, descending=True).values
    counts = torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype, device=rows.device)
    return ((ordered.cumsum(1) - total) / (counts + extra_slope)).amax(1, keepdim=True)


def soft_threshold(values: Tensor, amount: float | Tensor) -> Tensor:
    return values.sign() * (values.abs() - amount).clamp_min(0)


def project_norm_ball(rows: Tensor, radius: float, norm: float) -> Tensor:
    """Project each row onto the ball about the origin."""
    if norm == math.inf or radius == 0:
        return rows.clamp(-radius, radius)
    if norm == 2:
        return rows * (radius / rows.norm(dim=1, keepdim=True)).clamp_max(1)
    # Measured from the largest entry, so that a point far outside keeps its digits.
    sizes = rows.abs()
    largest = sizes.amax(1, keepdim=True)
    below = sizes - largest
    amount = threshold(below, radius)
    return torch.where(amount + largest > 0, rows.sign() * (below - amount).clamp_min(0), rows)


class Bounded(BatchedProjection):
    """A set with entrywise bounds."""

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        low = self._constant("lower", lower, finite=False)
        high = self._constant("upper", upper, finite=False)
        try:
            crossed = low - high > self._rounding * torch.minimum(low.abs(), high.abs())
            empty = (crossed | (low == math.inf) | (high == -math.inf)).any()
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"{type(self).__name__}: lower and upper have shapes {shapes}") from None
        if empty:
            raise ValueError(f"{type(self).__name__} is empty: a lower bound exceeds its upper bound")
        if (low > high).any():  # One number in two precisions.
            self.lower = torch.minimum(low, high)

    def bounds_like(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._fitted("lower", points), self._fitted("upper", points)


def box_support(direction: Tensor, lower: Tensor, upper: Tensor) -> float:
    corner = torch.where(direction > 0, upper, lower)
    return float(torch.where(direction == 0, 0.0, direction * corner).sum())


class Box(Bounded):
    """lower ≤ x ≤ upper.

    Args:
        lower: A number, or a tensor that broadcasts against the point. It may be −infinity.
        upper: Likewise. It may be infinity.
    """

    separable = True

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        return points.clamp(*self.bounds_like(points))

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        return box_support(direction, *self.bounds_like(direction[None]))


class Ball(Formula):
    """‖x − center‖ ≤ radius.

    Args:
        radius: A number that is not negative.
        norm: 1, 2 or infinity.
        center: Broadcasts against the point. The default is the origin.
    """

    def __init__(self, radius: float, norm: float = 2, center: Any = None) -> None:
        super().__init__()
        self.radius = checks.number("radius", radius)
        self.norm = checks.ground_norm(norm)
        self._rounding = relative_error(radius)
        self._constant("center", 0.0 if center is None else center)

    def _nearest(self, points: Tensor) -> Tensor:
        center = self._fitted("center", points)
        offset = points - center
        nearest = project_norm_ball(as_rows(offset), self.radius, self.norm).reshape(points.shape)
        # Subtracting and adding the centre would round interior points.
        return torch.where(nearest == offset, points, center + nearest)

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        length = torch.linalg.vector_norm(direction, checks.dual_exponent(self.norm))
        return float((direction * self._fitted("center", direction[None])).sum() + self.radius * length)


class Halfspace(Formula):
    """a·x ≤ b.

    Args:
        a: The normal, which broadcasts against the point.
        b: A number.
    """

    a: Tensor

    def __init__(self, a: Any, b: float) -> None:
        super().__init__()
        self.b = checks.number("b", b, minimum=-math.inf)
        self._rounding = relative_error(b)
        if not self._constant("a", a).any() and self.b < 0:
            raise ValueError("Halfspace is empty: a is zero and b is negative")
        if (size := float(self.a.abs().max())) and not 1e-15 < size < 1e15:
            # The normal's square must neither vanish nor overflow, in float32 too.
            self.a, self.b = self.a / size, self.b / size

    def _nearest(self, points: Tensor) -> Tensor:
        normal = self._fitted("a", points).expand(points.shape[1:]).reshape(-1)
        rows = as_rows(points)
        squared_length = (normal @ normal).clamp_min(torch.finfo(rows.dtype).tiny)
        excess = (rows @ normal - self.b).clamp_min(0) / squared_length
        return (rows - excess[:, None] * normal).reshape(points.shape)

    def supporting_halfspace(self, point: Tensor) -> tuple[Tensor, float]:
        normal = self._fitted("a", point[None]).expand(point.shape)
        excess = max(float((normal * point).sum()) - self.b, 0.0) / (float(normal.square().sum()) or 1.0)
        terms = float((normal * (point - excess * normal)).abs().sum())
        return excess * normal, excess * (self.b + ROUNDING * terms)


def rows_for(matrix: Tensor, points: Tensor) -> Tensor:
    """`points` as rows, checked against the width of a constraint matrix."""
    rows = as_rows(points)
    if rows.shape[1] != matrix.shape[1]:
        raise ValueError(f"the constraints have {matrix.shape[1]} columns, the point {rows.shape[1]} entries")
    return rows


class Affine(Formula):
    """Ax = b.

    Args:
        A: Shape (equations, entries of the point). Rows may be redundant, to within the rounding of
            their dtype.
        b: Shape (equations,).
    """

    basis: Tensor
    coordinates: Tensor

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__()
        system = LinearSystem("A and b", A, b)
        basis, coordinates = system.orthonormal()
        self._constant("basis", basis)
        self._constant("coordinates", coordinates)
        self._rounding = system.rounding

    def _nearest(self, points: Tensor) -> Tensor:
        rows, basis = rows_for(self.basis, points), self.basis.to(points)
        return (rows - (rows @ basis.T - self.coordinates.to(points)) @ basis).reshape(points.shape)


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


class SecondOrderCone(Formula):
    """‖x[:-1]‖₂ ≤ slope·x[-1]: the last entry is the height.

    Args:
        slope: The cone's radius at height 1.
    """

    def __init__(self, *, slope: float = 1.0) -> None:
        super().__init__()
        self.slope = checks.number("slope", slope, strict=True)

    def _nearest(self, points: Tensor) -> Tensor:
        rows = as_rows(points)
        parts = project_norm_cone(rows[:, :-1], rows[:, -1:], 2, self.slope)
        return torch.cat(parts, dim=1).reshape(points.shape)


class Simplex(Formula):
    """x ≥ 0 and Σx = 1."""

    def _nearest(self, points: Tensor) -> Tensor:
        rows = as_rows(points)
        # A common shift changes nothing, and removing it keeps the sum exact for large entries.
        rows = rows - rows.amax(1, keepdim=True)
        return (rows - threshold(rows, 1.0)).clamp_min(0).reshape(points.shape)

    def nearest_in_metric(self, point: Tensor, steps: Tensor) -> Tensor:
        ratios, weights = (widest(point) / steps).reshape(-1), widest(steps).reshape(-1)
        ordered, order = (ratios := ratios - ratios.max()).sort(descending=True)
        weights = weights[order]
        shift = (((ordered * weights).cumsum(0) - 1) / weights.cumsum(0)).max()
        return ((ratios - shift).clamp_min_(0).view_as(steps) * steps).to(point.dtype)

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        return float(direction.max())


class BoxedSimplex(Bounded):
    """lower ≤ x ≤ upper and Σx = total. The projection is clamp(x − τ), with τ found by a sort.

    Args:
        lower: A number, or a tensor that broadcasts against the point. It may be −infinity.
        upper: Likewise. It may be infinity.
        total: The sum of all entries.
    """

    def __init__(self, lower: Any, upper: Any, total: float = 1.0) -> None:
        super().__init__(lower, upper)
        self.total = checks.number("total", total, minimum=-math.inf)
        self._rounding = max(self._rounding, relative_error(total))
        low, high = torch.broadcast_tensors(self.lower, self.upper)
        if low.numel() > 1:
            self._refuse_if_empty(low, high)

    def _refuse_if_empty(self, lower: Tensor, upper: Tensor) -> None:
        least, most = float(lower.sum()), float(upper.sum())
        # Bounds such as ten times 0.1 miss their total by rounding.
        below, above = (max(self._rounding, 2e-7) * float(bound.abs().sum()) for bound in (lower, upper))
        if not least - below <= self.total <= most + above:
            sums = f"sums from {least:g} to {most:g}"
            raise ValueError(f"BoxedSimplex is empty: its bounds allow {sums}, not {self.total:g}")

    def _flat_bounds(self, points: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = (bound.expand(points.shape[1:]).reshape(-1) for bound in self.bounds_like(points))
        self._refuse_if_empty(lower, upper)
        return lower, upper

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        return self._nearest(points, None)

    def nearest_in_metric(self, point: Tensor, steps: Tensor) -> Tensor:
        return self._nearest(point[None], steps)[0]

    def _nearest(self, points: Tensor, steps: Tensor | None) -> Tensor:
        exact = precise(points)
        lower, upper = self._flat_bounds(exact)
        rows = as_rows(exact)
        size = rows.shape[1]
        slopes = rows.new_ones(size) if steps is None else (steps.to(rows) / steps.min()).reshape(-1)

        def excess(shift: Tensor | float) -> Tensor:
            return (rows - shift * slopes).clamp(lower, upper).sum(1, keepdim=True) - self.total

        breaks = torch.cat([(rows - upper) / slopes, (rows - lower) / slopes], dim=1)
        # Past the finite breakpoints the sum has slope at least 1, which bounds τ.
        reach = (size + 1) * breaks.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True) + excess(0.0).abs()
        breaks, order = breaks.clamp(-reach, reach).sort(dim=1, stable=True)
        free = torch.cat([slopes, -slopes])[order].cumsum(1)
        excesses = excess(breaks[:, :1]) - (free[:, :-1] * breaks.diff(dim=1)).cumsum(1)
        segment = (excesses > 0).sum(1, keepdim=True).clamp_max(2 * size - 2)
        start, end = breaks.gather(1, segment), breaks.gather(1, segment + 1)
        # Solve from the end nearer zero: the other may be the artificial, distant one.
        known = torch.where(start.abs() < end.abs(), start, end)
        shift = known + excess(known) / free.gather(1, segment).clamp_min(1)
        nearest = (rows - shift * slopes).clamp(lower, upper)
        return nearest.reshape(points.shape).to(points.dtype).to(points.device)

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        lower, upper = self._flat_bounds(direction[None].double())
        values, order = direction.reshape(-1).double().sort(descending=True)
        lower, upper = lower[order], upper[order]
        # Fill the best entries first. Any price gives a valid bound; the last entry filled gives the least.
        rest = torch.cat([lower.flip(0).cumsum(0).flip(0)[1:], lower.new_zeros(1)])
        last = int((upper.cumsum(0) + rest < self.total).sum().clamp_max(len(values) - 1))
        return float(values[last]) * self.total + box_support(values - values[last], lower, upper)
