"""A model's and a loss's operations, traced into a graph with arguments by name, that can be run again."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from drotorch.objectives.model import Scorer, copied, eagerly
from drotorch.propagation import operations
from drotorch.propagation.binding import Call, belongs_to_torch, bind, plain_name
from drotorch.propagation.nodes import Node, ancestry, nodes_in
from drotorch.propagation.operations import CASTS, IDENTITIES, PASSIVE, VIEWS

PAIRWISE = {"min": 0, "minimum": 0, "max": 1, "maximum": 1}


def refusal(what: str) -> ValueError:
    return ValueError(f"certify cannot bound {what}")


class Trace:
    """The graph of a batch, from `input` and `target` to the model's `output` and each sample's `loss`.

    Attributes:
        operations: All nodes behind the loss and the output, parents first. Each that varies is one that
            `operations` accounts for, and holds its constants on the host in float64. None works in place.
        measured: Other nodes, whose shape the traced code has read.
        eps: The rounding of the coarsest type in which the model and the loss compute.
    """

    def __init__(self, scorer: Scorer, inputs: Tensor, targets: Any) -> None:
        for name, module in scorer.model.named_modules():
            if isinstance(module, torch.jit.ScriptModule):
                raise refusal(f"the TorchScript module {name or 'model'}, whose operations are hidden")
        if not (targets is None or isinstance(targets, Tensor)):
            raise ValueError(f"certify needs each target to be one tensor, got {type(targets).__name__}")
        plain = _evaluated(scorer, inputs.clone(), copied(targets), lambda _: None)[1]
        own = [part.dtype for part in (inputs, *scorer.model.parameters()) if part.is_floating_point()]
        recorder = _Recorder(max(torch.finfo(dtype).eps for dtype in (*own, torch.float32)))
        inputs = inputs.clone()
        self.input = recorder.note(inputs, Node("input", inputs.shape, True, inputs.dtype))
        self.target = None
        if targets is not None:
            targets = targets.clone()
            self.target = recorder.note(targets, Node("target", targets.shape, False, targets.dtype))
        with _UntracedDetector(recorder) as detector, recorder:
            output, values = _evaluated(scorer, inputs, targets, recorder.node_of)
        if detector.unseen is not None:
            raise refusal(f"{detector.unseen} inside TorchScript or an extension, which hides it")
        loss = recorder.node_of(values)
        if output is None or loss is None or not loss.varies:
            raise refusal("a model whose output is not one tensor that torch computes from its input")
        if not torch.allclose(values, plain, rtol=1e-5, atol=0, equal_nan=True):
            hidden = "an argument that torch hides, such as l1_loss's weight"
            raise refusal(f"a model or a loss that is random, or has {hidden}")
        self.output, self.loss = output, loss
        self.operations = list(dict.fromkeys([*ancestry(loss), *ancestry(output)]))
        self.measured = [node for node in recorder.measured if node not in self.operations]
        for node in self.operations:
            if node.varies and node is not self.input:
                _refuse_unaccounted(node)
        self.eps = max(torch.finfo(dtype).eps for dtype in recorder.dtypes or own)

    def matches(self, other: "Trace") -> bool:
        """Whether two samples met the same operations and constants. Work outside torch shows up here."""
        ours, theirs = _leaves(self.operations), _leaves(other.operations)
        return len(ours) == len(theirs) and all(map(_equal, ours, theirs))


def _refuse_unaccounted(node: Node) -> None:
    operands = {key: nodes_in(value) for key, value in node.arguments.items()}
    traced = {key: any(item.varies for item in nodes) for key, nodes in operands.items() if nodes}
    if (objection := operations.objection(node.name, node.arguments, traced)) is not None:
        raise refusal(objection)


def _leaves(nodes: list[Node]) -> list[Any]:
    places = {node: place for place, node in enumerate(nodes)}
    leaves = pytree.tree_leaves([(node.name, node.place, node.arguments) for node in nodes])
    return [places[leaf] if isinstance(leaf, Node) else leaf for leaf in leaves]


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor):
        alike = isinstance(second, Tensor) and (first.shape, first.dtype) == (second.shape, second.dtype)
        return alike and bool(torch.isclose(first, second, rtol=0, atol=0, equal_nan=True).all())
    return bool(np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second)


def _evaluated(
    scorer: Scorer, inputs: Tensor, targets: Any, node_of: Callable[[Any], Node | None]
) -> tuple[Node | None, Any]:
    """The output's node, and the loss."""
    count = inputs.shape[0]
    with eagerly():
        outputs, targets = scorer.outputs(inputs, targets)
        if isinstance(outputs, Tensor) and count == 1 and outputs.shape[:1] != (1,):
            outputs = outputs.unsqueeze(0)  # The model has squeezed away the batch of one.
        output = node_of(outputs)
        arguments = (outputs,) if targets is None else (outputs, targets)
        values = outputs if scorer.loss is None else scorer.loss(*arguments)
        by_entry = isinstance(values, Tensor) and values.numel() > count
        return output, values.reshape(count, -1).mean(1) if by_entry else values


