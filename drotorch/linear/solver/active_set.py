"""The squared loss in norm infinity, whose optimum is a formula once the coefficients' signs are known."""

import math
from collections.abc import Iterator

import torch

from drotorch.linear.losses.base import Dual
from drotorch.linear.losses.regression import Squared
from drotorch.linear.problem import Problem
from drotorch.linear.solver.primal_dual import Image, State

MOST_SIGN_ROUNDS = 6
# The curvature, over a column's variance, that holds its coefficient at zero.
HELD_CURVATURE = 1e14


def suits_active_set(problem: Problem) -> bool:
    plain = isinstance(problem.loss, Squared) and not (problem.has_penalty or problem.design.is_wide)
    return plain and problem.norm == math.inf and problem.loss.radius > 0


def active_set_images(problem: Problem, image: Image) -> Iterator[Image]:
    """Each round drops coefficients of the wrong sign, and admits those whose gradients are too large."""
    design, loss, costs = problem.design, problem.loss, problem.loss.radius * problem.mobility
    signs, correlations = image.cone_point[:-1].sign(), design.gradient(loss.targets)
    for _ in range(MOST_SIGN_ROUNDS):
        held = (signs == 0) & (costs > 0)
        solve = design.inverse_metric(1.0, HELD_CURVATURE * design.variances * held)
        fitted, shrinkage = solve(correlations), solve(torch.cat([costs * signs, costs.new_zeros(1)]))
        if not (room := 1 - float(shrinkage[:-1] @ (costs * signs))) > 0:
            return
        error = design.weights.norm(design.outputs(fitted) - loss.targets) / math.sqrt(room)
        if not error > 0:
            return
        model = fitted - error * shrinkage
        model[:-1] *= ~held
        price = 2 * (error + loss.radius * problem.coef_norm(model[:-1]))
        slopes = (design.outputs(model) - loss.targets).mul_(price / error)
        gradient = design.gradient(slopes)
        violated, wrong = held & (gradient[:-1].abs() > price * costs), (model[:-1] * signs < 0) & (costs > 0)
        if (violated | wrong).any():
            signs = torch.where(violated, -gradient[:-1].sign(), signs * ~wrong)
            continue
        bound = model.new_tensor([problem.coef_norm(model[:-1])])
        cone_slope = torch.where(costs > 0, -gradient[:-1] / problem.mobility, 0.0)
        cone = torch.cat([cone_slope, bound * 0 - price * loss.radius])
        state = State(model, bound, slopes, bound * 0 + price, gradient, cone, image.state.penalty)
        dual = Dual(slopes, loss.no_prices() + price)
        yield Image(state, dual, 0.0, problem.cone.lifted(model[:-1], bound), image.penalty_point)
        return
