"""Sets whose projection is a formula."""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.tensors import as_rows
from drotorch.projections.base import ROUNDING, BatchedProjection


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
            empty = ((low > high) | (low == math.inf) | (high == -math.inf)).any()
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"{type(self).__name__}: lower and upper have shapes {shapes}") from None
        if empty:
            raise ValueError(f"{type(self).__name__} is empty: a lower bound exceeds its upper bound")

    def bounds_like(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._fitted("lower", points), self._fitted("upper", points)


def box_support(direction: Tensor, lower: Tensor, upper: Tensor) -> float:
    corner = torch.where(direction > 0, upper, lower)
    return float(torch.where(direction == 0, 0.0, direction * corner).sum())


class Box(Bounded):
    """lower ≤ x ≤ upper. The bounds broadcast against the point and may be infinite."""

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        return points.clamp(*self.bounds_like(points))

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        return box_support(direction, *self.bounds_like(direction[None]))


class Ball(BatchedProjection):
    """‖x − center‖ ≤ radius, in the norm 1, 2 or infinity."""

    def __init__(self, radius: float, norm: float = 2, center: Any = None) -> None:
        super().__init__()
        self.radius = checks.number("radius", radius)
        self.norm = checks.ground_norm(norm)
        self._constant("center", 0.0 if center is None else center)

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        center = self._fitted("center", points)
        offset = points - center
        nearest = project_norm_ball(as_rows(offset), self.radius, self.norm).reshape(points.shape)
        # Subtracting and adding the centre would round interior points.
        return torch.where(nearest == offset, points, center + nearest)

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        length = torch.linalg.vector_norm(direction, checks.dual_exponent(self.norm))
        return float((direction * self._fitted("center", direction[None])).sum() + self.radius * length)


class Halfspace(BatchedProjection):
    """a·x ≤ b."""

    a: Tensor

    def __init__(self, a: Any, b: float) -> None:
        super().__init__()
        self.b = checks.number("b", b, minimum=-math.inf)
        if not self._constant("a", a).any() and self.b < 0:
            raise ValueError("Halfspace is empty: a is zero and b is negative")
        if (size := float(self.a.abs().max())) and not 1e-15 < size < 1e15:
            # The normal's square must neither vanish nor overflow, in float32 too.
            self.a, self.b = self.a / size, self.b / size

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        normal = self._fitted("a", points).expand(points.shape[1:]).reshape(-1)
        rows = as_rows(points)
        excess = (rows @ normal - self.b).clamp_min(0) / (normal @ normal).clamp_min(
            torch.finfo(rows.dtype).tiny
        )
        return (rows - excess[:, None] * normal).reshape(points.shape)

    def supporting_halfspace(self, point: Tensor) -> tuple[Tensor, float]:
        normal = self._fitted("a", point[None]).expand(point.shape)
        excess = max(float((normal * point).sum()) - self.b, 0.0) / (float(normal.square().sum()) or 1.0)
        terms = float((normal * (point - excess * normal)).abs().sum())
        return excess * normal, excess * (self.b + ROUNDING * terms)


def linear_system(name: str, matrix: Any, values: Any) -> tuple[Tensor, Tensor]:
    """Check a matrix and its right-hand side, and scale each nonzero row to length 1."""
    matrix, values = checks.positional(name, matrix), checks.positional(name, values)
    matrix = torch.atleast_2d(torch.as_tensor(matrix, dtype=torch.float64)).detach()
    values = torch.as_tensor(values, dtype=torch.float64).detach().reshape(-1).to(matrix.device)
    if matrix.ndim != 2 or len(matrix) != len(values):
        raise ValueError(f"{name} do not fit: shapes {tuple(matrix.shape)} and {tuple(values.shape)}")
    if not (matrix.isfinite().all() and values.isfinite().all()):
        raise ValueError(f"{name} contain NaN or infinity")
    lengths = matrix.norm(dim=1)
    lengths = torch.where(lengths > 0, lengths, 1.0)
    return matrix / lengths[:, None], values / lengths


def rows_for(matrix: Tensor, points: Tensor) -> Tensor:
    """`points` as rows, checked against the width of a constraint matrix."""
    rows = as_rows(points)
    if rows.shape[1] != matrix.shape[1]:
        raise ValueError(f"the constraints have {matrix.shape[1]} columns, the point {rows.shape[1]} entries")
    return rows


class Affine(BatchedProjection):
    """Ax = b. Redundant rows are allowed."""

    basis: Tensor
    coordinates: Tensor

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__()
        matrix, values = linear_system("A and b", A, b)
        left, singular, right = torch.linalg.svd(matrix, full_matrices=False)
        kept = singular > 1e-13 * max(matrix.shape)
        left = left[:, kept]
        # The allowance covers redundant rows whose right-hand side was computed in float32.
        if (left @ (left.T @ values) - values).norm() > 1e-6 * values.norm():
            raise ValueError("the affine set is empty: the equations Ax = b contradict each other")
        self._constant("basis", right[kept])
        self._constant("coordinates", left.T @ values / singular[kept])

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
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
