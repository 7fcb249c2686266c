"""Balls of weights, in the χ² and the Kullback-Leibler divergence."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.roots import rising_root
from drotorch.reweighting.base import Risk, below_the_top
from drotorch.reweighting.population import Population

# The logarithm of a scale is searched within ± this.
LOG_RANGE = 300.0


def shifted_and_cut(values: Tensor, masses: Tensor, radius: float, steepest: float) -> Tensor:
    """The density max(slope·values − shift, 0) with the greatest slope ≤ `steepest` that χ² ≤ radius allows.

    Each round solves for the samples still in play, and drops those that come out negative.
    """
    values, playing, dropped = values - values.max(), masses, 0.0
    while True:
        total = float(playing.sum())
        centred = values - float(playing @ values) / total
        spread = float((playing * centred) @ centred)
        slope = min(math.sqrt(max(radius - dropped / total, 0.0) / spread), steepest) if spread else 0.0
        density = centred.mul_(slope).add_(1 / total)
        leaving = playing * (density < 0)
        if not (left := float(leaving.sum())) > 0:
            return density.mul_(playing > 0)
        playing, dropped = playing - leaving, dropped + left


@dataclass(frozen=True)
class ChiSquare(Risk):
    """Σ pᵢ·(qᵢ/pᵢ − 1)² ≤ radius, which for equal p is mean (N·qᵢ − 1)² ≤ radius."""

    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checks.number("radius", self.radius))

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        return shifted_and_cut(below_the_top(losses), population.masses, self.radius, math.inf)

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        return shifted_and_cut(point, population.masses, self.radius, 1.0)


@dataclass(frozen=True)
class KL(Risk):
    """Σ qᵢ·log(qᵢ/pᵢ) ≤ radius."""

    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checks.number("radius", self.radius))

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        values = below_the_top(losses)
        top = (values == 0).to(values)
        if self.radius == 0 or -math.log(share := population.mean(top)) <= self.radius:
            return top / share if self.radius else torch.ones_like(top)
        found = [top]

        def excess(log_slope: float) -> tuple[float, float]:
            exponents = values * math.exp(log_slope)
            total = population.mean(density := exponents.exp())
            weights = population.masses * density.div_(total)
            found[0], mean = density, float(weights @ exponents)
            return mean - math.log(total) - self.radius, float(weights @ exponents.sub_(mean).square_())

        variance = population.mean((values - population.mean(values)).square()) or 1.0
        rising_root(excess, math.log(2 * self.radius / variance) / 2, -LOG_RANGE, LOG_RANGE, 1e-14)
        return found[0]

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        """The density solves density + price·log density = point − shift, for two scalars."""
        density = shifted_and_cut(point, population.masses, math.inf, 1.0)
        if self.radius == 0 or _divergence(density, population) <= self.radius:
            return density if self.radius else torch.ones_like(density)
        point, tiny = point - point.max(), torch.finfo(point.dtype).tiny
        lowest, found, shifts = float(point.min()), [density], [float((point - density).max())]

        def room(log_price: float) -> tuple[float, float]:
            price = math.exp(log_price)

            def shortfall(shift: float) -> tuple[float, float]:
                density = found[0] = _omega((point - shift) / price - log_price).mul_(price)
                return 1 - population.mean(density), population.mean(density / (density + price))

            shifts[0] = rising_root(shortfall, shifts[0], lowest - 1, -1, 1e-13)
            logs, give = (found[0] + tiny).log_(), population.masses * found[0] / (found[0] + price)
            centred = logs - float(give @ logs) / (float(give.sum()) or 1.0)
            return self.radius - population.mean(found[0] * logs), price * float(give @ centred.square_())

        rising_root(room, 0.0, -60.0, 60.0, 1e-11 * self.radius + 1e-13)
        density = found[0] / population.mean(found[0])
        # Mixing with the samples' own weights removes what excess the search has left.
        return (density - 1).mul_(min(self.radius / max(_divergence(density, population), tiny), 1.0)).add_(1)


def _divergence(density: Tensor, population: Population) -> float:
    return population.mean(torch.xlogy(density, density))


def _omega(values: Tensor) -> Tensor:
    """Wright's ω, which solves ω + log ω = value."""
    values = values.clamp_min(-700)
    start = torch.nn.functional.softplus(values)
    omega = start * (1 - start.log1p() / (2 + start))
    for _ in range(3):
        omega = omega / (1 + omega) * (1 + values - omega.log())
    return omega
