"""Lines below and above a nonlinear operation, over its input's interval."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from drotorch.evaluation.certification.lipschitz import windows_over_an_entry
from drotorch.propagation import intervals
from drotorch.propagation.intervals import Interval
from drotorch.propagation.nodes import Node
from drotorch.propagation.operations import MAX_POOLS

# A curved activation is split into this many parts between two breakpoints.
PARTS = 4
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


def _between(
    lower: tuple[Tensor, Tensor], upper: tuple[Tensor, Tensor], before: Tensor, after: Tensor
) -> Relaxation:
    """From two lines, each a slope and an intercept, and the clean values before and after the operation."""
    low, high = ((slope * before + intercept - after).flatten(1) for slope, intercept in (lower, upper))
    return Relaxation(
        *Interval.between(low, high), *Interval.between(lower[0].flatten(1), upper[0].flatten(1))
    )


def relax(node: Node, inputs: Interval, outputs: Interval, before: Tensor, after: Tensor) -> Relaxation:
    """All tensors have the samples first. `before` and `after` are the operation's clean input and result."""
    if intervals.is_entrywise(node):
        below, above = _entrywise_lines(node, *inputs.ends())
        return _between(below, above, before, after)
    if node.name in MAX_POOLS:
        return _max_pool(node, *inputs.ends(), before, after)
    return Relaxation((outputs.center - after).flatten(1), outputs.radius.flatten(1))


def _function_of(node: Node) -> Callable[[Tensor], Tensor]:
    return torch.vmap(lambda values: node.applied(lambda _: values.clone()))


def _entrywise_lines(node: Node, lower: Tensor, upper: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Of the slopes of the chord and of the two ends, each side takes the one that encloses the least area.

    For ReLU these are the lines of CROWN (Zhang et al. 2018).
    """
    function, curved = _function_of(node), node.name in intervals.CURVED
    breaks = [torch.as_tensor(point).to(lower) for point in intervals.breakpoints(node)]
    if len(breaks) == 2:
        breaks = [breaks[0].minimum(breaks[1]), breaks[0].maximum(breaks[1])]
    points = [lower, *(lower.maximum(point).minimum(upper) for point in breaks), upper]
    if curved:
        pieces = pairwise(points)
        points = [torch.lerp(a, b, part / PARTS) for a, b in pieces for part in range(PARTS)] + [upper]
    places, values = torch.stack(points), torch.stack([function(point) for point in points])
    least = greatest = values
    if curved:
        # A convex or concave part strays from its chord by at most twice what it does at its middle.
        middles = torch.stack([function(point) for point in (places[:-1] + places[1:]) / 2])
        strays = functional.pad(2 * middles - values[:-1] - values[1:], (0, 0) * lower.ndim + (1, 1))
        least, greatest = (
            values + strays[:-1].minimum(strays[1:]).clamp_max(0),
            values + strays[:-1].maximum(strays[1:]).clamp_min(0),
        )
    middle = (lower + upper) / 2
    lines: list[tuple[Tensor, Tensor]] = []
    for first, last in ((0, -1), (0, 1), (-2, -1)):
        slope = ((values[last] - values[first]) / (places[last] - places[first])).nan_to_num(0.0, 0.0, 0.0)
        along = slope * (places - middle)
        low, high = (least - along).amin(0), (greatest - along).amax(0)
        if not lines:
            lines = [(slope, low), (slope, high)]
        for side, (better, height) in enumerate(((low > lines[0][1], low), (high < lines[1][1], high))):
            lines[side] = slope.where(better, lines[side][0]), height.where(better, lines[side][1])
    return [(slope, height - slope * middle) for slope, height in lines]


def _max_pool(node: Node, lower: Tensor, upper: Tensor, before: Tensor, after: Tensor) -> Relaxation:
    """With z the entry of the greatest lower end, the result is between z and the greater of z and `rest`."""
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
    slope = ((top - rest).relu() / (top - floor)).nan_to_num(0.0, 0.0, 0.0)
    lines = (torch.ones_like(slope), 0 * slope), (slope, rest - slope * floor)
    return _between(*lines, before.flatten(1).gather(1, sources), after.flatten(1))._replace(sources=sources)
