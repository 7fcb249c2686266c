"""Risks that weigh the losses by their rank."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.common.roots import rising_root
from drotorch.reweighting.base import Risk
from drotorch.reweighting.population import Population


class RankRisk(Risk):
    """The set in which samples of total probability s have a weight of at most `_ceiling(s)`."""

    def _ceiling(self, shares: np.ndarray) -> np.ndarray:
        """Concave, and 1 at 1."""
        raise NotImplementedError

    def _ranked(self, values: Tensor, population: Population) -> tuple[np.ndarray, ...]:
        """The falling order, and in that order the values, the probabilities and the greatest weights."""
        host = values.cpu().numpy()
        order = np.argsort(-host)
        masses = population.masses.cpu().numpy()[order]
        weights = np.diff(self._ceiling(masses.cumsum().clip(max=1)), prepend=0.0).clip(min=0)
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
    """The mean of the worst share `tail` of the losses: qᵢ ≤ pᵢ/tail."""

    tail: float

    def __post_init__(self) -> None:
        tail = checks.number("tail", self.tail, minimum=-np.inf, finite=False)
        if not 0 < tail <= 1:
            raise ValueError(f"tail must lie in (0, 1], got {self.tail!r}")
        object.__setattr__(self, "tail", tail)

    def _ceiling(self, shares: np.ndarray) -> np.ndarray:
        return np.minimum(shares / self.tail, 1)

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        """With equal probabilities, a selection does in place of a sort."""
        if not population.is_even:
            return super().maximiser(losses, population)
        count = self.tail * len(losses)
        place = len(losses) - math.ceil(count)
        level = float(np.partition(losses.cpu().numpy(), place)[place])
        above, tied = (losses > level).to(losses), (losses == level).to(losses)
        return above.add_(tied, alpha=(count - float(above.sum())) / float(tied.sum())).div_(self.tail)

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        """A shift and a clamp, which is faster than sorting."""
        cap, found = 1 / self.tail, [point]

        def shortfall(shift: float) -> tuple[float, float]:
            found[0] = (moved := point - shift).clamp(0, cap)
            return 1 - population.mean(found[0]), population.mean(moved.eq_(found[0]))

        lowest, highest = map(float, point.aminmax())
        rising_root(shortfall, population.mean(point) - 1, lowest - cap, highest, 1e-14)
        return found[0] if abs(population.mean(found[0]) - 1) <= 1e-14 else super().nearest(point, population)


@dataclass(frozen=True)
class TotalVariation(RankRisk):
    """½·Σ |qᵢ − pᵢ| ≤ radius. That much weight goes from the least losses to the greatest one."""

    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checks.number("radius", self.radius))

    def _ceiling(self, shares: np.ndarray) -> np.ndarray:
        return np.minimum(shares + self.radius, 1)


@dataclass(frozen=True)
class Spectral(RankRisk):
    """A weighted mean of the losses in rising order. `spectrum` must not fall, and is scaled to sum to 1.

    With m entries, each is the weight of one m-th of the probability, so m need not be N.
    """

    spectrum: Any

    def __post_init__(self) -> None:
        given = self.spectrum.tolist() if isinstance(self.spectrum, Tensor) else self.spectrum
        values = np.array(math.nan if callable(given) else given, dtype=np.float64)
        if values.ndim != 1 or not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
            raise ValueError(
                "spectrum must be a list of finite weights that are not negative, and not all zero"
            )
        # The slack is for spectra that were computed as differences in float32.
        if (falls := np.flatnonzero(np.diff(values) < -2e-7 * values.sum())).size:
            raise ValueError(
                f"spectrum must not fall, as it does after entry {falls[0]}: list the least loss's weight "
                f"first"
            )
        object.__setattr__(self, "spectrum", tuple(np.sort(values / values.sum()).tolist()))

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linspace(0, 1, len(self.spectrum) + 1), np.append(0, np.cumsum(self.spectrum[::-1]))

    def _ceiling(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, *self._knots)
