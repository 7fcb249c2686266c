"""Each sample's greatest loss and certified radius, from bounds at a ladder of distances."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from drotorch.common.data import Samples
from drotorch.evaluation.certification.crown import BatchBounds, LinearBound, Network
from drotorch.evaluation.certification.lipschitz import is_affine
from drotorch.evaluation.certification.losses import LossTable, Readout
from drotorch.evaluation.certification.regions import Region
from drotorch.evaluation.certification.transposes import MOST_ENTRIES
from drotorch.projections import Box
from drotorch.propagation.nodes import Node

# At a finite order, the rungs run between these multiples of the radii, and each is this much above the last.
LOWEST, HIGHEST, RATIO = 0.25, 32.0, 2**0.5
# A rung's linear bounds hold nearer too, and are read at this many distances down to the rung below.
READINGS = 8
BISECTIONS = 40
# Hidden layers get linear bounds in batches of this many samples, until that many batches in a row gain none.
TIGHTENED_BATCH = 8
PATIENCE = 3
# In a network with more values for a sample, they would take minutes for each.
MOST_TIGHTENED_VALUES = 2**18


def rungs_for(radii: Sequence[float], order: float, diameter: float) -> list[float]:
    """A rung at the box's `diameter` covers every greater distance."""
    radii = sorted({min(radius, diameter) for radius in radii if radius > 0})
    if order == math.inf:
        return radii
    # At a high order, little mass can go far.
    highest = HIGHEST ** min(2 / order, 1) * RATIO
    powers = range(round(math.log(LOWEST, RATIO)), math.ceil(math.log(highest, RATIO)) + 1)
    # On one grid, so that several radii share their rungs.
    steps = {round(math.log(radius / radii[-1], RATIO)) + power for radius in radii for power in powers}
    rungs = [rung for step in sorted(steps) if (rung := radii[-1] * RATIO**step) < diameter]
    return rungs + [diameter] * math.isfinite(diameter)


@dataclass(frozen=True)
class Margins:
    """Sample i is classified correctly while directions(i)·node + offsets[i] is negative in every entry."""

    node: Node
    directions: Callable[[Tensor], Tensor]
    offsets: Tensor
    right: Tensor


