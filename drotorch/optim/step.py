"""One step of the optimizer: plan, gradients, direction and step size with their projections, anchor."""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.halpern import TIGHT
from drotorch.optim.blocks import Block, Point, rejoin_pools
from drotorch.optim.damped import take_damped_step
from drotorch.optim.directions import direction_of
from drotorch.optim.directions.in_place import step_in_place
from drotorch.optim.directions.maps import ForwardBackward
from drotorch.optim.gradients import Gradients
from drotorch.optim.iterate import Iterate, Progress
from drotorch.optim.plan import Plan, Settings, choose_plan
from drotorch.optim.step_sizes import step_size_of
from drotorch.optim.step_sizes.base import StepSize, initialize_steps
from drotorch.optim.step_sizes.distance import prepare_in_place
from drotorch.projections.proximal import Proximal


def take_step(settings: Settings, blocks: list[Block], gradients: Gradients, refresh_chance: float) -> Plan:
    """It works on copies of the state, so that a failure leaves only `gradients.undo()` to do."""
    progress = gradients.progress
    if settings.closure and progress.halpern.steps == 0:
        _make_feasible(blocks, gradients)

    plan = choose_plan(settings, gradients.begin() or gradients.is_noisy(blocks))
    stepped = [block for block in blocks if block.index in plan.groups]
    if gradients.waits:
        _stand_still(stepped, gradients)
        return plan
    if plan.groups != progress.anchored:
        rejoin_pools(stepped, progress.anchored)
    step_size = step_size_of(plan)(plan, progress, refresh_chance)

    gradients.gather(stepped, [block for block in blocks if block not in stepped], step_size)
    if plan.direction == "damped":
        residual = gradient_norm = take_damped_step(plan, stepped, gradients)
        progress.halpern.skip(restart=True)
    else:
        residual, gradient_norm = _move(plan, stepped, gradients, step_size)

    _finish(plan, settings, gradients, residual, gradient_norm)
    return plan


def _move(plan: Plan, blocks: list[Block], gradients: Gradients, step_size: StepSize) -> tuple[float, float]:
    """Direction, step size, projection and anchor. Returns the residual and the gradient's norm."""
    progress = gradients.progress
    in_place = {
        block: gradients.parameter_gradients(block) for block in blocks if block.index in plan.in_place
    }
    adjustments, gradient_norm = prepare_in_place(in_place, gradients.excess_loss)
    residual = gradient_norm

    if copied := [block for block in blocks if block not in in_place]:
        iterate = gradients.iterate(copied)
        before = {block: (gradients.unused_entries(block), dict(block.state)) for block in copied}
        image, found = step_size.search(iterate, direction_of(plan))
        if not step_size.anchors:
            image = _anchor(plan, progress, iterate, image, found if gradients.exact else None)
        for block, start, point in zip(copied, iterate.point, image, strict=True):
            block.load(_keep_unused(block, *before[block], start, point))
        residual = math.hypot(residual, found)
        if gradients.exact:
            gradient_norm = math.hypot(gradient_norm, *map(Block.norm, copied, iterate.grad))
    else:
        progress.halpern.skip(restart=bool(in_place))

    # These cannot be undone, so they come last.
    for block, adjustment in adjustments.items():
        step_in_place(block, in_place[block], adjustment)
    return residual, gradient_norm


def _finish(
    plan: Plan, settings: Settings, gradients: Gradients, residual: float, gradient_norm: float
) -> None:
    progress = gradients.progress
    gradients.update_adversaries()
    progress.anchored = plan.groups
    # A group at a rate of 0 adds nothing to the residual, however far it is from a solution.
    paused = [group.paused for group in settings.groups]
    if not all(paused):
        progress.residual = math.hypot(residual, gradients.row_residual)
    progress.residual_is_exact = gradients.exact and gradients.trusted and not any(paused)
    if gradients.exact:
        progress.gradient_norm = math.hypot(gradients.row_gradient_norm, gradient_norm)


def _stand_still(blocks: list[Block], gradients: Gradients) -> None:
    """Only measure, so that the next step's gradient shows whether the closure is noisy."""
    progress, states = gradients.progress, [dict(block.state) for block in blocks]
    if blocks:
        iterate = gradients.iterate(blocks)
        iterate.check()
        initialize_steps(iterate)
        progress.residual = iterate.residual(iterate.descend(iterate.grad))
    for block, state in zip(blocks, states, strict=True):
        block.state = state
    progress.halpern.skip(restart=False)
    progress.residual_is_exact = False


def exact_residual(blocks: list[Block], gradients: Gradients) -> float:
    """The residual where the parameters stand, from one exact evaluation."""
    iterate = gradients.exact_iterate(blocks)
    iterate.check()
    iterate.tolerance = lambda _step: TIGHT
    initialize_steps(iterate)
    for block, point, part in zip(iterate.blocks, iterate.point, iterate.grad, strict=True):
        # A step far longer than the set would make any point's residual look small.
        if block.projection is not None and (grad_norm := block.norm(part)):
            block.lr *= min(1.0, block.max_length(point) / (grad_norm * block.step))
    return ForwardBackward().apply(iterate)[1]


def _make_feasible(blocks: list[Block], gradients: Gradients) -> None:
    """Project a first point before the closure sees it, unless the run is to follow the paper."""
    for block in blocks:
        is_set = not block.rows and not isinstance(block.projection, Proximal | None)
        if is_set and block.automatic and block.lr > 0:
            block.load(block.project(gradients.copy(block), 1.0, gradients.tolerance(1.0)))


def _anchor(plan: Plan, progress: Progress, iterate: Iterate, image: Point, residual: float | None) -> Point:
    """The Halpern iteration. No anchor is a restart at every step."""
    blocks, halpern = iterate.blocks, progress.halpern
    if iterate.continues and all("anchor" in block.state for block in blocks):
        halpern.anchor = [block.state["anchor"] for block in blocks]
    else:
        halpern.forget_anchor()
    if any(block.projection is not None for block in blocks):
        progress.note_move(iterate, image)
    following = halpern.advance(iterate.point, image, residual, restart_now=plan.anchor == "none")
    for block, anchor in zip(blocks, halpern.anchor or [], strict=True):
        block.state["anchor"] = anchor
    halpern.anchor = None
    return following


def _keep_unused(
    block: Block, unused: Tensor | None, before: dict[str, Any], start: Tensor, following: Tensor
) -> Tensor:
    """As in torch, a parameter without a gradient keeps its value and its moments."""
    if unused is None:
        return following
    for name in ("mean", "square"):
        if name in block.state:
            block.state[name] = torch.where(unused, before.get(name, 0.0), block.state[name])
    if "anchor" in block.state:
        block.state["anchor"] = torch.where(unused, start, block.state["anchor"])
    return torch.where(unused, start, following)
