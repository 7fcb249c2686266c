"""Adam-style descent whose step size follows the distance that the run has had to travel.

The estimate is that of Mishchenko and Defazio, *Prodigy: An Expeditiously Adaptive Parameter-Free Learner*.
For a convex loss, Σ⟨gradient, start − point⟩ / ‖Σ gradient‖₁ is a lower bound on how far some entry must
move to reach a solution. Adam moves each entry by about its step size, so that distance is the step size.
"""

from dataclasses import replace

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, Point
from drotorch.optim.rules.base import StepRule
from drotorch.optim.rules.preconditioned import adam_direction, gradient_residual
from drotorch.optim.stage import Stage

# The estimate only grows, so it starts at this share of the parameters' root mean square, or of 0.1 at zero.
FIRST_STEP = 1e-3
# The sums lag behind, and a short run cannot wait for them. So a run opens with steps of twice the distance
# covered, for as long as the gradient keeps this share of its size and of its direction.
OPENING_SHARE = 0.6
UNSCHEDULED_STEPS = 60
# The distance is the longest step that the theory allows. Networks end a little more robust below it.
STEP_SHARE = 0.75
# The estimate changes slowly after the first steps, and its sums cost as much as Adam's own.
CLOSELY_WATCHED_STEPS = 60
LATER_SPACING = 4


class DistanceSteps(StepRule):
    """Forward-backward along Adam's direction. A block whose `lr` is given just takes that step.

    It waits for the device once. State: Adam's moments, `step_size`, `distance`, `start`, `drift`, `gain`,
    `eps` and `opening_slope`, which is 0 once the opening is over.
    """

    def check(self, stage: Stage) -> None:
        """`apply` does this, with its other readings."""

    def apply(self, stage: Stage) -> tuple[Point, float]:
        directions = []
        for block, point, field in zip(stage.blocks, stage.point, stage.field, strict=True):
            if block.found:
                _find_step(block, point, field)
            else:
                block.checked_norm(field)
            directions.append(adam_direction(block, dict(block.state), field))
        scaled = replace(stage, field=directions)
        image = scaled.descend(directions)
        return image, gradient_residual(scaled, stage.field, image)


def _find_step(block: Block, point: Tensor, field: Tensor) -> None:
    state, count = block.state, block.state.get("moment_steps", 0) + 1
    if "distance" not in state:
        size, slope = (block.norm(part) / len(point) ** 0.5 for part in (point, field))
        state.update(
            distance=FIRST_STEP * (size or 0.1), start=point, drift=torch.zeros_like(point), gain=0.0
        )
        # So that the scale of the loss does not matter.
        state["eps"] = min(block.group["eps"], 1e-4 * slope or 1.0)
    spacing = 1 if count <= CLOSELY_WATCHED_STEPS else LATER_SPACING
    if count % spacing == 0:
        _update_distance(block, point, field, count, spacing)
    else:
        block.checked_norm(field)
    # Noise never dies down under a constant step, so a loop without a scheduler gets a slow decay.
    decay = 1.0 if "initial_lr" in block.group else (1 + count / UNSCHEDULED_STEPS) ** -0.5
    state["step_size"] = STEP_SHARE * decay * state["distance"]


def _update_distance(block: Block, point: Tensor, field: Tensor, count: int, spacing: int) -> None:
    """This step stands for `spacing` of them."""
    state, (first_decay, second_decay) = block.state, block.group["betas"]
    memory, opening = second_decay ** (spacing / 2), state.get("opening_slope", 1.0) > 0
    weight = spacing * block.lr * (1 - second_decay**count) ** 0.5 / (1 - first_decay**count)
    drift, covered = (state["drift"] * memory).add_(field, alpha=weight), state["start"] - point
    readings = [torch.dot(field, field), torch.dot(field, covered), drift.abs().sum()]
    readings += [field.abs().sum(), covered.abs().mean()] if opening else []
    square, progress, length, *more = torch.stack(readings).tolist()
    block.checked_norm(field, square**0.5)
    gain, before = memory * state["gain"] + weight * progress, state["distance"]
    distance = max(before, gain / length) if length else before
    if opening:
        slope, typical = more
        first = state.setdefault("opening_slope", slope)
        if slope < OPENING_SHARE * first or progress < OPENING_SHARE * slope * typical:
            state["opening_slope"] = 0.0
        else:
            distance = max(distance, 2 * typical)
    if distance > before:
        # Gradients count in proportion to the step size that they met, so the short first steps fade.
        fading = before / distance
        drift, gain = drift.mul_(fading**2), gain * fading**2
        if "mean" in state:
            state.update(mean=state["mean"] * fading, square=state["square"] * fading**2)
    state.update(distance=distance, drift=drift, gain=gain)
