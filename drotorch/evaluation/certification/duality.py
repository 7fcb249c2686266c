"""An upper bound on the worst-case loss over the ball, from bounds for each sample, by weak duality."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.evaluation.certification.losses import Envelope

# The distances, in radii, between which an envelope is replaced by its chords.
KNOTS = torch.cat([torch.zeros(1), torch.logspace(-2, 5, 141)]).double()


@dataclass(frozen=True)
class LossTable:
    """Bounds on each sample's loss within rising `distances`. If `complete`, the last holds at all."""

    distances: Tensor
    losses: Tensor
    complete: bool

    def at(self, distances: Tensor) -> Tensor:
        """A column for each distance."""
        last = self.losses[:, -1:]
        beyond = last if self.complete else torch.full_like(last, math.inf)
        return torch.cat([self.losses, beyond], 1)[:, torch.searchsorted(self.distances, distances)]


def worst_case_bound(
    envelope: Envelope, radius: float, order: float, table: LossTable | None = None
) -> float:
    """At any price λ, the worst case is at most λ + the mean of sup over u of loss(u·radius) − λ·uᵖ.

    Each sample's loss is at most the lesser of its `envelope` and its row of the `table`.
    """
    if radius == 0 or order == math.inf:
        losses = envelope.at(radius)
        if table is not None and radius:
            losses = losses.fmin(table.at(torch.tensor([radius], dtype=torch.float64))[:, 0])
        return float(losses.mean())
    clean, complete = float(envelope.at(0.0).mean()), table is not None and table.complete
    if envelope.curvature == 0:
        simple = clean + radius * envelope.slope
    elif order < 2:
        simple = math.inf  # Ever less mass can go ever farther.
    else:
        root = math.sqrt(max(clean - envelope.offset, 0.0)) + radius * math.sqrt(envelope.curvature)
        simple = envelope.offset + root**2
    # Unless a box ends the distances, the envelope's growth far out then decides the bound.
    decided = order == 1 or simple == math.inf or (order == 2 and envelope.curvature and table is None)
    if simple == clean or (decided and not complete):
        return simple
    return min(simple, _by_duality(envelope, radius, order, table, clean))


def _by_duality(
    envelope: Envelope, radius: float, order: float, table: LossTable | None, clean: float
) -> float:
    from scipy.optimize import minimize_scalar  # Slow to import.

    distances = KNOTS * radius if table is None else torch.cat([KNOTS * radius, table.distances]).unique()
    distances = distances[(distances / radius).log() * order < 500]
    ends = table is not None and table.complete and bool(table.distances[-1] <= distances[-1])
    if table is not None and ends:
        distances = distances[distances <= table.distances[-1]]
    elif envelope.curvature and order < 2:
        return math.inf
    knots, heights = distances / radius, envelope.table(distances)
    caps = heights[:, 1:] if table is None else heights[:, 1:].fmin(table.at(distances[1:]))
    slopes, last = (heights.diff(dim=1) / knots.diff()).clamp_min(0), float(knots[-1])
    # The best price is no more than the bound's excess over the clean loss, at any price.
    scale = max(float(caps[:, min(int((knots < 1).sum()), len(knots) - 2)].mean()) - clean, 1e-300)
    # From this price up, the cost rises faster than any envelope beyond the last knot.
    final_slope = 0.0 if ends else radius * (envelope.slope + 2 * envelope.curvature * radius * last)
    least = max(final_slope / (order * last ** (order - 1)), 1e-14 * scale, 1e-300)

    def dual(log_price: float) -> float:
        price = max(math.exp(log_price), least)
        # A convex envelope lies below its chords, on each of which the supremum has a formula.
        power = 1 / (order - 1) if order > 1 else math.inf
        places = ((slopes / (price * order)) ** power).clamp(knots[:-1], knots[1:])
        profits = heights[:, :-1] + slopes * (places - knots[:-1]) - price * places**order
        # A cap holds up to the next knot, and is charged the cost of the knot before.
        profits = profits.fmin(caps - price * knots[:-1] ** order)
        beyond = -math.inf if ends else heights[:, -1] - price * last**order
        return price + float(profits.amax(1).clamp_min(beyond).mean())

    at_scale = dual(math.log(max(scale, least)))
    limits = math.log(least), math.log(2 * max(at_scale - clean, least))
    found = minimize_scalar(dual, bounds=limits, method="bounded", options={"xatol": 1e-4})
    return min(float(found.fun), dual(limits[0]), at_scale)
