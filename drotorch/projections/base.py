"""The interface that every projection shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.tensors import cast_like, has_float64, widest
from drotorch.halpern import TIGHT
from drotorch.projections.rounding import SINGLE, relative_error

# The relative error that a certificate allows for in a short formula.
ROUNDING = 8 * torch.finfo(torch.float64).eps
PROBES = 24
SLACK = 1e-7


@dataclass(frozen=True)
class ProjectionReport:
    """What the last call did.

    Attributes:
        iterations: Its inner iterations. 0 for a formula.
        accuracy: The distance from the nearest point, apart from rounding.
        is_bound: Whether `accuracy` is a bound, and not an estimate.
        converged: Whether the tolerance was reached.
    """

    iterations: int = 0
    accuracy: float = 0.0
    is_bound: bool = True
    converged: bool = True


class Projection(nn.Module):
    """The projection onto a closed convex set. A subclass needs only `forward`.

    Overriding `project_batch` speeds up its use as a support, and overriding `support` lets it take part
    in a certified duality gap. `total_iterations` counts the inner iterations of all calls.

    A subclass that treats each entry by itself, as a box does, may set `separable = True`. The optimizer then
    gives each entry a step size of its own.
    """

    separable = False

    _constants: tuple[str, ...] = ()
    # The relative rounding error of the constants as they were given.
    _rounding = 0.0

    def __init__(self) -> None:
        super().__init__()
        self.report = ProjectionReport()
        self.total_iterations = 0

    def forward(self, point: Tensor, tol: float = 1e-8) -> Tensor:
        """Minimise ‖x − point‖₂ over the set.

        Args:
            point: A tensor of any shape, which counts as one vector.
            tol: The allowed distance from the exact result.

        Returns:
            The nearest point, in the shape of `point`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(point, tol)")

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        """Project each of `points[0]`, `points[1]`, ... by itself.

        Args:
            points: Shape (batch, ...).
            tol: The allowed distance from each exact result.

        Returns:
            The nearest points, in the shape of `points`.
        """
        return torch.stack([self(point, tol) for point in points])

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        """The support function: the greatest ⟨direction, x⟩ over the set.

        Args:
            direction: A tensor in the shape of a point.
            near: A guess of the maximiser, which tightens the bound where no formula exists.

        Returns:
            An upper bound, or infinity if none is known.
        """
        return math.inf

    def resolvent_at(self, point: Tensor, step: float, tol: float) -> Tensor:
        """The resolvent at this step size. A projection is the same at every step size."""
        return self(point, tol)

    def resolvent_aside(self, point: Tensor, step: float, tol: float) -> Tensor:
        """The same for a point that lies off the run's way, and so must not replace a warm start."""
        return self.resolvent_at(point, step, tol)

    def nearest_in_metric(self, point: Tensor, steps: Tensor) -> Tensor:
        """The x of the set with the least Σ(x − point)²/steps. Only the simplices have a formula."""
        raise NotImplementedError

    def supporting_halfspace(self, point: Tensor) -> tuple[Tensor, float]:
        """A halfspace normal·x ≤ offset that holds the set and nearly touches it where `point` projects.

        Without a support function it rests on the projection, whose error tilts the normal. The offset
        then allows for that out to the point's own distance.
        """
        length = float(point.norm())
        nearest = self(point.clone(), TIGHT * (length or 1.0))
        normal = point - nearest
        if not normal.any():
            return normal, 0.0
        if (offset := self.support(normal, nearest)) < math.inf:
            return normal, offset + ROUNDING * float((normal * nearest).abs().sum())
        size = length + float(nearest.norm())
        error = ROUNDING if isinstance(self, BatchedProjection) else TIGHT
        return normal, float((normal * nearest).sum()) + error * size * size

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """`to()` must not round a set's constants, nor fail on a device without float64."""

        def keeping_constants(tensor: Tensor) -> Tensor:
            if not any(tensor is self._buffers[name] for name in self._constants):
                return fn(tensor)
            device = fn(tensor.new_empty(0, dtype=torch.float32)).device
            return tensor.to(device if has_float64(device) else "cpu")

        return super()._apply(keeping_constants, recurse)

    def _record(self, report: ProjectionReport) -> None:
        self.report = report
        self.total_iterations += report.iterations

    def _constant(self, name: str, value: Any, *, finite: bool = True) -> Tensor:
        """Register `value` in float64, so that it suits points of any precision."""
        value = checks.positional(f"{type(self).__name__}: {name}", value)
        tensor = torch.as_tensor(value, dtype=torch.float64).detach().clone()
        if not (tensor.isfinite() if finite else ~tensor.isnan()).all():
            raise ValueError(f"{type(self).__name__}: {name} contains NaN{' or infinity' if finite else ''}")
        self.register_buffer(name, tensor, persistent=False)
        self._constants = (*self._constants, name)
        self._rounding = max(self._rounding, relative_error(value))
        return tensor

    def _fitted(self, name: str, points: Tensor) -> Tensor:
        """The constant `name`, ready to broadcast against a batch of points."""
        value, shape = self._buffers[name], points.shape[1:]
        assert value is not None
        value = cast_like(value, points)
        if value.ndim == 0:
            return value
        try:
            return value.expand(shape)
        except RuntimeError:
            if value.numel() == shape.numel() and 1 in (value.ndim, len(shape)):
                return value.reshape(shape)
            raise ValueError(
                f"{type(self).__name__}: {name} has shape {tuple(value.shape)}, "
                f"which does not fit a point of shape {tuple(shape)}"
            ) from None


