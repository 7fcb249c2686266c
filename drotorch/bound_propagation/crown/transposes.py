"""Carries linear functions of an affine operation's result back to its operands."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.nn.grad import conv2d_input

from drotorch.bound_propagation.graph.nodes import Node
from drotorch.bound_propagation.graph.operations import RESHAPES

# The most entries of one tensor of slopes, and of all the blocks that are kept.
MOST_ENTRIES = 2**21
MOST_BLOCK_ENTRIES = 2**23
# Dense slopes are several times faster in parts of this size, which stay in the processor's cache.
CACHED_ENTRIES = 2**19
# Slopes on at most this share of a tensor's entries are multiplied by a block of the operation's matrix.
LOCAL_SHARE = 0.35


class Slopes(NamedTuple):
    """Linear functions of a flat tensor, of shape (samples, functions, entries).

    With `columns`, they depend on those entries alone, as within a convolution's receptive field.
    """

    values: Tensor
    columns: Tensor | None = None

    def dense(self, size: int) -> Tensor:
        if self.columns is None:
            return self.values
        return self.values.new_zeros(*self.values.shape[:2], size).index_copy_(2, self.columns, self.values)

    def plus(self, other: "Slopes", size: int) -> "Slopes":
        if self.columns is None or other.columns is None:
            return Slopes(self.dense(size) + other.dense(size))
        columns, places = torch.cat([self.columns, other.columns]).unique(return_inverse=True)
        total = self.values.new_zeros(*self.values.shape[:2], len(columns))
        return Slopes(total.index_add_(2, places, torch.cat([self.values, other.values], 2)), columns)


class Transposes:
    """The matrices are the same for all samples, and autograd applies them."""

    def __init__(self) -> None:
        self._functions: dict[Node, Callable[[Tensor], tuple[Tensor, ...]]] = {}
        self._blocks: dict[tuple[Node, bytes], list[tuple[Tensor, Tensor]]] = {}
        self._kept = 0

    def __call__(self, node: Node, slopes: Slopes) -> list[Slopes]:
        """The same functions, of each of the node's varying parents."""
        if node.name in RESHAPES:
            return [slopes]
        size, columns = node.shape.numel(), slopes.columns
        widest = max(other.shape.numel() for other in (node, *node.varying_parents))
        if columns is None or len(columns) > LOCAL_SHARE * size or len(columns) * widest > MOST_BLOCK_ENTRIES:
            rows = slopes.dense(size).flatten(0, 1)
            return [Slopes(part.unflatten(0, slopes.values.shape[:2])) for part in self._applied(node, rows)]
        return [Slopes(slopes.values @ block, used) for block, used in self._blocks_of(node, columns)]

    def _applied(self, node: Node, rows: Tensor) -> list[Tensor]:
        if node.name == "conv2d" and _has_a_fast_transpose(node):
            return [_transposed_convolution(node, rows)]
        if node not in self._functions:
            parents = node.varying_parents

            def apply(*values: Tensor) -> Tensor:
                given = dict(zip(parents, values, strict=True))
                return node.applied(lambda other: given[other] if other.varies else other.zeros()).reshape(-1)

            pull_back = torch.func.vjp(apply, *(other.zeros() for other in parents))[1]
            self._functions[node] = torch.vmap(pull_back)
        return [part.reshape(len(rows), -1) for part in self._functions[node](rows)]

    def _blocks_of(self, node: Node, columns: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each parent, these rows of the matrix without their empty columns, and the columns left."""
        key = node, columns.numpy().tobytes()
        if key not in self._blocks:
            if self._kept > MOST_BLOCK_ENTRIES:
                self._blocks, self._kept = {}, 0
            self._blocks[key] = []
            for matrix in self._applied(node, one_hot(columns, node.shape.numel()).double()):
                used = matrix.any(0)
                used[0] |= ~used.any()  # A norm of no entries is not defined.
                self._blocks[key].append((matrix[:, used], used.nonzero()[:, 0]))
                self._kept += len(matrix) * int(used.sum())
        return self._blocks[key]


def _has_a_fast_transpose(node: Node) -> bool:
    one_image = len(node.shape) == 4 and node.shape[0] == 1
    several_channels = node.arguments["weight"].shape[1] > 1
    return one_image and several_channels and not isinstance(node.arguments["padding"], str)


def _transposed_convolution(node: Node, rows: Tensor) -> Tensor:
    """With the channels last, torch takes half as long in float64."""
    weight, images = (
        part.contiguous(memory_format=torch.channels_last)
        for part in (node.arguments["weight"], rows.reshape(-1, *node.shape[1:]))
    )
    settings = (node.arguments[key] for key in ("stride", "padding", "dilation", "groups"))
    shape = (len(rows), *node.varying_parents[0].shape[1:])
    return conv2d_input(shape, weight, images, *settings).reshape(len(rows), -1)
