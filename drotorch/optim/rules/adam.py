"""Steps along Adam's direction, with a fixed or an automatic learning rate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, Point
from drotorch.optim.rules.base import Iterate, StepRule
from drotorch.optim.rules.learning_rate import estimate_lr
from drotorch.optim.rules.secant import SecantSteps

DEFAULT_STEP = 0.01


@dataclass
class Preconditioned(SecantSteps):
    """The `adaptive` blocks move along Adam's direction, and any others take secant steps.

    It serves min-max problems and the one-pass scheme. State: `moment_steps`, `mean` and `square`.
    """

    adaptive: list[Block]

    def apply(self, iterate: Iterate) -> tuple[Point, float]:
        before = {block: dict(block.state) for block in self.adaptive}
        for block in self.adaptive:
            block.state["step_size"] = DEFAULT_STEP

        def convert(point: Point, grad: Point) -> Point:
            return [
                adam_direction(block, before[block], at, part) if block in before else part
                for block, at, part in zip(iterate.blocks, point, grad, strict=True)
            ]

        directions = convert(iterate.point, iterate.grad)
        scaled = replace(iterate, grad=directions, evaluate=lambda at: convert(at, iterate.evaluate(at)))
        image, _ = super().apply(scaled)
        return image, gradient_residual(scaled, iterate.grad, image)


def adam_direction(block: Block, before: dict, point: Tensor, grad: Tensor) -> Tensor:
    """Adam's direction, from the moments in `before`. The new moments go to the block's state.

    A constrained block shares one second moment: with a metric per entry, the Euclidean projection would
    no longer leave the solutions fixed.
    """
    first_decay, second_decay = block.group["betas"]
    if decay := block.decoupled_decay:
        grad = grad.sub(point, alpha=decay)
    count = before.get("moment_steps", 0) + 1
    square = grad * grad
    if block.projection is not None:
        square = square.mean()
    mean = torch.lerp(before["mean"], grad, 1 - first_decay) if count > 1 else grad * (1 - first_decay)
    kept = before.get("square")
    square = square * (1 - second_decay) if kept is None else torch.lerp(kept, square, 1 - second_decay)
    block.state.update(moment_steps=count, mean=mean, square=square)
    correction = (1 - second_decay**count) ** 0.5
    scale = square.sqrt().add_(block.state.get("eps", block.group["eps"]) * correction)
    direction = torch.div(mean, scale).mul_(correction / (1 - first_decay**count))
    return direction.add_(point, alpha=decay) if decay else direction


def gradient_residual(iterate: Iterate, raw_grad: Point, image: Point) -> float:
    """The gradient's norm, times the share of the step that was not projected away."""
    parts = []
    for place, block in enumerate(iterate.blocks):
        intended = 0.0 if block.projection is None else block.step * block.norm(iterate.grad[place])
        share = block.norm(iterate.point[place] - image[place]) / intended if intended else 1.0
        parts.append(block.norm(raw_grad[place]) * share)
    return math.hypot(*parts)


class DistanceSteps(StepRule):
    """Forward-backward along Adam's direction, on groups as vectors, so that it can project and be anchored.

    It waits for the device once. State: Adam's moments, and that of `estimate_lr`.
    """

    def check(self, iterate: Iterate) -> None:
        """`apply` does this, with its other readings."""

    def apply(self, iterate: Iterate) -> tuple[Point, float]:
        directions = []
        for block, point, grad in zip(iterate.blocks, iterate.point, iterate.grad, strict=True):
            state = block.state
            if not block.automatic:
                block.checked_norm(grad)
            elif (fading := estimate_lr(block, state, point, grad)) < 1 and "mean" in state:
                state.update(mean=state["mean"] * fading, square=state["square"] * fading**2)
            directions.append(adam_direction(block, dict(state), point, grad))
        scaled = replace(iterate, grad=directions)
        image = scaled.descend(directions)
        return image, gradient_residual(scaled, iterate.grad, image)