class BatchedProjection(Projection):
    """One of our own projections, written once for a batch."""

    def forward(self, point: Tensor, tol: float = 1e-8) -> Tensor:
        point = torch.as_tensor(point)
        if not point.is_floating_point():
            point = point.to(torch.get_default_dtype())
        return self.project_batch(point.unsqueeze(0), tol)[0]

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        raise NotImplementedError


class Formula(BatchedProjection):
    """A projection in closed form. It runs in float64, as sums and squares outgrow shorter formats."""

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        nearest = self._nearest(widest(points))
        return nearest.to(points.dtype if points.is_floating_point() else torch.get_default_dtype())

    def _nearest(self, points: Tensor) -> Tensor:
        raise NotImplementedError


class _Wrapped(Projection):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, point: Tensor, tol: float = 1e-8) -> Tensor:
        return self.function(point.clone(), tol)  # It may work in place.


def as_projection(name: str, candidate: Any) -> Projection:
    """Accept any module or function with the signature `(point, tol)`."""
    if isinstance(candidate, Projection):
        return candidate
    if isinstance(candidate, type) or not callable(candidate):
        raise TypeError(f"{name} must be a projection such as projections.Box(0, 1), got {candidate!r}")
    return _Wrapped(candidate)


def rounding_of(projection: Projection, dtype: torch.dtype) -> float:
    """The relative error in the place of a set and its parts. A user's own set is as precise as the point."""
    parts = [part for part in projection.modules() if isinstance(part, Projection)]
    own = dtype != torch.float64 and not all(isinstance(part, BatchedProjection) for part in parts)
    return max(SINGLE * own, *(part._rounding for part in parts))  # noqa: SLF001


def is_refuted(projection: Projection, near: Tensor) -> bool:
    """Whether points around `near` show that this is not the nearest point of a convex set.

    If it is, no point of the set lies beyond the plane through any result, normal to its displacement.
    """
    parts = [part for part in projection.modules() if isinstance(part, Projection)]
    if all(isinstance(part, BatchedProjection) for part in parts):
        return False
    size, random = float(near.norm()) or 1.0, torch.Generator().manual_seed(0)
    noise = torch.randn(PROBES, near.numel(), generator=random, dtype=near.dtype).to(near.device)
    lengths = size * torch.logspace(-2, 1, PROBES).to(noise)[:, None] / noise.norm(dim=1, keepdim=True)
    points = near + torch.cat([noise * lengths, near * (lengths / size)])
    results = torch.stack([projection(point.clone(), TIGHT * size) for point in points])
    normals = points - results
    beyond = normals @ results.T - (normals * results).sum(1, keepdim=True)
    return bool(beyond.max() > SLACK * size * points.norm(dim=1).max())
