"""A model's and a loss's operations on one sample, traced into a graph that can be run again in float64."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from drotorch.objectives.model import Scorer, copied, eagerly

# These read a tensor's form, and none of its values.
PASSIVE = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "len", "dtype", "device", "layout", "stride"),
    *("requires_grad", "is_floating_point", "is_contiguous", "is_nested", "is_cuda", "is_sparse", "is_meta"),
    *("zeros_like", "ones_like", "new_zeros", "new_ones"),
}
CASTS = {"to", "float", "double", "type", "type_as", "cpu", "cuda"}
VIEWS = {"view", "view_as", "reshape_as"}
IDENTITIES = {"contiguous", "clone", "detach", "data", "requires_grad_"}
DROPOUTS = {"dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout", "feature_alpha_dropout"}
SYMMETRIC = {"l1_loss", "mse_loss", "huber_loss", "smooth_l1_loss"}
PAIRWISE = {"min": 0, "minimum": 0, "max": 1, "maximum": 1}


def refusal(what: str) -> ValueError:
    return ValueError(f"certify cannot bound {what}")


@dataclass(eq=False)
class Node:
    """One tensor. Its arguments hold other nodes, and constants in float64 on the host.

    Attributes:
        varies: It depends on the input. Otherwise it depends on the target alone.
        place: Its index among the function's results, if there are several.
    """

    name: str
    shape: torch.Size
    varies: bool
    function: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    place: int | None = None

    @property
    def parents(self) -> list["Node"]:
        leaves = pytree.tree_leaves((self.args, self.kwargs))
        return list(dict.fromkeys(leaf for leaf in leaves if isinstance(leaf, Node)))

    @property
    def varying_parents(self) -> list["Node"]:
        return [parent for parent in self.parents if parent.varies]

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)

    def applied(self, value_of: Callable[["Node"], Tensor]) -> Tensor:
        assert self.function is not None
        args, kwargs = pytree.tree_map_only(Node, value_of, (self.args, self.kwargs))
        result = self.function(*args, **kwargs)
        result = result if self.place is None else result[self.place]
        return result.double() if result.is_floating_point() else result

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=torch.float64)


def ancestry(node: Node, ends: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
    """`node` and what it depends on, parents first. The search does not pass the nodes that `ends` marks."""
    pending, seen = [(node, False)], set()
    while pending:
        current, ready = pending.pop()
        if ready:
            yield current
        elif current not in seen:
            seen.add(current)
            pending.append((current, True))
            if not ends(current):
                pending += [(parent, False) for parent in current.parents]


def run(node: Node, known: dict[Node, Tensor]) -> Tensor:
    """The value of `node`. All values on the way are added to `known`."""
    for current in ancestry(node, known.__contains__):
        if current not in known:
            known[current] = current.applied(known.__getitem__)
    return known[node]


class Trace:
    """The graph of one sample, from `input` and `target` to the model's `output` and the `loss`."""

    def __init__(self, scorer: Scorer, inputs: Tensor, targets: Any) -> None:
        for name, module in scorer.model.named_modules():
            if isinstance(module, torch.jit.ScriptModule):
                raise refusal(f"the TorchScript module {name or 'model'}, whose operations are hidden")
        if not (targets is None or isinstance(targets, Tensor)):
            raise ValueError(f"certify needs each target to be one tensor, got {type(targets).__name__}")
        plain = _evaluated(scorer, inputs.clone(), copied(targets), lambda _: None)[1]
        recorder, inputs = _Recorder(), inputs.clone()
        self.input = recorder.note(inputs, Node("input", inputs.shape, True))
        self.target = None
        if targets is not None:
            self.target = recorder.note(targets := targets.clone(), Node("target", targets.shape, False))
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

    def matches(self, other: "Trace") -> bool:
        """Whether two samples met the same operations and constants. Work outside torch shows up here."""
        ours, theirs = _leaves(self.loss), _leaves(other.loss)
        return len(ours) == len(theirs) and all(
            torch.equal(a, b) if isinstance(a, Tensor) else isinstance(a, Node) or a == b
            for a, b in zip(ours, theirs, strict=True)
        )


def _leaves(loss: Node) -> list[Any]:
    return pytree.tree_leaves([(node.name, node.args, node.kwargs) for node in ancestry(loss)])


