"""Adam's steps without an anchor, taken in place, so that a large model costs what it does under Adam."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from drotorch.optim.blocks import Block, flatten
from drotorch.optim.rules.learning_rate import estimate_lr

# The learning rate is estimated from about this many entries. Prime strides fall in step with no shape.
SAMPLED_ENTRIES = 2**19
STRIDES = (1, 7, 13, 31, 61, 127, 251, 509, 1021, 4093, 16381)
Gradients = list[Tensor | None]


def step_in_place(gradients: dict[Block, Gradients], loss: float | None) -> float:
    """Step each block along its parameters' gradients, and return the norm of all of them.

    Nothing changes unless all are finite. `loss` serves the first step. State: `means`, `squares`, `counts`,
    and in `estimate` that of `estimate_lr`.
    """
    polyak_step = 0.0
    if loss is not None and 0 < loss < math.inf:
        size = sum(float(grad.abs().sum()) for grads in gradients.values() for grad in _used(grads))
        polyak_step = loss / size if 0 < size < math.inf else 0.0
    norms, fadings = [], []
    for block, grads in gradients.items():
        norm, fading = _prepare(block, grads, polyak_step)
        norms.append(norm)
        fadings.append(fading)
    for (block, grads), fading in zip(gradients.items(), fadings, strict=True):
        _update(block, grads, fading)
    return math.hypot(*norms)


def _used(grads: Gradients) -> list[Tensor]:
    return [grad for grad in grads if grad is not None]


def _prepare(block: Block, grads: Gradients, polyak_step: float) -> tuple[float, float]:
    """The gradient's norm, and the factor by which the moments fade. It replaces state, and changes none."""
    if not (used := _used(grads)):
        return 0.0, 1.0
    square = torch.stack([torch.dot(flat := grad.reshape(-1), flat) for grad in used]).sum()
    if not block.automatic:
        return block.checked_norm(square, float(square) ** 0.5), 1.0
    entries = sum(parameter.numel() for parameter in block.params)
    stride = next((stride for stride in STRIDES if entries <= stride * SAMPLED_ENTRIES), STRIDES[-1])
    points = [parameter.reshape(-1)[::stride] for parameter in block.precise_params()]
    parts = [
        torch.zeros_like(point) if grad is None else grad.reshape(-1)[::stride]
        for point, grad in zip(points, grads, strict=True)
    ]
    point, grad = flatten(points), flatten(parts)
    grad = grad.neg_() if block.group["maximize"] else grad
    if decay := block.group["weight_decay"]:
        grad.add_(point, alpha=decay - block.decoupled_decay)
    estimate = dict(block.state.get("estimate", {}))
    # With all entries in the sample, its check is the whole gradient's, and the device is read only once.
    norm = None if stride == 1 else block.checked_norm(square, float(square) ** 0.5)
    fading = estimate_lr(block, estimate, point, grad, polyak_step)
    block.state["estimate"] = {**estimate, "moment_steps": estimate.get("moment_steps", 0) + 1}
    return block.norm(grad) if norm is None else norm, fading


def _update(block: Block, grads: Gradients, fading: float) -> None:
    """As in torch, a parameter without a gradient keeps its value and its moments."""
    if not (places := [place for place, grad in enumerate(grads) if grad is not None]):
        return
    state, group, all_params = block.state, block.group, block.precise_params()
    if "means" not in state:
        state["means"], state["squares"] = ([torch.zeros_like(part) for part in all_params] for _ in range(2))
        state["counts"] = [0] * len(all_params)
    if fading < 1:
        for mean, square in zip(state["means"], state["squares"], strict=True):
            mean.mul_(fading)
            square.mul_(fading**2)
    columns: list[Any] = [all_params, grads, state["means"], state["squares"], state["counts"]]
    params, used, means, squares, counts = ([column[place] for place in places] for column in columns)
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
