"""Certified lower bounds, from duals that are only nearly feasible.

A dual gives an affine minorant of the objective. Its minimum over the models is finite only if the slope on
the intercept is zero, and the budget covers the slope on the coefficients. So the dual is first repaired,
each sample in proportion to its room, then scaled towards zero. Each bound allows for its rounding.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from drotorch.linear.design.design import Design, Solve
from drotorch.linear.design.weights import inner
from drotorch.linear.losses.base import Dual
from drotorch.linear.problem import Problem, length
from drotorch.linear.solvers.primal_dual import Image, PrimalDualMap
from drotorch.projections.elementary import project_norm_ball

# The relative error allowed for in a sum over the samples.
ROUNDING = 2e-14
# A cut is taken no farther out than this many times the coefficients' length, where it keeps its digits.
FARTHEST_CUT = 100.0
MOST_REPAIRS = 6
MOST_CG_STEPS = 20
MOST_EXACT_CG_STEPS = 300
MOST_CG_ENTRIES = 2**24


class Certificate:
    """The bounds that one image of the map gives."""

    def __init__(self, primal_dual: PrimalDualMap, image: Image) -> None:
        self.map, self.problem, self.image = primal_dual, primal_dual.problem, image
        self.repairs = 0
        self.penalty_slope, self.penalty_offset = self._penalty_minorant()

    def quick(self, outputs: Tensor) -> float:
        """Costs about one step. `outputs` are those of the image's model."""
        problem, dual, excess = self.problem, self.image.dual, self._excess()
        coef_norm = problem.coef_norm(self.image.state.model[:-1])
        bound, left = self._bound(repaired(problem, dual, outputs, excess * coef_norm))
        if bound == -math.inf and left > 0:
            # Some losses have no minorant of slope zero to scale towards, so aim inside instead.
            bound, _ = self._bound(repaired(problem, dual, outputs, (excess + 2 * left) * coef_norm))
        return bound

    def _excess(self) -> float:
        """Spending the budget exactly, by repairing this much, makes the bound's error of second order."""
        problem, state = self.problem, self.image.state
        if problem.has_penalty or not (self.image.cone_point[:-1].any() and state.cone.any()):
            return 0.0
        return self._needed_budget(self._slope(state.gradient)) - problem.loss.budget(self.image.dual)

    def unrepaired(self) -> float:
        """For a dual that is feasible but for rounding."""
        return self._bound(without_intercept_slope(self.problem, self.image.dual))[0]

    def refined(self, goal: float, tol: float) -> float:
        """Cancels the whole slope by least squares, in rounds, until `goal` is certified or hopeless."""
        best = -math.inf
        for bound, violation in self._rounds(tol):
            best, before = max(best, bound), best
            # Another round can win back only what scaling for the violation cost.
            promising = violation * abs(goal) > self.problem.loss.norm_cost * (goal - best) > 0
            if best > -math.inf and not (promising and goal - best < 0.5 * (goal - before)):
                break
        return best

    def _rounds(self, tol: float) -> Iterator[tuple[float, float]]:
        """Each round's `_bound`. It costs a weighted Gram matrix, and is counted in `repairs`."""
        problem, loss, cone = self.problem, self.problem.loss, self.image.state.cone
        loosened = loss.loosened(self.image.dual, min(tol, 0.1) / 3)
        dual = loss.with_budget(loss.tilted(loosened, 0.0), -float(cone[-1]))
        cone_slope = cone[:-1] * (max(loss.budget(dual), 0.0) / -cone[-1]) if cone[-1] < 0 else cone[:-1]
        for _ in range(MOST_REPAIRS):
            self.repairs += 1
            dual, cone_slope = self._cancelled(dual, cone_slope)
            yield self._bound(without_intercept_slope(problem, dual))

    def _cancelled(self, dual: Dual, cone: Tensor) -> tuple[Dual, Tensor]:
        """Change the dual and the cone's slope, by weighted least squares, so that all slopes cancel."""
        problem, block = self.problem, self.map.weights
        design, room = problem.design, problem.loss.room(dual)
        total = design.weights.mean(room)
        if not total > 0:
            return dual, cone
        residual = design.gradient(dual.slopes)
        residual[:-1] += self.penalty_slope + problem.linear_term + cone * problem.mobility
        scales, normal = _cone_room(cone, problem.norm, bool(self.image.cone_point[:-1].any()))
        scales *= block.cone
        diagonal = (scales + 1e-6 * block.cone) * problem.mobility**2 + problem.ridge
        # Equal room, as of the squared loss, keeps the Gram matrix that is built already.
        even = design.weights.least(room) == design.weights.greatest(room)
        reweighted = design if even else Design(design.matrix, design.weights.times(room), design.intercept)
        if design.is_wide:
            limit = MOST_CG_STEPS if diagonal.all() else MOST_EXACT_CG_STEPS

            def metric(model: Tensor) -> Tensor:
                image = block.loss * reweighted.gradient(reweighted.outputs(model))
                image[:-1].addcmul_(diagonal, model[:-1])
                return image

            solve: Solve = partial(conjugate_gradients, metric, self.map.solve, limit)
        else:
            try:
                solve = reweighted.inverse_metric(block.loss, diagonal)
            except FloatingPointError:
                return dual, cone  # The weights of the repair have underflowed.
        change, multiplier = solve(residual), 0.0
        if (capacity := float(scales @ normal.square())) > 0:
            # One multiplier keeps the cone's slope on its sphere.
            across = torch.cat([scales * normal * problem.mobility, normal.new_zeros(1)])
            response = solve(across)
            multiplier = float(across @ change) / max(capacity - float(across @ response), 1e-9 * capacity)
            change = change + multiplier * response
        dual = problem.loss.tilted(dual, design.outputs(change).mul_(-block.loss / total))
        return dual, cone - scales * (change[:-1] * problem.mobility - multiplier * normal)

    def _penalty_minorant(self) -> tuple[Tensor, float]:
        """A slope and an offset below the ridge term and the constraint, however inexact the step was."""
        problem, point = self.problem, self.image.penalty_point
        if problem.constraint is None:
            return problem.ridge * point, -problem.penalty(point)
        normal, offset = problem.constraint.supporting_halfspace(point)
        nearest, weight = point - normal, self.map.penalty_weight + problem.ridge
        slope = weight * normal
        offset = problem.constraint.support(slope) if isinstance(weight, Tensor) else weight * offset
        return problem.ridge * nearest + slope, -problem.penalty(nearest) - offset

    def _slope(self, gradient: Tensor) -> Tensor:
        return gradient[..., :-1] - self.problem.design.center * gradient[..., -1:] + self.problem.linear_term

    def _in_transport_units(self, slope: Tensor) -> Tensor:
        mobility = self.problem.mobility
        return torch.where(mobility > 0, slope / mobility, 0.0)

    def _needed_budget(self, slope: Tensor) -> float:
        return length(self._in_transport_units(slope), self.problem.norm)

    def _bound(self, dual: Dual) -> tuple[float, float]:
        """The bound, and the amount by which the slope exceeds the budget."""
        problem, loss = self.problem, self.problem.loss
        slope = self._slope(problem.design.gradient(dual.slopes))
        whole, bound = slope + self.penalty_slope, -math.inf
        needed = self._needed_budget(whole)
        if not loss.drift and _vanishes(problem.design, dual, whole * (problem.mobility == 0)):
            scaled, scale = loss.within_budget(dual, needed)
            bound = self._less_rounding(scaled, scale * self.penalty_offset)
        if problem.has_penalty:
            scaled, scale = loss.within_budget(dual, 0.0)
            slope = scale * (slope - problem.linear_term) + problem.linear_term
            rest = self._absorbed(slope, max(loss.budget(scaled), 0.0))
            bound = max(bound, self._less_rounding(scaled, rest))
        return bound, needed - loss.budget(dual)

    def _less_rounding(self, dual: Dual, rest: float) -> float:
        """The dual's offset and `rest`, less what rounding in them or in the slopes may be worth."""
        problem, model = self.problem, self.image.state.model
        offset, slopes = problem.loss.offset(dual), problem.design.weights.norm(dual.slopes)
        outputs = float((model[..., :-1].abs() @ problem.design.sizes + model[..., -1].abs()).sum())
        products = (slopes + abs(problem.loss.drift)) * (outputs + problem.loss.target_size)
        terms = products + abs(offset) + abs(rest)
        bound = offset + rest - ROUNDING * terms
        return bound if math.isfinite(bound) else -math.inf

    def _absorbed(self, slope: Tensor, budget: float) -> float:
        """Bounds the least slope·w + budget·‖w‖_* + penalty. The penalty takes what the budget leaves."""
        problem = self.problem
        wanted = self._in_transport_units(-slope - self.penalty_slope)
        candidates = (wanted, self.image.state.cone[:-1])
        covered = (project_norm_ball(part[None], budget, problem.norm)[0] for part in candidates)
        covered = (part * min(budget / (length(part, problem.norm) or 1.0), 1.0) for part in covered)
        return max(-self._penalty_conjugate(-slope - part * problem.mobility) for part in covered)

    def _penalty_conjugate(self, direction: Tensor) -> float:
        """An upper bound on the greatest direction·w − penalty(w)."""
        constraint, ridge = self.problem.constraint, self.problem.ridge
        if constraint is None:
            return inner(direction, direction) / (2 * ridge)
        near = self.image.state.model[:-1]
        rest = direction - ridge * near
        reach = FARTHEST_CUT * float(near.norm()) / (float(rest.norm()) or 1.0)
        bound = math.inf
        if ridge * reach < 1:
            # The ridge term lies above its tangent at `near`.
            bound = constraint.support(rest, near) + self.problem.penalty(near)
            bound += ROUNDING * float(rest.abs() @ near.abs())
        if ridge > 0:
            # Any halfspace around the set bounds it, at any price.
            price = max(ridge, 1 / reach) if reach > 0 else ridge
            normal, offset = constraint.supporting_halfspace(near + rest / price)
            left = float((direction - price * normal).norm()) + ROUNDING * float(direction.norm())
            bound = min(bound, price * offset + left * left / (2 * ridge))
        return bound


