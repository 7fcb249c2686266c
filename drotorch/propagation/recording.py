"""Records a forward pass as a graph that holds the model's own parameters, so that gradients reach them.

A trace for a certificate checks much more. This one serves training, where a slip costs no false bound.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from drotorch.propagation import operations
from drotorch.propagation.binding import Call, belongs_to_torch, bind, plain_name
from drotorch.propagation.nodes import Node

# A dropout that only multiplies by a mask.
MASKING = operations.DROPOUTS.keys() - {"alpha_dropout", "feature_alpha_dropout"}


class Recording(TorchFunctionMode):
    """Follows `inputs` through a model. A call that no bound accounts for becomes a node without a function,
    whose name says why.
    """

    def __init__(self, inputs: Tensor) -> None:
        super().__init__()
        self.input = Node("input", inputs.shape, True, inputs.dtype)
        # Holding the tensors keeps their ids apart.
        self.values, self._nodes = {self.input: inputs}, {id(inputs): self.input}

    def node_of(self, value: Any) -> Node | None:
        return self._nodes.get(id(value))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, (name, in_place) = kwargs or {}, plain_name(func)
        copies_form = name in operations.CASTS or name in operations.VIEWS
        operands = args[:1] if copies_form else (*args, *kwargs.values())
        if name in operations.PASSIVE or not any(map(self._is_traced, operands)):
            return func(*args, **kwargs)
        binding = None
        if name in operations.ARGUMENTS and belongs_to_torch(func):
            binding = bind(name, func, tuple(args), kwargs)
        if binding is None:
            result = func(*args, **kwargs)
            if copies_form or name in operations.IDENTITIES:
                return self._noted(result, "reshape", partial(_formed, like=result), {"input": args[0]})
            return self._noted(args[0] if name == "setitem" else result, f"the operation {name}", None, {})
        call, arguments = binding.call, operations.arguments_of(name, binding)
        inputs: Any = arguments.get("input")
        if name in operations.DROPOUTS and not arguments["training"]:
            return inputs
        if in_place and isinstance(inputs, Tensor) and self.node_of(inputs) is None:
            arguments["input"] = inputs.clone()  # The call overwrites this constant, as in `zeros += x`.
        if name in MASKING:
            factors = {"input": inputs, "other": call(**arguments | {"input": torch.ones_like(inputs)})}
            return self._noted(inputs * factors["other"], "mul", Call(torch.mul, tuple(factors)), factors)
        if name == "batch_norm" and arguments["training"]:
            # The bounds take the batch's statistics as given (Shi et al. 2021).
            mean, variance = _Statistics.apply(inputs.to(torch.promote_types(inputs.dtype, torch.float32)))
            arguments |= {"running_mean": mean, "running_var": variance, "training": False}
        traced = {key: True for key, value in arguments.items() if self._is_traced(value)}
        if (objection := operations.objection(name, arguments, traced)) is not None:
            return self._noted(func(*args, **kwargs), objection, None, {})
        return self._noted(
            func(*args, **kwargs), name, partial(_on_a_copy, call) if in_place else call, arguments
        )

    def _is_traced(self, value: Any) -> bool:
        return (
            any(map(self._is_traced, value)) if isinstance(value, tuple | list) else id(value) in self._nodes
        )

    def _with_nodes(self, value: Any) -> Any:
        if isinstance(value, tuple | list) and self._is_traced(value):
            return [self._with_nodes(item) for item in value]
        return self.node_of(value) or value

    def _noted(self, result: Any, name: str, function: Any, arguments: dict[str, Any]) -> Any:
        arguments = {key: self._with_nodes(value) for key, value in arguments.items()}
        node = Node(name, torch.Size(), True, torch.float32, function, arguments)
        for place, item in enumerate(result if isinstance(result, tuple | list) else [result]):
            if isinstance(item, Tensor):
                own = replace(
                    node, shape=item.shape, dtype=item.dtype, place=None if item is result else place
                )
                if not item.is_floating_point():
                    own = Node(f"{name} with a result in {item.dtype}", item.shape, True, item.dtype)
                self.values[own], self._nodes[id(item)] = item, own
        return result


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


def _formed(input: Tensor, like: Tensor) -> Tensor:
    same_size = input.numel() == like.numel()
    return (input.reshape(like.shape) if same_size else input.expand(like.shape)).to(like)


def _on_a_copy(call: Call, **arguments: Any) -> Any:
    return call(**arguments | {"input": arguments["input"].clone()})
