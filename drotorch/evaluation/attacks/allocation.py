"""The best use of a transport budget, given a few perturbations to choose from for each sample."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

BISECTIONS = 60
# A perturbation that was projected onto the ball may lie outside it by rounding.
ROUNDING = 1e-5


class Plan(NamedTuple):
    """`value` is attained by a distribution in the ball, which may split a sample between two perturbations.

    `choices` give one perturbation for each sample, within the budget. `price` is the budget's multiplier.
    """

    value: float
    choices: Tensor
    price: float


def costs_of(distances: Tensor, radius: float, order: float) -> Tensor:
    """Costs in units of one sample's share of the budget."""
    return ((distances / radius) ** order).clamp_max(1e300)


def best_plan(distances: Tensor, values: Tensor, radius: float, order: float) -> Plan:
    """Maximise the mean value. A row lists one sample's perturbations in float64; the first is zero."""
    if radius == 0 or order == math.inf:
        within = distances <= radius * (1 + ROUNDING)
        best, choices = values.masked_fill(~within, -math.inf).max(1)
        return Plan(float(best.mean()), choices, 0.0)
    costs, gains = costs_of(distances, radius, order), values - values[:, :1]

    def at(price: float) -> tuple[float, float, Tensor]:
        choices = torch.add(gains, costs, alpha=-price).argmax(1, keepdim=True)
        return float(costs.gather(1, choices).mean()), float(values.gather(1, choices).mean()), choices[:, 0]

    # No sample spends more than its share at a price above the largest gain.
    high = 2 * float(gains.max()) or 1.0
    low = high * 1e-30
    for _ in range(BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if at(middle)[0] > 1 else (low, middle)
    (spent, value, choices), (overspent, more, _) = at(high), at(low)
    share = (1 - spent) / (overspent - spent) if overspent > 1 else 0.0
    return Plan(value + share * (more - value), choices, high)


def least_accuracy(distances: Tensor, right: Tensor, counted: int, radius: float, order: float) -> float:
    """The worst-case accuracy, from each sample's distance to its nearest error. The nearest go first."""
    distances = distances[right]
    if radius == 0 or order == math.inf:
        return float((distances > radius).sum() if radius else len(distances)) / counted
    costs = np.sort(((distances / radius) ** order).cpu().numpy())  # Many times faster than torch's sort.
    spent = costs.cumsum(dtype=np.float64)
    whole = int((spent <= len(right)).sum())
    left = len(right) - (float(spent[whole - 1]) if whole else 0.0)
    return (len(costs) - whole - (left / float(costs[whole]) if whole < len(costs) else 0.0)) / counted
