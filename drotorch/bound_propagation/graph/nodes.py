"""The nodes of a graph of tensors, which can be run again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drotorch.bound_propagation.graph.binding import Call
from drotorch.common.torch_internals import pytree


@dataclass(eq=False)
class Node:
    """One tensor, and the operation that gives it.

    Attributes:
        varies: It depends on the input. Otherwise it depends on the target alone.
        dtype: Its type in the traced code.
        function: Takes `arguments` as keywords.
        arguments: Other nodes, and constants. A node that varies has them by the names in `operations`,
            with the defaults. Any other is only replayed.
        place: Its index among the function's results, if there are several.
    """

    name: str
    shape: torch.Size
    varies: bool
    dtype: torch.dtype
    function: Callable[..., Any] | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    place: int | None = None

    @cached_property
    def parents(self) -> list["Node"]:
        return nodes_in(self.arguments)

    @property
    def varying_parents(self) -> list["Node"]:
        return [parent for parent in self.parents if parent.varies]

    def applied(self, value_of: Callable[["Node"], Tensor], exact: bool = True) -> Tensor:
        """Computes in float64 if `exact`. What the target alone gives always keeps its own precision."""
        assert self.function is not None
        dtype = torch.float64 if exact or not self.dtype.is_floating_point else self.dtype

        def operand(item: Any) -> Any:
            value = value_of(item) if isinstance(item, Node) else item
            floating = isinstance(value, Tensor) and value.is_floating_point()
            return value.to(dtype) if floating and self.varies else value

        operands = pytree.tree_map(operand, self.arguments)
        takes_labels = self.varies and self.name in ("cross_entropy", "nll_loss")
        if takes_labels and operands["target"].dtype == torch.uint8:
            # Torch takes such labels, but not under vmap.
            operands["target"] = operands["target"].long()
        result = self.function(**operands)
        return result if self.place is None else result[self.place]

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=torch.float64)


def node_for(function: Any, size: Any, dtype: torch.dtype, /, **arguments: Any) -> Node:
    """A call of one of torch's functions that the traced code did not make itself."""
    varies = any(parent.varies for parent in nodes_in(arguments))
    return Node(function.__name__, torch.Size(size), varies, dtype, function, arguments)


def picked(parts: list[Any], picks: Tensor, dtype: torch.dtype) -> Node:
    """The entries numbered `picks` of some nodes and constants, which are flattened and joined."""
    flat = [
        node_for(torch.reshape, [part.shape.numel()], dtype, input=part, shape=(-1,))
        if isinstance(part, Node)
        else part.flatten()
        for part in parts
    ]
    joined = node_for(torch.cat, [sum(part.shape.numel() for part in flat)], dtype, tensors=flat, dim=0)
    arguments = {"input": joined, "index": picks}
    call = Call(Tensor.__getitem__, tuple(arguments))
    return Node("getitem", picks.shape, joined.varies, dtype, call, arguments)


def nodes_in(nest: Any) -> list[Node]:
    return list(dict.fromkeys(leaf for leaf in pytree.tree_leaves(nest) if isinstance(leaf, Node)))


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


def run(node: Node, known: dict[Node, Tensor], exact: bool = True) -> Tensor:
    """The value of `node`. All values on the way are added to `known`."""
    for current in ancestry(node, known.__contains__):
        if current not in known:
            known[current] = current.applied(known.__getitem__, exact)
    return known[node]


def same_graph(first: list[Node], second: list[Node]) -> bool:
    """Whether two lists of nodes, parents first, have the same operations and constants."""
    ours, theirs = _leaves(first), _leaves(second)
    return len(ours) == len(theirs) and all(map(_equal, ours, theirs))


def _leaves(nodes: list[Node]) -> list[Any]:
    places = {node: place for place, node in enumerate(nodes)}
    leaves = pytree.tree_leaves([(node.name, node.place, node.arguments) for node in nodes])
    return [places[leaf] if isinstance(leaf, Node) else leaf for leaf in leaves]


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor):
        alike = isinstance(second, Tensor) and (first.shape, first.dtype) == (second.shape, second.dtype)
        return alike and bool(torch.isclose(first, second, rtol=0, atol=0, equal_nan=True).all())
    return bool(np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second)
