"""Proven lower bounds, from duals that are only nearly feasible.

A dual gives an affine minorant of the objective. Its minimum over the models is finite only if the slope on
the intercept is zero, and the budget covers the slope on the coefficients. So the dual is first repaired,
then scaled towards zero. Each bound is lowered by an allowance for its rounding.
"""

import math

import torch
from torch import Tensor

from drotorch.linear.cones import length
from drotorch.linear.design import Design
from drotorch.linear.losses.base import Dual
from drotorch.linear.primal_dual import Image, PrimalDualMap
from drotorch.linear.repair import cancelled, repaired, without_intercept_slope
from drotorch.linear.weights import inner
from drotorch.projections.elementary import project_norm_ball

# The relative error allowed for in a sum over the samples.
ROUNDING = 2e-14
# A cut is taken no farther out than this many times the coefficients' length, where it keeps its digits.
FARTHEST_CUT = 100.0
MOST_REPAIRS = 6


class Certificate:
    """The bounds that one image of the map gives."""

    def __init__(self, primal_dual: PrimalDualMap, image: Image) -> None:
        self.map, self.problem, self.image = primal_dual, primal_dual.problem, image
        self.repairs = 0
        self.penalty_slope, self.penalty_offset = self._penalty_minorant()

    def quick(self, outputs: Tensor) -> float:
        """Costs about one step. `outputs` are those of the image's model."""
        problem, state = self.problem, self.image.state
        dual, excess = self.image.dual, 0.0
        on_the_cone_side = self.image.cone_point[:-1].any() and state.cone.any()
        if on_the_cone_side and not problem.has_penalty:
            # Spending the budget exactly makes the bound's error of second order.
            excess = self._demand(self._slope(state.gradient)) - problem.loss.budget(dual)
        steepness = problem.steepness(state.model[:-1])
        bound, left = self._bound(repaired(problem, dual, outputs, excess * steepness))
        if bound == -math.inf and left > 0:
            # Some losses have no minorant of slope zero to scale towards, so aim inside instead.
            bound, _ = self._bound(repaired(problem, dual, outputs, (excess + 2 * left) * steepness))
        return bound

    def as_it_is(self) -> float:
        """For a dual that is feasible but for rounding."""
        return self._bound(without_intercept_slope(self.problem, self.image.dual))[0]

    def thorough(self, goal: float, tol: float) -> float:
        """Solves for the change that cancels the whole slope, in rounds, until `goal` is proven or hopeless.

        Each round costs a weighted Gram matrix, and is counted in `repairs`.
        """
        problem, loss, cone = self.problem, self.problem.loss, self.image.state.cone
        dual = loss.with_budget(
            loss.tilted(loss.loosened(self.image.dual, min(tol, 0.1) / 3), 0.0), -float(cone[-1])
        )
        cone_slope = cone[:-1] * (max(loss.budget(dual), 0.0) / -cone[-1]) if cone[-1] < 0 else cone[:-1]
        others, best = self.penalty_slope + problem.linear_term, -math.inf
        for _ in range(MOST_REPAIRS):
            self.repairs += 1
            dual, cone_slope = cancelled(self.map, self.image, dual, cone_slope, others)
            bound, overdraft = self._bound(without_intercept_slope(problem, dual))
            best, before = max(best, bound), best
            # Another round can win back only what scaling for the overdraft cost.
            promising = overdraft * abs(goal) > loss.norm_cost * (goal - best) > 0
            if best > -math.inf and not (promising and goal - best < 0.5 * (goal - before)):
                break
        return best

    def _penalty_minorant(self) -> tuple[Tensor, float]:
        """A slope and an offset below the ridge term and the constraint, however inexact the step was."""
        problem, point = self.problem, self.image.penalty_point
        if problem.constraint is None:
            return problem.ridge * point, -problem.penalty(point)
        normal, offset = problem.constraint.supporting_halfspace(point)
        nearest, weight = point - normal, self.map.penalty_weight + problem.ridge
        if isinstance(weight, Tensor):
            offset = problem.constraint.support(weight * normal)
            return problem.ridge * nearest + weight * normal, -problem.penalty(nearest) - offset
        return problem.ridge * nearest + weight * normal, -problem.penalty(nearest) - weight * offset

    def _slope(self, gradient: Tensor) -> Tensor:
        return gradient[..., :-1] - self.problem.design.center * gradient[..., -1:] + self.problem.linear_term

    def _in_transport_units(self, slope: Tensor) -> Tensor:
        mobility = self.problem.mobility
        return torch.where(mobility > 0, slope / mobility, 0.0)

    def _demand(self, slope: Tensor) -> float:
        return length(self._in_transport_units(slope), self.problem.norm)

    def _bound(self, dual: Dual) -> tuple[float, float]:
        """The bound, and the amount by which the slope overdraws the budget."""
        problem, loss = self.problem, self.problem.loss
        slope = self._slope(problem.design.gradient(dual.slopes))
        whole, bound = slope + self.penalty_slope, -math.inf
        demand = self._demand(whole)
        if not loss.drift and _vanishes(problem.design, dual, whole * (problem.mobility == 0)):
            scaled, scale = loss.affording(dual, demand)
            bound = self._allowing(scaled, scale * self.penalty_offset)
        if problem.has_penalty:
            scaled, scale = loss.affording(dual, 0.0)
            slope = scale * (slope - problem.linear_term) + problem.linear_term
            bound = max(bound, self._allowing(scaled, self._absorbed(slope, max(loss.budget(scaled), 0.0))))
        return bound, demand - loss.budget(dual)

    def _allowing(self, dual: Dual, rest: float) -> float:
        """The dual's offset and `rest`, less what rounding in them or in the slopes may be worth."""
        problem, model = self.problem, self.image.state.model
        offset, slopes = problem.loss.offset(dual), problem.design.weights.norm(dual.slopes)
        outputs = float((model[..., :-1].abs() @ problem.design.sizes + model[..., -1].abs()).sum())
        terms = (
            (slopes + abs(problem.loss.drift)) * (outputs + problem.loss.target_size)
            + abs(offset)
            + abs(rest)
        )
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
