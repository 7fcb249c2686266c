"""Sets whose projection is found by iteration, to the tolerance that the caller passes."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.tensors import cast_like, precise
from drotorch.halpern import TIGHT
from drotorch.projections import dual_ascent
from drotorch.projections.base import ROUNDING, BatchedProjection, rounding_of
from drotorch.projections.dual_ascent import Splitting
from drotorch.projections.elementary import rows_for
from drotorch.projections.proximal import as_set
from drotorch.projections.rounding import SINGLE, LinearSystem

MAX_ITERATIONS = 20_000
# A solver may ask for more digits than can be had. This relative error is still the projection.
PASSABLE = 1e-8
_SAVED = ("_dual", "_longest_run", "_step", "total_iterations")


class IterativeProjection(BatchedProjection):
    """Runs dual ascent on a subclass's splitting, each call starting from the last one's dual."""

    def __init__(self, warm_start: bool, max_iterations: int) -> None:
        super().__init__()
        self.warm_start = warm_start
        self.max_iterations = checks.count("max_iterations", max_iterations)
        self._dual: Tensor | None = None
        self._longest_run = 0
        self._step = 0.0

    def resolvent_at(self, point: Tensor, step: float, tol: float) -> Tensor:
        # Near a solution the dual is the step size times a fixed multiplier.
        if self._dual is not None and self._step > 0:
            self._dual = self._dual * (step / self._step)
        self._step = step
        return self(point, tol)

    def resolvent_aside(self, point: Tensor, step: float, tol: float) -> Tensor:
        kept = self._dual, self._step, self._longest_run
        try:
            return self.resolvent_at(point, step, tol)
        finally:
            self._dual, self._step, self._longest_run = kept

    def _splitting(self, points: Tensor, tol: float) -> Splitting:
        raise NotImplementedError

    def project_batch(self, points: Tensor, tol: float = 1e-8) -> Tensor:
        tol = checks.number("tol", tol, finite=False)
        exact = precise(points.detach())
        dual, longest_run = (self._dual, self._longest_run) if self.warm_start else (None, 0)
        split = replace(self._splitting(exact, tol), rounding=rounding_of(self, points.dtype))
        passable = PASSABLE if points.dtype == torch.float64 else SINGLE
        solution = dual_ascent.project(
            split,
            exact,
            dual,
            longest_run,
            tol,
            self.max_iterations,
            type(self).__name__,
            passable=passable if self.max_iterations >= MAX_ITERATIONS else math.inf,
        )
        self._dual, self._longest_run = solution.dual, solution.longest_run
        self._record(solution.report)
        return cast_like(solution.nearest, points).clone()

    def supporting_halfspace(self, point: Tensor) -> tuple[Tensor, float]:
        # Built from the members' own normals, so it is valid however far the iteration got.
        points = precise(point[None])
        nearest = self.project_batch(points, 1e-10 * float(points.norm()))
        size = float(points.norm() + nearest.norm())
        split = self._splitting(points, TIGHT * (size or 1.0))
        assert self._dual is not None
        outer_points = split.apply(nearest) + self._dual * split.norm_squared
        normals, offsets = split.cut(points, outer_points, 1 / split.norm_squared)
        error = ROUNDING * (size + float(outer_points.norm())) ** 2 if normals.any() else 0.0
        return cast_like(normals[0], point), float(offsets[0]) + error

    def _enclosing_support(self, direction: Tensor) -> float:
        raise NotImplementedError

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        # One cut gives a part of the bound, and the support function of an enclosing set gives the rest.
        bound = self._enclosing_support(direction)
        if bound == self._enclosing_support(-direction) == math.inf:
            return math.inf
        near = self(torch.zeros_like(direction)) if near is None else near
        length = float(direction.norm())
        if length == 0:
            return 0.0
        step = (float(near.norm()) or 1.0) / length
        normal, offset = self.supporting_halfspace(near + step * direction)
        return min(bound, offset / step + self._enclosing_support(direction - normal / step))

    def get_extra_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SAVED}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, name, state[name])


class Intersection(IterativeProjection):
    """The points common to all `sets`. `report.accuracy` is an estimate.

    Args:
        *sets: Projections. The result lies in the first set exactly, and near the others. Sets with no
            common point raise `ValueError` when a point is projected.
        warm_start: Start each call from the last one's dual.
        max_iterations: The most iterations of a call, after which it raises `ValueError`. A limit below the
            default asks for the point reached so far, with a warning.
    """

    def __init__(self, *sets: Any, warm_start: bool = True, max_iterations: int = MAX_ITERATIONS) -> None:
        super().__init__(warm_start, max_iterations)
        if not sets:
            raise ValueError("Intersection needs at least one set")
        members: list[Any] = []
        for member in sets:
            members += member.sets if isinstance(member, Intersection) else [as_set("each set", member)]
        self.sets: Any = nn.ModuleList(members)

    def _splitting(self, points: Tensor, tol: float) -> Splitting:
        first, *others = self.sets
        others = others or [first]
        inner_tol = tol * 1e-3
        return Splitting(
            onto_inner=lambda batch: first.project_batch(batch, inner_tol),
            onto_outer=lambda copies: torch.stack(
                [member.project_batch(copies[:, index], inner_tol) for index, member in enumerate(others)],
                dim=1,
            ),
            apply=lambda batch: batch.unsqueeze(1).expand(len(batch), len(others), *batch.shape[1:]),
            adjoint=lambda copies: copies.sum(1),
            norm_squared=len(others),
        )

    def _enclosing_support(self, direction: Tensor) -> float:
        return min(member.support(direction) for member in self.sets)


class Polyhedron(IterativeProjection):
    """Az = b, Bz ≤ d and z in `cone`. Each part is optional. `report.accuracy` is an estimate.

    Args:
        A: Shape (equations, entries of the point).
        b: Shape (equations,).
        B: Shape (inequalities, entries of the point).
        d: Shape (inequalities,).
        cone: Any projection, such as `Box(0, inf)` or `SecondOrderCone()`.
        warm_start: Start each call from the last one's dual.
        max_iterations: The most iterations of a call, after which it raises `ValueError`. A limit below the
            default asks for the point reached so far, with a warning.
    """

    matrix: Tensor
    lower: Tensor
    upper: Tensor

    def __init__(
        self,
        *,
        A: Any = None,
        b: Any = None,
        B: Any = None,
        d: Any = None,
        cone: Any = None,
        warm_start: bool = True,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        super().__init__(warm_start, max_iterations)
        if (A is None) != (b is None) or (B is None) != (d is None) or (A is None and B is None):
            raise ValueError("Polyhedron needs A with b, or B with d, or both pairs")
        parts = []
        if A is not None:
            system = LinearSystem("A and b", A, b)
            basis, coordinates = system.orthonormal()
            parts.append((basis, coordinates, coordinates))
            self._rounding = system.rounding
        if B is not None:
            system = LinearSystem("B and d", B, d)
            parts.append((system.matrix, torch.full_like(system.values, -math.inf), system.values))
            self._rounding = max(self._rounding, system.rounding)
        if len({part[0].shape[1] for part in parts}) > 1:
            raise ValueError("Polyhedron: A and B must have the same number of columns")
        for name, pieces in zip(("matrix", "lower", "upper"), zip(*parts, strict=True), strict=True):
            self._constant(name, torch.cat(pieces), finite=False)
        self.cone = None if cone is None else as_set("cone", cone)
        self._norm_squared = float(torch.linalg.matrix_norm(self.matrix, 2)) ** 2 or 1.0

    def _splitting(self, points: Tensor, tol: float) -> Splitting:
        matrix, lower, upper = (constant.to(points) for constant in (self.matrix, self.lower, self.upper))
        cone = self.cone
        return Splitting(
            onto_inner=lambda batch: batch if cone is None else cone.project_batch(batch, tol * 1e-3),
            onto_outer=lambda values: values.clamp(lower, upper),
            apply=lambda batch: rows_for(matrix, batch) @ matrix.T,
            adjoint=lambda values: (values @ matrix).reshape(points.shape),
            norm_squared=self._norm_squared,
        )

    def _enclosing_support(self, direction: Tensor) -> float:
        return math.inf if self.cone is None else self.cone.support(direction)
