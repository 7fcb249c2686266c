"""Interval bounds (IBP) and linear bounds (CROWN) on a traced graph, for a batch of samples at once.

Everything is measured from the clean values, so affine operations need no offsets.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from drotorch.common.checks import dual_exponent
from drotorch.evaluation.certification.graph import Trace
from drotorch.evaluation.certification.lipschitz import is_affine
from drotorch.evaluation.certification.regions import Region
from drotorch.evaluation.certification.relaxations import Relaxation, relax
from drotorch.evaluation.certification.transposes import MOST_ENTRIES, Slopes, Transposes
from drotorch.propagation import intervals, operations
from drotorch.propagation.intervals import Interval
from drotorch.propagation.nodes import Node, ancestry

MIXING = {"linear", *operations.CONVOLUTIONS, *operations.MATRIX_PRODUCTS}


class LinearBound(NamedTuple):
    """Functions of a node are at most `constant` + `slopes`·δ, for the input's perturbation δ."""

    constant: Tensor
    slopes: Slopes

    def at(self, region: Region, distance: float | Tensor) -> Tensor:
        return self.constant + region.greatest(self.slopes.values, distance, self.slopes.columns)


class Network:
    """The part of a trace that gives `outputs`, and what all its samples share."""

    def __init__(self, trace: Trace, outputs: list[Node], norm: float, reach: Tensor) -> None:
        self.input, self.target, self.norm, self.reach = trace.input, trace.target, norm, reach
        self.nodes = list(dict.fromkeys(node for output in outputs for node in ancestry(output)))
        self.varying = [node for node in self.nodes if node.varies and node is not self.input]
        self.widest = max(node.shape.numel() for node in self.nodes)
        self.size = sum(node.shape.numel() for node in self.nodes)
        self.transposes = Transposes()
        self._norms: dict[Node, Tensor] = {}

    def unbounded(self) -> Node | None:
        """The first operation that has no rule."""
        return next((node for node in self.varying if not intervals.has_rule(node)), None)

    def needs_tightening(self, node: Node) -> bool:
        """Intervals are as good as linear bounds after an activation, and after the first layer."""
        behind = [other for other in ancestry(node) if other.varies and other is not self.input]
        first_layer = all(map(is_affine, behind)) and sum(other.name in MIXING for other in behind) < 2
        return is_affine(node) and not first_layer

    def backward(
        self, node: Node, slopes: Slopes, through: Callable[[Node, Slopes], Slopes | None]
    ) -> Slopes | None:
        """The slopes on the input. `through` carries them over a nonlinear node, or ends them there."""
        pending = {node: slopes}
        for current in reversed(self.varying):
            if (own := pending.pop(current, None)) is None:
                continue
            parts: list[Any] = (
                self.transposes(current, own) if is_affine(current) else [through(current, own)]
            )
            for parent, part in zip(current.varying_parents, parts, strict=True):
                if part is not None:
                    pending[parent] = (
                        pending[parent].plus(part, parent.shape.numel()) if parent in pending else part
                    )
        return pending.get(self.input)

    def first_layer_norms(self, node: Node) -> Tensor | None:
        """If `node` is affine in the input, the most that each entry changes over a unit distance."""
        if not all(is_affine(other) or other is self.input or not other.varies for other in ancestry(node)):
            return None
        if node not in self._norms:
            size, parts = node.shape.numel(), []
            for rows in torch.arange(size).split(max(MOST_ENTRIES // self.widest, 1)):
                found = self.backward(node, Slopes(one_hot(rows, size).double()[None]), lambda *_: None)
                assert found is not None
                parts.append(
                    torch.linalg.vector_norm(found.values[0] * self.reach, dual_exponent(self.norm), 1)
                )
            self._norms[node] = torch.cat(parts).view(node.shape)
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


def _for_each_sample(
    function: Callable[[Callable[[Node], Any]], Any], node: Node, values: dict[Node, Any]
) -> Any:
    def one(*operands: Any) -> Any:
        return function(dict(zip(node.parents, operands, strict=True)).__getitem__)

    return torch.vmap(one)(*(values[parent] for parent in node.parents))


class BatchBounds:
    """Bounds within `distance` of some samples. With `tighten`, hidden layers get linear bounds too."""

    def __init__(
        self, network: Network, clean: dict[Node, Tensor], region: Region, distance: float, tighten: bool
    ) -> None:
        self.network, self.clean, self.region, self.distance = network, clean, region, distance
        inputs = clean[network.input]
        down, up = (part.view_as(inputs) for part in region.limits(distance))
        self.intervals: dict[Node, Any] = {
            **clean,
            network.input: Interval.between(inputs - down, inputs + up),
        }
        self._relaxations: dict[Node, Relaxation] = {}
        for node in network.varying:
            if not is_affine(node):
                (parent,) = node.varying_parents
                if region.norm < math.inf and (norms := network.first_layer_norms(parent)) is not None:
                    self._narrow(parent, clean[parent] - distance * norms, clean[parent] + distance * norms)
                elif tighten and network.needs_tightening(parent):
                    self._tighten(parent, node)
            self.intervals[node] = self._propagated(node)

    def _propagated(self, node: Node) -> Interval:
        return _for_each_sample(lambda value_of: intervals.propagate(node, value_of), node, self.intervals)

    def _narrow(self, node: Node, lower: Tensor, upper: Tensor) -> None:
        old, clean = self.intervals[node].ends(), self.clean[node]
        lower, upper = old[0].maximum(lower).minimum(clean), old[1].minimum(upper).maximum(clean)
        self.intervals[node] = Interval.between(lower, upper)

    def _relaxed(self, node: Node) -> Relaxation:
        (parent,) = node.varying_parents
        return relax(node, self.intervals[parent], self.intervals[node], self.clean[parent], self.clean[node])

    def _tighten(self, node: Node, activation: Node) -> None:
        """Linear bounds on each entry of `node` over whose interval the activation is not linear."""
        lower, upper = (end.flatten(1) for end in self.intervals[node].ends())
        loose, clean = upper > lower, self.clean[node].flatten(1)
        if activation.name in intervals.PIECEWISE_LINEAR and intervals.is_entrywise(activation):
            points = [
                torch.as_tensor(point).expand(node.shape).flatten()
                for point in intervals.breakpoints(activation)
            ]
            loose = sum(((lower < point) & (point < upper) for point in points), 0 * loose) > 0
        most = max(MOST_ENTRIES // (2 * self.network.widest), 1)
        for columns in _receptive_groups(node, most):
            if not (count := int(loose[:, columns].sum(1).max())):
                continue
            chosen = loose[:, columns].byte().topk(count, 1).indices
            units, places = one_hot(chosen, len(columns)).double(), columns[chosen]
            rises = self._rises(node, Slopes(torch.cat([units, -units], 1), columns))
            upper.scatter_(1, places, clean.gather(1, places) + rises[:, :count])
            lower.scatter_(1, places, clean.gather(1, places) - rises[:, count:])
        self._narrow(node, lower.view_as(self.clean[node]), upper.view_as(self.clean[node]))

    def _rises(self, node: Node, slopes: Slopes) -> Tensor:
        size = max(MOST_ENTRIES // (len(slopes.values) * self.network.widest), 1)
        parts = (Slopes(part, slopes.columns) for part in slopes.values.split(size, 1))
        return torch.cat([self._change(node, part, True).at(self.region, self.distance) for part in parts], 1)

    def bound(self, node: Node, directions: Tensor, linear: bool) -> LinearBound:
        """Bounds directions·node from above. Unless `linear`, it rests on the last activations' intervals."""
        change = self._change(node, Slopes(directions), linear)
        return change._replace(constant=change.constant + _dot(directions, self.clean[node].flatten(1)))

    def _change(self, node: Node, slopes: Slopes, linear: bool) -> LinearBound:
        constant = slopes.values.new_zeros(slopes.values.shape[:2])

        def through(activation: Node, own: Slopes) -> Slopes | None:
            if not linear:
                center, radius = self.intervals[activation]
                lines = Relaxation((center - self.clean[activation]).flatten(1), radius.flatten(1))
            elif (lines := self._relaxations.get(activation)) is None:  # type: ignore[assignment]
                lines = self._relaxations[activation] = self._relaxed(activation)
            if own.columns is not None:
                lines = Relaxation(*(part if part is None else part[:, own.columns] for part in lines))  # type: ignore[arg-type]
            sizes = own.values.abs()
            constant.add_(_dot(own.values, lines.offset)).add_(_dot(sizes, lines.offset_radius))
            if lines.slope is None or lines.slope_radius is None:
                return None
            values = sizes.mul_(lines.slope_radius[:, None]).addcmul_(own.values, lines.slope[:, None])
            return Slopes(values, own.columns) if lines.sources is None else _gathered(values, lines.sources)

        found = self.network.backward(node, slopes, through)
        return LinearBound(
            constant, found or Slopes(constant.new_zeros(*constant.shape, 1), torch.zeros(1).long())
        )


def _dot(slopes: Tensor, values: Tensor) -> Tensor:
    return (slopes @ values[:, :, None])[:, :, 0]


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
