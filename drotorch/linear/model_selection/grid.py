"""The settings to search, and radii that follow the scale of the features."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_array

from drotorch.common import checks
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.linear import inputs
from drotorch.linear.design.matrix import as_matrix

RADII = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)
# The shares of the labels that the whole budget could flip. At one half, no model beats a constant.
FLIP_SHARES = (0.0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3)
# The ends of the grid, as shares of the rows' spread.
LEAST_SHARE, GREATEST_SHARE = 0.003, 0.1


def candidates(radii: Sequence[float], label_costs: Any = None, ridges: Any = None) -> list[dict[str, float]]:
    """The most robust come first. Each sweep of the label costs turns back, so that warm starts are near."""
    settings = []
    others: list[dict[str, float]] = [{}]
    if ridges is not None:
        ridges = [checks.number("ridge", ridge) for ridge in checks.listed("ridges", ridges)]
        others = [{"ridge": ridge} for ridge in sorted(ridges, reverse=True)]
    if label_costs is not None and not isinstance(label_costs, str):
        label_costs = checks.listed("label_costs", label_costs)
    for turn, (radius, other) in enumerate(itertools.product(sorted(set(radii))[::-1], others)):
        if isinstance(label_costs, str):
            checks.choice("label_costs", label_costs, ["auto"])
            costs = [
                float(f"{radius / share:.3g}") if share and radius else math.inf for share in FLIP_SHARES
            ]
        else:
            given = [] if label_costs is None else label_costs
            costs = [checks.number("label_cost", cost, strict=True, finite=False) for cost in given]
        sweep = [{"label_cost": cost} for cost in sorted(set(costs), reverse=turn % 2 == 1)] or [{}]
        settings += [{"radius": radius, **flips, **other} for flips in sweep]
    if not settings:
        raise ValueError("ridges is empty")
    return settings


def scaled_radii(
    estimator: Any, X: Any, y: Any = None, sample_weight: Any = None, *, ranks: Ranks = ONE_RANK
) -> list[float]:
    """Eight rising radii, evenly spaced in logarithm, from 0.003 to 0.1 times the rows' spread.

    The spread is the ground norm of the features' standard deviations, each times its cost. In norm 2 that
    is the centred rows' root mean square length. Features that cannot be perturbed are left out. The radius
    at which the model turns constant is at most of this size, whatever the targets' units.
    """
    labels = checks.labels_of(X)
    with ranks.agreeing():
        X = inputs.from_torch(X)
        X = check_array(X, input_name="X", **inputs.array_rules(X))
        masses = torch.from_numpy(inputs.sample_weights(sample_weight, X.shape[0]))
    masses /= ranks.greatest(float(masses.max()))
    masses /= ranks.sum(float(masses.sum()))
    mobility = inputs.mobility(estimator.feature_cost, X.shape[1], labels)
    movable = mobility > 0
    lengths = _deviations(X, masses, ranks)[movable] / mobility[movable]
    # Where nothing varies and can move, any radii will do.
    spread = np.linalg.norm(lengths, checks.ground_norm(estimator.norm)) if lengths.any() else 1.0
    shares = np.geomspace(LEAST_SHARE, GREATEST_SHARE, 8)
    return (shares * spread * _typical_slope(estimator, y, masses.numpy(), ranks)).tolist()


def smaller_radii(least: float, scaled: list[float]) -> list[float]:
    """Rising radii below `least`, for a search in which even that gave a constant. See `scaled_radii`."""
    greatest = min(least / 3, scaled[-1])
    return [float(f"{radius:.2g}") for radius in np.geomspace(greatest / 1000, greatest, 7)]


def _deviations(X: Any, masses: torch.Tensor, ranks: Ranks) -> np.ndarray:
    matrix = as_matrix(X, torch.device("cpu"))
    center = ranks.sum_(matrix.transposed_times(masses))
    variances = ranks.sum_(matrix.gram_diagonal(masses, center))
    if not variances.isfinite().all():
        raise ValueError("X has values too large to square in float64: rescale it")
    # A constant column's variance is rounding error.
    return torch.where(variances > 1e-24 * center.square(), variances, 0.0).sqrt().numpy()


def _typical_slope(estimator: Any, y: Any, masses: np.ndarray, ranks: Ranks) -> float:
    """The loss's typical slope at a constant model, as a share of the steepest, which the penalty follows."""
    loss = getattr(estimator, "loss", None)
    if loss == "quantile":
        level = checks.fraction("quantile", estimator.quantile)
        return math.sqrt(min(level, 1 - level) / max(level, 1 - level))
    if loss == "huber" and y is not None:
        with ranks.agreeing():
            targets = check_array(inputs.from_torch(y), ensure_2d=False, dtype=np.float64, input_name="y")
        centred = targets.ravel() - ranks.sum(masses @ targets.ravel())
        deviation = math.sqrt(ranks.sum(masses @ centred**2))
        return min(deviation / checks.number("delta", estimator.delta, strict=True), 1.0) or 1.0
    return 1.0
