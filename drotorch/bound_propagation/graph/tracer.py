"""Traces a function's torch operations into a graph with arguments by name, that can be run again."""

import operator
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from drotorch.bound_propagation.graph import operations
from drotorch.bound_propagation.graph.binding import Call, bind, plain_name
from drotorch.bound_propagation.graph.memory import Memory
from drotorch.bound_propagation.graph.nodes import Node, ancestry, node_for, nodes_in, picked
from drotorch.bound_propagation.graph.operations import (
    ASSIGNMENTS,
    CASTS,
    IDENTITIES,
    PAIRWISE,
    PASSIVE,
    VIEWS,
)
from drotorch.bound_propagation.graph.training_mode import as_drawn, with_statistics
from drotorch.common import torch_internals
from drotorch.common.tensors import autocast_dtype
from drotorch.common.torch_internals import TorchDispatchMode, pytree, version_of

# Torch's marks on kernels whose results may take their shape from the operands' values.
SHAPED_BY_VALUES = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


class Tracer(TorchFunctionMode):
    """Follows `inputs` through functions that call `model`. `refusal` makes the error for what has no bound.

    A `live` graph passes gradients to the parameters, and takes a training model's dropout masks and batch
    statistics as given. Any other holds its constants on the host in float64.

    Attributes:
        measured: The nodes whose shape the traced code has read.
        shaped_by_values: Whether traced values may decide the shape of the current call's result.
        dtypes: The types in which the traced code computes on its input.
    """

    def __init__(
        self, model: nn.Module, inputs: Tensor, refusal: Callable[[str], Exception], live: bool = False
    ) -> None:
        super().__init__()
        for name, module in model.named_modules():
            if isinstance(module, torch.jit.ScriptModule):
                raise refusal(f"the TorchScript module {name or 'model'}, whose operations are hidden")
        self.refusal, self.memory, self.busy = refusal, Memory(), False
        self.input = self.memory.note(inputs, Node("input", inputs.shape, True, inputs.dtype))
        self.measured: dict[Node, None] = {}
        self.dtypes: set[torch.dtype] = set()
        self._exact = {torch.float64, torch.float32, *(part.dtype for part in (inputs, *model.parameters()))}
        self._live, self._training = live, live and any(module.training for module in model.modules())
        self._differentiable = live and torch.is_grad_enabled()
        self.shaped_by_values = False
        self._irregular: set[Node] = set()
        self._sorted: dict[frozenset[Node], Node] = {}

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with _UntracedDetector(self) as detector, self:
            result = function(*arguments)
        if detector.unseen is not None:
            raise self.refusal(f"{detector.unseen} inside TorchScript, an extension or a class that hides it")
        return result

    def node_of(self, value: Any) -> Node | None:
        if value not in self.memory:
            return None
        if (node := self.memory.node_of(value)) is None:
            raise self.refusal(
                "a tensor that vmap hides, or that an in-place operation or a view ties to another"
            )
        return node

    def result(self, value: Any) -> Node:
        """The node of a function's result, if bounds account for all the operations behind it."""
        if (result := self.node_of(value)) is None or not result.varies:
            raise self.refusal("a model whose output is not one tensor that torch computes from its input")
        for node in ancestry(result):
            if node.varies and node is not self.input:
                operands = {key: nodes_in(value) for key, value in node.arguments.items()}
                traced = {key: any(item.varies for item in nodes) for key, nodes in operands.items() if nodes}
                if (objection := operations.objection(node.name, node.arguments, traced)) is not None:
                    raise self.refusal(objection)
        return result

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.busy, self.shaped_by_values = True, False
        try:
            # A reentrant checkpoint turns off both modes of autograd, yet the bounds need its gradients.
            inside = self._differentiable and not torch_internals.is_forward_grad_enabled()
            inside = inside and any(map(torch.is_tensor, pytree.tree_leaves(args)))
            with torch.enable_grad() if inside else nullcontext():
                return self._recorded(func, tuple(args), kwargs or {})
        finally:
            self.busy = False

    def _recorded(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, leaves = plain_name(func)[0], pytree.tree_leaves((args, kwargs))
        slices = [leaf for leaf in leaves if isinstance(leaf, slice)]
        if any(end in self.memory for part in slices for end in (part.start, part.stop, part.step)):
            raise self.refusal("a slice whose ends depend on the sample")
        if not any(leaf in self.memory for leaf in leaves):
            self.busy = False  # An argument of the user's own class may yet hold a traced tensor.
            return func(*args, **kwargs)
        if self._reads_only_forms(name, args, kwargs, leaves):
            return func(*args, **kwargs)
        if kwargs.get("out") is not None:
            raise self.refusal(f"{name} with the argument out")
        if name in ASSIGNMENTS and (name == "setitem" or plain_name(func)[1]) and not kwargs:
            node = self._assigned(args[0], *(args[1:] if name == "setitem" else (..., (*args, 0)[1])))
            self.memory.note(args[0], self._simplified(node), written=True)
            return func(*args)
        return self._computed(func, args, kwargs, leaves)

    def _reads_only_forms(
        self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], leaves: list[Any]
    ) -> bool:
        """Whether no traced value reaches the result. Torch also takes a tensor in place of a number."""
        first = args[0] if args else kwargs.get("input")
        as_number = sum(leaf in self.memory for leaf in leaves) > (first in self.memory)
        if name == "view" and as_number:
            raise self.refusal("a view whose shape depends on the sample")
        if (name in PASSIVE and not as_number) or (name == "type" and len(leaves) == 1):
            self._measure(leaves)
            return True
        if (name in CASTS or name in VIEWS) and args:
            self._measure(leaves[1:])
            return first not in self.memory
        return False

    def _computed(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], leaves: list[Any]) -> Any:
        name, in_place = plain_name(func)
        node = self._node(name, func, args, kwargs, nodes_in([self.node_of(leaf) for leaf in leaves]))
        before = [(leaf, version_of(leaf)) for leaf in leaves if isinstance(leaf, Tensor)]
        result = func(*args, **kwargs)
        changed = {leaf for leaf, version in before if version_of(leaf) != version}
        results = list(result) if isinstance(result, tuple | list) else [result]
        if not all(isinstance(item, Tensor) for item in results):
            raise self.refusal(f"{name}, which takes values out of the computation")
        if (in_place or kwargs.get("inplace")) and results[0].is_inference():
            changed.add(results[0])  # It keeps no count of its changes.
        if isinstance(result, tuple | list):
            self._measure(leaves)  # The number of results tells of the shape.
        if self._live and (lowered := autocast_dtype(results[0].device)) is not None:
            self._exact.add(lowered)
        for tensor in changed - set(results):
            self.memory.note(tensor, Node(f"{name} in place", tensor.shape, True, tensor.dtype), written=True)
        function = partial(_on_copies, node.function) if in_place or changed else node.function
        for place, item in enumerate(results):
            index = None if item is result else place
            found = replace(node, shape=item.shape, dtype=item.dtype, function=function, place=index)
            moved = self._live and name in CASTS and item.device != args[0].device
            self.memory.note(item, self._simplified(found, item.device if moved else None), item in changed)
        if self._live and self.shaped_by_values:  # No replay on other values would show it.
            self._irregular.update(nodes_in([self.node_of(item) for item in results]))
        return result

    def _node(self, name: str, func: Any, args: Any, kwargs: dict[str, Any], parents: list[Node]) -> Node:
        """The call as a node, yet without its shape and type. It is refused only if a result needs it."""
        varies = any(parent.varies for parent in parents)
        unbound = {"args": args, "kwargs": kwargs}
        node = Node(name, torch.Size(), varies, torch.float64, partial(_unbound, func), unbound)
        if not torch_internals.belongs_to_torch(func):
            node.name = f"{name} from outside torch"
        elif varies and name in operations.ARGUMENTS:
            if (binding := bind(name, func, args, kwargs)) is None:
                node.name = f"{name} with arguments that fit none of its schemas"
            else:
                node.function, node.arguments = binding.call, operations.arguments_of(name, binding)
        if self._training and node.arguments.get("training"):
            node = with_statistics(node) if name == "batch_norm" else as_drawn(node, self.node_of)
        node.arguments = pytree.tree_map_only(Tensor, partial(self._held, name, varies), node.arguments)
        return node

    def _assigned(self, tensor: Tensor, index: Any, value: Any) -> Node:
        """The node of `tensor` after `tensor[index] = value`."""
        if self.memory.holds_any(index):
            raise self.refusal("an assignment at places that depend on the sample")
        picks = torch.arange(tensor.numel(), device=tensor.device).view(tensor.shape)
        if value not in self.memory:
            constant = torch.as_tensor(value, dtype=tensor.dtype, device=tensor.device)
            value = constant.expand(picks[index].shape)
        elif value.dtype != tensor.dtype and not (value.is_floating_point() and tensor.is_floating_point()):
            raise self.refusal(f"an assignment of {value.dtype} to {tensor.dtype}")
        picks[index] = torch.arange(value.numel(), device=tensor.device).view(value.shape) + tensor.numel()
        parts = [self._held("setitem", False, part) for part in (tensor, value)]
        return picked(parts, picks.cpu(), tensor.dtype)

    def _held(self, name: str, exact: bool, tensor: Tensor) -> Any:
        if not _is_plain(tensor):
            raise self.refusal(f"{name} of a {type(tensor).__name__}, which may redefine it")
        if (node := self.node_of(tensor)) is not None:
            return node
        # A copy, as the model may change a constant later. MPS cannot move and cast in one call.
        held = tensor.clone() if self._live else tensor.detach().to("cpu", copy=True)
        return held.double() if exact and held.is_floating_point() and not self._live else held

    def _measure(self, leaves: list[Any]) -> None:
        nodes = nodes_in([self.memory.node_of(leaf) for leaf in leaves if leaf in self.memory])
        self.measured |= dict.fromkeys(nodes)
        for node in nodes if self._irregular else ():
            for origin in filter(self._irregular.__contains__, ancestry(node)):
                raise self.refusal(f"a shape that {origin.name} takes from the input's values")

    def _simplified(self, node: Node, moved_to: torch.device | None = None) -> Node:
        name, arguments = node.name, node.arguments
        first = next(iter(arguments.get("args", ())), None)
        if isinstance(first, Node) and name in CASTS and (moved_to or not first.varies):
            name, cast = "reshape" if first.varies else "cast", partial(_cast, to=moved_to or node.dtype)
            return Node(name, node.shape, first.varies, node.dtype, cast, {"input": first})
        if isinstance(first, Node) and name in VIEWS:
            if any(isinstance(item, torch.dtype) for item in pytree.tree_leaves(arguments)):
                raise self.refusal("a view of the same bytes as another type")
            key = "size" if name == "expand_as" else "shape"
            given = {"input": first, key: tuple(node.shape)}
            call = Call(getattr(Tensor, VIEWS[name]), tuple(given))
            return Node(VIEWS[name], node.shape, first.varies, node.dtype, call, given)
        if not node.varies:
            return node
        if not (node.dtype.is_floating_point and node.dtype in self._exact):
            return replace(node, name=f"{name} with a result in {node.dtype}")  # Rounding is a step function.
        self.dtypes.add(node.dtype)
        if name in CASTS | IDENTITIES:
            return node.parents[0]
        if name in operations.DROPOUTS and not (arguments["training"] and arguments["p"] != 0):
            return arguments["input"]
        if name in operations.DISTANCES and not getattr(arguments["input"], "varies", False):
            swapped = {"input": arguments["target"], "target": arguments["input"]}
            return replace(node, arguments=arguments | swapped)
        if name in PAIRWISE and len(pair := node.varying_parents) == 2 and pair[0].shape == pair[1].shape:
            # The greater and the lesser of two tensors are jointly a sort, which is 1-Lipschitz.
            both = node_for(torch.stack, (2, *node.shape), node.dtype, tensors=pair, dim=0)
            ordered = node_for(torch.sort, both.shape, node.dtype, input=both, dim=0, descending=False)
            ordered = self._sorted.setdefault(frozenset(pair), replace(ordered, place=0))
            return node_for(torch.select, node.shape, node.dtype, input=ordered, dim=0, index=PAIRWISE[name])
        return node