class Ladder:
    """Fills `losses`, with a column for each of `distances`, and each sample's certified `radii`.

    The radii start from those that are known already, and no work is spent below them.
    """

    def __init__(
        self,
        network: Network,
        data: Samples,
        box: Box | None,
        readout: Readout,
        margins: Margins | None,
        known: Tensor,
    ) -> None:
        self.network, self.data, self.box, self.readout, self.margins = network, data, box, readout, margins
        self.radii = known.clone()

    def climb(self, radii: Sequence[float], order: float, method: str, progress: bool) -> LossTable:
        diameter = max(self._region(batch.inputs).diameter() for batch in self.data.chunks(most=256))
        self.rungs = rungs_for(radii, order, diameter) if diameter else []
        below = [self.rungs[0] / RATIO, *self.rungs] if self.rungs else []
        count, self._bisects = (1, False) if order == math.inf else (READINGS, True)
        shares = torch.arange(1, count + 1).double() / count
        self._readings = [
            [*(low * (high / low) ** shares[:-1]).tolist(), high]
            for low, high in zip(below, self.rungs, strict=False)
        ]
        self._losses = torch.full((len(self.data), len(self.rungs), count), math.inf, dtype=torch.float64)
        self._excess = torch.zeros(len(self.data), len(self.rungs), dtype=torch.float64)
        self._diameter, self._linear = diameter, method != "ibp"
        functions = max(self.readout.node.shape.numel(), 1)
        size = max(MOST_ENTRIES // max(2 * functions * self.network.widest, self.network.size), 1)
        with tqdm(
            total=len(self.data), unit="sample", disable=None if progress else True, leave=False
        ) as bar:
            for rows in torch.arange(len(self.data)).split(size):
                self._bound(rows, range(len(self.rungs)), tighten=False)
                bar.update(len(rows))
            if method == "crown" and self._can_tighten():
                first = (
                    min(radius for radius in (*radii, diameter) if radius > 0) / RATIO**0.5
                    if self.rungs
                    else 0
                )
                for rung in (place for place, distance in enumerate(self.rungs) if distance >= first):
                    if not self._tighten(rung, bar) and order < math.inf:
                        break
        # A bound for a greater distance holds for every less one.
        table = self._losses.flatten(1).flip(1).cummin(1).values.flip(1)
        distances = torch.tensor(self._readings, dtype=torch.float64).flatten()
        return LossTable(distances, table, bool(self.rungs) and self.rungs[-1] >= diameter)

    def _can_tighten(self) -> bool:
        network = self.network
        hidden = (node.varying_parents[0] for node in network.varying if not is_affine(node))
        return network.size <= MOST_TIGHTENED_VALUES and any(map(network.needs_tightening, hidden))

    def _tighten(self, rung: int, bar: Any) -> bool:
        """Tries the open samples, nearest to a certificate first. Returns whether any gained one."""
        if self.margins is None:
            return False
        distance, below = self.rungs[rung], self.rungs[rung - 1] if rung and self._bisects else 0.0
        rows = (self.margins.right & (self.radii <= distance) & (self.radii >= below / RATIO**2)).nonzero()[
            :, 0
        ]
        rows, failures, gained = rows[self._excess[rows, rung].argsort()], 0, False
        bar.total += len(rows)
        for part in rows.split(max(min(TIGHTENED_BATCH, MOST_ENTRIES // self.network.size), 1)):
            if len(part) and failures < PATIENCE:
                self._bound(part, [rung], tighten=True)
                success = bool((self.radii[part] > distance).any())
                failures, gained = 0 if success else failures + 1, gained or success
            bar.update(len(part))
        return gained

    def _region(self, inputs: Tensor) -> Region:
        inputs = inputs.cpu().double()
        rooms = [torch.full_like(inputs, math.inf)] * 2
        if self.box is not None:
            lower, upper = self.box.bounds_like(inputs)
            rooms = [(inputs - lower).relu(), (upper - inputs).relu()]  # Data may lie outside by rounding.
        return Region(
            self.network.norm, self.network.reach, *(room.reshape(len(inputs), -1) for room in rooms)
        )

    def _bound(self, rows: Tensor, rungs: Sequence[int], tighten: bool) -> None:
        batch, readout, margins = self.data.read(rows.tolist()), self.readout, self.margins
        clean, region = self.network.clean_values(batch.inputs, batch.targets), self._region(batch.inputs)
        of_loss, of_margins = readout.directions(rows), None if margins is None else margins.directions(rows)
        shared = margins is not None and margins.node is readout.node and torch.equal(of_loss, of_margins)  # type: ignore[arg-type]
        for rung in rungs:
            bounds = BatchBounds(self.network, clean, region, self.rungs[rung], tighten)
            greatest = self._greatest(bounds, readout.node, of_loss)
            found = torch.stack(
                [readout.loss(rows, greatest(distance)) for distance in self._readings[rung]], 1
            )
            self._losses[rows, rung] = self._losses[rows, rung].fmin(found)
            if margins is not None and of_margins is not None:
                greatest = greatest if shared else self._greatest(bounds, margins.node, of_margins)
                self._extend_radii(rows, rung, greatest, margins)

    def _greatest(self, bounds: BatchBounds, node: Node, directions: Tensor) -> Callable[[Any], Tensor]:
        """The better of the interval and the linear bound, at any distance up to the rung's."""
        size = max(MOST_ENTRIES // (len(directions) * self.network.widest), 1)
        kinds: list[list[LinearBound]] = [
            [bounds.bound(node, part, linear) for part in directions.split(size, 1)]
            for linear in {False, self._linear}
        ]

        def at(distance: float | Tensor) -> Tensor:
            found = [torch.cat([part.at(bounds.region, distance) for part in parts], 1) for parts in kinds]
            # An interval that has overflowed proves nothing.
            return found[0].fmin(found[-1]).nan_to_num(math.inf, math.inf, math.inf)

        return at

    def _extend_radii(
        self, rows: Tensor, rung: int, greatest: Callable[[Any], Tensor], margins: Margins
    ) -> None:
        def excess(distance: float | Tensor) -> Tensor:
            return (
                (greatest(distance) + margins.offsets[rows])
                .nan_to_num(-math.inf, math.inf, -math.inf)
                .amax(1)
            )

        distance, radii = self.rungs[rung], self.radii[rows]
        self._excess[rows, rung] = found = excess(distance)
        beyond = math.inf if distance >= self._diameter else math.nextafter(distance, math.inf)
        radii = torch.where(found < 0, radii.clamp_min(beyond), radii)
        if (
            self._bisects
            and (margins.right[rows] & (found >= 0) & (excess(radii.clamp_max(distance)) < 0)).any()
        ):
            high = torch.full_like(radii, distance)
            for _ in range(BISECTIONS):
                middle = ((radii + high) / 2).clamp_max(distance)
                holds = excess(middle) < 0
                radii, high = (
                    torch.where(holds, radii.maximum(middle), radii),
                    torch.where(holds, high, middle),
                )
        self.radii[rows] = radii
