"""The multinomial loss. Outputs have a row for each class, and targets are their one-hot columns."""

import math

import torch
from torch import Tensor

from drotorch.linear.losses.base import Dual, Scale, entropy
from drotorch.linear.losses.margin import MOST_NEWTON_STEPS, NEWTON_REACH, LabelLoss


class Multinomial(LabelLoss):
    """logsumexp(u) − u_y. A flip to the class k adds u_y − u_k.

    A dual's slopes are probabilities less the adversary's labels, and its `prices` are minus the chances of
    a flip to each other class.
    """

    strictly_decreasing = True
    _outputs: Tensor | None = None

    def values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - (outputs * targets).sum(0)).logsumexp(0)

    def _own(self, outputs: Tensor) -> Tensor:
        return (outputs * self.targets).sum(0)

    def flip_gains(self, outputs: Tensor) -> Tensor:
        return self._own(outputs) - outputs.amin(0)

    def least_flipped(self, shares: Tensor) -> Tensor:
        others = len(self.targets) - 1
        shares = shares.clamp_max(others / (others + 1))
        return entropy(shares) + shares * math.log(others)

    def margins(self, outputs: Tensor) -> Tensor:
        return self._own(outputs) - outputs.masked_fill(self.targets > 0, -math.inf).amax(0)

    def start(self) -> tuple[Tensor, float, float]:
        logs = self.weights.means(self.targets).clamp_min(1e-9).log()
        return (logs - logs.mean())[:, None], 2.0, 0.5 / len(logs) ** 0.5

    def prox(self, outputs: Tensor, weight: Scale, level: float, price_weight: float) -> tuple[Dual, float]:
        current = torch.zeros_like(outputs) if self._outputs is None else self._outputs
        labels, flips, price = self.targets, self.no_prices(), 0.0
        if self.flips:
            flips, price = self._flips(current, outputs, weight, level, price_weight)
            labels = torch.addcmul(flips, labels, 1 - flips.sum(0))
        weights = torch.zeros_like(current[0]).add_(weight)
        self._outputs = _newton_solve(current, outputs.mul_(weights).add_(labels), weights)
        return self._dual_at(self._outputs.softmax(0), -flips), price

    def _flips(
        self, current: Tensor, wanted: Tensor, weight: Scale, level: float, price_weight: float
    ) -> tuple[Tensor, float]:
        """The loss is replaced by a diagonal quadratic, which leaves a projection onto the simplex."""
        chances = current.softmax(0)
        curvature = (2 * chances * (1 - chances)).add_(weight)
        moved = (wanted - current).mul_(weight).sub_(chances).div_(curvature).add_(current)
        # Only samples whose own label, at full weight, lies more than the price above another can flip.
        margins = self._own(moved + 1 / curvature) - moved.masked_fill(self.targets > 0, math.inf).amin(0)
        last: list[Tensor] = []

        def respond(price: Scale) -> Tensor:
            rows = (margins > price).nonzero()[:, 0]
            others, scales = 1 - self.targets[:, rows], curvature[:, rows]
            costs = others * (price[rows] if isinstance(price, Tensor) else price)
            found = _on_the_simplex(costs.add_(moved[:, rows]), scales).mul_(others)
            last[:] = rows, found
            return torch.zeros_like(margins).index_copy_(0, rows, found.sum(0))

        price = self.multiplier_search(respond, self.weights, level, price_weight)[1]
        return torch.zeros_like(current).index_copy_(1, *last), price

    def _dual_at(self, chances: Tensor, prices: Tensor) -> Dual:
        """The own class's slope is minus the others' sum, which keeps its digits where it is tiny."""
        others = chances.addcmul_(chances, self.targets, value=-1).add_(prices)
        return Dual(others.addcmul_(self.targets, others.sum(0), value=-1), prices)

    def _labels(self, dual: Dual) -> Tensor:
        if dual.prices.ndim == 0:
            return self.targets
        return torch.addcmul(-dual.prices, self.targets, 1 + dual.prices.sum(0))

    def with_budget(self, dual: Dual, budget: float) -> Dual:
        """Samples that flip only in part flip more or less."""
        if not self.flips:
            return dual
        staying = (1 + dual.prices.sum(0)).clamp_min_(0)
        if not (total := -self.weights.mean(dual.prices * staying)) > 0:
            return dual
        share = min(max((self.budget(dual) - budget) / (self.price_factor * total), -1.0), 1.0)
        return self._dual_at(self.room(dual), dual.prices * (1 + share * staying))

    def with_fewer_flips(self, dual: Dual, shares: Tensor) -> Dual:
        return self._dual_at(self.room(dual), dual.prices * shares)

    def room(self, dual: Dual) -> Tensor:
        """The probabilities. A tilt changes their logarithms, to first order."""
        return (dual.slopes + self._labels(dual)).clamp_min_(0)

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        chances = self.room(dual)
        chances.addcmul_(chances, amounts - (chances * amounts).sum(0)).clamp_min_(0)
        return self._dual_at(chances.div_(chances.sum(0)), dual.prices)

    def offset(self, dual: Dual) -> float:
        chances = self.room(dual)
        return -self.weights.dot(chances, (chances + torch.finfo(chances.dtype).tiny).log_())


def _newton_solve(
    current: Tensor, right_side: Tensor, weights: Tensor, steps: int = MOST_NEWTON_STEPS
) -> Tensor:
    """Newton's method for softmax(u) + weights·u = right_side. Only samples with a long step go on."""
    chances = current.softmax(0)
    curvature = chances + weights
    step = torch.addcmul(right_side - chances, weights, current, value=-1).div_(curvature)
    shares = chances / curvature
    step.addcmul_(shares, (chances * step).sum(0) / (weights * shares.sum(0)))
    # The curvature changes by at most exp(span) along the step, so this damping always descends.
    span = (step.amax(0) - step.amin(0)).clamp_min_(1e-300)
    moved = torch.addcmul(current, step, span.log1p() / span)
    if steps > 1 and len(rows := (span > 2 * NEWTON_REACH).nonzero()[:, 0]):
        moved[:, rows] = _newton_solve(moved[:, rows], right_side[:, rows], weights[rows], steps - 1)
    return moved


def _on_the_simplex(costs: Tensor, scales: Tensor) -> Tensor:
    """In each column, scales·max(level − costs, 0) with the level at which that sums to 1."""
    costs = costs - costs.amin(0)
    active = scales
    for _ in range(len(costs)):
        level = (1 + (active * costs).sum(0)) / active.sum(0)
        staying = active * (costs < level)
        if torch.equal(staying, active):
            break
        active = staying
    return (level - costs).relu_().mul_(active)