def _vanishes(design: Design, dual: Dual, slope: Tensor) -> bool:
    """Whether a slope that no budget covers is zero up to rounding."""
    if not slope.any():
        return True
    return bool((slope.abs() <= ROUNDING * design.weights.norm(dual.slopes) * design.sizes).all())


def repaired(problem: Problem, dual: Dual, outputs: Tensor, gain: float) -> Dual:
    """Cancel the slope on the intercept, and raise mean(slopes·outputs) by `gain`."""
    loss, weights, intercept = problem.loss, problem.design.weights, problem.design.intercept
    room = loss.room(dual)
    total = weights.mean(room)
    if not total > 0:
        return without_intercept_slope(problem, loss.tilted(dual, 0.0))
    shift = -weights.mean(dual.slopes) / total * intercept
    middle = weights.dot(room, outputs) / total * intercept
    centred = outputs - middle
    spread = weights.dot(room.mul_(centred), centred)
    gain -= shift * total * (middle - weights.mean(outputs))
    amounts = centred.mul_(gain / spread if spread else 0.0).add_(shift)
    return without_intercept_slope(problem, loss.tilted(dual, amounts))


def without_intercept_slope(problem: Problem, dual: Dual) -> Dual:
    """Make the slopes sum to zero, if need be by shrinking those of the heavier sign."""
    loss, weights = problem.loss, problem.design.weights
    if not problem.design.intercept:
        return dual
    for attempt in range(2):
        excess = weights.mean(dual.slopes)
        if abs(excess) <= 1e-15 * weights.norm(dual.slopes):
            return dual
        if attempt == 0 and (total := weights.mean(loss.room(dual))) > 0:
            dual = loss.tilted(dual, -excess / total)
    heavier = (dual.slopes * excess > 0).double()
    return dual.scaled(1 - heavier * (excess / weights.dot(dual.slopes, heavier)))


