"""Confidence intervals for the mean score of independent samples."""

import math

import numpy as np
from scipy import special, stats

# Fewer samples say too little about the tail of an unbounded loss.
FEWEST_LOSSES = 10


def accuracy_interval(correct: np.ndarray, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's exact interval. Each end errs with probability (1 − confidence)/2 at most."""
    right, tail = int(correct.sum()), (1 - confidence) / 2
    wrong = len(correct) - right
    low = special.betaincinv(right, wrong + 1, tail) if right else 0.0
    high = special.betaincinv(right + 1, wrong, 1 - tail) if wrong else 1.0
    return float(low), float(high)


def loss_interval(losses: np.ndarray, confidence: float) -> tuple[float, float]:
    """An approximate interval for losses that are not negative. None is exact, if they have no upper limit.

    Each end is a quantile of the Bayesian bootstrap's mean, after one sample has been added on that side.
    With losses of 0 and 1, and those two added, that would be the exact binomial interval. Student's interval
    and the plain bootstrap are too low on skewed losses, as most samples miss the tail.
    """
    tail = (1 - confidence) / 2
    low = max(_bootstrap_quantile(np.append(losses, 0.0), tail), 0.0)
    if len(losses) < FEWEST_LOSSES:
        return low, math.inf
    # The fewer the samples, the further the tail may reach past them. The factor comes from simulations.
    unseen = (2 + (30 / len(losses)) ** 2) * losses.max()
    return low, _bootstrap_quantile(np.append(losses, unseen), 1 - tail)


def _bootstrap_quantile(values: np.ndarray, level: float) -> float:
    """Of the mean under uniform Dirichlet weights, from its first three moments, so that nothing is drawn."""
    count, unit = len(values), float(values.max())
    if unit == values.min():
        return unit
    values = values / unit
    centred = values - values.mean()
    variance = np.mean(centred**2) / (count + 1)
    skew = 2 * np.mean(centred**3) / ((count + 1) * (count + 2)) / variance**1.5
    return unit * float(stats.pearson3.ppf(level, skew, values.mean(), math.sqrt(variance)))
