"""The automatic learning rate of Adam's steps.

It follows Mishchenko and Defazio, *Prodigy: An Expeditiously Adaptive Parameter-Free Learner*. For a convex
loss, Σ⟨gradient, start − point⟩ / ‖Σ gradient‖₁ is a lower bound on how far some entry must move to reach a
solution. Adam moves each entry by about its learning rate, so that distance is the learning rate.
"""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, Point, flatten
from drotorch.optim.directions.in_place import Adjustment, ParameterGradients
from drotorch.optim.directions.maps import Direction
from drotorch.optim.iterate import Iterate
from drotorch.optim.step_sizes.base import StepSize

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
# The learning rate is estimated from about this many entries. Prime strides fall in step with no shape.
SAMPLED_ENTRIES = 2**19
STRIDES = (1, 7, 13, 31, 61, 127, 251, 509, 1021, 4093, 16381)
# An automatic learning rate rises over this many steps, and clips the gradient at a running mean of its norm.
# Without both, a few heavily weighted samples can cost a pretrained model its features.
RAMP_STEPS = 10
NORM_MEMORY = 0.9


class Distance(StepSize):
    """It checks the gradient with its other readings, so as to wait for the device once."""

    def search(self, iterate: Iterate, direction: Direction) -> tuple[Point, float]:
        for block, point, grad in zip(iterate.blocks, iterate.point, iterate.grad, strict=True):
            state = block.state
            if not block.automatic:
                block.checked_norm(grad)
            elif (fading := estimate_lr(block, state, point, grad)) < 1 and "mean" in state:
                state.update(mean=state["mean"] * fading, square=state["square"] * fading**2)
        return direction.apply(iterate)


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


def prepare_in_place(
    gradients: dict[Block, ParameterGradients], loss: float | None
) -> dict[Block, Adjustment]:
    """Check the gradients and find the step sizes of blocks that step in place. `loss` serves the first step.

    State: `typical_norm`, and in `estimate` that of `estimate_lr`.
    """
    polyak_step = 0.0
    if loss is not None and 0 < loss < math.inf:
        size = sum(float(grad.abs().sum()) for grads in gradients.values() for grad in _used(grads))
        polyak_step = loss / size if 0 < size < math.inf else 0.0
    active = {block: grads for block, grads in gradients.items() if _used(grads)}
    return {block: _prepare(block, grads, polyak_step) for block, grads in active.items()}


def _used(grads: ParameterGradients) -> list[Tensor]:
    return [grad for grad in grads if grad is not None]


def _clipping(state: dict[str, Any], norm: Tensor) -> Tensor:
    """A zero gradient, as of a batch without weight, says nothing of the typical norm."""
    typical = state.get("typical_norm", norm)
    typical = torch.where(typical > 0, typical, norm)
    following = torch.lerp(norm.minimum(2 * typical), typical, NORM_MEMORY)
    state["typical_norm"] = torch.where(norm > 0, following, typical)
    return torch.where(norm > typical, typical / norm, 1.0)


def _prepare(block: Block, grads: ParameterGradients, polyak_step: float) -> Adjustment:
    """Check the gradient and find the step size. Entries of the state are replaced, not changed."""
    norm = torch.stack([torch.dot(flat := grad.reshape(-1), flat) for grad in _used(grads)]).sum().sqrt()
    if not block.automatic:
        return Adjustment(block.checked_norm(norm, float(norm)))
    clipping = _clipping(block.state, norm)
    entries = sum(parameter.numel() for parameter in block.params)
    stride = next((stride for stride in STRIDES if entries <= stride * SAMPLED_ENTRIES), STRIDES[-1])
    points = [parameter.reshape(-1)[::stride] for parameter in block.precise_params()]
    parts = [
        torch.zeros_like(point) if grad is None else grad.reshape(-1)[::stride]
        for point, grad in zip(points, grads, strict=True)
    ]
    point, grad = flatten(points), flatten(parts).mul_(clipping)
    grad = grad.neg_() if block.group["maximize"] else grad
    if decay := block.group["weight_decay"]:
        grad.add_(point, alpha=decay - block.decoupled_decay)
    estimate = dict(block.state.get("estimate", {}))
    count = estimate.get("moment_steps", 0) + 1
    block.lr *= min(1.0, count / RAMP_STEPS)
    # With all entries in the sample, its check is the whole gradient's, and the device is read only once.
    whole = None if stride == 1 else block.checked_norm(norm, float(norm))
    fading = estimate_lr(block, estimate, point, grad, polyak_step)
    block.state["estimate"] = {**estimate, "moment_steps": count}
    return Adjustment(block.norm(grad) if whole is None else whole, clipping, fading)
