"""How accurately step k must evaluate a projection or resolvent."""

from collections.abc import Callable
from dataclasses import dataclass

from drotorch.common import checks

Tolerance = Callable[[int], float]

TIGHT = 1e-12


@dataclass(frozen=True)
class SqrtTolerance:
    """γₖ = epsilon / √(k+1). The residual falls as 1/k to a floor of order `epsilon`."""

    epsilon: float

    def __post_init__(self) -> None:
        checks.number("epsilon", self.epsilon, strict=True)

    def __call__(self, step: int) -> float:
        return self.epsilon / (step + 1) ** 0.5


@dataclass(frozen=True)
class PowerTolerance:
    """γₖ = scale · (k+1)^−exponent. With an exponent above 3/2 the residual falls as 1/k, with no floor."""

    exponent: float = 2.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        checks.number("exponent", self.exponent, strict=True)
        checks.number("scale", self.scale, strict=True)

    def __call__(self, step: int) -> float:
        return self.scale * (step + 1) ** -self.exponent


def relative_tolerance(last_move: float, steps_since_restart: int) -> float:
    """The default: the square-root schedule, with epsilon a tenth of the last move.

    A restarted run converges linearly, so it would soon reach the floor of a fixed epsilon.
    """
    return 0.1 * last_move / (steps_since_restart + 1) ** 0.5