class _UntracedDetector(TorchDispatchMode):
    """Notices an operation on a traced tensor that passed the recorder by. Its result would seem constant."""

    def __init__(self, recorder: "_Recorder") -> None:
        super().__init__()
        self.recorder, self.unseen = recorder, None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self.recorder.busy and any(map(self.recorder.knows, pytree.tree_leaves((args, kwargs)))):
            self.unseen = func.__name__
        with torch._C.DisableTorchFunction():  # noqa: SLF001
            return func(*args, **(kwargs or {}))


class _Recorder(TorchFunctionMode):
    """`eps` is the rounding of the coarsest type that counts as exact."""

    def __init__(self, eps: float) -> None:
        super().__init__()
        # Holding the tensors keeps their ids apart. A node of None marks a view of overwritten memory.
        self._known: dict[int, tuple[Tensor, Node | None]] = {}
        self._memory: set[int | None] = {None}
        self._sorted: dict[frozenset[Node], Node] = {}
        self.measured: dict[Node, None] = {}
        self.dtypes: set[torch.dtype] = set()
        self.eps, self.busy = eps, False

    def knows(self, value: Any) -> bool:
        """Whether `value` is traced, or may share its memory with a tensor that is."""
        return id(value) in self._known or (isinstance(value, Tensor) and _memory_of(value) in self._memory)

    def note(self, tensor: Tensor, node: Node) -> Node:
        self._known[id(tensor)] = tensor, node
        if memory := _memory_of(tensor):
            self._memory.add(memory)
        return node

    def node_of(self, value: Any) -> Node | None:
        if not self.knows(value):
            return None
        if id(value) not in self._known:
            raise refusal("a tensor that vmap hides, or that an in-place operation or a view ties to another")
        if (node := self._known[id(value)][1]) is None:
            raise refusal("a tensor that an in-place operation has changed through another view")
        return node

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.busy = True
        try:
            return self._recorded(func, args, kwargs or {})
        finally:
            self.busy = False

    def _recorded(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, in_place = plain_name(func)
        leaves = pytree.tree_leaves((args, kwargs))
        ends = [
            end for leaf in leaves if isinstance(leaf, slice) for end in (leaf.start, leaf.stop, leaf.step)
        ]
        if any(map(self.knows, ends)):
            raise refusal("a slice whose ends depend on the sample")
        if not any(map(self.knows, leaves)):
            return func(*args, **kwargs)
        takes_a_form = (name in CASTS or name in VIEWS) and bool(args)
        if name in PASSIVE or takes_a_form:
            self._measure(leaves if name in PASSIVE else leaves[1:])
        if name in PASSIVE or (takes_a_form and not self.knows(args[0])):
            return func(*args, **kwargs)
        node = self._node(name, func, tuple(args), kwargs)
        mutable = [leaf for leaf in leaves if isinstance(leaf, Tensor) and not leaf.is_inference()]
        before = [(leaf, leaf._version) for leaf in mutable]  # noqa: SLF001
        result = func(*args, **kwargs)
        changed = [leaf for leaf, version in before if leaf._version != version]  # noqa: SLF001
        results = list(result) if isinstance(result, tuple | list) else [result]
        if kwargs.get("out") is not None:
            raise refusal(f"{name} with the argument out")
        if not all(isinstance(item, Tensor) for item in results):
            raise refusal(f"{name}, which takes values out of the computation")
        if (in_place or kwargs.get("inplace")) and results[0].is_inference():
            changed.append(results[0])  # It keeps no count of its changes.
        if isinstance(result, tuple | list):
            self._measure(leaves)  # The number of results tells of the shape.
        for tensor in changed:
            self._overwrite(tensor)
        function = partial(_on_copies, node.function) if in_place or changed else node.function
        for place, item in enumerate(results):
            index = None if item is result else place
            found = replace(node, shape=item.shape, dtype=item.dtype, function=function, place=index)
            self.note(item, self._simplified(found))
        return result

    def _node(self, name: str, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        """The call as a node, yet without its shape and type. It is refused only if the loss needs it."""
        nodes = [self.node_of(leaf) for leaf in pytree.tree_leaves((args, kwargs))]
        varies = any(node is not None and node.varies for node in nodes)
        function: Callable[..., Any] = partial(_unbound, func)
        arguments: dict[str, Any] = {"args": args, "kwargs": kwargs}
        if not belongs_to_torch(func):
            name = f"{name} from outside torch"
        elif varies and name in operations.ARGUMENTS:
            if (binding := bind(name, func, args, kwargs)) is None:
                name = f"{name} with arguments that fit none of its schemas"
            else:
                function, arguments = binding.call, operations.arguments_of(name, binding)
        arguments = pytree.tree_map_only(Tensor, partial(self._held, name, varies), arguments)
        return Node(name, torch.Size(), varies, torch.float64, function, arguments)

    def _held(self, name: str, exact: bool, tensor: Tensor) -> Any:
        if type(tensor) is not Tensor and not issubclass(type(tensor), nn.Parameter):
            raise refusal(f"{name} of a {type(tensor).__name__}, which may redefine it")
        if (node := self.node_of(tensor)) is not None:
            return node
        dtype = torch.float64 if exact and tensor.is_floating_point() else tensor.dtype
        return tensor.detach().to("cpu", dtype, copy=True)

    def _measure(self, leaves: list[Any]) -> None:
        for leaf in leaves:
            if id(leaf) in self._known and (node := self._known[id(leaf)][1]) is not None:
                self.measured[node] = None

    def _overwrite(self, tensor: Tensor) -> None:
        memory = _memory_of(tensor)
        for key, (other, _) in self._known.items():
            if _memory_of(other) == memory:
                self._known[key] = other, None

    def _simplified(self, node: Node) -> Node:
        name, arguments = node.name, node.arguments
        first = next(iter(arguments.get("args", ())), None)
        if isinstance(first, Node) and not first.varies and name in CASTS:
            cast = Call(Tensor.to, ("input", "dtype"))
            return Node("cast", node.shape, False, node.dtype, cast, {"input": first, "dtype": node.dtype})
        if isinstance(first, Node) and name in VIEWS:
            if any(isinstance(item, torch.dtype) for item in pytree.tree_leaves(arguments)):
                raise refusal("a view of the same bytes as another type")
            key = "size" if name == "expand_as" else "shape"
            call = Call(getattr(Tensor, VIEWS[name]), ("input", key))
            arguments = {"input": first, key: tuple(node.shape)}
            return Node(VIEWS[name], node.shape, first.varies, node.dtype, call, arguments)
        if not node.varies:
            return node
        if not node.dtype.is_floating_point or torch.finfo(node.dtype).eps > self.eps:
            return replace(node, name=f"{name} with a result in {node.dtype}")  # Rounding is a step function.
        self.dtypes.add(node.dtype)
        if name in CASTS | IDENTITIES:
            return node.parents[0]
        if name in operations.DROPOUTS and not (arguments["training"] and arguments["p"] != 0):
            return arguments["input"]
        if name in operations.DISTANCES and not getattr(arguments["input"], "varies", False):
            return replace(
                node, arguments=arguments | {"input": arguments["target"], "target": arguments["input"]}
            )
        pair = node.varying_parents
        if name in PAIRWISE and len(pair) == 2 and pair[0].shape == pair[1].shape:
            return self._from_a_sort(node)
        return node

    def _from_a_sort(self, node: Node) -> Node:
        """The greater and the lesser of two tensors are jointly a sort, which is 1-Lipschitz."""

        def step(function: Any, shape: torch.Size, place: int | None = None, **arguments: Any) -> Node:
            return Node(function.__name__, shape, True, node.dtype, function, arguments, place)

        pair, shape = node.varying_parents, torch.Size((2, *node.shape))
        both = step(torch.stack, shape, tensors=pair, dim=0)
        ordered = step(torch.sort, shape, 0, input=both, dim=0, descending=False)
        ordered = self._sorted.setdefault(frozenset(pair), ordered)
        return step(torch.select, node.shape, input=ordered, dim=0, index=PAIRWISE[node.name])


def _memory_of(tensor: Tensor) -> int | None:
    """The address of a dense tensor's storage. None where a transform such as vmap hides it."""
    with torch._C.DisableTorchFunction():  # noqa: SLF001
        try:
            return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0
        except RuntimeError:
            return None


def _unbound(func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return func(*args, **kwargs)


def _on_copies(function: Any, **arguments: Any) -> Any:
    """Runs an in-place operation, and leaves its operands as they are."""
    tensors = [leaf for leaf in pytree.tree_leaves(arguments) if isinstance(leaf, Tensor)]
    # Under vmap, adding this gives a constant the batch dimension of the other operands.
    zero = torch.stack([torch.zeros_like(item, dtype=torch.bool).any() for item in tensors]).any()
    copies = pytree.tree_map_only(Tensor, lambda item: item + zero, arguments)
    return function(**copies)
