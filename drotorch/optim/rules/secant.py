"""Step sizes from the last two gradients, and their use with momentum under exact PAGE."""

import math
from dataclasses import dataclass, replace

import torch

from drotorch.optim.blocks import Block, Point, difference, scaled_dot
from drotorch.optim.rules.base import (
    FIRST_GROWTH,
    Iterate,
    PassLoss,
    StepRule,
    forward_backward,
    initialize_steps,
    rescale_steps,
)
from drotorch.projections.proximal import Proximal

# Step size × curvature that each method bears, when it is judged from the last two gradients alone.
TARGET_RATIOS = {"forward-backward": 1.0, "extragradient": 0.6, "optimistic": 0.35}
LATER_GROWTH = 1.05
# A batch can miss the few samples that hold the curvature, so PAGE's steps must not follow each one.
GROWTH_BETWEEN_REFRESHES = 2.0


@dataclass
class SecantSteps(StepRule):
    """Spends no evaluation on step sizes. A block whose `lr` is given just takes that step.

    `following` are the blocks whose steps follow the secant, and `refresh_chance` is PAGE's, or else 1.
    State: `step_size`, `settled`, and the last `point` and gradient, `field`.
    """

    following: list[Block]
    refresh_chance: float

    def apply(self, iterate: Iterate) -> tuple[Point, float]:
        initialize_steps(iterate)
        states, last = [block.state for block in iterate.blocks], iterate
        if iterate.continues and all("field" in state for state in states):
            last = replace(iterate, point=[s["point"] for s in states], grad=[s["field"] for s in states])
            if self.following and not iterate.jumped:
                self._follow(iterate, last)
        if self.following or self.method == "optimistic":
            for state, point, grad in zip(states, iterate.point, iterate.grad, strict=True):
                state.update(point=point, field=grad)
        return self._map(iterate, last)

    def _map(self, iterate: Iterate, last: Iterate) -> tuple[Point, float]:
        trial, residual = forward_backward(iterate)
        if self.method == "optimistic":
            extrapolated = [2 * new - old for new, old in zip(iterate.grad, last.grad, strict=True)]
            return iterate.descend(extrapolated), residual
        if self.method == "extragradient":
            return iterate.descend(iterate.evaluate(trial)), residual
        return trial, residual

    def _target_ratio(self) -> float:
        return TARGET_RATIOS[self.method]

    def _follow(self, iterate: Iterate, last: Iterate) -> None:
        """Keep step × curvature near the target."""
        target, following = self._target_ratio(), self.following
        settled_growth = min(LATER_GROWTH, GROWTH_BETWEEN_REFRESHES**self.refresh_chance)
        moves = difference(iterate.point, last.point)
        moved = scaled_dot(iterate.blocks, moves, moves)
        noise = sum(
            (8 * block.rounding(point)) ** 2 / block.step
            for block, point in zip(iterate.blocks, iterate.point, strict=True)
        )
        changes = dict(zip(iterate.blocks, difference(iterate.grad, last.grad), strict=True))
        for per_sample in (False, True):
            automatic = [block for block in following if bool(block.rows) == per_sample]
            if not automatic or moved <= noise:
                continue
            changed = sum(block.step * block.norm(changes[block]) ** 2 for block in automatic)
            curvature_ratio = math.sqrt(changed / moved) / max(block.lr for block in automatic)
            settled = all(block.state.get("settled") for block in automatic)
            growth = settled_growth if settled else FIRST_GROWTH
            if curvature_ratio * growth > target:
                growth = target / curvature_ratio
                for block in automatic:
                    block.state["settled"] = True
            rescale_steps(iterate, growth, automatic)


DESCENT_RATIO = 0.6
MAX_MOMENTUM = 0.8
MOMENTUM_RECOVERY = 0.1
MOMENTUM_CUT = 0.5
# A rise is measured against the last falls, which fade by this factor. The loss's size may be an offset.
FALL_MEMORY = 0.5
ROLL_BACK_FACTOR = 0.25


class PageDescent(SecantSteps):
    """Secant steps with momentum in place of the anchor, and a way back to the last refresh.

    Between refreshes the estimate keeps every error that a correction made, so only a refresh can show that
    the steps did harm. State: `momentum`, `safe_point`, `safe_loss` and `recent_fall`.
    """

    restarts_every_step = True

    def _target_ratio(self) -> float:
        # Momentum lengthens the steps, so it calls for less.
        return DESCENT_RATIO * (1 - 0.75 * _momentum(self.following))

    def _map(self, iterate: Iterate, last: Iterate) -> tuple[Point, float]:
        """Forward-backward, carried on along the last step for as long as that leads downhill."""
        image, residual = forward_backward(iterate)
        blocks, moves = iterate.blocks, difference(iterate.point, last.point)
        if sum(map(Block.dot, blocks, moves, difference(image, iterate.point))) <= 0:
            return image, residual
        ahead = [
            point.add(move, alpha=_momentum(blocks)) for point, move in zip(iterate.point, moves, strict=True)
        ]
        return replace(iterate, point=ahead).descend(iterate.grad), residual

    def reject_refresh(self, blocks: list[Block], loss: PassLoss) -> Point | None:
        return roll_back(blocks, loss())

    def accept_refresh(self, blocks: list[Block], point: Point, loss: PassLoss) -> None:
        # The loss says nothing of progress where a penalty adds to it.
        penalised = any(isinstance(b.projection, Proximal) or b.group["weight_decay"] for b in blocks)
        if (value := loss()) is None or penalised:
            return
        # A rise shows that the steps outrun the estimate, or the adversary, which moves only at refreshes.
        momentum = min(_momentum(blocks) + MOMENTUM_RECOVERY, MAX_MOMENTUM)
        fall = max(FALL_MEMORY * blocks[0].state.get("recent_fall", 0.0), -_rise(blocks, value))
        if _rise(blocks, value) > 0:
            momentum = _momentum(blocks) * MOMENTUM_CUT
        for block, part in zip(blocks, point, strict=True):
            block.state.update(safe_point=part, safe_loss=value, momentum=momentum, recent_fall=fall)


def _momentum(blocks: list[Block]) -> float:
    return blocks[0].state.get("momentum", MAX_MOMENTUM)


def roll_back(blocks: list[Block], loss: float | None) -> Point | None:
    """If the exact `loss` is clearly worse than at the last refresh, shorten the steps and go back there."""
    if loss is None or (rise := _rise(blocks, loss)) <= 0:
        return None
    rounding = 32 * torch.finfo(blocks[0].state["safe_point"].dtype).eps * abs(loss)
    if rise <= blocks[0].state.get("recent_fall", 0.0) + rounding:
        return None
    for block in blocks:
        block.state["step_size"] *= ROLL_BACK_FACTOR
        block.state.update(settled=True, momentum=_momentum([block]) * MOMENTUM_CUT)
        block.state.pop("field", None)
    return [block.state["safe_point"] for block in blocks]


def _rise(blocks: list[Block], loss: float) -> float:
    """How much worse `loss` is than at the last refresh."""
    if not blocks or not all("safe_point" in block.state for block in blocks):
        return 0.0
    before, sign = blocks[0].state["safe_loss"], -1 if blocks[0].group["maximize"] else 1
    return sign * (loss - before)
