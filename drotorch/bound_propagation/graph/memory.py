"""Which node each traced tensor holds, as operations in place write to the memory that views share."""

from typing import Any

import torch
from torch import Tensor

from drotorch.bound_propagation.graph.nodes import Node, picked
from drotorch.common.torch_internals import DisableTorchFunction, pytree

# A tensor's shape, strides and offset in its storage.
Layout = tuple[Any, ...]


class Memory:
    def __init__(self) -> None:
        # Each tensor, its node, and the writes that this accounts for. Holding tensors keeps their ids apart.
        self._known: dict[int, tuple[Tensor, Node, int]] = {}
        self._writes: dict[int | None, list[tuple[Layout, Node]]] = {None: []}

    def __contains__(self, value: Any) -> bool:
        """Whether `value` is traced, or may share its memory with a tensor that is."""
        return id(value) in self._known or (isinstance(value, Tensor) and _address(value) in self._writes)

    def holds_any(self, nest: Any) -> bool:
        return any(leaf in self for leaf in pytree.tree_leaves(nest))

    def note(self, tensor: Tensor, node: Node, written: bool = False) -> Node:
        writes = self._writes.setdefault(address, []) if (address := _address(tensor)) else []
        writes += [(_layout(tensor), node)] if written else []
        self._known[id(tensor)] = tensor, node, len(writes)
        return node

    def node_of(self, tensor: Tensor) -> Node | None:
        """None for a view that was made out of sight, unless it is a mere alias, as autograd makes."""
        address = _address(tensor)
        aliases = (entry for entry in self._known.values() if address and _is_alias(entry[0], tensor))
        if (entry := self._known.get(id(tensor)) or next(aliases, None)) is None:
            return None
        writes = self._writes.get(address, [])[entry[2] :]
        return self.note(tensor, _after(writes, tensor, entry[1])) if writes else entry[1]

    def tensor_of(self, node: Node) -> Tensor | None:
        """The node's value, unless it has been overwritten."""
        for tensor, own, seen in self._known.values():
            if own is node and seen == len(self._writes.get(_address(tensor), [])):
                return tensor
        return None


def _after(writes: list[tuple[Layout, Node]], tensor: Tensor, before: Node) -> Node:
    """Each entry comes from the last write that met it."""
    size = tensor.untyped_storage().nbytes() // tensor.element_size()
    cells, picks = torch.arange(size, device="cpu"), torch.full(tensor.shape, -1, device="cpu")
    parts: list[Any] = []
    for layout, node in [*reversed(writes), (_layout(tensor), before)]:
        places = torch.full_like(cells, -1)
        places[cells.as_strided(*layout).flatten()] = torch.arange(node.shape.numel(), device="cpu")
        found = places.as_strided(*_layout(tensor))
        if (met := (picks < 0) & (found >= 0)).any():
            picks = torch.where(met, found + sum(part.shape.numel() for part in parts), picks)
            parts.append(node)
    return before if parts in ([], [before]) else picked(parts, picks, tensor.dtype)


def _layout(tensor: Tensor) -> Layout:
    return tensor.shape, tensor.stride(), tensor.storage_offset()


def _is_alias(first: Tensor, second: Tensor) -> bool:
    same_memory = _address(first) == _address(second) and first.dtype == second.dtype
    return same_memory and _layout(first) == _layout(second)


def _address(tensor: Tensor) -> int | None:
    """That of a dense tensor's storage. None where a transform such as vmap hides it."""
    with DisableTorchFunction():
        try:
            return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0
        except RuntimeError:
            return None
