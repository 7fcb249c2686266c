"""The paper's refresh probabilities and sample sizes.

A schedule maps (step, distance from the last point, N) to (probability, refresh size, correction size).
PAGE caps both sizes at N.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from drotorch.common import checks

Schedule = Callable[[int, float, int], tuple[float, float, float]]


def _lemma_probability(step: int, exponent: float) -> float:
    ratio = step / (step + 1)
    return 1 - ratio ** (2 * exponent) / (2 - ratio ** (2 * exponent + 1))


@dataclass(frozen=True, kw_only=True)
class LemmaSchedule:
    """Keeps the mean squared error of step k below (epsilon / (k+1)^exponent)².

    `deviation` (σ) bounds the standard deviation of one sample's operator, and `lipschitz` (L₀) its
    Lipschitz constant. `exponent` is the paper's a.
    """

    epsilon: float
    exponent: float
    deviation: float
    lipschitz: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.number(name, value, strict=True)

    def __call__(self, step: int, distance: float, samples: int) -> tuple[float, float, float]:
        variance = (self.epsilon / (step + 1) ** self.exponent) ** 2
        return (
            _lemma_probability(step, self.exponent),
            2 * self.deviation**2 / variance,
            2 * (step + 1) * (self.lipschitz * distance) ** 2 / variance,
        )


@dataclass(frozen=True, kw_only=True)
class ExperimentSchedule:
    """The fixed sizes N^0.7 and N^0.3 of the paper's section 6.1, with the lemma's probabilities."""

    exponent: float = 0.5

    def __post_init__(self) -> None:
        checks.number("exponent", self.exponent, strict=True)

    def __call__(self, step: int, distance: float, samples: int) -> tuple[float, float, float]:
        return _lemma_probability(step, self.exponent), math.pow(samples, 0.7), math.pow(samples, 0.3)
