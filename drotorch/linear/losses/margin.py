"""Classification losses. Targets are ±1, margins are target·output, and the adversary may flip labels."""

import math
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from drotorch.linear.design.weights import Weights
from drotorch.linear.losses.base import Dual, Loss, Pieces, Scale, entropy
from drotorch.linear.losses.multiplier_search import MultiplierSearch

# A Newton step of this length leaves an error below a quarter of it, and far less on most samples.
NEWTON_REACH = 0.5
MOST_NEWTON_STEPS = 50
Position = TypeVar("Position", float, Tensor)


class LabelLoss(Loss):
    """f is the greater of a sample's loss, and its loss with the label flipped less the price t.

    A dual's `prices` are minus the chances of a flip. A flip adds `flip_slope` to the slope in the margin.
    """

    flip_slope = 1.0

    def __init__(self, targets: Tensor, weights: Weights, radius: float, label_cost: float) -> None:
        super().__init__(targets, weights, radius)
        self.label_cost = label_cost
        self.flips = radius > 0 and math.isfinite(label_cost)
        self.price_factor = label_cost * self.lipschitz if self.flips else 0.0
        self.multiplier_search = MultiplierSearch(self.price_at)

    @staticmethod
    def price_at(position: Position) -> Position:
        """The price at a position of its search."""
        return position

    def flip_gains(self, outputs: Tensor) -> Tensor:
        return self.values(outputs, -self.targets) - self.values(outputs, self.targets)

    def margins(self, outputs: Tensor) -> Tensor:
        return outputs * self.targets

    def worst_case(self, outputs: Tensor, norm: float) -> float:
        if not self.flips:
            return super().worst_case(outputs, norm)
        gains, share = self.flip_gains(outputs), self.radius / self.label_cost
        price = self.weights.upper_quantile(gains, share, self.price_factor * norm)
        return super().worst_case(outputs, 0.0) + share * price + self.weights.mean((gains - price).relu_())

    def with_budget(self, dual: Dual, budget: float) -> Dual:
        room = self._flip_room(dual)
        if not (self.flips and (total := self.weights.mean(room)) > 0):
            return dual
        change = room.mul_(min(max((self.budget(dual) - budget) / (self.price_factor * total), -1.0), 1.0))
        return self._with_more_flips(dual, change)

    def with_fewer_flips(self, dual: Dual, shares: Tensor) -> Dual:
        """Each sample keeps its share of its chance of a flip."""
        return self._with_more_flips(dual, dual.prices * (1 - shares))

    def _with_more_flips(self, dual: Dual, change: Tensor) -> Dual:
        return Dual(dual.slopes.addcmul(change, self.targets, value=self.flip_slope), dual.prices - change)

    def _flip_room(self, dual: Dual) -> Tensor:
        return -dual.prices * (1 + dual.prices)

    def _chances(self, dual: Dual) -> tuple[Tensor, Tensor]:
        """The weight on the true label's slope of −1, and the chance of a flip."""
        return (dual.slopes * self.targets).add_(dual.prices).neg_(), -dual.prices

    def _dual(self, error: Tensor, flip: Tensor) -> Dual:
        return Dual((flip - error).mul_(self.targets), -flip)


