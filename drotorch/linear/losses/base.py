"""What the primal-dual map and the certificate need from a loss."""

import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from drotorch.linear.design.weights import Weights

# One factor for all samples, or one for each.
Scale = Tensor | float


class Dual(NamedTuple):
    """An affine minorant of each sample's loss: slopes·u + prices·t + an offset that the loss knows.

    `slopes` are subgradients in the outputs. `prices` is a scalar where all samples share it.
    """

    slopes: Tensor
    prices: Tensor

    def scaled(self, factor: Scale) -> "Dual":
        shared = isinstance(factor, Tensor) and self.prices.ndim == 0
        return Dual(self.slopes * factor, self.prices if shared else self.prices * factor)


class Pieces(NamedTuple):
    """f as the greatest of slopes[k]·m + prices[k]·t + offsets[k], where m = signs·u − shifts.

    With `entropy` it is their logsumexp. `smoothing` charges smoothing·share²/2 for each piece of a mixture.
    """

    slopes: list[float]
    prices: list[float]
    offsets: list[float]
    signs: Tensor | float = 1.0
    shifts: Tensor | float = 0.0
    smoothing: float = 0.0
    entropy: bool = False


class Loss:
    """The worst-case loss as a convex function of the outputs u and a bound λ on the coefficients' norm.

    It is norm_cost·λ + mean f(u, t), with t = price_factor·λ. Most losses are Lipschitz and ignore t.
    `drift` adds drift·(u − intercept) to every sample's loss. `level` has been taken from the targets.
    A loss that is `strictly_decreasing` in the margin has no minimiser on separable data.
    """

    lipschitz = 1.0
    price_factor = 0.0
    drift = 0.0
    level = 0.0
    flips = False
    strictly_decreasing = False
    least_value = 0.0
    origin = 0.0  # A constant in a user's loss, which must not count towards the objective's size.

    def __init__(self, targets: Tensor, weights: Weights, radius: float) -> None:
        self.targets, self.weights, self.radius = targets, weights, radius

    @property
    def norm_cost(self) -> float:
        return self.radius * self.lipschitz

    def values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each sample's loss without a perturbation."""
        raise NotImplementedError

    @property
    def plain(self) -> "Loss":
        """The loss without any reweighting."""
        return self

    def with_weights(self, weights: Weights) -> "Loss":
        other = copy.copy(self)
        other.weights = weights
        return other

    def floor(self) -> float:
        """A bound on the worst-case loss of every model."""
        return self.least_value

    def least_flipped(self, shares: Tensor) -> Tensor:
        """Each sample's least loss at any output, if the loss has `flips` and these are their chances."""
        raise NotImplementedError

    def flip_gains(self, outputs: Tensor) -> Tensor:
        """What a flipped label adds to each sample's loss, if the loss has `flips`."""
        raise NotImplementedError

    def margins(self, outputs: Tensor) -> Tensor | None:
        """For a classifier, by how much each sample is right."""
        return None

    def pieces(self) -> Pieces | None:
        """The loss as linear pieces, if it has no others."""
        return None

    def summands(self) -> list[Pieces]:
        """The loss as a sum of maxima, if it has one output."""
        return [pieces] if (pieces := self.pieces()) else []

    def weight_gradient(self, outputs: Tensor, price: float, dual: Dual) -> Tensor:
        """The derivative in each sample's weight, at the result (u, t) of `prox` and its `dual`."""
        values = self.values(outputs, self.targets)
        return values.add_((self.flip_gains(outputs) - price).relu_()) if self.flips else values

    def worst_case(self, outputs: Tensor, norm: float) -> float:
        """The exact worst-case mean loss of a model with these outputs and this norm."""
        return self.weights.mean(self.values(outputs, self.targets)) + self.norm_cost * norm

    def start(self) -> tuple[Tensor | float, float, float]:
        """A good constant output, and the typical sizes of an output's change and of a slope."""
        raise NotImplementedError

    def prox(self, outputs: Tensor, weight: Scale, level: float, price_weight: float) -> tuple[Dual, float]:
        """Minimise mean(f + weight·(u − outputs)²/2) + price_weight·(t − level)²/2.

        Returns the subgradient there, and its mean price. `outputs` may be overwritten, and each
        sample may have a `weight` of its own.
        """
        raise NotImplementedError

    def room(self, dual: Dual) -> Tensor:
        """How freely each slope can change. Zero at the ends of its range."""
        raise NotImplementedError

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        """The dual with amounts·room added to its slopes, as far as it stays valid."""
        raise NotImplementedError

    def loosened(self, dual: Dual, share: float) -> Dual:
        """A dual with more room, at the cost of about this share of its bound."""
        return dual

    def offset(self, dual: Dual) -> float:
        """The mean constant term of the minorants, which is minus the conjugate of f."""
        raise NotImplementedError

    @cached_property
    def target_size(self) -> float:
        return self.weights.norm(self.targets)

    def budget(self, dual: Dual) -> float:
        """The minorant's coefficient on λ."""
        return self.norm_cost + self.price_factor * self.weights.mean(dual.prices)

    def with_budget(self, dual: Dual, budget: float) -> Dual:
        """A nearby dual whose budget is nearer to `budget`, if the loss has prices to change."""
        return dual

    def within_budget(self, dual: Dual, required: float) -> tuple[Dual, float]:
        """A dual with slopes scaled by s ≤ 1, whose budget is at least s·required; and s."""
        needed = required + self.norm_cost - self.budget(dual)
        scale = 1.0 if needed <= self.norm_cost else self.norm_cost / needed
        return dual if scale == 1 else dual.scaled(scale), scale

    def no_prices(self) -> Tensor:
        return self.targets.new_zeros(())


def room_between(values: Tensor, lower: Tensor | float, upper: Tensor | float) -> Tensor:
    return (values - lower).mul_(upper - values).div_(upper - lower).clamp_min_(0)


def entropy(probabilities: Tensor) -> Tensor:
    tiny = torch.finfo(probabilities.dtype).tiny
    rest = 1 - probabilities
    # Faster than xlogy, which is not vectorised.
    return (probabilities + tiny).log_().mul_(probabilities).addcmul_((rest + tiny).log_(), rest).neg_()
