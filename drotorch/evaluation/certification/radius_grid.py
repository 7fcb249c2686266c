"""Each sample's greatest loss and certified radius, from bounds at a ladder of distances."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from tqdm.auto import tqdm

from drotorch.bound_propagation.crown.backward import BatchBounds
from drotorch.bound_propagation.crown.network import Network
from drotorch.bound_propagation.crown.perturbations import LinearBound, Region
from drotorch.bound_propagation.crown.transposes import CACHED_ENTRIES
from drotorch.common.data import Samples
from drotorch.evaluation.attacks.allocation import costs_of, least_accuracy
from drotorch.evaluation.certification.duality import LossTable
from drotorch.evaluation.certification.losses import Envelope
from drotorch.evaluation.certification.margins import Margins
from drotorch.evaluation.certification.readouts import Readout
from drotorch.evaluation.certification.rungs import RATIO, Rungs
from drotorch.projections import Box

# A certified radius is sought between a rung's distance and this share of it.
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


class Ladder:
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
        self.rungs = Rungs.around(radii, order, diameter, affine=not network.activations)
        shape, readings = (len(data), len(self.rungs)), map(self.rungs.readings, range(len(self.rungs)))
        self._readings = torch.tensor(list(readings), dtype=torch.float64)
        self._losses = torch.full((*shape, self._readings.shape[1]), math.inf, dtype=torch.float64)
        self._radii = torch.zeros(len(data)).double() if margins is None else margins.lipschitz_radii.clone()
        # How far each sample was from a certificate at each rung.
        self._excess = torch.full(shape, math.inf, dtype=torch.float64)
        self._deciding = self.rungs.deciding(envelope)
        self._bounded = torch.zeros(shape, dtype=torch.bool)
        # The samples that a method has failed to carry to their next rung. It would fail farther out too.
        self._failed = {
            method: torch.zeros(len(data), dtype=torch.bool) for method in ("ibp", "crown-ibp", "crown")
        }
        # Dense slopes for all functions of a batch fit in memory, unless the batch is one sample.
        width = max(network.input.shape.numel(), readout.node.shape.numel())
        self._batch = max(CACHED_ENTRIES // max(network.size, readout.count * width), 1)
        self._functions = max(CACHED_ENTRIES // (self._batch * width), 1)

    def climb(self, method: str, progress: bool) -> tuple[LossTable, Tensor]:
        """Bounds on each sample's loss, and its certified radius."""
        first, rungs = "ibp" if method == "ibp" else "crown-ibp", self.rungs
        total = self._bounded.numel() if rungs.order == math.inf else None
        with tqdm(total=total, unit="bound", disable=None if progress else True, leave=False) as self._bar:
            self._bound_deciding(first)
            for rung in range(len(rungs)):
                self._bound_open(rung, first)
            work = self.network.size * sum(node.shape.numel() for node in self.network.hidden)
            if method == "crown" and 0 < work <= MOST_TIGHTENING_WORK:
                self._tighten()
                self._bound_deciding(first)
        return rungs.table(self._losses), self._radii

    def _bound_deciding(self, method: str) -> None:
        """Bounds each sample at the rung that decides its loss, until that rung stays the same."""
        while (wanted := self._deciding(self._losses) & ~self._bounded).any():
            self._bound_all(wanted, method)

    def _bound_open(self, rung: int, method: str) -> None:
        wanted = torch.zeros_like(self._bounded)
        wanted[:, rung] = self._open(rung, method)
        self._bound_all(wanted & ~self._bounded, method)

    def _bound_all(self, wanted: Tensor, method: str) -> None:
        for part in _batches(wanted.T.nonzero(), self._batch):
            self._bound(part[:, 1], part[:, 0], method)

    def _near(self, rung: int, share: float) -> Tensor:
        """Marks the correct samples that are certified to `share` of the rung below, but not to this one."""
        if self.margins is None:
            return torch.zeros(len(self.data), dtype=torch.bool)
        least, most = share * self.rungs.below(rung), self.rungs.distances[rung]
        return self.margins.right & (least <= self._radii) & (self._radii <= most)

    def _open(self, rung: int, method: str) -> Tensor:
        """Marks the samples for which the method at this rung could still raise the certified accuracy."""
        rows = self._near(rung, RATIO**-2 if method == "crown" else 1.0) & ~self._failed[method]
        if self.margins is None or self.rungs.order == math.inf:
            return rows
        # The nearest errors go first, and may leave no budget for any at this rung.
        nearer = self._radii[self.margins.right & (self._radii < self.rungs.below(rung))]
        return rows & (costs_of(nearer, self.rungs.radii[-1], self.rungs.order).sum() < len(self.data))

    def _tighten(self) -> None:
        """Gives the hidden layers linear bounds, for the samples that are most likely to gain by it."""
        rungs, size = self.rungs, self.network.size
        left = int(max(TIGHTENED_SHARE * len(self.data), LEAST_TIGHTENED_VALUES / size))
        if rungs.order == math.inf and self.margins is not None:
            left = len(self.data) * len(rungs)
        elif left < len(self.data) and self._out_of_reach():
            return
        lowest = min(rungs.radii[0], rungs.diameter) / RATIO**0.5
        for rung, distance in enumerate(rungs.distances):
            self._bound_open(rung, "crown-ibp")
            if distance < lowest or left <= 0:
                continue
            deciding = self._deciding(self._losses)[:, rung]
            if self.margins is None:
                rows = deciding.nonzero()[:, 0]
                rows = rows[self._losses[rows, rung, -1].argsort(descending=True)]
            else:
                rows = (self._open(rung, "crown") | deciding & self._near(rung, RATIO**-2)).nonzero()[:, 0]
                rows = rows[self._excess[rows, rung].argsort(stable=True)]
            tried, gained = self._tighten_while_gaining(rows[:left], rung)
            left = 0 if tried and not gained and rungs.order < math.inf else left - tried

    def _out_of_reach(self) -> bool:
        """Whether the certified accuracy would be zero even if every radius doubled."""
        if self.margins is None:
            return False
        right, counted = self.margins.right, max(self.margins.counted, 1)
        return not least_accuracy(2 * self._radii, right, counted, self.rungs.radii[0], self.rungs.order)

    def _tighten_while_gaining(self, rows: Tensor, rung: int) -> tuple[int, bool]:
        """Returns how many samples were tried, and whether any gained."""
        size = min(max(TIGHTENED_VALUES // self.network.size, 1), self._batch)
        tried = last_gain = 0
        for part in _batches(rows, size):
            before = self._losses[part, rung, -1]
            self._bound(part, torch.full_like(part, rung), "crown")
            if self.margins is None:
                clean = self.envelope.at(0.0)[part]
                gains = self._losses[part, rung, -1] - clean < (1 - LEAST_GAIN) * (before - clean)
            else:
                gains = self._radii[part] > self.rungs.distances[rung]
            tried += len(part)
            last_gain = tried if gains.any() else last_gain
            if tried - last_gain >= max(PATIENCE, 2 * size):
                break
        return tried, last_gain > 0

    def _region(self, inputs: Tensor) -> Region:
        return Region.around(inputs, self.network.norm, self.network.reach, self.box)

    def _bound(self, rows: Tensor, rungs: Tensor, method: str) -> None:
        """Bounds each sample at its own rung. A sample may occur with several."""
        batch = self.data.read(rows.tolist())
        clean, region = self.network.clean_values(batch.inputs, batch.targets), self._region(batch.inputs)
        bounds = BatchBounds(self.network, clean, region, self._readings[rungs, -1:], method)
        self._bound_losses(rows, rungs, bounds)
        self._bounded[rows, rungs] = True
        if self.margins is not None:
            self._extend_radii(rows, rungs, bounds, self.margins)
        self._bar.update(len(rows))

    def _bound_losses(self, rows: Tensor, rungs: Tensor, bounds: BatchBounds) -> None:
        readout, readings = self.readout, self._readings[rungs].split(1, 1)
        greatest = torch.empty(len(readings), len(rows), readout.count, dtype=torch.float64)
        for functions in torch.arange(readout.count).split(self._functions):
            found = bounds.upper_bounds(readout.node, readout.directions(rows, functions))
            greatest[:, :, functions] = torch.stack([_best(found, distance) for distance in readings])
        losses = torch.stack([readout.loss(rows, part) for part in greatest], 1)
        if self.rungs.order == math.inf and bounds.method != "ibp":
            losses = losses.fmin(self._fused_losses(rows, bounds, greatest[-1])[:, None])
        self._losses[rows, rungs] = self._losses[rows, rungs].fmin(losses + self.envelope.offset)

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

    def _extend_radii(self, rows: Tensor, rungs: Tensor, bounds: BatchBounds, margins: Margins) -> None:
        distances, known = self._readings[rungs, -1], self._radii[rows]
        infinite = torch.full_like(known, math.inf)
        beyond = distances.nextafter(infinite).where(distances < self.rungs.diameter, infinite)
        radii, excess = beyond, -infinite
        for classes in torch.arange(len(margins.shift)).split(self._functions):
            found = bounds.upper_bounds(margins.node, margins.directions(rows, classes))
            own = margins.excess(rows, classes, _best(found, bounds.distance))
            reached = beyond.where(own < 0, 0.0)
            short = (margins.right[rows] & (own >= 0) & (known < distances)).nonzero()[:, 0]
            if len(short) and self.rungs.order < math.inf:
                found = [bound.of_samples(short) for bound in found]
                steps = BISECTIONS if self.network.activations else AFFINE_BISECTIONS
                reached[short] = _bisected(found, margins, rows[short], classes, distances[short], steps)
            radii, excess = radii.minimum(reached), excess.maximum(own)
        self._radii.scatter_reduce_(0, rows, radii, "amax")
        self._excess[rows, rungs] = excess
        if self.rungs.order < math.inf:  # Otherwise every bound counts in the loss.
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
