"""Each sample's greatest loss and certified radius, from bounds on a grid of radii."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from tqdm.auto import tqdm

from drotorch.bound_propagation.crown.backward import BatchBounds, Network
from drotorch.bound_propagation.crown.perturbations import LinearBound, Region
from drotorch.bound_propagation.crown.transposes import CACHED_ENTRIES
from drotorch.common.data import Samples
from drotorch.evaluation.attacks.allocation import costs_of, least_accuracy
from drotorch.evaluation.certification.duality import LossTable
from drotorch.evaluation.certification.losses import Envelope, Readout
from drotorch.evaluation.certification.margins import Margins
from drotorch.projections import Box

# At a finite order, the grid spans these multiples of the radii, and each point is this much above the last.
LOWEST, HIGHEST, RATIO = 0.25, 32.0, 2**0.5
# An affine model's bounds are as tight at any distance, so it gets a last point this many radii out.
FARTHEST = 2.0**30
# A point's linear bounds hold nearer too, and are read at this many distances down to the point below.
READINGS = 8
# The budget's price is found to this factor.
PRICE_RATIO = 1.02
# A certified radius is sought between a point's distance and this share of it.
LEAST_SHARE = 2.0**-60
# These find it to four digits, and to ten for an affine model, whose radius is exact.
BISECTIONS, AFFINE_BISECTIONS = 18, 40
# Hidden layers get linear bounds in batches of about this many values, until that many samples in a row, and
# at least two batches, gain nothing.
TIGHTENED_VALUES, PATIENCE = 2**16, 24
# Each hidden value takes a pass through the network. With more values times passes, a sample takes minutes.
MOST_TIGHTENING_WORK = 2**29
# At a finite order and without classes they could go on for long. There they stop after this share of the
# samples, or after that many values if those are more.
TIGHTENED_SHARE, LEAST_TIGHTENED_VALUES = 0.1, 2**20
# Without classes, a gain is a fall of the bound's excess over the clean loss by this share.
LEAST_GAIN = 0.02


@dataclass(frozen=True)
class RadiusGrid:
    """The rising `distances` at which bounds are propagated. A point at the box's `diameter` covers all."""

    distances: list[float]
    diameter: float
    radii: list[float]
    order: float

    @staticmethod
    def around(radii: Sequence[float], order: float, diameter: float, affine: bool) -> "RadiusGrid":
        radii = sorted({radius for radius in radii if radius > 0})
        diameter = diameter or radii[0]  # In a box of one point, any distance covers all.
        inside = sorted({min(radius, diameter) for radius in radii})
        if order == math.inf:
            return RadiusGrid(inside, diameter, radii, order)
        # At a high order, little mass can go far.
        highest = HIGHEST ** min(2 / order, 1) * RATIO
        powers = range(round(math.log(LOWEST, RATIO)), math.ceil(math.log(highest, RATIO)) + 1)
        # On one grid, so that several radii share their points.
        centres = {round(math.log(radius, RATIO) - math.log(inside[-1], RATIO)) for radius in inside}
        steps = sorted({centre + power for centre in centres for power in powers})
        distances = [distance for step in steps if 0 < (distance := inside[-1] * RATIO**step) < diameter]
        if math.isfinite(diameter):
            distances.append(diameter)
        elif affine:
            distances.append(FARTHEST * radii[-1])
        return RadiusGrid(distances, diameter, radii, order)

    def __len__(self) -> int:
        return len(self.distances)

    def below(self, point: int) -> float:
        """The radius of a sample that is worth trying at this point. At order infinity, all are."""
        return self.distances[point - 1] if point and self.order < math.inf else 0.0

    @cached_property
    def readings(self) -> Tensor:
        """A row for each point, of the distances at which its bounds are read. The last is its own."""
        count, rows = 1 if self.order == math.inf else READINGS, []
        for point, high in enumerate(self.distances):
            low = self.below(point) or high / RATIO
            rows.append([low * (high / low) ** (step / count) for step in range(1, count)] + [high])
        return torch.tensor(rows, dtype=torch.float64)

    def table(self, losses: Tensor) -> LossTable:
        """From bounds of shape (samples, points, readings). Each holds at every less distance too."""
        least = losses.flatten(1).flip(1).cummin(1).values.flip(1)
        return LossTable(self.readings.flatten(), least, self.distances[-1] >= self.diameter)

    def deciding(self, envelope: Envelope) -> Callable[[Tensor], Tensor]:
        """A function from bounds on the losses, as `table` takes them, to each sample's deciding points.

        Only the distance that the adversary would choose for a sample counts in the bound on the mean loss.
        """
        if self.order == math.inf:
            return lambda losses: torch.ones(losses.shape[:2], dtype=torch.bool)
        readings = self.readings.flatten().tolist()
        beyond = [] if readings[-1] >= self.diameter else [readings[-1] * 2**power for power in range(1, 12)]
        distances = torch.tensor([0.0, *readings, *beyond], dtype=torch.float64)
        heights = envelope.table(distances)
        # The lowest point bounds all that is nearer. A last column stands for all beyond the grid.
        columns = ((torch.arange(len(distances)) - 1) // READINGS).clamp(0, len(self))
        # As in the bound, a reading is charged the cost of the one before.
        charged = torch.cat([distances[:2], distances[1:-1]])

        def deciding(losses: Tensor) -> Tensor:
            gains = (heights.fmin(self.table(losses).at(distances)) - heights[:, :1]).clamp_max(1e300)
            chosen = torch.zeros(len(losses), len(self) + 1, dtype=torch.bool)
            for radius in self.radii:
                for choices in _choices(gains, costs_of(charged, radius, self.order)):
                    chosen.scatter_(1, columns[choices, None], True)
            return chosen[:, :-1]

        return deciding


def _choices(gains: Tensor, costs: Tensor) -> list[Tensor]:
    """Each sample's best column, at prices just below and above that at which they spend the budget."""

    def at(price: float) -> Tensor:
        return (gains - price * costs).max(1).indices

    high = 2 * float((gains[:, 1:] / costs[1:].clamp_min(1)).max()) or 1.0
    low = high * 1e-12
    while high > PRICE_RATIO * low > 0:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if costs[at(middle)].mean() > 1 else (low, middle)
    return [at(low / PRICE_RATIO), at(high * PRICE_RATIO)]


class GridBounds:
    """Certified radii start from those of the Lipschitz constants, and no work is spent below them."""

    def __init__(
        self,
        network: Network,
        data: Samples,
        box: Box | None,
        radii: Sequence[float],
        order: float,
        envelope: Envelope,
        readout: Readout,
        margins: Margins | None,
    ) -> None:
        self.network, self.data, self.box = network, data, box
        self.envelope, self.readout, self.margins = envelope, readout, margins
        diameter = max(self._region(batch.inputs).diameter() for batch in data.chunks(most=64))
        self.grid = RadiusGrid.around(radii, order, diameter, affine=not network.activations)
        shape = len(data), len(self.grid)
        self._losses = torch.full((len(data), *self.grid.readings.shape), math.inf, dtype=torch.float64)
        self._radii = torch.zeros(len(data)).double() if margins is None else margins.lipschitz_radii.clone()
        # How far each sample was from a certificate at each point.
        self._excess = torch.full(shape, math.inf, dtype=torch.float64)
        self._deciding = self.grid.deciding(envelope)
        self._bounded = torch.zeros(shape, dtype=torch.bool)
        # The samples that a method has failed to carry to their next point. It would fail farther out too.
        self._failed = {
            method: torch.zeros(len(data), dtype=torch.bool) for method in ("ibp", "crown-ibp", "crown")
        }
        # Dense slopes for all functions of a batch fit in memory, unless the batch is one sample.
        width = max(network.input.shape.numel(), readout.node.shape.numel())
        self._batch = max(CACHED_ENTRIES // max(network.size, readout.count * width), 1)
        self._functions = max(CACHED_ENTRIES // (self._batch * width), 1)

    def run(self, method: str, progress: bool) -> tuple[LossTable, Tensor]:
        """Bounds on each sample's loss, and its certified radius."""
        first, grid = "ibp" if method == "ibp" else "crown-ibp", self.grid
        total = self._bounded.numel() if grid.order == math.inf else None
        with tqdm(total=total, unit="bound", disable=None if progress else True, leave=False) as self._bar:
            self._bound_deciding(first)
            for point in range(len(grid)):
                self._bound_undecided(point, first)
            work = self.network.size * sum(node.shape.numel() for node in self.network.hidden)
            if method == "crown" and 0 < work <= MOST_TIGHTENING_WORK:
                self._tighten()
                self._bound_deciding(first)
        return grid.table(self._losses), self._radii

    def _bound_deciding(self, method: str) -> None:
        """Bounds each sample at the point that decides its loss, until that point stays the same."""
        while (wanted := self._deciding(self._losses) & ~self._bounded).any():
            self._bound_all(wanted, method)

    def _bound_undecided(self, point: int, method: str) -> None:
        wanted = torch.zeros_like(self._bounded)
        wanted[:, point] = self._undecided(point, method)
        self._bound_all(wanted & ~self._bounded, method)

    def _bound_all(self, wanted: Tensor, method: str) -> None:
        for part in _batches(wanted.T.nonzero(), self._batch):
            self._bound(part[:, 1], part[:, 0], method)

    def _near(self, point: int, share: float) -> Tensor:
        """Marks the correct samples certified to `share` of the point below, but not to this one."""
        if self.margins is None:
            return torch.zeros(len(self.data), dtype=torch.bool)
        least, most = share * self.grid.below(point), self.grid.distances[point]
        return self.margins.right & (least <= self._radii) & (self._radii <= most)

    def _undecided(self, point: int, method: str) -> Tensor:
        """Marks the samples for which the method at this point could raise the certified accuracy."""
        rows = self._near(point, RATIO**-2 if method == "crown" else 1.0) & ~self._failed[method]
        if self.margins is None or self.grid.order == math.inf:
            return rows
        # The nearest errors go first, and may leave no budget for any at this point.
        nearer = self._radii[self.margins.right & (self._radii < self.grid.below(point))]
        return rows & (costs_of(nearer, self.grid.radii[-1], self.grid.order).sum() < len(self.data))

    def _tighten(self) -> None:
        """Gives the hidden layers linear bounds, for the samples that are most likely to gain by it."""
        grid, size = self.grid, self.network.size
        left = int(max(TIGHTENED_SHARE * len(self.data), LEAST_TIGHTENED_VALUES / size))
        if grid.order == math.inf and self.margins is not None:
            left = len(self.data) * len(grid)
        elif left < len(self.data) and self._out_of_reach():
            return
        lowest = min(grid.radii[0], grid.diameter) / RATIO**0.5
        for point, distance in enumerate(grid.distances):
            self._bound_undecided(point, "crown-ibp")
            if distance < lowest or left <= 0:
                continue
            deciding = self._deciding(self._losses)[:, point]
            if self.margins is None:
                rows = deciding.nonzero()[:, 0]
                rows = rows[self._losses[rows, point, -1].argsort(descending=True)]
            else:
                rows = (self._undecided(point, "crown") | deciding & self._near(point, RATIO**-2)).nonzero()[
                    :, 0
                ]
                rows = rows[self._excess[rows, point].argsort(stable=True)]
            tried, gained = self._tighten_while_gaining(rows[:left], point)
            left = 0 if tried and not gained and grid.order < math.inf else left - tried

    def _out_of_reach(self) -> bool:
        """Whether the certified accuracy would be zero even if every radius doubled."""
        if self.margins is None:
            return False
        right, counted = self.margins.right, max(self.margins.counted, 1)
        return not least_accuracy(2 * self._radii, right, counted, self.grid.radii[0], self.grid.order)

    def _tighten_while_gaining(self, rows: Tensor, point: int) -> tuple[int, bool]:
        """Returns how many samples were tried, and whether any gained."""
        size = min(max(TIGHTENED_VALUES // self.network.size, 1), self._batch)
        tried = last_gain = 0
        for part in _batches(rows, size):
            before = self._losses[part, point, -1]
            self._bound(part, torch.full_like(part, point), "crown")
            if self.margins is None:
                clean = self.envelope.at(0.0)[part]
                gains = self._losses[part, point, -1] - clean < (1 - LEAST_GAIN) * (before - clean)
            else:
                gains = self._radii[part] > self.grid.distances[point]
            tried += len(part)
            last_gain = tried if gains.any() else last_gain
            if tried - last_gain >= max(PATIENCE, 2 * size):
                break
        return tried, last_gain > 0

    def _region(self, inputs: Tensor) -> Region:
        return Region.around(inputs, self.network.norm, self.network.reach, self.box)

    def _bound(self, rows: Tensor, points: Tensor, method: str) -> None:
        """Bounds each sample at its own point. A sample may occur with several."""
        batch = self.data.read(rows.tolist())
        clean, region = self.network.clean_values(batch.inputs, batch.targets), self._region(batch.inputs)
        bounds = BatchBounds(self.network, clean, region, self.grid.readings[points, -1:], method)
        self._bound_losses(rows, points, bounds)
        self._bounded[rows, points] = True
        if self.margins is not None:
            self._extend_radii(rows, points, bounds, self.margins)
        self._bar.update(len(rows))

    def _bound_losses(self, rows: Tensor, points: Tensor, bounds: BatchBounds) -> None:
        readout, readings = self.readout, self.grid.readings[points].split(1, 1)
        greatest = torch.empty(len(readings), len(rows), readout.count, dtype=torch.float64)
        for functions in torch.arange(readout.count).split(self._functions):
            found = bounds.upper_bounds(readout.node, readout.directions(rows, functions))
            greatest[:, :, functions] = torch.stack([_best(found, distance) for distance in readings])
        losses = torch.stack([readout.loss(rows, part) for part in greatest], 1)
        if self.grid.order == math.inf and bounds.method != "ibp":
            losses = losses.fmin(self._fused_losses(rows, bounds, greatest[-1])[:, None])
        self._losses[rows, points] = self._losses[rows, points].fmin(losses + self.envelope.offset)

    def _fused_losses(self, rows: Tensor, bounds: BatchBounds, greatest: Tensor) -> Tensor:
        readout = self.readout
        # A joint bound gains less than the logarithm of the classes, which cannot mend a useless one.
        if readout.fused is None or greatest.amax(1).median() > math.log(readout.count):
            return greatest.new_full((len(rows),), math.inf)

        def bound(directions: Tensor) -> Tensor:
            return _best(bounds.upper_bounds(readout.node, directions, keep=False), bounds.distance)

        parts = torch.arange(readout.count).split(self._functions)
        least = -torch.cat([bound(-readout.directions(rows, functions)) for functions in parts], 1)
        return readout.fused(rows, greatest, least, bound)

    def _extend_radii(self, rows: Tensor, points: Tensor, bounds: BatchBounds, margins: Margins) -> None:
        distances, known = self.grid.readings[points, -1], self._radii[rows]
        infinite = torch.full_like(known, math.inf)
        beyond = distances.nextafter(infinite).where(distances < self.grid.diameter, infinite)
        radii, excess = beyond, -infinite
        for classes in torch.arange(len(margins.shift)).split(self._functions):
            found = bounds.upper_bounds(margins.node, margins.directions(rows, classes))
            own = margins.excess(rows, classes, _best(found, bounds.distance))
            reached = beyond.where(own < 0, 0.0)
            short = (margins.right[rows] & (own >= 0) & (known < distances)).nonzero()[:, 0]
            if len(short) and self.grid.order < math.inf:
                found = [bound.of_samples(short) for bound in found]
                steps = BISECTIONS if self.network.activations else AFFINE_BISECTIONS
                reached[short] = _bisected(found, margins, rows[short], classes, distances[short], steps)
            radii, excess = radii.minimum(reached), excess.maximum(own)
        self._radii.scatter_reduce_(0, rows, radii, "amax")
        self._excess[rows, points] = excess
        if self.grid.order < math.inf:  # Otherwise every bound counts in the loss.
            self._failed[bounds.method][rows[(excess >= 0) & (distances <= RATIO * self._radii[rows])]] = True


def _batches(rows: Tensor, size: int) -> Iterator[Tensor]:
    return (part for part in rows.split(size) if len(part))


def _best(bounds: list[LinearBound], distance: float | Tensor) -> Tensor:
    return torch.stack([bound.at(distance) for bound in bounds]).amin(0)


def _bisected(
    bounds: list[LinearBound], margins: Margins, rows: Tensor, classes: Tensor, high: Tensor, steps: int
) -> Tensor:
    """The greatest distance, up to `high`, within which the `bounds` keep `classes` below the label."""
    low, reached = high * LEAST_SHARE, torch.zeros_like(high)
    for _ in range(steps):
        middle = (low.sqrt() * high.sqrt()).minimum(high)
        holds = margins.excess(rows, classes, _best(bounds, middle[:, None])) < 0
        low, high, reached = middle.where(holds, low), high.where(holds, middle), middle.where(holds, reached)
    return reached