class Logistic(LabelLoss):
    """log(1 + exp(−margin)). A flip adds the margin, so f = loss + max(0, margin − t)."""

    strictly_decreasing = True
    _margins: Tensor | None = None

    def values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.softplus(-(outputs * targets), threshold=40)

    def flip_gains(self, outputs: Tensor) -> Tensor:
        return outputs * self.targets

    def least_flipped(self, shares: Tensor) -> Tensor:
        return entropy(shares.clamp_max(0.5))

    def summands(self) -> list[Pieces]:
        flip = [Pieces([0, 1], [0, -1], [0, 0], self.targets)] if self.flips else []
        return [Pieces([0, -1], [0, 0], [0, 0], self.targets, entropy=True), *flip]

    def start(self) -> tuple[float, float, float]:
        positive = min(max(self.weights.mean(self.targets + 1) / 2, 1e-9), 1 - 1e-9)
        return math.log(positive / (1 - positive)), 2.0, 0.25

    def prox(self, outputs: Tensor, weight: Scale, level: float, price_weight: float) -> tuple[Dual, float]:
        wanted = outputs.mul_(self.targets)
        margins = torch.zeros_like(wanted) if self._margins is None else self._margins
        flip, price = self.no_prices(), 0.0
        for _ in range(MOST_NEWTON_STEPS):
            # The loss is linearised, and the flip term is kept exact.
            error = margins.neg().sigmoid_()
            curvature = torch.addcmul(error, error, error, value=-1).add_(weight)
            moved = torch.addcdiv(margins, error.add_((wanted - margins).mul_(weight)), curvature)
            if self.flips:
                respond = partial(_flips_at, moved, curvature)
                flip, price = self.multiplier_search(respond, self.weights, level, price_weight)
                moved.addcdiv_(flip, curvature, value=-1)
            lowest, highest = (moved - margins).aminmax()
            if not self.weights.ranks.greatest(max(-float(lowest), float(highest))) > NEWTON_REACH:
                break
            # Newton's method cannot cycle if it stops at the sigmoid's inflection on its way past.
            margins = moved.mul_(moved * margins >= 0)
        self._margins = moved
        return Dual(wanted.sub_(moved).mul_(self.targets).mul_(weight), flip.neg_()), price

    def room(self, dual: Dual) -> Tensor:
        error = self._chances(dual)[0].clamp_(0, 1)
        return error.addcmul_(error, error, value=-1)

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        error, flip = self._chances(dual)
        error.clamp_(0, 1).addcmul_(error * (error - 1), self.targets * amounts)
        return self._dual(error.clamp_(0, 1), flip)

    def offset(self, dual: Dual) -> float:
        return self.weights.mean(entropy(self._chances(dual)[0].clamp_(0, 1)))


def _flips_at(margins: Tensor, curvature: Tensor, price: Scale) -> Tensor:
    return (margins - price).mul_(curvature).clamp_(0, 1)


class Hinge(LabelLoss):
    """max(0, 1 − margin), so f = max(0, 1 − margin, 1 + margin − t). The dual weighs the three pieces."""

    @staticmethod
    def price_at(position: Position) -> Position:
        """The two kinks meet at a price of 2, so the chances jump there. Positions 2 to 3 span the jump."""
        if isinstance(position, Tensor):
            return torch.minimum(position, (position - 1).clamp_min_(2.0))
        return min(position, max(position - 1, 2.0))

    def least_flipped(self, shares: Tensor) -> Tensor:
        return 2 * shares.clamp_max(0.5)

    def pieces(self) -> Pieces:
        count = 2 + self.flips
        slopes, prices, offsets = [0.0, -1.0, 1.0], [0.0, 0.0, -1.0], [0.0, 1.0, 1.0]
        return Pieces(slopes[:count], prices[:count], offsets[:count], self.targets)

    def values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (1 - outputs * targets).relu_()

    def start(self) -> tuple[float, float, float]:
        return math.copysign(1.0, self.weights.mean(self.targets) + 1e-12), 1.0, 0.5

    def prox(self, outputs: Tensor, weight: Scale, level: float, price_weight: float) -> tuple[Dual, float]:
        margins = outputs.mul_(self.targets)
        error = (1 - margins).mul_(weight)
        if not self.flips:
            return Dual(error.clamp_(0, 1).mul_(self.targets).neg_(), self.no_prices()), 0.0

        def respond(position: Scale) -> Tensor:
            price = self.price_at(position)  # type: ignore[type-var]
            tied = 1 + price - position
            without_error = (weight * (2 - price) - error).clamp_min_(tied)
            with_full_error = (weight * (2 - price) / 2 + 1 - error).div_(2)
            return torch.minimum(without_error, with_full_error).clamp_(0, 1)

        flip, price = self.multiplier_search(respond, self.weights, level, price_weight)
        return self._dual(torch.minimum(error.add_(flip).relu_(), 1 - flip), flip), price

    def _flip_room(self, dual: Dual) -> Tensor:
        error, flip = self._chances(dual)
        return (flip * (1 - error - flip)).relu_()

    def room(self, dual: Dual) -> Tensor:
        error, flip = self._chances(dual)
        return (error + flip - dual.slopes.square()).relu_()

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        error, flip = self._chances(dual)
        slopes, amounts = flip - error, self.targets * amounts
        error = (error * (1 - amounts * (1 + slopes))).clamp_(0, 1)
        if self.flips:
            flip = torch.minimum((flip * (1 + amounts * (1 - slopes))).relu_(), 1 - error)
        return self._dual(error, flip)

    def offset(self, dual: Dual) -> float:
        return self.weights.mean(torch.add(*self._chances(dual)))
