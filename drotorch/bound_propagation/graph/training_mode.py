"""BatchNorm and dropout in training, as the affine maps that they are for one batch."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drotorch.bound_propagation.graph.nodes import Node, node_for
from drotorch.common.tensors import RandomState


def with_statistics(node: Node) -> Node:
    """The bounds take the batch's statistics as given (Shi et al. 2021), if evaluation has running ones."""
    if node.arguments["running_mean"] is None:
        return node
    inputs = node.arguments["input"]
    # A checkpoint must not count what is saved here, as its second pass is not traced.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        mean, variance = _Statistics.apply(inputs.to(torch.promote_types(inputs.dtype, torch.float32)))
    given = {"running_mean": mean, "running_var": variance, "training": False}
    return replace(node, arguments=node.arguments | given)


def as_drawn(node: Node, node_of: Callable[[Tensor], Node | None]) -> Node:
    """A dropout with the mask that it is about to draw."""
    inputs = node.arguments["input"]

    def response(value: float) -> Tensor:
        assert node.function is not None
        random = RandomState([inputs.device])
        result = node.function(**node.arguments | {"input": torch.full_like(inputs, value)})
        random.restore()
        return result

    shift = response(0.0) if "alpha" in node.name else 0.0
    scaled = node_for(
        torch.mul, inputs.shape, inputs.dtype, input=node_of(inputs), other=response(1.0) - shift
    )
    shifts = isinstance(shift, Tensor)
    return node_for(torch.add, inputs.shape, inputs.dtype, input=scaled, other=shift) if shifts else scaled


class _Statistics(torch.autograd.Function):
    """Each channel's mean and variance, whose gradient takes one pass over the batch."""

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> tuple[Tensor, Tensor]:
        dims = [0, *range(2, values.ndim)]
        mean = values.mean(dims, keepdim=True)
        ctx.save_for_backward(centered := values - mean)
        return mean.flatten(), centered.square().mean(dims)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        (centered,) = ctx.saved_tensors
        share, shape = centered.shape[1] / centered.numel(), (-1, *[1] * (centered.ndim - 2))
        at_mean, at_variance = (share * grad.view(shape) for grad in grads)
        return (centered * (2 * at_variance)).add_(at_mean)
