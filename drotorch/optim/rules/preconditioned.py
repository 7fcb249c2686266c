"""Adam's direction inside any map, at a fixed step. It serves min-max problems and the one-pass scheme."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, Point
from drotorch.optim.rules.secant import SecantSteps
from drotorch.optim.stage import Stage

DEFAULT_STEP = 0.01


@dataclass
class Preconditioned(SecantSteps):
    """The `adaptive` blocks move along Adam's direction, and any others take secant steps.

    State: `moment_steps`, `mean` and `square`.
    """

    adaptive: list[Block]

    def apply(self, stage: Stage) -> tuple[Point, float]:
        before = {block: dict(block.state) for block in self.adaptive}
        for block in self.adaptive:
            block.state["step_size"] = DEFAULT_STEP

        def convert(field: Point) -> Point:
            pairs = zip(stage.blocks, field, strict=True)
            return [
                adam_direction(block, before[block], part) if block in before else part
                for block, part in pairs
            ]

        scaled = replace(stage, field=convert(stage.field), evaluate=lambda at: convert(stage.evaluate(at)))
        image, _ = super().apply(scaled)
        return image, gradient_residual(scaled, stage.field, image)


def adam_direction(block: Block, before: dict, field: Tensor) -> Tensor:
    """Adam's direction, from the moments in `before`. The new moments go to the block's state.

    A constrained block shares one second moment: with a metric per entry, the Euclidean projection would
    no longer leave the solutions fixed.
    """
    first_decay, second_decay = block.group["betas"]
    count = before.get("moment_steps", 0) + 1
    square = field * field
    if block.projection is not None:
        square = square.mean()
    mean = torch.lerp(before["mean"], field, 1 - first_decay) if count > 1 else field * (1 - first_decay)
    kept = before.get("square")
    square = square * (1 - second_decay) if kept is None else torch.lerp(kept, square, 1 - second_decay)
    block.state.update(moment_steps=count, mean=mean, square=square)
    correction = (1 - second_decay**count) ** 0.5
    scale = square.sqrt().add_(block.state.get("eps", block.group["eps"]) * correction)
    return torch.div(mean, scale).mul_(correction / (1 - first_decay**count))


def gradient_residual(stage: Stage, raw_field: Point, image: Point) -> float:
    """The gradient's norm, times the share of the move that was not projected away."""
    parts = []
    for place, block in enumerate(stage.blocks):
        intended = 0.0 if block.projection is None else block.step * block.norm(stage.field[place])
        share = block.norm(stage.point[place] - image[place]) / intended if intended else 1.0
        parts.append(block.norm(raw_field[place]) * share)
    return math.hypot(*parts)
