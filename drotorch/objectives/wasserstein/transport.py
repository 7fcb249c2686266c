"""The transport cost of perturbations, and their projection onto a budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.ranks import Ranks
from drotorch.common.roots import positive_root, unit_roots
from drotorch.common.tensors import as_rows, cast_like, precise, row_norms
from drotorch.projections import Box, Projection, ProjectionReport, dual_ascent
from drotorch.projections.elementary import project_norm_ball, soft_threshold, threshold

MOST_SPLITTING_ITERATIONS = 5000
Restriction = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class TransportProx:
    """The proximal map of the transport cost, in units of the radius.

    Each row minimises ‖δ − v‖²/2 + λ·r(δ)ᵖ/p over the support, where r(δ) = ‖cost·δ‖. At order infinity it
    meets r(δ) ≤ 1 instead. Both are the proximal map of t·r for some t, so one search per row finds them.

    `restrict` projects onto the support. That must be a box, except in the plain 2-norm at order 2 or
    infinity, where any convex set will do.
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


@dataclass(frozen=True)
class Nearest:
    """`spent` is each row's cost, and `multiplier` the budget's Lagrange multiplier."""

    delta: Tensor
    spent: Tensor
    multiplier: float
    report: ProjectionReport
    dual: Tensor | None = None


@dataclass(frozen=True)
class Transport:
    """A perturbation δ costs (‖cost·δ‖ / radius)^order, so the ball allows a mean cost of 1.

    Perturbations are the rows of a matrix. `movable` is 0 for fixed features, and 1 for the rest.
    """

    radius: float
    order: float
    norm: float
    cost: Tensor | None
    movable: Tensor | None
    support: Projection | None
    _boxes: dict[Any, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, compare=False)

    @property
    def needs_splitting(self) -> bool:
        """Whether no scalar search gives the projection onto the ball within the support."""
        if self.support is None or isinstance(self.support, Box):
            return False
        return not (self.norm == 2 and self.order in (2, math.inf) and self.cost is None)

    def _prox(self, like: Tensor, restrict: Restriction | None = None) -> TransportProx:
        cost = None if self.cost is None else cast_like(self.cost, like)
        return TransportProx(self.order, self.norm, cost, restrict)

    def box_like(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds of a box support, which are cast and copied to a batch's device only once."""
        assert isinstance(self.support, Box)
        if (key := (inputs.shape[1:], inputs.dtype, inputs.device)) not in self._boxes:
            self._boxes[key] = self.support.bounds_like(inputs)
        return self._boxes[key]

    def masked(self, rows: Tensor) -> Tensor:
        return rows if self.movable is None else rows * cast_like(self.movable, rows)

    def euclidean_radius(self, features: int) -> float:
        """The Euclidean length of a perturbation that spends the radius."""
        scales = torch.ones(features) if self.cost is None else 1 / self.cost
        scales = scales if self.movable is None else scales[self.movable > 0]
        # A box lets every feature move its full share at once.
        typical = scales.norm() if self.norm == math.inf else scales.max() if len(scales) else 0.0
        return self.radius * float(typical)

    def distance(self, delta: Tensor, samples: int, ranks: Ranks) -> float:
        """The Wasserstein distance of `delta`, if each sample is matched with its own perturbed copy."""
        return _power_mean(self._prox(delta).lengths(delta), self.order, samples, ranks)

    def lengths(self, delta: Tensor) -> Tensor:
        return row_norms(delta if self.cost is None else delta * cast_like(self.cost, delta), self.norm)[:, 0]

    def spent(self, delta: Tensor) -> Tensor:
        return (self.lengths(delta) / self.radius) ** self.order

    def support_cuts(
        self, delta: Tensor, origins: Tensor, budget: float, ranks: Ranks
    ) -> tuple[Tensor, float]:
        """Normals n and an offset with Σ⟨n, δ⟩ ≤ offset in the support, tight where `delta` project."""
        assert self.support is not None
        delta = precise(delta)
        origins = cast_like(origins, delta)
        rows = delta / self.radius
        tol = 1e-9 * math.sqrt(budget)
        dual = self._by_splitting(rows, self._restriction(origins, tol), budget, ranks, tol, None).dual
        assert dual is not None
        pressed = delta - self.radius * dual[0]
        points = origins + pressed.reshape(origins.shape)
        if isinstance(self.support, Box):
            inside = self.support.project_batch(points)
            return as_rows(points - inside), float(((points - inside) * (inside - origins)).sum())
        normals, offsets = zip(*map(self.support.supporting_halfspace, points), strict=True)
        stacked = torch.stack(normals)
        return as_rows(stacked), sum(offsets) - float((stacked * origins).sum())

    def greatest_gain(self, grads: Tensor, samples: int, ranks: Ranks) -> float:
        """The maximum of mean ⟨gradient, perturbation⟩ over the ball, ignoring the support."""
        grads = self.masked(grads if self.cost is None else grads / cast_like(self.cost, grads))
        lengths = torch.linalg.vector_norm(grads, checks.dual_exponent(self.norm), 1)
        return self.radius * _power_mean(lengths, checks.dual_exponent(self.order), samples, ranks)

    def nearest(
        self,
        delta: Tensor,
        origins: Tensor | None,
        budget: float,
        ranks: Ranks,
        tol: float,
        dual: Tensor | None = None,
    ) -> Nearest:
        """Project onto total cost ≤ `budget`, with origins + delta in the support. The result is feasible."""
        if self.support is None and self.cost is None and self.order == self.norm == 2:
            return self._rescaled(delta, budget, ranks)
        rows, tol = self.masked(delta) / self.radius, tol / self.radius
        if self.needs_splitting:
            rows = precise(rows)
        restrict = None if origins is None else self._restriction(cast_like(origins, rows), tol)
        if restrict is not None and self.needs_splitting:
            found = self._by_splitting(rows, restrict, budget, ranks, tol, dual)
        else:
            found = _by_multiplier(self._prox(rows, restrict), rows, budget, ranks, tol)
        report = replace(found.report, accuracy=found.report.accuracy * self.radius)
        return replace(found, delta=cast_like(found.delta * self.radius, delta), report=report)

    def _rescaled(self, delta: Tensor, budget: float, ranks: Ranks) -> Nearest:
        spent = torch.linalg.vector_norm(delta, dim=1).div_(self.radius).square_()
        total = ranks.sum(float(spent.sum()))
        if total <= budget:
            return Nearest(delta, spent, 0.0, ProjectionReport())
        scale = math.sqrt(budget / total)
        return Nearest(delta * scale, spent.mul_(scale * scale), 1 / scale - 1, ProjectionReport())

    def _restriction(self, origins: Tensor, tol: float) -> Restriction:
        support, flat = self.support, as_rows(origins)
        assert support is not None
        if isinstance(support, Box):
            lower, upper = (
                as_rows((bound - origins) / self.radius) for bound in support.bounds_like(origins)
            )
            # Data may lie outside by rounding, and zero must remain allowed.
            lower, upper = lower.clamp_max_(0), upper.clamp_min_(0)
            return lambda rows: rows.clamp(lower, upper)
        inner_tol = 0.01 * tol * self.radius / math.sqrt(len(origins))

        def restrict(rows: Tensor) -> Tensor:
            points = (flat + self.radius * rows).reshape(origins.shape)
            return (as_rows(support.project_batch(points, inner_tol)) - flat) / self.radius

        return restrict

    def _by_splitting(
        self,
        rows: Tensor,
        restrict: Restriction,
        budget: float,
        ranks: Ranks,
        tol: float,
        dual: Tensor | None,
    ) -> Nearest:
        prox = self._prox(rows)
        split = dual_ascent.Splitting(
            onto_inner=lambda batch: restrict(batch[0])[None],
            onto_outer=lambda batch: _by_multiplier(
                prox, self.masked(batch[0]), budget, ranks, tol * 1e-3
            ).delta[None],
            apply=lambda batch: batch,
            adjoint=lambda batch: batch,
            norm_squared=1.0,
            shards=ranks,
        )
        name = "The projection onto the Wasserstein ball and the support"
        floor = 1e-11 * math.sqrt(ranks.sum(float(rows.square().sum())))
        found = dual_ascent.project(
            split, rows[None], dual, 8, max(tol / 2, floor), MOST_SPLITTING_ITERATIONS, name
        )
        delta, spent = _pulled_inside(prox, self.masked(found.nearest[0]), budget, ranks)
        multiplier = ranks.sum(float(((rows - delta) * delta).sum())) / budget
        return Nearest(delta, spent, max(multiplier, 0.0), found.report, found.dual)


def _power_mean(lengths: Tensor, exponent: float, count: float, ranks: Ranks) -> float:
    if exponent == 2:
        return math.sqrt(ranks.sum(float(torch.linalg.vector_norm(lengths)) ** 2) / count)
    longest = max(ranks.gather(float(lengths.max())))
    if exponent == math.inf or longest == 0:
        return longest
    return longest * (ranks.sum(float(((lengths / longest) ** exponent).sum())) / count) ** (1 / exponent)


def _pulled_inside(prox: TransportProx, rows: Tensor, budget: float, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Scale nearly feasible rows into the ball, which keeps them in a convex support. Also their costs."""
    lengths = prox.lengths(rows)
    if prox.order == math.inf:
        return rows / lengths.clamp_min(1), torch.ones_like(lengths[:, 0])
    excess = max(_power_mean(lengths, prox.order, budget, ranks), 1.0)
    return rows / excess, (lengths[:, 0] / excess) ** prox.order


def _by_multiplier(prox: TransportProx, rows: Tensor, budget: float, ranks: Ranks, tol: float) -> Nearest:
    """Search for the Lagrange multiplier at which the rows spend the budget."""
    size = math.sqrt(ranks.sum(float(torch.linalg.vector_norm(rows)) ** 2))
    relative = min(max(tol / (4 * size) if size else 1.0, 4 * torch.finfo(rows.dtype).eps), 1e-2)

    def overspend(delta: Tensor) -> float:
        return _power_mean(prox.lengths(delta), prox.order, budget, ranks) - 1

    @cache
    def overspend_at(multiplier: float) -> float:
        return overspend(prox(rows, multiplier, relative))

    delta, multiplier = prox.restricted(rows), 0.0
    if prox.order == math.inf:
        delta = prox(rows, 1.0, relative)
    elif (excess := overspend(delta)) > 0:
        multiplier = positive_root(overspend_at, excess, relative)
        delta = prox(rows, multiplier, relative)
    delta, spent = _pulled_inside(prox, delta, budget, ranks)
    searches = overspend_at.cache_info().misses
    return Nearest(delta, spent, multiplier, ProjectionReport(searches, 4 * relative * size, is_bound=False))
