"""An exact evaluation of the current point, with proven bounds where the problem allows them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from drotorch.common.tensors import autocast_dtype, cast_like, precise
from drotorch.halpern import TIGHT
from drotorch.objectives.base import Objective
from drotorch.objectives.precision import PreciseScorer
from drotorch.optim import HalpernOptimizer
from drotorch.optim.blocks import Block, flatten, joint_shape
from drotorch.projections import Proximal

# Bounds are widened by this many roundings of the terms that they add up.
ROUNDINGS = 32
LOW_PRECISION = "the loss is computed in less than float32, as under autocast."
FROZEN = "the adversary is frozen, or has no gradient to follow."
CONTRADICTION = (
    "the bounds contradict each other. Is the loss convex in the parameters and concave in the input, and "
    "does the constraint's support function bound its set?"
)


@dataclass(frozen=True)
class Assessment:
    """An `obstacle` says why a run that should prove bounds proves none. Such a run never converges."""

    objective: float
    residual: float
    lower_bound: float | None = None
    upper_bound: float | None = None
    obstacle: str | None = None

    @property
    def gap(self) -> float | None:
        if self.lower_bound is None or self.upper_bound is None:
            return None
        return self.upper_bound - self.lower_bound


def assess(
    dro: Objective, optimizer: HalpernOptimizer, closure: Callable[..., Any], count_pass: Callable[[], None]
) -> Assessment:
    """Costs one pass, which goes through `closure` or is reported to `count_pass`."""
    decays = any(group["weight_decay"] for group in optimizer.param_groups)
    obstacle = None
    with dro.scorer.evaluating():
        if dro.convex_concave and not (decays or isinstance(dro.constraint, Proximal)):
            obstacle = _obstacle_to_bounds(dro)
            if obstacle is None and (found := _proven(dro, optimizer)) is not None:
                count_pass()
                return found
        loss, residual = optimizer.measure(closure)
    return Assessment(dro.shard.ranks.mean(float(loss.detach())), residual, obstacle=obstacle)


def _obstacle_to_bounds(dro: Objective) -> str | None:
    parameters = [part for part in dro.parameters() if part.is_floating_point()]
    if any(part.element_size() < 4 or autocast_dtype(part.device) for part in parameters):
        return LOW_PRECISION
    return None if all(dro.shard.ranks.gather(dro.can_respond())) else FROZEN


def _proven(dro: Objective, optimizer: HalpernOptimizer) -> Assessment | None:
    with dro.scorer.without_side_effects() as isolated:
        scorer = PreciseScorer(isolated, *dro.trial_batch(2))
        if (found := dro.loss_bounds(scorer)) is None:
            return None
    gradients = {part: dro.shard.ranks.sum_(gradient) for part, gradient in scorer.gradients.items()}

    def fill_gradients() -> None:
        for part, gradient in {**gradients, **found.gradients}.items():
            part.grad = cast_like(gradient, part)

    _, residual = optimizer.measure(fill_gradients, evaluates_model=False)
    rounding = max(dro.shard.ranks.gather(scorer.rounding))
    if rounding > torch.finfo(torch.float32).eps:
        return Assessment(found.attained, residual, obstacle=LOW_PRECISION)
    blocks = [block for block in optimizer.blocks() if block.params and not block.group["maximize"]]
    decreases = [_max_decrease(block, gradients) for block in blocks]
    if any(decrease < -1e-5 * terms for decrease, terms in decreases):
        return Assessment(found.attained, residual, obstacle=CONTRADICTION)
    error = ROUNDINGS * rounding * (found.terms + sum(terms for _, terms in decreases))
    lower = found.attained - sum(decrease for decrease, _ in decreases) - error
    # Rounding may leave the model just outside its set. Twice the tangent's rise stands for the way back.
    upper = (
        max(found.greatest, found.attained)
        + error
        + 2 * sum(_projection_error(block, gradients) for block in blocks)
    )
    bounds = min(lower, upper), upper
    lower_bound, upper_bound = (bound if math.isfinite(bound) else None for bound in bounds)
    return Assessment(found.attained, residual, lower_bound, upper_bound)


def _max_decrease(block: Block, gradients: dict[Tensor, Tensor]) -> tuple[float, float]:
    """The most that a block can lower the loss, by its tangent and its set; and the size of the terms."""
    shape = joint_shape(block.params)
    point = precise(flatten(block.params)).view(shape)
    grad = flatten([gradients[part] for part in block.params]).view(shape)
    support = math.inf if block.projection is None else block.projection.support(-grad, point)
    terms = float((grad * point).abs().sum()) + (abs(support) if math.isfinite(support) else 0.0)
    return support + float((grad * point).sum()), terms


def _projection_error(block: Block, gradients: dict[Tensor, Tensor]) -> float:
    if block.projection is None or block.params[0].dtype == torch.float64:
        return 0.0
    point = precise(flatten(block.params)).view(joint_shape(block.params))
    move = block.projection(point.clone(), TIGHT) - point
    return float(flatten([gradients[part] for part in block.params]).abs() @ move.flatten().abs())
