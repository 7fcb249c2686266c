"""From bounds on each sample's loss to a bound over the Wasserstein ball, by weak duality."""

import math

import torch

from drotorch.evaluation.certification.losses import Envelope

# The distances, in radii, between which an envelope is replaced by its chords.
KNOTS = torch.cat([torch.zeros(1), torch.logspace(-2, 5, 141)]).double()


def worst_case_bound(envelope: Envelope, radius: float, order: float) -> float:
    """At any price λ, the worst case is at most λ + the mean of sup over u of envelope(u·radius) − λ·uᵖ."""
    if radius == 0 or order == math.inf:
        return float(envelope.at(radius).mean())
    clean = float(envelope.at(0.0).mean())
    if envelope.curvature == 0:
        simple = clean + radius * envelope.slope
    elif order < 2:
        return math.inf  # Ever less mass can go ever farther.
    else:
        root = math.sqrt(max(clean - envelope.offset, 0.0)) + radius * math.sqrt(envelope.curvature)
        simple = envelope.offset + root**2
    if order == 1 or simple == clean or (order == 2 and envelope.curvature):
        return simple
    return min(simple, _by_duality(envelope, radius, order, simple - clean))


def _by_duality(envelope: Envelope, radius: float, order: float, scale: float) -> float:
    from scipy.optimize import minimize_scalar  # Slow to import.

    knots = KNOTS[KNOTS.log() * order < 500]
    heights = torch.stack([envelope.at(float(knot) * radius) for knot in knots], 1)
    slopes, last = (heights.diff(dim=1) / knots.diff()).clamp_min(0), float(knots[-1])
    # From this price up, the cost rises faster than any envelope beyond the last knot.
    final_slope = radius * (envelope.slope + 2 * envelope.curvature * radius * last)
    least = max(final_slope / (order * last ** (order - 1)), 1e-14 * scale)

    def dual(log_price: float) -> float:
        price = max(math.exp(log_price), least)
        # A convex envelope lies below its chords, on each of which the supremum has a formula.
        places = ((slopes / (price * order)) ** (1 / (order - 1))).clamp(knots[:-1], knots[1:])
        profits = heights[:, :-1] + slopes * (places - knots[:-1]) - price * places**order
        return price + float(profits.amax(1).mean())

    limits = math.log(least), math.log(2 * max(scale, least))
    return min(
        minimize_scalar(dual, bounds=limits, method="bounded", options={"xatol": 1e-4}).fun, dual(limits[0])
    )
