"""The worst group, where each group has a Wasserstein ball of its own."""

import math

import numpy as np
import torch
from torch import Tensor

from drotorch.common.roots import rising_root
from drotorch.linear.losses.base import Dual, Loss, Scale
from drotorch.linear.losses.margin import LabelLoss
from drotorch.linear.losses.multiplier_search import GroupMultiplierSearch
from drotorch.linear.losses.regression import Squared
from drotorch.linear.losses.reweighted import Reweighted
from drotorch.reweighting import Risk
from drotorch.reweighting.population import Population


class GroupRadii(Reweighted):
    """The greatest of the groups' worst-case losses. Group k has `factors[k]` ≤ 1 times `plain`'s radius.

    At any density, this is `plain` with other weights and with the mean radius under those weights.
    """

    def __init__(self, plain: Loss, risk: Risk, population: Population, factors: Tensor) -> None:
        super().__init__(plain, risk, population)
        assert population.groups is not None
        self.factors, self.groups = factors, population.groups[self.weights.own]
        self.price_factor = plain.price_factor or plain.norm_cost
        self._row_factors = factors[self.groups]
        self._project(self._density)

    def _group_means(self, values: Tensor) -> Tensor:
        return self.weights.group_sums(values, self.groups, len(self.factors)) / self.population.group_masses

    def _group_losses(self, outputs: Tensor, price: float) -> Tensor:
        """Each group's worst-case loss, for t = `price`."""
        return self._group_means(self.plain.values(outputs, self.targets)) + price * self.factors

    def _adjusted_losses(self, outputs: Tensor, norm: float) -> Tensor:
        return self._group_losses(outputs, self.price_factor * norm) + self._group_means(self.adjustments)

    def worst_case(self, outputs: Tensor, norm: float) -> float:
        return float(self._adjusted_losses(outputs, norm).max())

    def worst_plain(self, outputs: Tensor, norm: float) -> Loss:
        worst = int(self._adjusted_losses(outputs, norm).argmax())
        loss = self.plain.with_weights(self.weights.times(self.groups == worst))
        loss.radius *= float(self.factors[worst])
        return loss

    @property
    def _mean_price(self) -> float:
        """What the mean radius adds to the dual's price, as `norm_cost` is that of the greatest radius."""
        return (self._weighted.norm_cost - self.norm_cost) / self.price_factor

    def _project(self, point: Tensor) -> None:
        super()._project(point)
        self._weighted.radius = self.radius * self._weighted.weights.mean(self._row_factors)

    def _respond(
        self, outputs: Tensor, weights: Tensor, level: float, price_weight: float
    ) -> tuple[Dual, float, Tensor]:
        dual, price = self._prox_at_density(outputs.clone(), weights, level, price_weight)
        moved = torch.addcdiv(outputs, dual.slopes, weights, value=-1)
        return dual, price, self._group_losses(moved, level - price / price_weight)[self.groups]

    def _prox_at_density(
        self, outputs: Tensor, weights: Tensor, level: float, price_weight: float
    ) -> tuple[Dual, float]:
        shift = self._mean_price
        dual, price = self._weighted.prox(outputs, weights, level - shift / price_weight, price_weight)
        return dual, price + shift

    def budget(self, dual: Dual) -> float:
        return self._weighted.budget(self._inner(dual))


class GroupFlips(GroupRadii):
    """Each group pays for its flips from its own budget, so a valid dual flips at most `limits` of each."""

    _weighted: LabelLoss

    def __init__(self, plain: LabelLoss, risk: Risk, population: Population, factors: Tensor) -> None:
        super().__init__(plain, risk, population, factors)
        self.limits = factors * (plain.radius / plain.label_cost)
        self._weighted.multiplier_search = GroupMultiplierSearch(plain.price_at, self.groups, self.limits)

    def _group_losses(self, outputs: Tensor, price: float) -> Tensor:
        gains = self.plain.flip_gains(outputs)
        prices = _upper_quantiles(self.weights.whole(gains), self.population, self.limits).clamp_min_(price)
        losses = (gains - prices[self.groups]).relu_().add_(self.plain.values(outputs, self.targets))
        return self._group_means(losses) + prices * self.limits

    def _flip_shares(self) -> Tensor:
        return self.limits[self.groups]

    def _within_limits(self, dual: Dual) -> Dual:
        flipped = -self._group_means(dual.prices if dual.prices.ndim == 1 else dual.prices.sum(0))
        shares = torch.where(flipped > self.limits, self.limits / flipped, 1.0)
        return self._weighted.with_fewer_flips(dual, shares[self.groups])

    def _prox_at_density(
        self, outputs: Tensor, weights: Tensor, level: float, price_weight: float
    ) -> tuple[Dual, float]:
        dual, price = super()._prox_at_density(outputs, weights, level, price_weight)
        return self._within_limits(dual), price

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        return self._outer(self._within_limits(self._weighted.tilted(self._inner(dual), amounts)))

    def with_budget(self, dual: Dual, budget: float) -> Dual:
        return self._outer(self._within_limits(self._weighted.with_budget(self._inner(dual), budget)))


