"""A model's and a loss's operations on one sample, as a graph that can be run again in float64."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree


@dataclass(eq=False)
class Node:
    """One tensor. Its arguments hold other nodes, and constants in float64 on the host.

    Attributes:
        moves: It depends on the input. Otherwise it depends on the target alone.
        place: Its index among the function's results, if there are several.
    """

    name: str
    shape: torch.Size
    moves: bool
    function: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    place: int | None = None

    @property
    def parents(self) -> list["Node"]:
        leaves = pytree.tree_leaves((self.args, self.kwargs))
        return list(dict.fromkeys(leaf for leaf in leaves if isinstance(leaf, Node)))

    @property
    def moving_parents(self) -> list["Node"]:
        return [parent for parent in self.parents if parent.moves]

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
            pending += [
                (current, True),
                *((parent, False) for parent in ([] if ends(current) else current.parents)),
            ]


def run(node: Node, known: dict[Node, Tensor]) -> Tensor:
    """The value of `node`. All values on the way are added to `known`."""
    for current in ancestry(node, known.__contains__):
        if current not in known:
            known[current] = current.applied(known.__getitem__)
    return known[node]