def _cone_room(slope: Tensor, norm: float, on_sphere: bool) -> tuple[Tensor, Tensor]:
    """How freely each entry of the cone's slope can change, and the direction in which it must not."""
    zeros, largest = torch.zeros_like(slope), float(slope.abs().max())
    if largest == 0 or not on_sphere:
        return zeros + (largest > 0), zeros
    if norm == 2:
        return zeros + 1, slope / largest
    return (slope.abs() / largest, slope.sign()) if norm == 1 else (1 - (slope / largest) ** 2, zeros)


def conjugate_gradients(metric: Solve, precondition: Solve, limit: int, residual: Tensor) -> Tensor:
    """Each direction is made conjugate to all earlier ones, which rounding would otherwise undo."""
    change, first = torch.zeros_like(residual), 0.0
    limit = min(limit, residual.numel(), max(MOST_CG_ENTRIES // residual.numel(), MOST_CG_STEPS))
    directions, images = residual.new_empty(2, limit, residual.numel())
    for step in range(limit):
        smoothed = precondition(residual)
        size, flat = inner(residual, smoothed), smoothed.reshape(-1)
        direction = (flat - (images[:step] @ flat) @ directions[:step]).view_as(residual)
        image, first = metric(direction), first or size
        if not (size > 1e-24 * first and (curvature := inner(direction, image)) > 0):
            break
        length = inner(residual, direction) / curvature
        change.add_(direction, alpha=length)
        residual = residual - length * image
        directions[step], images[step] = direction.reshape(-1), image.reshape(-1) / curvature
    return change