def _upper_quantiles(values: Tensor, population: Population, shares: Tensor) -> Tensor:
    """For each group, the least level that at most its share exceeds."""
    assert population.groups is not None
    order = values.argsort(descending=True)
    order = order[population.groups[order].argsort(stable=True)]
    within = population.masses / population.group_masses[population.groups]
    # Each group's masses sum to 1, so the running sum reaches k where group k starts.
    starts, sizes = torch.arange(len(shares)).to(shares), population.group_sizes.long()
    places = torch.searchsorted(within[order].cumsum(0), starts + shares, right=True)
    places = places.clamp(sizes.cumsum(0) - sizes, sizes.cumsum(0) - 1)
    return values[order[places]].masked_fill_(shares >= 1, -math.inf)


class GroupSquared(GroupRadii):
    """A group's loss is (its root mean square error + factor·t)².

    Its minorants are slopes·errors + price·factor·t − price²/4, for any price of at least the slopes' root
    mean square. A dual's `prices` are those of its rows' groups.
    """

    def _errors(self, residuals: Tensor) -> Tensor:
        return self._group_means(residuals.square()).sqrt_()

    def _group_losses(self, outputs: Tensor, price: float) -> Tensor:
        return (self._errors(outputs - self.targets) + price * self.factors).relu_().square_()

    def _prox_at_density(
        self, outputs: Tensor, weights: Tensor, level: float, price_weight: float
    ) -> tuple[Dual, float]:
        residuals = outputs.sub_(self.targets)
        parts = self._errors(residuals), self._group_means(weights), self.factors
        errors, curvatures, factors = (part.cpu().numpy() for part in parts)
        masses = self._weighted.weights.group_sums(self._row_factors, self.groups, len(factors)).cpu().numpy()
        prices = errors

        def excess(t: float) -> tuple[float, float]:
            nonlocal prices
            # The second form holds once a group's error has shrunk to zero.
            shrunk, fitted = (errors + factors * t) / (0.5 + 1 / curvatures), 2 * factors * t
            prices = np.maximum(np.maximum(shrunk, fitted), 0)
            rates = np.where(shrunk > fitted, 1 / (0.5 + 1 / curvatures), 2.0) * factors * (prices > 0)
            return t - level + masses @ prices / price_weight, 1 + masses @ rates / price_weight

        reach = excess(level)[0]
        rising_root(excess, level, level - 2 * reach, level, 1e-13 * reach)
        ratios = np.minimum(prices / np.where(errors > 0, errors, math.inf), curvatures)
        slopes = residuals.mul_(residuals.new_tensor(ratios)[self.groups])
        return Dual(slopes, slopes.new_tensor(prices)[self.groups]), float(masses @ prices)

    def budget(self, dual: Dual) -> float:
        return self.radius * self.weights.dot(dual.prices, self._row_factors)

    def _prices(self, dual: Dual) -> Tensor:
        inner = self._inner(dual)
        return torch.maximum(self._group_means(inner.prices), self._errors(inner.slopes))[self.groups]

    def within_budget(self, dual: Dual, required: float) -> tuple[Dual, float]:
        prices = self._prices(dual) * self._density
        if (missing := required - self.budget(Dual(dual.slopes, prices))) > 0:
            rise = self._density * self._row_factors
            prices += rise * (missing / self.budget(Dual(dual.slopes, rise)))
        return Dual(dual.slopes, prices), 1.0

    def offset(self, dual: Dual) -> float:
        conjugates = self._weighted.weights.mean(self._prices(dual).square_()) / 4
        return self._mean_adjustment - self.weights.dot(dual.slopes, self.targets) - conjugates


def reweighted(plain: Loss, risk: Risk, population: Population, factors: Tensor | None) -> Reweighted:
    """`plain` under a risk, with a ball for each group if there are `factors`."""
    squared = isinstance(plain, Squared)
    if factors is None and squared and isinstance(risk.adjustments(population), Tensor):
        # The radius enters under a root, so the worst group depends on it.
        factors = torch.ones_like(population.group_masses)
    if factors is None or plain.radius == 0:
        return Reweighted(plain, risk, population)
    if isinstance(plain, LabelLoss) and plain.flips:
        return GroupFlips(plain, risk, population, factors)
    return (GroupSquared if squared else GroupRadii)(plain, risk, population, factors)
