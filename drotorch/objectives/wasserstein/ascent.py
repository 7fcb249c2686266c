"""One ascent step on a batch's moves, within its share of the budget.

At orders 2 and infinity, with a box or no support, a step is a fixed sequence of tensor operations and never
waits for the device. Elsewhere it projects exactly, by a search.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.common.checks import dual_exponent
from drotorch.common.ranks import ONE_RANK
from drotorch.common.tensors import as_rows, cast_like
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.projections import Box
from drotorch.projections.elementary import soft_threshold, threshold

# In radii. From a fresh start, a step must reach the edge of the ball even if a box clips it.
STRIDE = 1.25
# A kept move takes a share of the stride, so that it turns, yet keeps part of its past. The share is less for
# a sign step, which changes every feature at once.
KEPT_SHARE = 0.8
SIGN_SHARE = 0.4
RESCALINGS = 2
BISECTIONS = 14
TOLERANCE = 1e-3
Bounds = tuple[Tensor, Tensor] | None


@dataclass(frozen=True)
class Ascent:
    """Steps for a batch whose unmoved samples are `origins`, and whose costs may add up to `budget`.

    Moves are rows. `kept` says that they come from an earlier visit, and not from a fresh start. At
    order infinity, the column `radii` gives each sample a radius of its own.
    """

    transport: Transport
    origins: Tensor
    budget: Tensor | float
    warm_start: bool
    radii: Tensor | None = None

    def step(self, moves: Tensor, slopes: Tensor, pace: Tensor | float) -> Tensor:
        transport = self.transport
        slopes = transport.masked(slopes)
        # Scaled first, as a confident sample's slopes vanish when they are squared.
        dims = 1 if transport.order == math.inf else (0, 1)
        slopes = slopes / slopes.abs().amax(dims, keepdim=True).clamp_min(torch.finfo(slopes.dtype).tiny)
        if transport.order not in (2, math.inf) or not isinstance(transport.support, Box | None):
            return self._projected(moves, slopes, float(pace))
        if transport.cost is None:
            return self._direct(moves, slopes, self.bounds(), STRIDE * pace)
        # In units of cost the norm is a plain one, and a box is still a box.
        cost, bounds = cast_like(transport.cost, moves), self.bounds()
        bounds = bounds and (bounds[0] * cost, bounds[1] * cost)
        return self._direct(moves * cost, slopes * (cost.min() / cost), bounds, STRIDE * pace) / cost

    def dual_norms(self, moves: Tensor, slopes: Tensor) -> Tensor:
        """What a further unit of distance would gain for each sample, as a column."""
        transport = self.transport
        usable = transport.masked(self._usable(moves, slopes, self.bounds()))
        usable = usable if transport.cost is None else usable / cast_like(transport.cost, usable)
        largest = _length(usable, math.inf).clamp_min(torch.finfo(usable.dtype).tiny)
        return _length(usable / largest, dual_exponent(transport.norm)) * largest

    @property
    def _radius(self) -> Tensor | float:
        return self.transport.radius if self.radii is None else self.radii

    def bounds(self) -> Bounds:
        """The box as limits on the moves. Data may lie outside by rounding, and staying put is allowed."""
        if not isinstance(box := self.transport.support, Box):
            return None
        lower, upper = (as_rows(bound - self.origins) for bound in box.bounds_like(self.origins))
        return lower.clamp_max_(0), upper.clamp_min_(0)

    def _projected(self, moves: Tensor, slopes: Tensor, pace: float) -> Tensor:
        transport, count = self.transport, len(moves)
        reach, sizes = transport.euclidean_radius(moves.shape[1]), slopes.norm(dim=1, keepdim=True)
        sizes = sizes if transport.order == math.inf else sizes.square().mean().sqrt()
        targets = moves + slopes * (STRIDE * pace * reach / sizes.clamp_min(1e-6))
        tol, budget = TOLERANCE * pace * reach * math.sqrt(count), max(float(self.budget), 1e-30)
        origins = None if transport.support is None else self.origins
        return transport.nearest(targets, origins, budget, ONE_RANK, tol).moves

    def _direct(self, moves: Tensor, slopes: Tensor, bounds: Bounds, stride: Tensor | float) -> Tensor:
        norm, shared = self.transport.norm, self.transport.order == 2
        size = self._radius * (self.budget**0.5 if shared else 1.0)
        if norm == 2:
            dims, stride = (0, 1) if shared else 1, stride * KEPT_SHARE if self.warm_start else stride
            steepness = _length(self._usable(moves, slopes, bounds), 2, dims).clamp_min(1e-6)
            return _rescaled(torch.addcmul(moves, slopes, stride * size / steepness), bounds, size, dims)
        lengths = _length(moves, norm)
        radii = torch.zeros_like(lengths) + size
        if shared or norm == 1:
            steepness = _length(self._usable(moves, slopes, bounds), dual_exponent(norm))
        if shared:
            # Each sample first gets a radius of its own, which grows with what a longer move would gain.
            radii = lengths + steepness * (stride * size / steepness.norm().clamp_min(1e-6))
            radii = radii * (size / radii.norm().clamp_min(1e-30)).clamp_max(1)
        if norm == 1:
            return _onto_diamonds(
                moves + slopes * (stride * radii / steepness.clamp_min(1e-6)), bounds, radii
            )
        step = stride * radii
        step = SIGN_SHARE * step + (radii - lengths).relu() * (stride / STRIDE) if self.warm_start else step
        return _clamped(torch.addcmul(moves, slopes.sign(), step).clamp(-radii, radii), bounds)

    def _usable(self, moves: Tensor, slopes: Tensor, bounds: Bounds) -> Tensor:
        """The slopes that the box does not block, up to sign. In an image, many point out of it."""
        if bounds is None:
            return slopes
        nudge = 0.01 * self._radius / math.sqrt(moves.shape[1])
        ahead = slopes.sign().mul_(nudge).add_(moves).clamp_(*bounds)
        return ahead.sub_(moves).div_(nudge).mul_(slopes)


def _length(rows: Tensor, norm: float, dims: int | tuple[int, int] = 1) -> Tensor:
    if norm == math.inf:
        return rows.abs().amax(dims, keepdim=True)  # Several times faster than vector_norm.
    return torch.linalg.vector_norm(rows, norm, dims, keepdim=True)


def _clamped(rows: Tensor, bounds: Bounds) -> Tensor:
    return rows if bounds is None else rows.clamp(*bounds)


def _rescaled(rows: Tensor, bounds: Bounds, size: Tensor | float, dims: int | tuple[int, int]) -> Tensor:
    """A feasible point near the projection onto a ball within a box, which is clamp(t·rows) for a t ≤ 1."""
    for _ in range(1 if bounds is None else RESCALINGS):
        inside = _clamped(rows, bounds)
        share = (size / _length(inside, 2, dims).clamp_min(1e-30)).clamp_max(1)
        rows = rows * share
    return rows if bounds is None else inside * share


def _onto_diamonds(rows: Tensor, bounds: Bounds, radii: Tensor) -> Tensor:
    """Each row's projection onto its ball in norm 1, within the box."""
    if bounds is None:
        return soft_threshold(rows, threshold(rows.abs(), radii).clamp_min(0))
    sizes, room = rows.abs(), _clamped(rows, bounds).abs()
    low, high = torch.zeros_like(radii), sizes.amax(1, keepdim=True)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        over = torch.minimum((sizes - middle).relu_(), room).sum(1, keepdim=True) > radii
        low, high = torch.where(over, middle, low), torch.where(over, high, middle)
    inside = _clamped(soft_threshold(rows, low), bounds)
    return inside * (radii / _length(inside, 1).clamp_min(1e-30)).clamp_max(1)


def paces(steps: int) -> list[float]:
    """Several steps together go twice as far as one."""
    return [min(1.0, 2 / steps)] * steps
