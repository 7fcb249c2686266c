"""A scale and biases for a trained model's outputs, fitted on a few rows from after a shift."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn import functional

# Of the Gaussian prior on the log scale and on each bias, which keeps a few rows from changing much.
PRECISION = 2.0
# Only keeps a line search from overflowing: the prior ends the fit long before.
MOST_LOG_SCALE = 20.0
# From outputs of shape (rows, outputs) and the targets, each row's loss.
RowLoss = Callable[[Tensor, Tensor], Tensor]
cross_entropy: RowLoss = partial(functional.cross_entropy, reduction="none")


@dataclass(frozen=True)
class Recalibration:
    """Outputs become scale·outputs + biases. A classifier's temperature is 1/scale."""

    scale: float
    biases: list[float]


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return (targets - outputs[:, 0]) ** 2


def for_classes(
    scores: np.ndarray, y: np.ndarray, loss: RowLoss = cross_entropy, weights: np.ndarray | None = None
) -> Recalibration:
    """`scores` have a column for each class, or for two classes a single one, which is their difference."""
    # Unequal weights carry less evidence than as many equal ones.
    weights = np.ones(len(y)) if weights is None else weights * weights.sum() / (weights @ weights)
    # The difference of two biases has twice the prior variance of one.
    unit = math.sqrt(2) if scores.shape[1] == 1 else 1.0
    return _most_probable(scores, torch.tensor(y, dtype=torch.int64), loss, weights, 0.0, unit)


def for_numbers(
    predictions: np.ndarray, y: np.ndarray, loss: RowLoss = squared_error, power: float = 2
) -> Recalibration:
    """A slope about the mean prediction, and a level. `power` is that at which `loss` grows with the error.

    The likelihood is exp(−loss/(power·mean loss)), which is Gaussian for the squared error and Laplace's
    for the absolute one. The level is in units of the RMSE, so the target's own units do not matter.
    """
    outputs, targets = predictions[:, None], torch.tensor(y, dtype=torch.float64)
    mean_loss = float(loss(torch.tensor(outputs, dtype=torch.float64), targets).mean())
    if mean_loss == 0:
        return Recalibration(1.0, [0.0])
    weights = np.full(len(y), 1 / (power * mean_loss))
    rmse = math.sqrt(np.mean((y - predictions) ** 2))
    return _most_probable(outputs, targets, loss, weights, float(predictions.mean()), rmse)


def _most_probable(
    outputs: np.ndarray, targets: Tensor, loss: RowLoss, weights: np.ndarray, center: float, unit: float
) -> Recalibration:
    """Minimises Σ weight·loss(center + eᵗ·(output − center) + unit·b) + PRECISION·(t² + ‖b‖²)/2."""
    centered, factors = torch.tensor(outputs, dtype=torch.float64) - center, torch.from_numpy(weights)

    @torch.enable_grad()
    def value_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(values, requires_grad=True)
        changed = center + point[0].exp() * centered + unit * point[1:]
        value = factors @ loss(changed, targets) + PRECISION * (point @ point) / 2
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    bounds = [(-MOST_LOG_SCALE, MOST_LOG_SCALE)] + [(-math.inf, math.inf)] * outputs.shape[1]
    best = minimize(value_and_gradient, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds).x
    scale = math.exp(best[0])
    return Recalibration(scale, (center * (1 - scale) + unit * best[1:]).tolist())
