"""Adam's steps without an anchor, taken in place, so that a large model costs what it does under Adam."""

from itertools import accumulate, groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from drotorch.optim.blocks import Block

ParameterGradients = list[Tensor | None]
# `.grad` is the user's, so clipping copies it, about this many entries at a time.
CHUNK_ENTRIES = 2**22


class Adjustment(NamedTuple):
    """The factors on the gradient and on the moments."""

    clipping: Tensor | None = None
    fading: float = 1.0


def step_in_place(block: Block, grads: ParameterGradients, adjustment: Adjustment) -> None:
    """As in torch, a parameter without a gradient keeps its value and its moments.

    State: `means`, `squares` and `counts`.
    """
    if all(grad is None for grad in grads):
        return
    state, params = block.state, block.precise_params()
    means, squares, counts = moments_of(block, params)
    if adjustment.fading < 1:
        for mean, square in zip(means, squares, strict=True):
            mean.mul_(adjustment.fading)
            square.mul_(adjustment.fading**2)
    rows = zip(params, grads, means, squares, counts, strict=True)
    used = [row for row in rows if row[1] is not None]
    ends = accumulate(row[0].numel() for row in used)
    for _, chunk in groupby(zip(ends, used, strict=True), lambda pair: pair[0] // CHUNK_ENTRIES):
        _adam(block, adjustment.clipping, *map(list, zip(*(row for _, row in chunk), strict=True)))
    state["counts"] = [count + (grad is not None) for count, grad in zip(counts, grads, strict=True)]
    block.store(params)


def moments_of(block: Block, params: list[Tensor]) -> tuple[list[Tensor], list[Tensor], list[int]]:
    state = block.state
    if "mean" in state:
        _take_over_moments(block, params)
    elif "means" not in state:
        state["means"], state["squares"] = ([torch.zeros_like(part) for part in params] for _ in range(2))
        state["counts"] = [0] * len(params)
    return state["means"], state["squares"], state["counts"]


def _adam(block: Block, clipping: Tensor | None, *columns: list[Any]) -> None:
    (params, grads, means, squares, counts), group = columns, block.group
    if clipping is not None:
        grads = [grad * clipping.to(grad.device) for grad in grads]
    if block.decoupled_decay:
        for parameter in params:
            parameter.mul_(1 - block.step * block.decoupled_decay)
    # The fused kernel pairs entries by their place in memory.
    layouts = (
        {(part.stride(), part.dtype) for part in parts} for parts in zip(params, grads, means, strict=True)
    )
    fused = params[0].device.type in ("cpu", "cuda") and all(len(layout) == 1 for layout in layouts)
    steps = torch.tensor(counts, dtype=torch.float32, device=params[0].device if fused else "cpu")
    adam(
        *(params, grads, means, squares, [], list(steps.unbind())),
        foreach=False,
        fused=fused,
        amsgrad=False,
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        lr=block.step,
        weight_decay=group["weight_decay"] - block.decoupled_decay,
        eps=block.state.get("estimate", group)["eps"],
        maximize=group["maximize"],
    )


def _take_over_moments(block: Block, params: list[Tensor]) -> None:
    """From anchored steps, which hold each as one vector."""
    state = block.state
    for name in ("mean", "square"):
        pairs = zip(params, block.split(state.pop(name)), strict=True)
        state[f"{name}s"] = [torch.empty_like(parameter).copy_(part) for parameter, part in pairs]
    state["counts"] = [state.pop("moment_steps")] * len(params)
    state.pop("anchor", None)
