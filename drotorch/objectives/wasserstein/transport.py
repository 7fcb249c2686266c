"""The transport cost of perturbations, and their projection onto a budget."""

import math
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.ranks import Ranks
from drotorch.common.roots import positive_root
from drotorch.common.tensors import as_rows, cast_like, precise, row_norms
from drotorch.objectives.wasserstein.proximal import Restriction, TransportProx
from drotorch.projections import Box, Projection, ProjectionReport, dual_ascent

MOST_SPLITTING_ITERATIONS = 5000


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
