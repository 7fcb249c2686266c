"""Each sample's loss as a sum of terms, linearised for the interior-point method.

A term's inputs have a row for each of the model's outputs, then λ and σ if the loss needs them, and a
column for each sample. Its duals sum to the sample's density q.
"""

from typing import Any

import numpy as np

from drotorch.linear.losses.base import Loss
from drotorch.linear.losses.multinomial import Multinomial
from drotorch.linear.losses.regression import Squared
from drotorch.linear.solvers.interior_point.mehrotra import Complementary, PathTarget


def mixed(shares: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.einsum("jn,jin->in", shares, slopes)


class Maximum(Complementary):
    """The greatest Σ shares·(slopes·inputs + offsets) over shares of the pieces, less a regulariser.

    That is Σ share·log share with `entropy`, which gives logsumexp, and otherwise smoothing·Σ share²/2.
    """

    def __init__(
        self, slopes: np.ndarray, offsets: np.ndarray, smoothing: float = 0.0, entropy: bool = False
    ) -> None:
        self.slopes, self.offsets, self.smoothing, self.entropy = slopes, offsets, smoothing, entropy
        self.is_linear = not (smoothing or entropy)

    def _values(self, inputs: np.ndarray) -> np.ndarray:
        return np.einsum("jin,in->jn", self.slopes, inputs) + self.offsets

    def start(self, inputs: np.ndarray, margin: float) -> np.ndarray:
        """Centres the duals at a density of 1, and returns the term's values."""
        values = self._values(inputs)
        top = values.max(0)
        self.slacks = top + margin - values
        self.duals = 1 / (self.slacks + self.smoothing)
        self.duals /= self.duals.sum(0)
        if self.is_linear:
            return top
        self.slacks = (self.slacks - margin + self._regulariser(self.duals)[0]).clip(min=0) + margin
        return (self.duals * values).sum(0)

    def _regulariser(self, shares: np.ndarray) -> tuple[Any, Any, Any]:
        """Its slope, its curvature times the share, and its conjugate."""
        if self.entropy:
            return np.log(shares), 1.0, 0.0
        slopes = self.smoothing * shares
        return slopes, slopes, (slopes * shares).sum(0) / 2

    def linearise(self, inputs: np.ndarray, density: Any) -> np.ndarray:
        """Returns the curvature in the inputs. A rise in q lowers the term's estimate by `resistance`."""
        self._current, self._conjugate = self._values(inputs), 0.0
        if not self.is_linear:
            slopes, self.curvatures, self._conjugate = self._regulariser(self.duals / density)
            self._current -= slopes
        scaling = self._scaling = self.duals / (self.slacks + self.curvatures)
        self._shares = self._by_density = scaling / scaling.sum(0)
        self.ascent = mixed(self._shares, self.slopes)
        centred = self.slopes - self.ascent
        self._by_inputs = centred * scaling[:, None]
        if isinstance(density, np.ndarray):
            if not self.is_linear:
                excess = self.slacks - (self._shares * self.slacks).sum(0)
                self._by_density = (self.duals - scaling * excess) / density
                self.ascent = mixed(self._by_density, self.slopes)
            self.resistance = (self._by_density * self.slacks).sum(0) / density
        return np.einsum("jan,jbn->abn", self._by_inputs, centred)

    def aim(self, target: PathTarget | None) -> np.ndarray:
        """The gradient in the inputs, at the duals that `target` calls for."""
        self._aimed = self._current + self.goals(target)
        self._shift = self._scaling * (self._aimed - (self._shares * self._aimed).sum(0))
        return mixed(self.duals + self._shift, self.slopes)

    def estimate(self) -> np.ndarray:
        return (self._by_density * self._aimed).sum(0) + self._conjugate

    def direction(self, inputs: np.ndarray, density: Any) -> tuple[float, float]:
        change = np.einsum("jin,in->jn", self._by_inputs, inputs) + self._shift
        return self.limits(change if density is None else change + self._by_density * density)

    def unit_gradient(self) -> np.ndarray:
        """The gradient that the duals stand for, at a density of 1."""
        return mixed(self.duals / self.duals.sum(0), self.slopes)


class Ratio:
    """e²/σ, where the rows of slopes·inputs + offsets are e and σ. Its dual `rate` tends to 2e/σ."""

    is_linear, resistance = False, np.zeros(())

    def __init__(self, slopes: np.ndarray, offsets: np.ndarray) -> None:
        self.slopes, self.offsets = slopes, offsets

    def start(self, inputs: np.ndarray, margin: float) -> np.ndarray:
        error, scale = np.einsum("jin,in->jn", self.slopes, inputs) + self.offsets
        self.rate = 2 * error / scale
        return error * self.rate / 2

    def linearise(self, inputs: np.ndarray, density: Any) -> np.ndarray:
        error, scale = np.einsum("jin,in->jn", self.slopes, inputs) + self.offsets
        across = self.slopes[0] - self.rate / 2 * self.slopes[1]
        self.ascent, self._value = self.unit_gradient(), self.rate * (error - scale * self.rate / 4)
        self._shift, self._by_inputs = 2 * error / scale - self.rate, across * (2 / scale)
        self._gradient = density * (self.ascent + across * self._shift)
        return (density * across)[:, None] * self._by_inputs

    def aim(self, target: PathTarget | None) -> np.ndarray:
        return self._gradient

    def estimate(self) -> np.ndarray:
        return self._value

    def direction(self, inputs: np.ndarray, density: Any) -> tuple[float, float]:
        self._change = self._shift + (self._by_inputs * inputs).sum(0)
        return 0.0, 0.0

    def update(self, primal: float, dual: float, least: float, totals: Any) -> None:
        self.rate = self.rate + dual * self._change

    def unit_gradient(self) -> np.ndarray:
        return self.rate * (self.slopes[0] - self.rate / 4 * self.slopes[1])


def terms_of(loss: Loss, rows: Any, factors: np.ndarray | None) -> list[Any]:
    """The terms of these `rows`. With their `factors` of the radius, the terms include the cost of λ."""
    targets = np.atleast_2d(loss.targets.cpu().numpy())[:, rows]
    outputs, count = targets.shape
    if isinstance(loss, Squared):
        # (error + t)² is the least of error²/σ + t²/(1 − σ).
        slopes, offsets = np.zeros((2, 2, 3 if loss.radius else 1, count)), np.zeros((2, 2, count))
        slopes[0, 0, 0], offsets[0, 0], offsets[int(loss.radius > 0), 1] = 1, -targets[0], 1
        if loss.radius:
            slopes[:, 1, 2], slopes[1, 0, 1] = [[1], [-1]], loss.radius * (1 if factors is None else factors)
        return list(map(Ratio, slopes[: 1 + (loss.radius > 0)], offsets))
    width, terms = outputs + (loss.flips or factors is not None), []
    if isinstance(loss, Multinomial):
        slopes = np.zeros((outputs, width, count))
        slopes[:, :outputs] = np.eye(outputs)[:, :, None] - targets
        terms.append(Maximum(slopes, np.zeros((outputs, 1)), entropy=True))
        if loss.flips:
            terms.append(Maximum(-slopes, np.zeros((outputs, 1))))
            terms[1].slopes[:, -1] = (targets - 1) * loss.price_factor
    for pieces in loss.summands():
        signs, shifts = ((loss.weights.values * 0 + part).cpu().numpy()[rows] for part in pieces[3:5])
        gradients, prices, offsets = (np.array(part, float)[:, None] for part in pieces[:3])
        slopes = np.zeros((len(gradients), width, count))
        slopes[:, 0], slopes[:, 1:] = gradients * signs, prices[:, None] * loss.price_factor
        terms.append(Maximum(slopes, offsets - gradients * shifts, pieces.smoothing, pieces.entropy))
    if factors is not None:
        terms[0].slopes[:, -1] += loss.norm_cost * factors
    return terms
