"""Any direction in Adam's metric, on groups as vectors, so that it can project and be anchored."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, Point
from drotorch.optim.directions.maps import Direction
from drotorch.optim.iterate import Iterate


class Preconditioned(Direction):
    """`inner` sees Adam's direction as the gradient of `groups`. State: `moment_steps`, `mean`, `square`."""

    def __init__(self, inner: Direction, groups: tuple[int, ...]) -> None:
        self.inner, self.groups, self.remembers = inner, groups, inner.remembers

    def apply(self, iterate: Iterate) -> tuple[Point, float]:
        before = {block: dict(block.state) for block in iterate.blocks if block.index in self.groups}

        def convert(point: Point, grad: Point) -> Point:
            return [
                adam_direction(block, before[block], at, part) if block in before else part
                for block, at, part in zip(iterate.blocks, point, grad, strict=True)
            ]

        directions = convert(iterate.point, iterate.grad)
        scaled = replace(iterate, grad=directions, evaluate=lambda at: convert(at, iterate.evaluate(at)))
        image = self.inner.image(scaled, scaled.descend(directions))
        if self.remembers:
            scaled.remember()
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
    scale = square.sqrt().add_(block.state.get("estimate", block.group)["eps"] * correction)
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
