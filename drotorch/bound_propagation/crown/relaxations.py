"""Lines below and above a nonlinear operation, over its input's interval."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from drotorch.bound_propagation import ibp
from drotorch.bound_propagation.crown.perturbations import WIDENING
from drotorch.bound_propagation.graph.nodes import Node
from drotorch.bound_propagation.graph.operations import MAX_POOLS
from drotorch.bound_propagation.ibp import Interval
from drotorch.bound_propagation.lipschitz import windows_over_an_entry

# A curved activation is split into this many parts between two breakpoints.
PARTS = 4
# Lines are found for about this many entries at once, so that their polygons stay in the processor's cache.
ENTRIES_AT_ONCE = 2**15
POOL_SETTINGS = ("kernel_size", "stride", "padding", "dilation", "ceil_mode", "output_size")


class Relaxation(NamedTuple):
    """An entry's change from its clean value is within `slope_radius`·z + `offset_radius` of
    `slope`·z + `offset`, where z is the change of one entry of the input. All have a row for each sample.

    That entry is at the same place, or else at `sources`. Without slopes, the bounds are constants.
    """

    offset: Tensor
    offset_radius: Tensor
    slope: Tensor | None = None
    slope_radius: Tensor | None = None
    sources: Tensor | None = None

    def of_entries(self, columns: Tensor | None) -> "Relaxation":
        if columns is None:
            return self
        optional = (None if part is None else part[:, columns] for part in self[2:])
        return Relaxation(self.offset[:, columns], self.offset_radius[:, columns], *optional)


class Line(NamedTuple):
    slope: Tensor
    intercept: Tensor


def constant_bounds(outputs: Interval, after: Tensor) -> Relaxation:
    return Relaxation((outputs.center - after).flatten(1), outputs.radius.flatten(1))


def relax(node: Node, inputs: Interval, outputs: Interval, before: Tensor, after: Tensor) -> Relaxation:
    """All tensors have the samples first. `before` and `after` are the operation's clean input and result."""
    before, widths, sources = before.flatten(1), inputs.radius.flatten(1), None
    if node.name == "relu":
        below, above = _relu_lines(*inputs.ends())
    elif ibp.is_entrywise(node):
        below, above = _entrywise_lines_in_parts(node, *inputs.ends())
    elif node.name in MAX_POOLS:
        below, above, sources = _max_pool_lines(node, *inputs.ends())
        before, widths = before.gather(1, sources), widths.gather(1, sources)
    else:
        return constant_bounds(outputs, after)
    slopes = below.slope.flatten(1), above.slope.flatten(1)
    low = slopes[0] * before + (below.intercept - after.view_as(below.intercept)).flatten(1)
    high = slopes[1] * before + (above.intercept - after.view_as(above.intercept)).flatten(1)
    offset, radius = Interval.between(low, high)
    rounding = WIDENING * (outputs.radius.flatten(1) + widths * (slopes[0].abs() + slopes[1].abs()))
    return Relaxation(offset, radius + rounding, *Interval.between(*slopes), sources)


def _relu_lines(lower: Tensor, upper: Tensor) -> tuple[Line, Line]:
    """The lines of CROWN (Zhang et al. 2018). `_entrywise_lines` finds them too, but slowly."""
    fall, rise = (-lower).relu(), upper.relu()
    chord = torch.where(rise == 0, 0.0, rise / (rise + fall))
    return Line((rise > fall).to(lower), torch.zeros_like(lower)), Line(chord, chord * fall)


def _function_of(node: Node) -> Callable[[Tensor], Tensor]:
    return torch.vmap(lambda values: node.applied(lambda _: values.clone()))


def _enclosure(node: Node, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Rising places from `lower` to `upper`, the values there, and polygons below and above the function."""
    function, curved = _function_of(node), node.name in ibp.CURVED
    breaks = [torch.as_tensor(point, dtype=lower.dtype) for point in ibp.breakpoints(node)]
    if len(breaks) == 2:
        breaks = [breaks[0].minimum(breaks[1]), breaks[0].maximum(breaks[1])]
    points = [lower, *(lower.maximum(point).minimum(upper) for point in breaks), upper]
    if curved:
        pieces = pairwise(points)
        points = [torch.lerp(a, b, part / PARTS) for a, b in pieces for part in range(PARTS)] + [upper]
    places, values = torch.stack(points), torch.stack([function(point) for point in points])
    if not curved:
        return places, values, values, values
    # A convex or concave part strays from its chord by at most twice what it does at its middle.
    middles = torch.stack([function(point) for point in (places[:-1] + places[1:]) / 2])
    strays = functional.pad(2 * middles - values[:-1] - values[1:], (0, 0) * lower.ndim + (1, 1))
    least = values + strays[:-1].minimum(strays[1:]).clamp_max(0)
    greatest = values + strays[:-1].maximum(strays[1:]).clamp_min(0)
    return places, values, least, greatest


def _entrywise_lines_in_parts(node: Node, lower: Tensor, upper: Tensor) -> tuple[Line, Line]:
    samples = max(ENTRIES_AT_ONCE // node.shape.numel(), 1)
    parts = map(partial(_entrywise_lines, node), lower.split(samples), upper.split(samples))
    below, above = (Line(*map(torch.cat, zip(*lines, strict=True))) for lines in zip(*parts, strict=True))
    return below, above


def _entrywise_lines(node: Node, lower: Tensor, upper: Tensor) -> tuple[Line, Line]:
    """Of the slopes of the chord and of the two ends, each side takes the one of the least area."""
    places, values, least, greatest = _enclosure(node, lower, upper)
    first, last, middle = [0, 0, -2], [-1, 1, -1], (lower + upper) / 2
    slopes = ((values[last] - values[first]) / (places[last] - places[first])).nan_to_num(0.0, 0.0, 0.0)
    places = places - middle
    # The area follows from a line's height at the middle.
    low, below = torch.stack([(least - slope * places).amin(0) for slope in slopes]).max(0)
    high, above = torch.stack([(greatest - slope * places).amax(0) for slope in slopes]).min(0)
    below, above = slopes.gather(0, below[None])[0], slopes.gather(0, above[None])[0]
    return Line(below, low - below * middle), Line(above, high - above * middle)


def _max_pool_lines(node: Node, lower: Tensor, upper: Tensor) -> tuple[Line, Line, Tensor]:
    """With z the entry of the greatest lower end, the result is between z and the greater of z and `rest`.

    The lines are in z, whose places come last.
    """
    name, dims = node.name.removesuffix("_with_indices"), int(node.name.split("pool")[1][0])
    settings = {key: value for key, value in node.arguments.items() if key in POOL_SETTINGS}
    planes = lower.reshape(-1, 1, *lower.shape[-dims:])
    floor, places = getattr(functional, f"{name}_with_indices")(planes, **settings)
    starts = torch.arange(len(planes) // len(lower)).repeat(len(lower)) * planes[0].numel()
    sources = (places.flatten(1) + starts[:, None]).reshape(len(lower), -1)
    floor, top = floor.reshape(len(lower), -1), upper.flatten(1).gather(1, sources)
    if windows_over_an_entry(node) == 1:
        upper = upper.flatten(1).scatter(1, sources, floor).view_as(upper)
    rest = _function_of(node)(upper).flatten(1)
    slope = torch.where(top <= rest, 0.0, (top - rest) / (top - floor))
    return Line(torch.ones_like(slope), torch.zeros_like(slope)), Line(slope, rest - slope * floor), sources
