"""What the bounds of all samples share: a graph's nodes, and the way back through them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from drotorch.bound_propagation import ibp
from drotorch.bound_propagation.crown.transposes import CACHED_ENTRIES, Slopes, Transposes
from drotorch.bound_propagation.graph import operations
from drotorch.bound_propagation.graph.nodes import Node, ancestry
from drotorch.bound_propagation.lipschitz import is_affine
from drotorch.common.checks import dual_exponent

MIXING = {"linear", *operations.CONVOLUTIONS, *operations.MATRIX_PRODUCTS}
# The rows of a larger first layer would take minutes to find.
MOST_FIRST_LAYER_ENTRIES = 2**28


class Network:
    """The part of a graph that gives `outputs` from the input `source` and the `target`.

    Attributes:
        size: The number of values that one sample gives.
        widest: The most values in one node.
        first_layer: The inputs of activations that are affine in the network's input.
        hidden: The inputs of activations where linear bounds can be tighter than intervals.
    """

    def __init__(
        self, source: Node, target: Node | None, outputs: list[Node], norm: float, reach: Tensor
    ) -> None:
        self.input, self.target, self.norm, self.reach = source, target, norm, reach
        self.nodes = list(dict.fromkeys(node for output in outputs for node in ancestry(output)))
        self.varying = [node for node in self.nodes if node.varies and node is not self.input]
        self.activations = [node for node in self.varying if not is_affine(node)]
        self.widest = max(node.shape.numel() for node in self.nodes)
        self.size = sum(node.shape.numel() for node in self.nodes)
        self.first_layer: set[Node] = set()
        self.hidden: set[Node] = set()
        for node in (activation.varying_parents[0] for activation in self.activations):
            behind = [other for other in ancestry(node) if other.varies and other is not self.input]
            affine = all(map(is_affine, behind))
            if affine and node.shape.numel() * self._widest_behind(node) <= MOST_FIRST_LAYER_ENTRIES:
                self.first_layer.add(node)
            if is_affine(node) and not (affine and sum(other.name in MIXING for other in behind) < 2):
                self.hidden.add(node)
        self._transposes = Transposes()
        self._norms: dict[Node, Tensor] = {}

    @staticmethod
    def _widest_behind(node: Node) -> int:
        return max(other.shape.numel() for other in ancestry(node))

    def unbounded(self) -> Node | None:
        """The first operation that has no rule."""
        return next((node for node in self.varying if not ibp.has_rule(node)), None)

    def backward(
        self, node: Node, slopes: Slopes, through: Callable[[Node, Slopes], Slopes | None]
    ) -> Slopes | None:
        """The slopes on the input. `through` carries them over a nonlinear node, or ends them there."""
        pending = {node: slopes}
        for current in reversed(self.varying):
            if (own := pending.pop(current, None)) is None:
                continue
            parts = self._transposes(current, own) if is_affine(current) else [through(current, own)]
            for parent, part in zip(current.varying_parents, parts, strict=True):
                if part is not None and parent in pending:
                    pending[parent] = pending[parent].plus(part, parent.shape.numel())
                elif part is not None:
                    pending[parent] = part
        return pending.get(self.input)

    def dual_norms(self, node: Node) -> Tensor:
        """The most that each entry of a node in `first_layer` changes over a unit distance."""
        if node not in self._norms:
            size = node.shape.numel()
            norms = torch.empty(size, dtype=torch.float64)
            for rows in torch.arange(size).split(max(CACHED_ENTRIES // self._widest_behind(node), 1)):
                found = self.backward(node, Slopes(one_hot(rows, size).double()[None]), lambda *_: None)
                assert found is not None
                matrix = found.values[0] * self.reach
                norms[rows] = torch.linalg.vector_norm(matrix, dual_exponent(self.norm), 1)
            self._norms[node] = norms.view(node.shape)
        return self._norms[node]

    def clean_values(self, inputs: Tensor, targets: Any) -> dict[Node, Tensor]:
        """Each node's values, with the samples along a new first dimension."""
        values = {self.input: inputs.cpu().double().reshape(-1, *self.input.shape)}
        if self.target is not None:
            values[self.target] = targets.cpu().reshape(-1, *self.target.shape)
        for node in self.nodes:
            if node not in values:
                values[node] = for_each_sample(node.applied, node, values)
        return values


def for_each_sample(
    function: Callable[[Callable[[Node], Any]], Any], node: Node, values: dict[Node, Any]
) -> Any:
    def one(*operands: Any) -> Any:
        return function(dict(zip(node.parents, operands, strict=True)).__getitem__)

    return torch.vmap(one)(*(values[parent] for parent in node.parents))
