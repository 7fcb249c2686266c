"""The Halpern iteration, which anchors a map T, and the tolerance schedules for inexact projections."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.common import checks

__all__ = ["PowerTolerance", "SqrtTolerance"]

SUFFICIENT_DECAY = 0.2
NECESSARY_DECAY = 0.8
LONGEST_SHARE = 0.36


@dataclass
class Halpern:
    """The iteration z ← (z₀ + (k+1)·R(z)) / (k+2), with R = I + relaxation·(T − I).

    A point is a sequence of tensors. None is changed in place, so a shallow copy of this object is a
    snapshot. `relaxation=2` is the reflection 2T − I, which is sound for a firmly nonexpansive T.
    """

    restart: bool = True
    relaxation: float = 1.0
    anchor: list[Tensor] | None = None
    steps: int = 0
    steps_since_restart: int = 0
    restarts: int = 0
    reference_residual: float | None = None
    last_residual: float | None = None

    @property
    def just_restarted(self) -> bool:
        return self.steps > 0 and self.steps_since_restart == 0

    def advance(
        self,
        point: Sequence[Tensor],
        image: Sequence[Tensor],
        residual: float | None,
        *,
        restart_now: bool = False,
    ) -> list[Tensor]:
        """Return the iterate after `point`, given its `image` under T.

        `residual` is the distance between the two, or None where noise makes it useless for restarts.
        """
        if self.anchor is None:
            self.anchor = list(point)
        if residual is not None and (self.steps_since_restart == 0 or self.reference_residual is None):
            self.reference_residual = residual
        restart = restart_now or (self.restart and self._restart_is_due(residual))
        self.steps += 1
        if residual is not None:
            self.last_residual = residual
        if restart:
            self.anchor = list(image)
            self.steps_since_restart = 0
            self.restarts += 1
            self.reference_residual = residual
            return list(image)
        pull = 1 / (self.steps_since_restart + 2)
        self.steps_since_restart += 1
        if self.relaxation == 1:
            return [torch.lerp(new, anchor, pull) for new, anchor in zip(image, self.anchor, strict=True)]
        return [
            torch.lerp(old, new, self.relaxation).lerp_(anchor, pull)
            for old, new, anchor in zip(point, image, self.anchor, strict=True)
        ]

    def skip(self, *, restart: bool) -> None:
        """Count a step that was taken without the anchor."""
        self.steps, self.restarts = self.steps + 1, self.restarts + restart
        self.forget_anchor()

    def forget_anchor(self) -> None:
        """Anchor at the next point, because the problem has changed."""
        self.anchor = self.reference_residual = self.last_residual = None
        self.steps_since_restart = 0

    def _restart_is_due(self, residual: float | None) -> bool:
        if self.steps_since_restart >= LONGEST_SHARE * self.steps:
            return True
        if residual is None or self.reference_residual is None or self.steps_since_restart == 0:
            return False
        rising = self.last_residual is not None and residual > self.last_residual
        return residual <= (NECESSARY_DECAY if rising else SUFFICIENT_DECAY) * self.reference_residual


Tolerance = Callable[[int], float]

TIGHT = 1e-12


@dataclass(frozen=True)
class SqrtTolerance:
    """γₖ = epsilon / √(k+1). The residual falls as 1/k to a floor of order `epsilon`.

    Args:
        epsilon: The first step's tolerance.
    """

    epsilon: float

    def __post_init__(self) -> None:
        checks.number("epsilon", self.epsilon, strict=True)

    def __call__(self, step: int) -> float:
        return self.epsilon / (step + 1) ** 0.5


@dataclass(frozen=True)
class PowerTolerance:
    """γₖ = scale · (k+1)^−exponent. With an exponent above 3/2 the residual falls as 1/k, with no floor.

    Args:
        exponent: The rate of decay.
        scale: The first step's tolerance.
    """

    exponent: float = 2.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        checks.number("exponent", self.exponent, strict=True)
        checks.number("scale", self.scale, strict=True)

    def __call__(self, step: int) -> float:
        return self.scale * (step + 1) ** -self.exponent


def relative_tolerance(last_move: float, steps_since_restart: int) -> float:
    """The default: the square-root schedule, with epsilon a tenth of the last step.

    A restarted run converges linearly, so it would soon reach the floor of a fixed epsilon.
    """
    return 0.1 * last_move / (steps_since_restart + 1) ** 0.5
