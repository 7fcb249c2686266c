"""The cost of moving samples, and the nearest moves that a budget allows."""

import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.ranks import Ranks
from drotorch.common.roots import positive_root
from drotorch.common.tensors import as_rows, cast_like, precise
from drotorch.objectives.wasserstein.shrinkage import Restriction, Shrinkage
from drotorch.projections import Box, Projection, ProjectionReport, dual_ascent

MOST_SPLITTING_ITERATIONS = 5000


@dataclass(frozen=True)
class Nearest:
    """`spent` is each row's cost, and `price` the budget's multiplier."""

    moves: Tensor
    spent: Tensor
    price: float
    report: ProjectionReport
    dual: Tensor | None = None


@dataclass(frozen=True)
class Transport:
    """A move δ costs (‖cost·δ‖ / radius)^order, so the ball allows a mean cost of 1.

    Moves are the rows of a matrix. `movable` is 0 for features that cannot move, and 1 for the rest.
    """

    radius: float
    order: float
    norm: float
    cost: Tensor | None
    movable: Tensor | None
    support: Projection | None

    @property
    def needs_splitting(self) -> bool:
        """Whether no scalar search gives the projection onto the ball within the support."""
        if self.support is None or isinstance(self.support, Box):
            return False
        return not (self.norm == 2 and self.order in (2, math.inf) and self.cost is None)

    def _shrinkage(self, like: Tensor, restrict: Restriction | None = None) -> Shrinkage:
        return Shrinkage(
            self.order, self.norm, None if self.cost is None else cast_like(self.cost, like), restrict
        )

    def masked(self, rows: Tensor) -> Tensor:
        return rows if self.movable is None else rows * cast_like(self.movable, rows)

    def euclidean_radius(self, features: int) -> float:
        """The Euclidean length of a move that spends the radius."""
        scales = torch.ones(features) if self.cost is None else 1 / self.cost
        scales = scales if self.movable is None else scales[self.movable > 0]
        # A box lets every feature move its full share at once.
        typical = scales.norm() if self.norm == math.inf else scales.max() if len(scales) else 0.0
        return self.radius * float(typical)

    def distance(self, moves: Tensor, samples: int, ranks: Ranks) -> float:
        """The Wasserstein distance that `moves` add up to, if each sample is matched with its own move."""
        return _power_mean(self._shrinkage(moves).lengths(moves), self.order, samples, ranks)

    def lengths(self, moves: Tensor) -> Tensor:
        return self._shrinkage(moves).lengths(moves)[:, 0]

    def spent(self, moves: Tensor) -> Tensor:
        return (self.lengths(moves) / self.radius) ** self.order

    def support_cuts(
        self, moves: Tensor, origins: Tensor, budget: float, ranks: Ranks
    ) -> tuple[Tensor, float]:
        """Normals n and an offset with Σ⟨n, δ⟩ ≤ offset in the support, tight where `moves` project."""
        assert self.support is not None
        moves = precise(moves)
        origins = cast_like(origins, moves)
        rows = moves / self.radius
        tol = 1e-9 * math.sqrt(budget)
        dual = self._by_splitting(rows, self._restriction(origins, tol), budget, ranks, tol, None).dual
        assert dual is not None
        pressed = moves - self.radius * dual[0]
        points = origins + pressed.reshape(origins.shape)
        if isinstance(self.support, Box):
            inside = self.support.project_batch(points)
            return as_rows(points - inside), float(((points - inside) * (inside - origins)).sum())
        normals, offsets = zip(*map(self.support.supporting_halfspace, points), strict=True)
        stacked = torch.stack(normals)
        return as_rows(stacked), sum(offsets) - float((stacked * origins).sum())

    def greatest_gain(self, slopes: Tensor, samples: int, ranks: Ranks) -> float:
        """The maximum of mean ⟨slope, move⟩ over the ball, ignoring the support."""
        slopes = self.masked(slopes if self.cost is None else slopes / cast_like(self.cost, slopes))
        lengths = torch.linalg.vector_norm(slopes, checks.dual_exponent(self.norm), 1)
        return self.radius * _power_mean(lengths, checks.dual_exponent(self.order), samples, ranks)

    def nearest(
        self,
        moves: Tensor,
        origins: Tensor | None,
        budget: float,
        ranks: Ranks,
        tol: float,
        dual: Tensor | None = None,
    ) -> Nearest:
        """Project onto total cost ≤ `budget`, with origins + moves in the support. The result is feasible."""
        if self.support is None and self.cost is None and self.order == self.norm == 2:
            return self._rescaled(moves, budget, ranks)
        rows, tol = self.masked(moves) / self.radius, tol / self.radius
        if self.needs_splitting:
            rows = precise(rows)
        restrict = None if origins is None else self._restriction(cast_like(origins, rows), tol)
        if restrict is not None and self.needs_splitting:
            found = self._by_splitting(rows, restrict, budget, ranks, tol, dual)
        else:
            found = _by_price(self._shrinkage(rows, restrict), rows, budget, ranks, tol)
        report = replace(found.report, accuracy=found.report.accuracy * self.radius)
        return replace(found, moves=cast_like(found.moves * self.radius, moves), report=report)

    def _rescaled(self, moves: Tensor, budget: float, ranks: Ranks) -> Nearest:
        spent = torch.linalg.vector_norm(moves, dim=1).div_(self.radius).square_()
        total = ranks.sum(float(spent.sum()))
        if total <= budget:
            return Nearest(moves, spent, 0.0, ProjectionReport())
        scale = math.sqrt(budget / total)
        return Nearest(moves * scale, spent.mul_(scale * scale), 1 / scale - 1, ProjectionReport())

    def _restriction(self, origins: Tensor, tol: float) -> Restriction:
        support, flat = self.support, as_rows(origins)
        assert support is not None
        if isinstance(support, Box):
            lower, upper = (
                as_rows((bound - origins) / self.radius) for bound in support.bounds_like(origins)
            )
            # Data may lie outside by rounding, and staying put must remain allowed.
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
        shrink = self._shrinkage(rows)
        split = dual_ascent.Splitting(
            onto_inner=lambda batch: restrict(batch[0])[None],
            onto_outer=lambda batch: _by_price(
                shrink, self.masked(batch[0]), budget, ranks, tol * 1e-3
            ).moves[None],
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
        moves, spent = _pulled_inside(shrink, self.masked(found.nearest[0]), budget, ranks)
        price = ranks.sum(float(((rows - moves) * moves).sum())) / budget
        return Nearest(moves, spent, max(price, 0.0), found.report, found.dual)


def _power_mean(lengths: Tensor, exponent: float, count: float, ranks: Ranks) -> float:
    if exponent == 2:
        return math.sqrt(ranks.sum(float(torch.linalg.vector_norm(lengths)) ** 2) / count)
    longest = max(ranks.gather(float(lengths.max())))
    if exponent == math.inf or longest == 0:
        return longest
    return longest * (ranks.sum(float(((lengths / longest) ** exponent).sum())) / count) ** (1 / exponent)


def _pulled_inside(shrink: Shrinkage, rows: Tensor, budget: float, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Scale nearly feasible moves into the ball, which keeps them in a convex support. Also their costs."""
    lengths = shrink.lengths(rows)
    if shrink.order == math.inf:
        return rows / lengths.clamp_min(1), torch.ones_like(lengths[:, 0])
    excess = max(_power_mean(lengths, shrink.order, budget, ranks), 1.0)
    return rows / excess, (lengths[:, 0] / excess) ** shrink.order


def _by_price(shrink: Shrinkage, rows: Tensor, budget: float, ranks: Ranks, tol: float) -> Nearest:
    """Search for the price at which the rows spend the budget."""
    size = math.sqrt(ranks.sum(float(torch.linalg.vector_norm(rows)) ** 2))
    relative = min(max(tol / (4 * size) if size else 1.0, 4 * torch.finfo(rows.dtype).eps), 1e-2)

    def overspend(moves: Tensor) -> float:
        return _power_mean(shrink.lengths(moves), shrink.order, budget, ranks) - 1

    @cache
    def overspend_at(price: float) -> float:
        return overspend(shrink(rows, price, relative))

    moves, price = shrink.restricted(rows), 0.0
    if shrink.order == math.inf:
        moves = shrink(rows, 1.0, relative)
    elif (excess := overspend(moves)) > 0:
        price = positive_root(overspend_at, excess, relative)
        moves = shrink(rows, price, relative)
    moves, spent = _pulled_inside(shrink, moves, budget, ranks)
    searches = overspend_at.cache_info().misses
    return Nearest(moves, spent, price, ProjectionReport(searches, 4 * relative * size, is_bound=False))
