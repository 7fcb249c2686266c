"""Each sample's greatest loss and certified radius, from bounds at a ladder of distances."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from tqdm.auto import tqdm

from drotorch.common.data import Samples
from drotorch.evaluation.allocation import least_accuracy
from drotorch.evaluation.certification.crown import BatchBounds
from drotorch.evaluation.certification.duality import LossTable
from drotorch.evaluation.certification.losses import Envelope
from drotorch.evaluation.certification.margins import Margins
from drotorch.evaluation.certification.network import Network
from drotorch.evaluation.certification.readouts import Readout
from drotorch.evaluation.certification.regions import LinearBound, Region
from drotorch.evaluation.certification.rungs import RATIO, Rungs
from drotorch.evaluation.certification.transposes import CACHED_ENTRIES
from drotorch.projections import Box

# At a finite order, this many samples get every rung, and show which ones the others' losses need.
PILOT = 24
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
# Without classes, a gain is a fall of the loss's bound by this share.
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
        shape = len(data), len(self.rungs)
        self._losses = torch.full((*shape, len(self.rungs.readings(0))), math.inf, dtype=torch.float64)
        self._radii = torch.zeros(len(data)).double() if margins is None else margins.lipschitz_radii.clone()
        # How far each sample was from a certificate at each rung.
        self._excess = torch.full(shape, math.inf, dtype=torch.float64)
        # Dense slopes for all functions of a batch fit in memory, unless the batch is one sample.
        width = max(network.input.shape.numel(), readout.node.shape.numel())
        self._batch = max(CACHED_ENTRIES // max(network.size, readout.count * width), 1)
        self._functions = max(CACHED_ENTRIES // (self._batch * width), 1)

    def climb(self, method: str, progress: bool) -> tuple[LossTable, Tensor]:
        """Bounds on each sample's loss, and its certified radius."""
        everyone, first = torch.arange(len(self.data)), "ibp" if method == "ibp" else "crown-ibp"
        total = len(self.data) * len(self.rungs)
        with tqdm(total=total, unit="bound", disable=None if progress else True, leave=False) as bar:
            needed = self._needed_rungs(first)
            for rung in range(len(self.rungs)):
                chosen = torch.full((len(self.data),), needed.get(rung) == first)
                chosen[self._open(rung, self.rungs.below(rung))] = True
                for rows, stage in ((everyone[chosen], first), (everyone[~chosen], needed.get(rung))):
                    for part in _batches(rows, self._batch):
                        if stage is not None:
                            self._bound(part, rung, stage)
                        bar.update(len(part))
            work = self.network.size * sum(node.shape.numel() for node in self.network.hidden)
            if method == "crown" and 0 < work <= MOST_TIGHTENING_WORK:
                self._tighten(set(needed), bar)
        return self.rungs.table(self._losses), self._radii

    def _needed_rungs(self, method: str) -> dict[int, str]:
        """The rungs at which every sample's loss is worth bounding, each with the method that it is worth."""
        if self.rungs.order == math.inf or len(self.data) <= 2 * PILOT:
            return dict.fromkeys(range(len(self.rungs)), method)
        pilot = torch.arange(PILOT) * len(self.data) // PILOT
        needed: dict[int, str] = {}
        known = self._losses[pilot]
        # Linear bounds only add to the rungs that intervals alone would get, so they never prove less.
        for stage in dict.fromkeys(("ibp", method)):
            for rung in range(len(self.rungs)):
                for part in _batches(pilot, self._batch):
                    self._bound_losses(part, rung, self._propagated(part, rung, stage))
            kept = list(self.rungs.needed(self.envelope, pilot, self._losses[pilot], known))
            known[:, kept] = self._losses[pilot][:, kept]
            needed |= dict.fromkeys(kept, stage)
        return needed

    def _open(self, rung: int, least: float) -> Tensor:
        """The correct samples whose certified radius is at least `least`, but short of the rung."""
        if self.margins is None:
            return torch.arange(0)
        short = (least <= self._radii) & (self._radii <= self.rungs.distances[rung])
        return (self.margins.right & short).nonzero()[:, 0]

    def _tighten(self, needed: set[int], bar: tqdm) -> None:
        """Gives the hidden layers linear bounds, for the samples that are most likely to gain by it."""
        rungs, size = self.rungs, self.network.size
        left = int(max(TIGHTENED_SHARE * len(self.data), LEAST_TIGHTENED_VALUES / size))
        if rungs.order == math.inf and self.margins is not None:
            left = len(self.data) * len(rungs)
        elif left < len(self.data) and self._out_of_reach():
            return
        lowest = min(rungs.radii[0], rungs.diameter) / RATIO**0.5
        for rung, distance in enumerate(rungs.distances):
            if distance < lowest or (self.margins is None and rung not in needed):
                continue
            if self.margins is None:
                rows = self._losses[:, rung, -1].argsort(descending=True)
            else:
                rows = self._open(rung, rungs.below(rung) / RATIO**2)
                rows = rows[self._excess[rows, rung].argsort(stable=True)]
            tried, gained = self._tighten_while_gaining(rows[:left], rung, bar)
            left -= tried
            if tried and not gained and rungs.order < math.inf:
                return

    def _out_of_reach(self) -> bool:
        """Whether the certified accuracy would be zero even if every radius doubled."""
        if self.margins is None:
            return False
        right, counted = self.margins.right, max(self.margins.counted, 1)
        return not least_accuracy(2 * self._radii, right, counted, self.rungs.radii[0], self.rungs.order)

    def _tighten_while_gaining(self, rows: Tensor, rung: int, bar: tqdm) -> tuple[int, bool]:
        """Returns how many samples were tried, and whether any gained."""
        size = min(max(TIGHTENED_VALUES // self.network.size, 1), self._batch)
        tried = last_gain = 0
        bar.total += len(rows)
        for part in _batches(rows, size):
            before = self._losses[part, rung, -1]
            self._bound(part, rung, "crown")
            if self.margins is None:
                gains = self._losses[part, rung, -1] < (1 - LEAST_GAIN * before.sign()) * before
            else:
                gains = self._radii[part] > self.rungs.distances[rung]
            tried += len(part)
            last_gain = tried if gains.any() else last_gain
            bar.update(len(part))
            if tried - last_gain >= max(PATIENCE, 2 * size):
                break
        bar.update(len(rows) - tried)
        return tried, last_gain > 0

    def _region(self, inputs: Tensor) -> Region:
        return Region.around(inputs, self.network.norm, self.network.reach, self.box)

    def _propagated(self, rows: Tensor, rung: int, method: str) -> BatchBounds:
        batch = self.data.read(rows.tolist())
        clean, region = self.network.clean_values(batch.inputs, batch.targets), self._region(batch.inputs)
        return BatchBounds(self.network, clean, region, self.rungs.distances[rung], method)

    def _bound(self, rows: Tensor, rung: int, method: str) -> None:
        bounds = self._propagated(rows, rung, method)
        self._bound_losses(rows, rung, bounds)
        if self.margins is not None:
            self._extend_radii(rows, rung, bounds, self.margins)

    def _bound_losses(self, rows: Tensor, rung: int, bounds: BatchBounds) -> None:
        readout, readings = self.readout, self.rungs.readings(rung)
        greatest = torch.empty(len(readings), len(rows), readout.count, dtype=torch.float64)
        for functions in torch.arange(readout.count).split(self._functions):
            found = bounds.upper_bounds(readout.node, readout.directions(rows, functions))
            greatest[:, :, functions] = torch.stack([_best(found, distance) for distance in readings])
        losses = torch.stack([readout.loss(rows, part) for part in greatest], 1)
        if self.rungs.order == math.inf and bounds.method != "ibp":
            losses = losses.fmin(self._fused_losses(rows, bounds, greatest[-1])[:, None])
        self._losses[rows, rung] = self._losses[rows, rung].fmin(losses + self.envelope.offset)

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

    def _extend_radii(self, rows: Tensor, rung: int, bounds: BatchBounds, margins: Margins) -> None:
        distance = self.rungs.distances[rung]
        beyond = math.inf if distance >= self.rungs.diameter else math.nextafter(distance, math.inf)
        known = self._radii[rows]
        radii, excess = torch.full_like(known, beyond), torch.full_like(known, -math.inf)
        for classes in torch.arange(len(margins.shift)).split(self._functions):
            found = bounds.upper_bounds(margins.node, margins.directions(rows, classes))
            own = margins.excess(rows, classes, _best(found, distance))
            reached = torch.full_like(known, beyond).where(own < 0, 0.0)
            short = (margins.right[rows] & (own >= 0) & (known < distance)).nonzero()[:, 0]
            if len(short) and self.rungs.order < math.inf:
                found = [bound.of_samples(short) for bound in found]
                steps = BISECTIONS if self.network.activations else AFFINE_BISECTIONS
                reached[short] = _bisected(found, margins, rows[short], classes, distance, steps)
            radii, excess = radii.minimum(reached), excess.maximum(own)
        self._radii[rows], self._excess[rows, rung] = known.maximum(radii), excess


def _batches(rows: Tensor, size: int) -> Iterator[Tensor]:
    return (part for part in rows.split(size) if len(part))


def _best(bounds: list[LinearBound], distance: float | Tensor) -> Tensor:
    return torch.stack([bound.at(distance) for bound in bounds]).amin(0)


def _bisected(
    bounds: list[LinearBound], margins: Margins, rows: Tensor, classes: Tensor, distance: float, steps: int
) -> Tensor:
    """The greatest distance, up to that of the `bounds`, within which they keep `classes` below the label."""
    high = torch.full((len(rows),), distance, dtype=torch.float64)
    low, reached = high * LEAST_SHARE, torch.zeros_like(high)
    for _ in range(steps):
        middle = (low.sqrt() * high.sqrt()).minimum(high)
        holds = margins.excess(rows, classes, _best(bounds, middle[:, None])) < 0
        low, high, reached = middle.where(holds, low), high.where(holds, middle), middle.where(holds, reached)
    return reached
