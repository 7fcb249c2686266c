"""What a map T is given: the blocks, the point, its field, and ways to project and to evaluate."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from drotorch.optim.blocks import Block, Point


@dataclass
class Stage:
    blocks: list[Block]
    point: Point
    field: Point
    evaluate: Callable[[Point], Point]
    tolerance: Callable[[float], float]
    """Maps a step size to the accuracy that its projection needs."""
    continues: bool = False
    """Whether the last step moved the same parameters."""
    jumped: bool = False
    """Whether a refresh has just removed the estimate's error, which is no sign of curvature."""

    def descend(self, field: Point, length: float = 1.0) -> Point:
        """P(point − length·step·field)."""
        image = []
        for block, start, direction in zip(self.blocks, self.point, field, strict=True):
            step = length * block.step
            image.append(block.project(start.add(direction, alpha=-step), step, self.tolerance(step)))
        return image

    def residual(self, lead: Point) -> float:
        """The norm of the paper's G = (point − lead) / step, where lead is the forward-backward image."""
        parts = []
        for block, start, direction, end in zip(self.blocks, self.point, self.field, lead, strict=True):
            if block.projection is None:
                parts.append(block.norm(direction))
            else:
                # A step too short to change the point must not pass for convergence.
                hidden = min(block.rounding(start) / block.step, block.norm(direction))
                parts.append(max(block.norm(start - end) / block.step, hidden))
        return math.hypot(*parts)
