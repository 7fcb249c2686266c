"""Losses of the residual, output − target."""

import torch
from torch import Tensor

from drotorch.common.roots import positive_root
from drotorch.linear.design.weights import Weights
from drotorch.linear.losses.base import Dual, Loss, Pieces, Scale, room_between


def _middle_and_spread(targets: Tensor, weights: Weights, share_above: float = 0.5) -> tuple[float, float]:
    middle = weights.upper_quantile(targets, share_above, weights.least(targets))
    return middle, weights.mean((targets - middle).abs()) or 1.0


class TwoSlopes(Loss):
    """max over a in [lower, upper] of a·residual − smoothing·a²/2.

    Without smoothing this is the absolute or the quantile loss, and with it Huber's.
    """

    def __init__(
        self,
        targets: Tensor,
        weights: Weights,
        radius: float,
        lower: float,
        upper: float,
        smoothing: float = 0,
    ) -> None:
        super().__init__(targets, weights, radius)
        self.lower, self.upper, self.smoothing = lower, upper, smoothing
        self.lipschitz = max(-lower, upper)

    def pieces(self) -> Pieces | None:
        return None if self.smoothing else Pieces([self.lower, self.upper], [0, 0], [0, 0], 1.0, self.targets)

    def summands(self) -> list[Pieces]:
        ends = [self.lower, self.upper]
        smoothing = self.smoothing * (self.upper - self.lower) ** 2 / 2
        offsets = [(smoothing - self.smoothing * end**2) / 2 for end in ends]
        return [Pieces(ends, [0, 0], offsets, 1.0, self.targets, smoothing)]

    def values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        residuals = outputs - targets
        if self.smoothing == 0:
            return torch.maximum(self.lower * residuals, self.upper * residuals)
        slopes = (residuals / self.smoothing).clamp_(self.lower, self.upper)
        return residuals.sub_(slopes, alpha=self.smoothing / 2).mul_(slopes)

    def start(self) -> tuple[float, float, float]:
        share_above = self.upper / (self.upper - self.lower)
        middle, spread = _middle_and_spread(self.targets, self.weights, share_above)
        slope = (-self.lower * self.upper) ** 0.5
        return middle, spread, min(slope, spread / self.smoothing) if self.smoothing else slope

    def prox(self, outputs: Tensor, weight: Scale, level: float, price_weight: float) -> tuple[Dual, float]:
        slopes = outputs.sub_(self.targets).div_(1 / weight + self.smoothing)
        return Dual(slopes.clamp_(self.lower, self.upper), self.no_prices()), 0.0

    def room(self, dual: Dual) -> Tensor:
        return room_between(dual.slopes, self.lower, self.upper)

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        return Dual((dual.slopes + amounts * self.room(dual)).clamp_(self.lower, self.upper), dual.prices)

    def offset(self, dual: Dual) -> float:
        return -self.weights.dot(dual.slopes, self.targets.add(dual.slopes, alpha=self.smoothing / 2))


class MeanCVaR(TwoSlopes):
    """−return + aversion·(τ + max(0, −return − τ)/tail), where the output is return + τ."""

    least_value = -torch.inf

    def __init__(self, weights: Weights, radius: float, aversion: float, tail: float) -> None:
        zeros = torch.zeros_like(weights.values)
        super().__init__(zeros, weights, radius, aversion * (1 - 1 / tail), aversion)
        self.drift, self.lipschitz = -1 - aversion, 1 + aversion / tail


class Squared(Loss):
    """At order 2, the worst-case mean squared error is (root mean square error + t)², with t = radius·λ."""

    norm_cost = 0.0

    def __init__(self, targets: Tensor, weights: Weights, radius: float) -> None:
        super().__init__(targets, weights, radius)
        self.price_factor = radius

    def values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - targets).square_()

    def worst_case(self, outputs: Tensor, norm: float) -> float:
        return (self.weights.norm(outputs - self.targets) + self.radius * norm) ** 2

    def start(self) -> tuple[float, float, float]:
        spread = _middle_and_spread(self.targets, self.weights)[1]
        first = float(self.weights.heaviest(self.targets.__getitem__))
        return self.weights.mean(self.targets - first) + first, spread, 2 * spread

    def prox(self, outputs: Tensor, weight: Scale, level: float, price_weight: float) -> tuple[Dual, float]:
        residuals = outputs.sub_(self.targets)
        error = self.weights.norm(residuals)
        price_step = 0.5 + (1 / price_weight if self.radius else 0.0)
        if isinstance(weight, Tensor):
            return self._uneven_prox(residuals, 1 / weight, level, price_step)
        price = max(error + level, 0.0) / (price_step + 1 / weight)
        if price >= weight * error:
            price, curvature = max(level, 0.0) / price_step, weight
        else:
            curvature = price / error
        return Dual(residuals.mul_(curvature), self.no_prices() + price), price

    def _uneven_prox(
        self, residuals: Tensor, steps: Tensor, level: float, price_step: float
    ) -> tuple[Dual, float]:
        """The slopes are residuals/(ratio + steps), where the ratio of the error to the price is a root."""

        def shortfall(ratio: float) -> float:
            return self.weights.norm(residuals / (ratio + steps)) * (price_step - ratio) - level

        ratio = positive_root(shortfall, price_step, 1e-12) if shortfall(0.0) > 0 else 0.0
        if ratio > 1e16 * price_step:
            return Dual(residuals.zero_(), self.no_prices()), 0.0
        slopes = residuals.div_(ratio + steps)
        price = self.weights.norm(slopes) if ratio else max(level, 0.0) / price_step
        return Dual(slopes, self.no_prices() + price), price

    def weight_gradient(self, outputs: Tensor, price: float, dual: Dual) -> Tensor:
        return (outputs - self.targets).mul_(dual.slopes).div_(2)

    def room(self, dual: Dual) -> Tensor:
        return torch.ones_like(dual.slopes)

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        return Dual(dual.slopes + amounts, dual.prices)

    def within_budget(self, dual: Dual, required: float) -> tuple[Dual, float]:
        if self.radius == 0:
            return Dual(dual.slopes, self.no_prices()), 1.0
        return Dual(dual.slopes, dual.prices.clamp_min(required / self.radius)), 1.0

    def offset(self, dual: Dual) -> float:
        price = max(float(dual.prices), self.weights.norm(dual.slopes))
        return -self.weights.dot(dual.slopes, self.targets) - price**2 / 4
