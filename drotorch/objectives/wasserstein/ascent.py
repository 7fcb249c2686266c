"""One ascent step on a batch's perturbations, within its share of the budget.

At orders 2 and infinity, with a box or no support, a step is a fixed sequence of tensor operations and never
waits for the device. Elsewhere it projects exactly, by a search.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.common.checks import dual_exponent
from drotorch.common.ranks import ONE_RANK
from drotorch.common.tensors import as_rows, cast_like, row_norms
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.projections import Box
from drotorch.projections.elementary import soft_threshold, threshold

# In radii. From a fresh start, a step must reach the edge of the ball even if a box clips it.
STEP_SIZE = 1.25
# A stored perturbation takes a share of the step, so that it turns, yet keeps part of its past. The share is
# less for a sign step, which changes every feature at once.
WARM_START_SHARE = 0.8
SIGN_SHARE = 0.4
# Without the anchor, a network soon learns to hide its gradient from the few samples that hold most of the
# budget. Dividing each sample's gradient by this power of its norm spreads the budget enough to prevent that.
TEMPERING = 0.4
RESCALINGS = 2
BISECTIONS = 14
TOLERANCE = 1e-3
Bounds = tuple[Tensor, Tensor] | None


@dataclass(frozen=True)
class Ascent:
    """Steps for a batch whose clean samples are `origins`, and whose costs may add up to `budget`.

    Perturbations are rows. With `warm_start` they come from earlier steps, and not from zero or noise. At
    order infinity, the column `radii` gives each sample a radius of its own.
    """

    transport: Transport
    origins: Tensor
    budget: Tensor | float
    warm_start: bool
    radii: Tensor | None = None
    tempered: bool = False

    def step(self, delta: Tensor, grads: Tensor, step_scale: Tensor | float) -> Tensor:
        transport = self.transport
        grads = transport.masked(grads)
        if self.tempered and transport.order == 2:
            grads = _tempered(grads)
        # Scaled first, as a confident sample's gradients vanish when they are squared.
        dims = 1 if transport.order == math.inf else (0, 1)
        grads = grads / grads.abs().amax(dims, keepdim=True).clamp_min(torch.finfo(grads.dtype).tiny)
        if transport.order not in (2, math.inf) or not isinstance(transport.support, Box | None):
            return self._projected(delta, grads, float(step_scale))
        if transport.cost is None:
            return self._direct(delta, grads, self.bounds(), STEP_SIZE * step_scale)
        # In units of cost the norm is a plain one, and a box is still a box.
        cost, bounds = cast_like(transport.cost, delta), self.bounds()
        bounds = bounds and (bounds[0] * cost, bounds[1] * cost)
        return self._direct(delta * cost, grads * (cost.min() / cost), bounds, STEP_SIZE * step_scale) / cost

    def dual_norms(self, delta: Tensor, grads: Tensor) -> Tensor:
        """What a further unit of distance would gain for each sample, as a column."""
        transport = self.transport
        usable = transport.masked(self._usable(delta, grads, self.bounds()))
        usable = usable if transport.cost is None else usable / cast_like(transport.cost, usable)
        largest = row_norms(usable, math.inf).clamp_min(torch.finfo(usable.dtype).tiny)
        return row_norms(usable / largest, dual_exponent(transport.norm)) * largest

    @property
    def _radius(self) -> Tensor | float:
        return self.transport.radius if self.radii is None else self.radii

    def bounds(self) -> Bounds:
        """The box as limits on the perturbations. Data may lie outside by rounding, so zero is allowed."""
        if not isinstance(self.transport.support, Box):
            return None
        lower, upper = (as_rows(bound - self.origins) for bound in self.transport.box_like(self.origins))
        return lower.clamp_max_(0), upper.clamp_min_(0)

    def _projected(self, delta: Tensor, grads: Tensor, step_scale: float) -> Tensor:
        transport, count = self.transport, len(delta)
        typical_length, sizes = transport.euclidean_radius(delta.shape[1]), grads.norm(dim=1, keepdim=True)
        sizes = sizes if transport.order == math.inf else sizes.square().mean().sqrt()
        targets = delta + grads * (STEP_SIZE * step_scale * typical_length / sizes.clamp_min(1e-6))
        tol = TOLERANCE * step_scale * typical_length * math.sqrt(count)
        budget = max(float(self.budget), 1e-30)
        origins = None if transport.support is None else self.origins
        return transport.nearest(targets, origins, budget, ONE_RANK, tol).delta

    def _direct(self, delta: Tensor, grads: Tensor, bounds: Bounds, step_size: Tensor | float) -> Tensor:
        norm, shared = self.transport.norm, self.transport.order == 2
        size = self._radius * (self.budget**0.5 if shared else 1.0)
        if norm == 2:
            dims = (0, 1) if shared else 1
            step_size = step_size * WARM_START_SHARE if self.warm_start else step_size
            grad_norms = row_norms(self._usable(delta, grads, bounds), 2, dims).clamp_min(1e-6)
            return _rescaled(torch.addcmul(delta, grads, step_size * size / grad_norms), bounds, size, dims)
        lengths = row_norms(delta, norm)
        radii = torch.zeros_like(lengths) + size
        if shared or norm == 1:
            grad_norms = row_norms(self._usable(delta, grads, bounds), dual_exponent(norm))
        if shared:
            # Each sample first gets a radius of its own, which grows with what a larger one would gain.
            radii = lengths + grad_norms * (step_size * size / grad_norms.norm().clamp_min(1e-6))
            radii = radii * (size / radii.norm().clamp_min(1e-30)).clamp_max(1)
        if norm == 1:
            ahead = delta + grads * (step_size * radii / grad_norms.clamp_min(1e-6))
            return _onto_l1_balls(ahead, bounds, radii)
        step = step_size * radii
        if self.warm_start:
            step = SIGN_SHARE * step + (radii - lengths).relu() * (step_size / STEP_SIZE)
        return _clamped(torch.addcmul(delta, grads.sign(), step).clamp(-radii, radii), bounds)

    def _usable(self, delta: Tensor, grads: Tensor, bounds: Bounds) -> Tensor:
        """The gradients that the box does not block, up to sign. In an image, many point out of it."""
        if bounds is None:
            return grads
        nudge = 0.01 * self._radius / math.sqrt(delta.shape[1])
        ahead = grads.sign().mul_(nudge).add_(delta).clamp_(*bounds)
        return ahead.sub_(delta).div_(nudge).mul_(grads)


def _clamped(rows: Tensor, bounds: Bounds) -> Tensor:
    return rows if bounds is None else rows.clamp(*bounds)


def _rescaled(rows: Tensor, bounds: Bounds, size: Tensor | float, dims: int | tuple[int, int]) -> Tensor:
    """A feasible point near the projection onto a ball within a box, which is clamp(t·rows) for a t ≤ 1."""
    for _ in range(1 if bounds is None else RESCALINGS):
        inside = _clamped(rows, bounds)
        share = (size / row_norms(inside, 2, dims).clamp_min(1e-30)).clamp_max(1)
        rows = rows * share
    return rows if bounds is None else inside * share


def _onto_l1_balls(rows: Tensor, bounds: Bounds, radii: Tensor) -> Tensor:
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
    return inside * (radii / row_norms(inside, 1).clamp_min(1e-30)).clamp_max(1)


def step_scales(steps: int) -> list[float]:
    """Several steps together go twice as far as one."""
    return [min(1.0, 2 / steps)] * steps


def _tempered(grads: Tensor) -> Tensor:
    largest = row_norms(grads, math.inf).clamp_min(torch.finfo(grads.dtype).tiny)
    norms = largest * row_norms(grads / largest, 2).clamp_min(1)
    return grads / norms**TEMPERING
