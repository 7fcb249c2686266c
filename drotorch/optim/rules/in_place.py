"""Adam's steps without an anchor, taken in place, so that a large model costs what it does under Adam."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from drotorch.optim.blocks import Block, flatten
from drotorch.optim.rules.learning_rate import estimate_lr

# The learning rate is estimated from about this many entries. Prime strides fall in step with no shape.
SAMPLED_ENTRIES = 2**19
STRIDES = (1, 7, 13, 31, 61, 127, 251, 509, 1021, 4093, 16381)
# An automatic learning rate rises over this many steps, and clips the gradient at a running mean of its norm.
# Without both, a few heavily weighted samples can cost a pretrained model its features.
RAMP_STEPS = 10
NORM_MEMORY = 0.9
Gradients = list[Tensor | None]


class PlannedStep(NamedTuple):
    """The gradient's `norm`, and the factors on the gradient and on the moments."""

    norm: float
    clipping: Tensor | None = None
    fading: float = 1.0


def step_in_place(gradients: dict[Block, Gradients], loss: float | None) -> float:
    """Step each block along its parameters' gradients, and return the norm of all of them.

    Nothing changes unless all are finite. `loss` serves the first step. State: `means`, `squares`, `counts`,
    `typical_norm`, and in `estimate` that of `estimate_lr`.
    """
    polyak_step = 0.0
    if loss is not None and 0 < loss < math.inf:
        size = sum(float(grad.abs().sum()) for grads in gradients.values() for grad in _used(grads))
        polyak_step = loss / size if 0 < size < math.inf else 0.0
    active = {block: grads for block, grads in gradients.items() if _used(grads)}
    plans = [_plan(block, grads, polyak_step) for block, grads in active.items()]
    for (block, grads), plan in zip(active.items(), plans, strict=True):
        _update(block, grads, plan)
    return math.hypot(*(plan.norm for plan in plans))


def _used(grads: Gradients) -> list[Tensor]:
    return [grad for grad in grads if grad is not None]


def _clipping(state: dict[str, Any], norm: Tensor) -> Tensor:
    """A zero gradient, as of a batch without weight, says nothing of the typical norm."""
    typical = state.get("typical_norm", norm)
    typical = torch.where(typical > 0, typical, norm)
    following = torch.lerp(norm.minimum(2 * typical), typical, NORM_MEMORY)
    state["typical_norm"] = torch.where(norm > 0, following, typical)
    return torch.where(norm > typical, typical / norm, 1.0)


def _plan(block: Block, grads: Gradients, polyak_step: float) -> PlannedStep:
    """Check the gradient and find the step size. Entries of the state are replaced, not changed."""
    norm = torch.stack([torch.dot(flat := grad.reshape(-1), flat) for grad in _used(grads)]).sum().sqrt()
    if not block.automatic:
        return PlannedStep(block.checked_norm(norm, float(norm)))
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
    return PlannedStep(block.norm(grad) if whole is None else whole, clipping, fading)


def _update(block: Block, grads: Gradients, plan: PlannedStep) -> None:
    """As in torch, a parameter without a gradient keeps its value and its moments."""
    places = [place for place, grad in enumerate(grads) if grad is not None]
    state, group, all_params = block.state, block.group, block.precise_params()
    if "means" not in state:
        state["means"], state["squares"] = ([torch.zeros_like(part) for part in all_params] for _ in range(2))
        state["counts"] = [0] * len(all_params)
    if plan.fading < 1:
        for mean, square in zip(state["means"], state["squares"], strict=True):
            mean.mul_(plan.fading)
            square.mul_(plan.fading**2)
    columns: list[Any] = [all_params, grads, state["means"], state["squares"], state["counts"]]
    params, used, means, squares, counts = ([column[place] for place in places] for column in columns)
    if plan.clipping is not None:
        for grad in used:
            grad.mul_(plan.clipping)
    if block.decoupled_decay:
        for parameter in params:
            parameter.mul_(1 - block.step * block.decoupled_decay)
    # The fused kernel pairs entries by their place in memory.
    layouts = (
        {(part.stride(), part.dtype) for part in parts} for parts in zip(params, used, means, strict=True)
    )
    fused = params[0].device.type in ("cpu", "cuda") and all(len(layout) == 1 for layout in layouts)
    steps = torch.tensor(counts, dtype=torch.float32, device=params[0].device if fused else "cpu")
    adam(
        *(params, used, means, squares, [], list(steps.unbind())),
        foreach=False,
        fused=fused,
        amsgrad=False,
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        lr=block.step,
        weight_decay=group["weight_decay"] - block.decoupled_decay,
        eps=state.get("estimate", group)["eps"],
        maximize=group["maximize"],
    )
    state["counts"] = [count + (grad is not None) for count, grad in zip(state["counts"], grads, strict=True)]
    block.store(all_params)
