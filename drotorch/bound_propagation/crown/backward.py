"""Interval bounds (IBP) and linear bounds (CROWN) on a traced graph, for a batch of samples at once.

Everything is measured from the clean values, so affine operations need no offsets.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from drotorch.bound_propagation import ibp
from drotorch.bound_propagation.crown.perturbations import WIDENING, LinearBound, Region, dot
from drotorch.bound_propagation.crown.relaxations import Relaxation, constant_bounds, relax
from drotorch.bound_propagation.crown.transposes import CACHED_ENTRIES, MOST_ENTRIES, Slopes, Transposes
from drotorch.bound_propagation.graph import operations
from drotorch.bound_propagation.graph.nodes import Node, ancestry
from drotorch.bound_propagation.ibp import Interval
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
            if affine and node.shape.numel() * _widest_behind(node) <= MOST_FIRST_LAYER_ENTRIES:
                self.first_layer.add(node)
            if is_affine(node) and not (affine and sum(other.name in MIXING for other in behind) < 2):
                self.hidden.add(node)
        self._transposes = Transposes()
        self._norms: dict[Node, Tensor] = {}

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
        """The most that each entry of a node in `first_layer` changes over a unit distance.

        It takes a few rows at a time, as `LipschitzBounds.of_entries` needs the whole matrix in memory.
        """
        if node not in self._norms:
            size = node.shape.numel()
            norms = torch.empty(size, dtype=torch.float64)
            for rows in torch.arange(size).split(max(CACHED_ENTRIES // _widest_behind(node), 1)):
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
                values[node] = _for_each_sample(node.applied, node, values)
        return values


def _widest_behind(node: Node) -> int:
    return max(other.shape.numel() for other in ancestry(node))


def _for_each_sample(
    function: Callable[[Callable[[Node], Any]], Any], node: Node, values: dict[Node, Any]
) -> Any:
    def one(*operands: Any) -> Any:
        return function(dict(zip(node.parents, operands, strict=True)).__getitem__)

    return torch.vmap(one)(*(values[parent] for parent in node.parents))


class BatchBounds:
    """Bounds within `distance` of some samples. A tensor is a column with a distance for each.

    The `method` "ibp" uses intervals alone. "crown-ibp" adds linear bounds on the outputs, which rest on the
    intervals. "crown" narrows the hidden layers' intervals by linear bounds too.
    """

    def __init__(
        self,
        network: Network,
        clean: dict[Node, Tensor],
        region: Region,
        distance: float | Tensor,
        method: str,
    ) -> None:
        self.network, self.clean, self.region = network, clean, region
        self.distance, self.method = distance, method
        inputs = clean[network.input]
        down, up = (part.view_as(inputs) for part in region.limits(distance))
        self.intervals: dict[Node, Any] = dict(clean)
        self.intervals[network.input] = _widened(Interval.between(inputs - down, inputs + up))
        self._relaxations: dict[tuple[Node, bool], Relaxation] = {}
        self._last: tuple[Node, Tensor, list[LinearBound]] | None = None
        for node in network.varying:
            parent = node.varying_parents[0]
            if not is_affine(node) and region.norm < math.inf and parent in network.first_layer:
                radii = (distance * network.dual_norms(parent).flatten()).view(-1, *parent.shape)
                self._narrow(parent, clean[parent] - radii, clean[parent] + radii)
            elif not is_affine(node) and method == "crown" and parent in network.hidden:
                self._tighten(parent, node)
            self.intervals[node] = _widened(self._propagated(node))

    def upper_bounds(self, node: Node, directions: Tensor, keep: bool = True) -> list[LinearBound]:
        """Bounds on directions·node, which hold at every less distance too. None is always the best.

        With `keep` they are kept for the next call, as the loss and the margins often ask for the same.
        """
        if self._last is not None and self._last[0] is node and torch.equal(self._last[1], directions):
            return self._last[2]
        start = dot(directions, self.clean[node].flatten(1))
        kinds = [False] if self.method == "ibp" or not self.network.activations else [False, True]
        found = [self._joined(node, directions, start, kind) for kind in kinds]
        if keep:
            self._last = node, directions, found
        return found

    def _joined(self, node: Node, directions: Tensor, start: Tensor, linear: bool) -> LinearBound:
        parts = list(self._changes(node, Slopes(directions), linear))
        constant = start + torch.cat([part.constant for part in parts], 1)
        return LinearBound(constant, torch.cat([part.slopes for part in parts], 1), parts[0].region)

    def _propagated(self, node: Node) -> Interval:
        return _for_each_sample(lambda value_of: ibp.propagate(node, value_of), node, self.intervals)

    def _narrow(self, node: Node, lower: Tensor, upper: Tensor) -> None:
        old, clean = self.intervals[node].ends(), self.clean[node]
        lower, upper = old[0].fmax(lower).minimum(clean), old[1].fmin(upper).maximum(clean)
        self.intervals[node] = _widened(Interval.between(lower, upper))

    def _tighten(self, node: Node, activation: Node) -> None:
        """Linear bounds on each entry of `node` over whose interval the activation is not linear."""
        lower, upper = self.intervals[node].ends()
        loose = _is_nonlinear(activation, lower, upper).flatten(1)
        lower, upper, clean = lower.flatten(1), upper.flatten(1), self.clean[node].flatten(1)
        for columns in _receptive_groups(node, max(MOST_ENTRIES // (2 * self.network.widest), 1)):
            if not (count := int(loose[:, columns].sum(1).max())):
                continue
            chosen = loose[:, columns].byte().topk(count, 1).indices
            units, places = one_hot(chosen, len(columns)).double(), columns[chosen]
            changes = self._changes(node, Slopes(torch.cat([units, -units], 1), columns), True)
            rises = torch.cat([change.at(self.distance) for change in changes], 1)
            upper.scatter_(1, places, clean.gather(1, places) + rises[:, :count])
            lower.scatter_(1, places, clean.gather(1, places) - rises[:, count:])
        self._narrow(node, lower.view_as(self.clean[node]), upper.view_as(self.clean[node]))

    def _changes(self, node: Node, slopes: Slopes, linear: bool) -> Iterator[LinearBound]:
        """Bounds on the functions' changes from their clean values, a few functions at a time."""
        # Within an image's receptive field, the slopes seldom grow as wide as the network.
        most = MOST_ENTRIES if slopes.columns is not None and len(node.shape) > 2 else CACHED_ENTRIES
        for part in slopes.values.split(max(most // (len(slopes.values) * self.network.widest), 1), 1):
            yield self._change(node, Slopes(part, slopes.columns), linear)

    def _change(self, node: Node, slopes: Slopes, linear: bool) -> LinearBound:
        """Unless `linear`, the bound rests on the last activations' intervals."""
        constant = slopes.values.new_zeros(slopes.values.shape[:2])

        def through(activation: Node, own: Slopes) -> Slopes | None:
            lines, sizes = self._relaxed(activation, linear).of_entries(own.columns), own.values.abs()
            constant.add_(dot(own.values, lines.offset)).add_(dot(sizes, lines.offset_radius))
            if lines.slope is None or lines.slope_radius is None:
                return None
            values = sizes.mul_(lines.slope_radius[:, None]).addcmul_(own.values, lines.slope[:, None])
            return Slopes(values, own.columns) if lines.sources is None else _gathered(values, lines.sources)

        found = self.network.backward(node, slopes, through)
        if found is None:
            found = Slopes(constant.new_zeros(*constant.shape, 1), torch.zeros(1, dtype=torch.long))
        return LinearBound(constant, found.values, self.region.of_features(found.columns))

    def _relaxed(self, node: Node, linear: bool) -> Relaxation:
        if (node, linear) not in self._relaxations:
            (parent,), outputs, after = node.varying_parents, self.intervals[node], self.clean[node]
            self._relaxations[node, linear] = (
                relax(node, self.intervals[parent], outputs, self.clean[parent], after)
                if linear
                else constant_bounds(outputs, after)
            )
        return self._relaxations[node, linear]


def _widened(interval: Interval) -> Interval:
    return Interval(interval.center, interval.radius * (1 + WIDENING))


def _is_nonlinear(activation: Node, lower: Tensor, upper: Tensor) -> Tensor:
    if activation.name not in ibp.PIECEWISE_LINEAR:
        return upper > lower
    kinks = [(lower < point) & (point < upper) for point in ibp.breakpoints(activation)]
    return torch.stack(kinks).any(0)


def _gathered(values: Tensor, sources: Tensor) -> Slopes:
    """Slopes on the entries that a pooling has picked, which differ between samples."""
    columns, places = sources.unique(return_inverse=True)
    total = values.new_zeros(*values.shape[:2], len(columns))
    return Slopes(total.scatter_add_(2, places[:, None].expand_as(values), values), columns)


def _receptive_groups(node: Node, most: int) -> Iterator[Tensor]:
    """A node's entries in groups. The channels at one position of an image share their receptive field."""
    entries = torch.arange(node.shape.numel())
    for group in entries.view(node.shape[:2].numel(), -1).T if len(node.shape) > 2 else [entries]:
        yield from group.contiguous().split(most)
