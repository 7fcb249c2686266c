"""Exact search: steps that are tried before they are taken."""

import math
from dataclasses import dataclass

from drotorch.optim import step_sizes
from drotorch.optim.blocks import Point, difference, scaled_dot
from drotorch.optim.progress import Progress
from drotorch.optim.rules.base import StepRule
from drotorch.optim.stage import Stage
from drotorch.projections.proximal import Proximal

# Strain is step size × curvature along the move. Extragradient is sound below 1.
TARGET_STRAIN = 0.7
GREATEST_STRAIN = 0.95
GROWTH = 1.2
REFLECTION = 1.9
MOST_BACKTRACKS = 40


@dataclass
class ExactSearch(StepRule):
    """Extragradient, or else forward-backward, with steps shortened until they are sound.

    It needs exact gradients at any point. State: `step_size`, `bilinear`, and `progress.next_balance`.
    """

    progress: Progress

    def apply(self, stage: Stage) -> tuple[Point, float]:
        step_sizes.start(stage)
        steps = self.progress.halpern.steps
        if len(stage.blocks) > 1 and steps >= self.progress.next_balance:
            self.progress.next_balance = 2 * steps + 5
            step_sizes.balance(stage)
        return self._backtrack(stage, extra=self.method == "extragradient")

    def _backtrack(self, stage: Stage, *, extra: bool) -> tuple[Point, float]:
        for attempt in range(MOST_BACKTRACKS):
            lead = stage.descend(stage.field)
            try:
                lead_field = stage.evaluate(lead)
            except FloatingPointError:
                if attempt >= MOST_BACKTRACKS // 4:
                    raise
                step_sizes.rescale(stage, 0.1)
                continue
            image = stage.descend(lead_field)
            strain = _strain(stage, lead, lead_field, image)
            if strain is None or strain <= GREATEST_STRAIN or attempt == MOST_BACKTRACKS - 1:
                break
            step_sizes.rescale(stage, max(TARGET_STRAIN / strain, 0.01))
        residual = stage.residual(lead)
        if strain is None:
            return image if extra else lead, residual
        image = _reflected(stage, lead, lead_field, image) if extra else lead
        growth = step_sizes.FIRST_GROWTH if strain < 0.05 else GROWTH
        step_sizes.rescale(stage, growth if strain * growth <= TARGET_STRAIN else TARGET_STRAIN / strain)
        return image, residual


def _strain(stage: Stage, lead: Point, lead_field: Point, image: Point) -> float | None:
    """None where the move is too small to measure."""
    blocks, first, second = stage.blocks, difference(stage.point, lead), difference(lead, image)
    if all(
        block.norm(a) <= 8 * block.rounding(z) for block, a, z in zip(blocks, first, stage.point, strict=True)
    ):
        return None
    changes = difference(lead_field, stage.field)
    work = sum(block.dot(change, move) for block, change, move in zip(blocks, changes, second, strict=True))
    lengths = math.sqrt(scaled_dot(blocks, first, first) * scaled_dot(blocks, second, second))
    return max(work, 0.0) / lengths / max(block.lr for block in blocks) if lengths else 0.0


def _reflected(stage: Stage, lead: Point, lead_field: Point, image: Point) -> Point:
    """Lengthen the second half-step towards a reflection of the resolvent, and stay feasible.

    For a monotone field, the longer step is no farther from any solution if `progress` is not negative.
    """
    blocks, first, whole = stage.blocks, difference(stage.point, lead), difference(stage.point, image)
    squared = scaled_dot(blocks, whole, whole)
    if squared == 0 or any(isinstance(block.projection, Proximal) for block in blocks):
        return image
    length = min(REFLECTION * scaled_dot(blocks, first, whole) / squared, 4.0)
    if length <= 1:
        return image
    longer = stage.descend(lead_field, length)
    move, overshoot = difference(stage.point, longer), difference(longer, lead)
    slope = sum(block.dot(a, b) for block, a, b in zip(blocks, lead_field, overshoot, strict=True))
    progress = scaled_dot(blocks, move, move) + 2 * length * slope
    return longer if progress >= 0 else image
