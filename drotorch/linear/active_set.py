"""A polish for the squared loss in norm infinity. Given the coefficients' signs, its optimum is a formula."""

import math
from collections.abc import Iterator

import torch

from drotorch.linear.losses.base import Dual
from drotorch.linear.losses.regression import Squared
from drotorch.linear.primal_dual import Image
from drotorch.linear.problem import Problem

MOST_ROUNDS = 6
# The stiffness, over a column's variance, that holds its coefficient at zero.
HELD = 1e14


def suits(problem: Problem) -> bool:
    plain = isinstance(problem.loss, Squared) and not (problem.has_penalty or problem.design.is_wide)
    return plain and problem.norm == math.inf and problem.loss.radius > 0


def images(problem: Problem, image: Image) -> Iterator[Image]:
    """Each round drops coefficients of the wrong sign, and admits those whose slopes are too steep."""
    design, loss, costs = problem.design, problem.loss, problem.loss.radius * problem.mobility
    signs, pull = image.cone_point[:-1].sign(), design.gradient(loss.targets)
    for _ in range(MOST_ROUNDS):
        held = (signs == 0) & (costs > 0)
        solve = design.inverse_metric(1.0, HELD * design.variances * held)
        fitted, shrinkage = solve(pull), solve(torch.cat([costs * signs, costs.new_zeros(1)]))
        if not (room := 1 - float(shrinkage[:-1] @ (costs * signs))) > 0:
            return
        error = design.weights.norm(design.outputs(fitted) - loss.targets) / math.sqrt(room)
        if not error > 0:
            return
        model = fitted - error * shrinkage
        model[:-1] *= ~held
        price = 2 * (error + loss.radius * problem.steepness(model[:-1]))
        slopes = (design.outputs(model) - loss.targets).mul_(price / error)
        gradient = design.gradient(slopes)
        steep, wrong = held & (gradient[:-1].abs() > price * costs), (model[:-1] * signs < 0) & (costs > 0)
        if (steep | wrong).any():
            signs = torch.where(steep, -gradient[:-1].sign(), signs * ~wrong)
            continue
        bound = model.new_tensor([problem.steepness(model[:-1])])
        cone = torch.cat(
            [torch.where(costs > 0, -gradient[:-1] / problem.mobility, 0.0), bound * 0 - price * loss.radius]
        )
        state = image.state._replace(
            model=model, bound=bound, slopes=slopes, price=bound * 0 + price, gradient=gradient, cone=cone
        )
        yield Image(
            state,
            Dual(slopes, loss.no_prices() + price),
            0.0,
            problem.cone.lifted(model[:-1], bound),
            image.penalty_point,
        )
        return