def _evaluated(
    scorer: Scorer, inputs: Tensor, targets: Any, node_of: Callable[[Any], Node | None]
) -> tuple[Node | None, Any]:
    """The output's node, and the loss."""
    with eagerly():
        outputs, targets = scorer.outputs(inputs, targets)
        if isinstance(outputs, Tensor) and outputs.shape[:1] != (1,):
            outputs = outputs.unsqueeze(0)  # The model has squeezed away the batch of one.
        output = node_of(outputs)
        arguments = (outputs,) if targets is None else (outputs, targets)
        values = outputs if scorer.loss is None else scorer.loss(*arguments)
        by_entry = isinstance(values, Tensor) and values.numel() > 1
        return output, values.mean() if by_entry else values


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
    def __init__(self) -> None:
        super().__init__()
        # Holding the tensors keeps their ids apart. A node of None marks a view of overwritten memory.
        self._known: dict[int, tuple[Tensor, Node | None]] = {}
        self._sorted: dict[frozenset[Node], Node] = {}
        self.busy = False

    def knows(self, value: Any) -> bool:
        return id(value) in self._known

    def note(self, tensor: Tensor, node: Node) -> Node:
        self._known[id(tensor)] = tensor, node
        return node

    def node_of(self, value: Any) -> Node | None:
        if not self.knows(value):
            return None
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
        name, in_place = _named(func)
        leaves = pytree.tree_leaves((args, kwargs))
        if name in PASSIVE or not any(map(self.knows, leaves)):
            return func(*args, **kwargs)
        if name in CASTS | {"view_as", "reshape_as", "expand_as"} and not self.knows(args[0]):
            return func(*args, **kwargs)  # Only the form of the other tensor counts.
        held_args, held_kwargs = pytree.tree_map_only(Tensor, self._held, (tuple(args), kwargs))
        mutable = [leaf for leaf in leaves if isinstance(leaf, Tensor) and not leaf.is_inference()]
        before = [(leaf, leaf._version) for leaf in mutable]  # noqa: SLF001
        result = func(*args, **kwargs)
        changed = [leaf for leaf, version in before if leaf._version != version]  # noqa: SLF001
        results = list(result) if isinstance(result, tuple | list) else [result]
        if kwargs.get("out") is not None or not all(isinstance(item, Tensor) for item in results):
            raise refusal(f"{name}, which takes values out of the computation")
        for tensor in changed:
            self._overwrite(tensor)
        held = pytree.tree_leaves((held_args, held_kwargs))
        varies = any(isinstance(leaf, Node) and leaf.varies for leaf in held)
        function = _on_a_copy(func) if in_place or changed else func
        for place, item in enumerate(results):
            index = None if item is result else place
            node = Node(name, item.shape, varies, function, held_args, held_kwargs, index)
            self.note(item, self._simplified(node, item))
        return result

    def _held(self, tensor: Tensor) -> Any:
        constant = tensor.detach().cpu()
        constant = constant.double() if constant.is_floating_point() else constant
        return self.node_of(tensor) or constant.clone()

    def _overwrite(self, tensor: Tensor) -> None:
        memory = tensor.untyped_storage().data_ptr()
        for key, (other, _) in self._known.items():
            if other.untyped_storage().data_ptr() == memory:
                self._known[key] = other, None

    def _simplified(self, node: Node, result: Tensor) -> Node:
        first = node.args[0] if node.args else None
        if node.name in CASTS and isinstance(first, Node):
            dtype = torch.float64 if result.is_floating_point() else result.dtype
            if not first.varies:
                return Node("cast", node.shape, False, Tensor.to, (first, dtype))
            if result.is_floating_point():
                return first
        first_varies = isinstance(first, Node) and first.varies
        if node.name in SYMMETRIC and len(node.args) > 1 and node.varies and not first_varies:
            return replace(node, args=(node.args[1], first, *node.args[2:]))
        if node.name in IDENTITIES or (node.name in DROPOUTS and not node.argument(2, "training", True)):
            return node.parents[0]
        if node.name in VIEWS and isinstance(first, Node) and result.is_floating_point():
            if node.name != "view" or not any(isinstance(item, torch.dtype) for item in node.args):
                return Node("reshape", node.shape, first.varies, torch.reshape, (first, tuple(node.shape)))
            raise refusal("a view of the same bytes as another type")
        pair = node.varying_parents
        if node.name in PAIRWISE and len(pair) == 2 and pair[0].shape == pair[1].shape:
            # The greater and the lesser of two tensors are jointly a sort, which is 1-Lipschitz.
            shape = torch.Size((2, *node.shape))
            both = Node("stack", shape, True, torch.stack, (pair,))
            ordered = Node("sort", shape, True, torch.sort, (both, 0), place=0)
            ordered = self._sorted.setdefault(frozenset(pair), ordered)
            return Node("select", node.shape, True, torch.select, (ordered, 0, PAIRWISE[node.name]))
        return node


def _named(func: Any) -> tuple[str, bool]:
    """The operation's plain name, and whether it works in place."""
    name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
    if name in ("__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__"):
        return name[3:-2], True
    if name.startswith("__"):
        return name.strip("_"), False
    return name.strip("_"), name.endswith("_")


def _on_a_copy(func: Callable[..., Any]) -> Callable[..., Any]:
    def call(first: Tensor, *args: Any, **kwargs: Any) -> Any:
        # The sum gives a constant the batch dimension of the other operand, under vmap.
        others = [0 * item for item in args if isinstance(item, Tensor) and item.is_floating_point()]
        return func(sum(others, first.clone()), *args, **kwargs)

    return call
