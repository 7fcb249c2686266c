"""Small changes that bring a dual nearer to feasibility. Each sample changes in proportion to its room."""

from functools import partial

import torch
from torch import Tensor

from drotorch.linear.design import Design, Solve
from drotorch.linear.losses.base import Dual
from drotorch.linear.primal_dual import Image, PrimalDualMap
from drotorch.linear.problem import Problem
from drotorch.linear.weights import inner

MOST_CG_STEPS = 20
MOST_EXACT_CG_STEPS = 300


def repaired(problem: Problem, dual: Dual, outputs: Tensor, gain: float) -> Dual:
    """Cancel the slope on the intercept, and raise mean(slopes·outputs) by `gain`."""
    loss, weights, intercept = problem.loss, problem.design.weights, problem.design.intercept
    room = loss.room(dual)
    total = weights.mean(room)
    if total > 0:
        shift = -weights.mean(dual.slopes) / total * intercept
        middle = weights.dot(room, outputs) / total * intercept
        centred = outputs - middle
        spread = weights.dot(room.mul_(centred), centred)
        gain -= shift * total * (middle - weights.mean(outputs))
        return without_intercept_slope(
            problem, loss.tilted(dual, centred.mul_(gain / spread if spread else 0.0).add_(shift))
        )
    return without_intercept_slope(problem, loss.tilted(dual, 0.0))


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


def cancelled(
    primal_dual: PrimalDualMap, image: Image, dual: Dual, cone: Tensor, others: Tensor
) -> tuple[Dual, Tensor]:
    """Change the dual and the cone's slope, by weighted least squares, so that all slopes cancel."""
    problem, block = primal_dual.problem, primal_dual.weights
    design, room = problem.design, problem.loss.room(dual)
    total = design.weights.mean(room)
    if not total > 0:
        return dual, cone
    residual = design.gradient(dual.slopes)
    residual[:-1] += others + cone * problem.mobility
    give, normal = _cone_room(cone, problem.norm, bool(image.cone_point[:-1].any()))
    give *= block.cone
    diagonal = (give + 1e-6 * block.cone) * problem.mobility**2 + problem.ridge
    # Equal room, as of the squared loss, keeps the Gram matrix that is built already.
    even = design.weights.least(room) == design.weights.greatest(room)
    reweighted = design if even else Design(design.matrix, design.weights.times(room), design.intercept)
    if design.is_wide:
        limit = MOST_CG_STEPS if diagonal.all() else MOST_EXACT_CG_STEPS

        def metric(model: Tensor) -> Tensor:
            image = block.loss * reweighted.gradient(reweighted.outputs(model))
            image[:-1].addcmul_(diagonal, model[:-1])
            return image

        solve: Solve = partial(conjugate_gradients, metric, primal_dual.solve, limit)
    else:
        solve = reweighted.inverse_metric(block.loss, diagonal)
    change, pressure = solve(residual), 0.0
    if (capacity := float(give @ normal.square())) > 0:
        # One multiplier keeps the cone's slope on its sphere.
        across = torch.cat([give * normal * problem.mobility, normal.new_zeros(1)])
        response = solve(across)
        pressure = float(across @ change) / max(capacity - float(across @ response), 1e-9 * capacity)
        change = change + pressure * response
    dual = problem.loss.tilted(dual, design.outputs(change).mul_(-block.loss / total))
    return dual, cone - give * (change[:-1] * problem.mobility - pressure * normal)


def _cone_room(slope: Tensor, norm: float, on_sphere: bool) -> tuple[Tensor, Tensor]:
    """How freely each entry of the cone's slope can change, and the direction in which it must not."""
    zeros, largest = torch.zeros_like(slope), float(slope.abs().max())
    if largest == 0 or not on_sphere:
        return zeros + (largest > 0), zeros
    if norm == 2:
        return zeros + 1, slope / largest
    return (slope.abs() / largest, slope.sign()) if norm == 1 else (1 - (slope / largest) ** 2, zeros)


def conjugate_gradients(metric: Solve, precondition: Solve, limit: int, residual: Tensor) -> Tensor:
    change, direction = torch.zeros_like(residual), precondition(residual)
    size = first = inner(residual, direction)
    for _ in range(limit):
        image = metric(direction)
        curvature = inner(direction, image)
        if not (size > 1e-24 * first and curvature > 0):
            break
        change.add_(direction, alpha=size / curvature)
        residual = residual - size / curvature * image
        smoothed = precondition(residual)
        size, previous = inner(residual, smoothed), size
        direction = smoothed + size / previous * direction
    return change
