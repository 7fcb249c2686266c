"""The automatic learning rate of Adam's steps.

It follows Mishchenko and Defazio, *Prodigy: An Expeditiously Adaptive Parameter-Free Learner*. For a convex
loss, Σ⟨gradient, start − point⟩ / ‖Σ gradient‖₁ is a lower bound on how far some entry must move to reach a
solution. Adam moves each entry by about its learning rate, so that distance is the learning rate.
"""

from typing import Any

import torch
from torch import Tensor

from drotorch.optim.blocks import Block

# It only grows. Without a loss it starts at this share of the parameters' root mean square.
FIRST_STEP = 1e-3
# A short run cannot wait for it to grow. Polyak's step, loss / ‖gradient‖₁, bounds the same distance at once
# if the loss can reach its floor. The estimate starts at this share of it, at most this of the parameters.
POLYAK_SHARE = 0.16
LARGEST_FIRST_STEP = 0.12
# The sums lag behind. So a run warms up with steps of twice the distance covered, for as long as the gradient
# keeps this share of its size and of its direction.
WARMUP_SHARE = 0.6
UNSCHEDULED_STEPS = 60
# The distance is the longest step that the theory allows. Networks end a little more robust below it.
STEP_SHARE = 0.75
# The estimate changes slowly after the first steps, and its sums cost as much as Adam's own.
EARLY_STEPS = 60
LATER_SPACING = 4


def estimate_lr(
    block: Block, state: dict[str, Any], point: Tensor, grad: Tensor, polyak_step: float = 0.0
) -> float:
    """Set the block's `step_size`, and return the factor by which earlier gradients fade.

    `state` has `moment_steps`, the steps so far. It gets `distance`, `start`, `drift`, `gain`, `eps` and
    `opening_slope`, which is 0 once the warm-up is over.
    """
    count = state.get("moment_steps", 0) + 1
    if "distance" not in state:
        size, grad_norm = (block.norm(part) / len(point) ** 0.5 for part in (point, grad))
        size = size or 0.1
        first = min(POLYAK_SHARE * polyak_step, LARGEST_FIRST_STEP * size) or FIRST_STEP * size
        state.update(distance=first, start=point, drift=torch.zeros_like(point), gain=0.0)
        # So that the scale of the loss does not matter.
        state["eps"] = min(block.group["eps"], 1e-4 * grad_norm or 1.0)
    before, spacing = state["distance"], 1 if count <= EARLY_STEPS else LATER_SPACING
    if count % spacing == 0:
        _update_distance(block, state, point, grad, count, spacing)
    else:
        block.checked_norm(grad)
    # Noise never dies down under a constant step, so a loop without a scheduler gets a slow decay.
    decay = 1.0 if "initial_lr" in block.group else (1 + count / UNSCHEDULED_STEPS) ** -0.5
    block.state["step_size"] = STEP_SHARE * decay * state["distance"]
    return before / state["distance"]


def _update_distance(
    block: Block, state: dict[str, Any], point: Tensor, grad: Tensor, count: int, spacing: int
) -> None:
    """This step stands for `spacing` of them."""
    first_decay, second_decay = block.group["betas"]
    memory, warming_up = second_decay ** (spacing / 2), state.get("opening_slope", 1.0) > 0
    weight = spacing * block.lr * (1 - second_decay**count) ** 0.5 / (1 - first_decay**count)
    drift, covered = (state["drift"] * memory).add_(grad, alpha=weight), state["start"] - point
    readings = [torch.dot(grad, grad), torch.dot(grad, covered), drift.abs().sum()]
    readings += [grad.abs().sum(), covered.abs().mean()] if warming_up else []
    square, progress, length, *more = torch.stack(readings).tolist()
    block.checked_norm(grad, square**0.5)
    gain, before = memory * state["gain"] + weight * progress, state["distance"]
    distance = max(before, gain / length) if length else before
    if warming_up:
        grad_norm, typical = more
        first = state.setdefault("opening_slope", grad_norm)
        if grad_norm < WARMUP_SHARE * first or progress < WARMUP_SHARE * grad_norm * typical:
            state["opening_slope"] = 0.0
        else:
            distance = max(distance, 2 * typical)
    if distance > before:
        # Gradients count in proportion to the step size that they met, so the short first steps fade.
        fading = before / distance
        drift, gain = drift.mul_(fading**2), gain * fading**2
    state.update(distance=distance, drift=drift, gain=gain)
