"""Any loss, with a risk in place of its mean."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drotorch.linear.losses.base import Dual, Loss, Scale
from drotorch.reweighting import Risk
from drotorch.reweighting.population import Population

# This share of the samples' own weights is mixed in, so that every sample keeps a slope.
LEAST_DENSITY = 1e-10
MOST_ASCENTS = 8
# The ascent ends once its steps have shrunk to this share of the first.
REDUCTION = 0.5
MOST_CUTS = 100
FLOOR_ROUNDING = 1e-13


class Cut(NamedTuple):
    """The objective at one flip price, its slope in that price, and the worst density there."""

    price: float
    value: float
    slope: float
    density: Tensor


class Reweighted(Loss):
    """At any density of the ambiguity set, this is `plain` with other weights. That bounds it below.

    The proximal map is a concave problem in the density, which each call ascends from where the last ended.
    A dual is the plain loss's, times that density. `population` holds the samples of all ranks.
    """

    def __init__(self, plain: Loss, risk: Risk, population: Population) -> None:
        super().__init__(plain.targets, plain.weights, plain.radius)
        self._plain, self.risk, self.population = plain, risk, population
        self.lipschitz, self.price_factor = plain.lipschitz, plain.price_factor
        self.least_value, self.level = plain.least_value, plain.level
        self._weighted = plain.with_weights(plain.weights)
        self._density = torch.ones_like(plain.weights.values)
        self._step_size = math.nan
        adjustments = torch.zeros_like(population.masses) + risk.adjustments(population)
        self.adjustments = adjustments[plain.weights.own]

    @property
    def plain(self) -> Loss:
        return self._plain

    @property
    def reached_weights(self) -> Tensor:
        """The solver's own weights. Near the optimum several are almost worst, and these hold it in place."""
        return self._weighted.weights.values

    @property
    def norm_cost(self) -> float:
        return self._plain.norm_cost

    def floor(self) -> float:
        """Flips and size adjustments can make a small group the worst at every model.

        The optimal dual then has no slopes, and the rounding in an iterate's cannot be repaired.
        """
        if self.population.groups is None:
            return self.least_value
        least = self._plain.least_flipped(self._flip_shares()) if self._plain.flips else self.least_value
        losses = self.adjustments + least
        if not math.isfinite(self.weights.least(losses)):
            return self.least_value
        bound = self.weights.dot(self._maximiser(losses), losses)
        return bound - FLOOR_ROUNDING * abs(bound)

    def _flip_shares(self) -> Tensor:
        """The chance with which the whole budget flips each label."""
        return torch.full_like(self.adjustments, self.norm_cost / self.price_factor)

    def start(self) -> tuple[Tensor | float, float, float]:
        """A risk may be least where all losses are equal, as at the output zero."""
        constant, spread, slope = self._plain.start()
        best = min(constant, 0 * constant, key=lambda output: self.worst_case(0 * self.targets + output, 0.0))
        return best, spread, slope

    def worst_case(self, outputs: Tensor, norm: float) -> float:
        if not self._plain.flips:
            worst = self.worst_plain(outputs, norm)
            return worst.worst_case(outputs, norm) + worst.weights.mean(self.adjustments)
        return min(cut.value for cut in self._bracket(outputs, norm))

    def worst_plain(self, outputs: Tensor, norm: float) -> Loss:
        """The plain loss with the weights after which perturbations and flips do most harm."""
        if not self._plain.flips:
            density = self._maximiser(self._plain.values(outputs, self.targets) + self.adjustments)
        else:
            low, high = self._bracket(outputs, norm)
            share = low.slope / (low.slope - high.slope) if low.slope < 0 else 0.0
            density = torch.lerp(low.density, high.density, share)
        return self._plain.with_weights(self.weights.times(density))

    def _maximiser(self, losses: Tensor) -> Tensor:
        return self.risk.maximiser(self.weights.whole(losses), self.population)[self.weights.own]

    def _bracket(self, outputs: Tensor, norm: float) -> tuple[Cut, Cut]:
        """Cuts on both sides of the best flip price, found by intersecting their tangents."""
        plain, weights = self._plain, self.weights
        values, gains = plain.values(outputs, self.targets) + self.adjustments, plain.flip_gains(outputs)
        share = self.norm_cost / self.price_factor

        def cut(price: float) -> Cut:
            losses = (excess := (gains - price).relu_()) + values
            density = self._maximiser(losses)
            flipped = weights.dot(density, excess.sign_())
            return Cut(price, share * price + weights.dot(density, losses), share - flipped, density)

        low = cut(self.price_factor * norm)
        high = cut(weights.greatest(gains)) if low.slope < 0 else low
        for _ in range(MOST_CUTS if low.slope < 0 else 0):
            step = (high.value - low.value - high.slope * (high.price - low.price)) / (low.slope - high.slope)
            best = min(low.value, high.value)
            if not best - (low.value + low.slope * step) > 1e-12 * abs(best):
                break
            new = cut(low.price + step)
            low, high = (new, high) if new.slope < 0 else (low, new)
        return low, high

    def prox(self, outputs: Tensor, weight: Scale, level: float, price_weight: float) -> tuple[Dual, float]:
        own = self.weights

        def respond() -> tuple[Dual, float, Tensor]:
            dual, price, slopes = self._respond(outputs, weight / self._density, level, price_weight)
            return dual, price, slopes.add_(self.adjustments)

        dual, price, slopes = respond()
        if math.isnan(self._step_size):
            self._step_size = 1 / (own.greatest(dual.slopes.square()) or 1.0)
        first = 0.0
        for _ in range(MOST_ASCENTS):
            before, step = self._density, self._step_size * float(weight)
            self._project(before.add(slopes, alpha=step))
            earlier, (dual, price, slopes) = slopes, respond()
            ascent, change = self._density - before, earlier - slopes
            length, curvature = own.norm(ascent), own.dot(ascent, change)
            if not length > 1e-12:
                break
            ratio = step * curvature / length**2
            self._step_size *= min(1 / ratio, 2.0) if ratio > 0 else 1.0
            first = first or length
            if abs(1 - ratio) * length <= REDUCTION * first:
                break
        return self._outer(dual), price

    def _project(self, point: Tensor) -> None:
        """Go to the nearest density of the ambiguity set."""
        nearest = self.risk.nearest(self.weights.whole(point), self.population)[self.weights.own]
        self._density = nearest.mul(1 - LEAST_DENSITY).add_(LEAST_DENSITY)
        self._weighted.weights = self.weights.times(self._density)

    def adopt(self, density: Tensor, dual: Dual) -> Dual:
        """Go to the density nearest to this one, and return the plain loss's `dual` as one there."""
        self._project(density)
        return self.tilted(self._outer(dual), 0.0)

    def _respond(
        self, outputs: Tensor, weights: Tensor, level: float, price_weight: float
    ) -> tuple[Dual, float, Tensor]:
        """The proximal map at the current density, and its value's gradient in that density."""
        dual, price = self._weighted.prox(outputs.clone(), weights, level, price_weight)
        moved = torch.addcdiv(outputs, dual.slopes, weights, value=-1)
        return dual, price, self._weighted.weight_gradient(moved, level - price / price_weight, dual)

    @property
    def _mean_adjustment(self) -> float:
        return self._weighted.weights.mean(self.adjustments)

    def _inner(self, dual: Dual) -> Dual:
        return dual.scaled(1 / self._density)

    def _outer(self, dual: Dual) -> Dual:
        return dual.scaled(self._density)

    def room(self, dual: Dual) -> Tensor:
        return self._weighted.room(self._inner(dual)).mul_(self._density)

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        return self._outer(self._weighted.tilted(self._inner(dual), amounts))

    def loosened(self, dual: Dual, share: float) -> Dual:
        """The slack of a piecewise-linear problem may all lie in the weights, which a repair leaves alone."""
        return dual.scaled(1 - share) if self._plain.pieces() else dual

    def offset(self, dual: Dual) -> float:
        return self._weighted.offset(self._inner(dual)) + self._mean_adjustment

    def with_budget(self, dual: Dual, budget: float) -> Dual:
        return self._outer(self._weighted.with_budget(self._inner(dual), budget))

    def within_budget(self, dual: Dual, required: float) -> tuple[Dual, float]:
        scaled, scale = self._weighted.within_budget(self._inner(dual), required)
        return self._outer(scaled), scale