class _UntracedDetector(TorchDispatchMode):
    """Notices an operation on a traced tensor that passed the tracer by. Its result would seem constant."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer, self.unseen = tracer, None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A view is known by its memory.
        if not (self.tracer.busy or func.is_view) and self.tracer.memory.holds_any((args, kwargs)):
            self.unseen = func.__name__
        if SHAPED_BY_VALUES.intersection(func.tags):
            deciding = args[1:] if func is torch.ops.aten.index.Tensor else args
            self.tracer.shaped_by_values |= self.tracer.memory.holds_any(deciding)
        with torch_internals.DisableTorchFunction():
            return func(*args, **(kwargs or {}))


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) is Tensor or issubclass(type(tensor), nn.Parameter)


def _cast(input: Tensor, to: torch.device | torch.dtype) -> Tensor:
    return input.to(to)


def _unbound(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return func(*args, **kwargs)


def _on_copies(function: Any, **arguments: Any) -> Any:
    """Runs an in-place operation, and leaves its operands as they are."""
    tensors = [leaf for leaf in pytree.tree_leaves(arguments) if isinstance(leaf, Tensor)]
    # Under vmap, adding this gives a constant the batch dimension of the other operands.
    zero = reduce(operator.or_, (item.new_zeros((), dtype=torch.bool) for item in tensors))
    return function(**pytree.tree_map_only(Tensor, lambda item: item + zero, arguments))
