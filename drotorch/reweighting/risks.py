"""The risks: those that weigh losses by rank, the divergence balls, and the worst group."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.roots import rising_root
from drotorch.reweighting.base import Risk, normalised
from drotorch.reweighting.population import Population

# The logarithm of a scale is searched within ± this.
LOG_RANGE = 300.0


@dataclass(frozen=True)
class DivergenceBall(Risk):
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checks.number("radius", self.radius))

    def tails(self) -> list[tuple[float, float]]:
        return [(1.0, 0.0 if self.radius else 1.0)]


class RankRisk(Risk):
    """The set in which samples of total probability s have a weight of at most `_distortion(s)`."""

    def _distortion(self, shares: np.ndarray) -> np.ndarray:
        """Concave, and 1 at 1."""
        raise NotImplementedError

    def _ranked(self, values: Tensor, population: Population) -> tuple[np.ndarray, ...]:
        """The falling order, and in that order the values, the probabilities and the greatest weights."""
        host = values.cpu().numpy()
        order = np.argsort(-host)
        masses = population.masses.cpu().numpy()[order]
        weights = np.diff(self._distortion(masses.cumsum().clip(max=1)), prepend=0.0).clip(min=0)
        return order, host[order], masses, weights / weights.sum()

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        order, ranked, masses, weights = self._ranked(losses, population)
        ties = np.append(0, (ranked[1:] != ranked[:-1]).cumsum())
        return _restored((np.bincount(ties, weights) / np.bincount(ties, masses))[ties], order, losses)

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        from scipy.optimize import isotonic_regression  # Slow to import.

        order, ranked, masses, weights = self._ranked(point, population)
        found = isotonic_regression(ranked - weights / masses, weights=masses, increasing=False)
        pools = np.repeat(np.arange(len(found.weights)), np.diff(found.blocks))
        # A pool shares its ranks' weight. Measured from its first value, a far point keeps its digits.
        offsets = ranked - ranked[found.blocks[:-1]][pools]
        levels = np.bincount(pools, weights - masses * offsets) / np.bincount(pools, masses)
        return _restored((offsets + levels[pools]).clip(min=0), order, point)


def _restored(ranked: np.ndarray, order: np.ndarray, like: Tensor) -> Tensor:
    values = np.empty_like(ranked)
    values[order] = ranked
    return torch.from_numpy(values).to(like.device)


@dataclass(frozen=True)
class CVaR(RankRisk):
    """The mean of the worst share `tail` of the losses: qᵢ ≤ pᵢ/tail.

    Args:
        tail: A share in (0, 1]. 1 gives the mean.
    """

    tail: float

    def __post_init__(self) -> None:
        tail = checks.number("tail", self.tail, minimum=-np.inf, finite=False)
        if not 0 < tail <= 1:
            raise ValueError(f"tail must lie in (0, 1], got {self.tail!r}")
        object.__setattr__(self, "tail", tail)

    def _distortion(self, shares: np.ndarray) -> np.ndarray:
        return np.minimum(shares / self.tail, 1)

    def tails(self) -> list[tuple[float, float]]:
        return [(1.0, self.tail)]

    def _edge(self, values: Tensor) -> float:
        """The least value in the tail, for equal probabilities."""
        place = len(values) - math.ceil(self.tail * len(values))
        return float(np.partition(values.cpu().numpy(), place)[place])

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        """With equal probabilities, a selection does in place of a sort."""
        if not population.is_even:
            return super().maximiser(losses, population)
        count, level = self.tail * len(losses), self._edge(losses)
        above, tied = (losses > level).to(losses), (losses == level).to(losses)
        return above.add_(tied, alpha=(count - float(above.sum())) / float(tied.sum())).div_(self.tail)

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        """A shift and a clamp, which is faster than sorting."""
        cap, found = 1 / self.tail, [point]

        def shortfall(shift: float) -> tuple[float, float]:
            found[0] = (moved := point - shift).clamp(0, cap)
            return 1 - population.mean(found[0]), population.mean(moved.eq_(found[0]))

        if population.is_even:
            # The sample at the tail's edge ends between 0 and the cap.
            lowest = highest = self._edge(point)
        else:
            lowest, highest = map(float, point.aminmax())
        start = min(max(population.mean(point) - 1, lowest - 0.99 * cap), highest - 0.01 * cap)
        rising_root(shortfall, start, lowest - 2 * cap, highest + cap, 1e-14)
        return found[0] if abs(population.mean(found[0]) - 1) <= 1e-14 else super().nearest(point, population)


@dataclass(frozen=True)
class TotalVariation(RankRisk, DivergenceBall):
    """½·Σ |qᵢ − pᵢ| ≤ radius.

    Args:
        radius: The weight that goes from the least losses to the greatest one.
    """

    def _distortion(self, shares: np.ndarray) -> np.ndarray:
        return np.minimum(shares + self.radius, 1)

    def tails(self) -> list[tuple[float, float]]:
        moved = min(self.radius, 1.0)
        return [(moved, 0.0), (1 - moved, 1 - moved)]


@dataclass(frozen=True)
class Spectral(RankRisk):
    """A weighted mean of the losses in rising order.

    Args:
        spectrum: m weights that do not fall, and are scaled to sum to 1. Each is the weight of one m-th of
            the probability, so m need not be N.
    """

    spectrum: Any

    def __post_init__(self) -> None:
        given = self.spectrum.tolist() if isinstance(self.spectrum, Tensor) else self.spectrum
        values = np.array(math.nan if callable(given) else given, dtype=np.float64)
        if values.ndim != 1 or not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
            raise ValueError("spectrum must be a list of finite weights, not negative and not all zero")
        # The slack is for spectra that were computed as differences in float32.
        if (falls := np.flatnonzero(np.diff(values) < -2e-7 * values.sum())).size:
            advice = "list the least loss's weight first"
            raise ValueError(f"spectrum must not fall, as it does after entry {falls[0]}: {advice}")
        object.__setattr__(self, "spectrum", tuple(np.sort(values / values.sum()).tolist()))

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linspace(0, 1, len(self.spectrum) + 1), np.append(0, np.cumsum(self.spectrum[::-1]))

    def _distortion(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, *self._knots)

    def tails(self) -> list[tuple[float, float]]:
        count, rises = len(self.spectrum), np.diff(self.spectrum, prepend=0.0)
        return [(rise * (count - place), 1 - place / count) for place, rise in enumerate(rises) if rise > 0]


def chi_square_density(values: Tensor, masses: Tensor, radius: float, max_slope: float) -> Tensor:
    """The density max(slope·values − shift, 0) with the greatest slope ≤ `max_slope` that χ² ≤ radius allows.

    Each round solves for the samples still active, and drops those that come out negative.
    """
    values, active, dropped = values - values.max(), masses, 0.0
    while True:
        total = float(active.sum())
        centred = values - float(active @ values) / total
        spread = float((active * centred) @ centred)
        slope = min(math.sqrt(max(radius - dropped / total, 0.0) / spread), max_slope) if spread else 0.0
        density = centred.mul_(slope).add_(1 / total)
        leaving = active * (density < 0)
        if not (left := float(leaving.sum())) > 0:
            return density.mul_(active > 0)
        active, dropped = active - leaving, dropped + left


@dataclass(frozen=True)
class ChiSquare(DivergenceBall):
    """Σ pᵢ·(qᵢ/pᵢ − 1)² ≤ radius, which for equal p is mean (N·qᵢ − 1)² ≤ radius.

    Args:
        radius: The greatest χ² divergence. 0 gives the mean.
    """

    def divergence(self, density: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (density - 1) ** 2, 2 * (density - 1), np.full_like(density, 2.0)

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        return chi_square_density(normalised(losses), population.masses, self.radius, math.inf)

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        return chi_square_density(point, population.masses, self.radius, 1.0)


@dataclass(frozen=True)
class KL(DivergenceBall):
    """Σ qᵢ·log(qᵢ/pᵢ) ≤ radius.

    Args:
        radius: The greatest Kullback-Leibler divergence, in nats. 0 gives the mean.
    """

    def divergence(self, density: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        logs = np.log(density)
        return density * (logs - 1) + 1, logs, 1 / density

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        values = normalised(losses)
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
        density = chi_square_density(point, population.masses, math.inf, 1.0)
        if self.radius == 0 or (unpriced := _divergence(density, population)) <= self.radius:
            return density if self.radius else torch.ones_like(density)
        point, tiny = point - point.max(), torch.finfo(point.dtype).tiny
        lowest, shift = float(point.min()), float((point - density).max())
        # The last price, and the shift's derivative in it, from which the next search for a shift starts.
        last_price, drift = 0.0, 0.0

        def slack(log_price: float) -> tuple[float, float]:
            nonlocal shift, last_price, drift
            price = math.exp(log_price)

            def shortfall(shift: float) -> tuple[float, float]:
                nonlocal density
                density = _omega((point - shift) / price - log_price).mul_(price)
                return 1 - population.mean(density), population.mean(density / (density + price))

            shift = rising_root(shortfall, shift + drift * (price - last_price), lowest - 1, -1, 1e-13)
            logs, rates = (density + tiny).log_(), population.masses * density / (density + price)
            last_price, drift = price, -float(rates @ logs) / (float(rates.sum()) or 1.0)
            spread = float(rates @ (logs + drift).square_())
            return self.radius - population.mean(density * logs), price * spread

        # Near the samples' own weights, the divergence falls as 1/(1 + price)².
        start = math.log(max(math.sqrt(unpriced / self.radius) - 1, 1e-12))
        rising_root(slack, start, -60.0, 60.0, 1e-11 * self.radius + 1e-13)
        density = density / population.mean(density)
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


@dataclass(frozen=True)
class WorstGroup(Risk):
    """The greatest mean loss of a group: `risk(losses, groups)`. A label may be of any hashable kind.

    Args:
        size_adjustment: Adds size_adjustment/√n to the loss of a group of n samples, as a small group's
            training loss understates its true one (Sagawa et al. 2020). Samples of weight 0 do not count.
    """

    size_adjustment: float = field(default=0.0, kw_only=True)
    needs_groups = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size_adjustment", checks.number("size_adjustment", self.size_adjustment))

    def __repr__(self) -> str:
        # Checkpoints identify a risk by this text, which has no argument in those of earlier releases.
        argument = f"size_adjustment={self.size_adjustment!r}" if self.size_adjustment else ""
        return f"{type(self).__name__}({argument})"

    def tails(self) -> list[tuple[float, float]]:
        return [(1.0, 0.0)]

    def adjustments(self, population: Population) -> Tensor | float:
        if not self.size_adjustment:
            return 0.0
        return (self.size_adjustment / population.group_sizes.sqrt())[population.groups]

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        # Measured from the least, equal losses have equal means, whatever the rounding of each group's sum.
        means = population.group_means(losses / 2 - losses.min() / 2)
        worst = (means == means.max()).to(means)
        return (worst / (population.group_masses @ worst))[population.groups]

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        assert population.groups is not None
        means = population.group_means(point)
        density = chi_square_density(means, population.group_masses, math.inf, 1.0)
        return density.index_select(0, population.groups)


def size_adjustment_of(risk: Risk | None) -> float:
    """For callers that know the groups' sizes but have no population."""
    return risk.size_adjustment if isinstance(risk, WorstGroup) else 0.0
