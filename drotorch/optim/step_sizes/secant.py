"""Step sizes from the last two gradients, and their use with momentum under exact PAGE."""

import math

import torch

from drotorch.optim.blocks import Block, Point, difference, scaled_dot
from drotorch.optim.directions.maps import MAX_MOMENTUM, Direction, momentum_of
from drotorch.optim.iterate import Iterate
from drotorch.optim.step_sizes.base import FIRST_GROWTH, PassLoss, initialize_steps, rescale_steps
from drotorch.optim.step_sizes.travel import Travel
from drotorch.projections.proximal import Proximal

# Step size × curvature that each method bears, when it is judged from the last two gradients alone.
TARGET_RATIOS = {"forward-backward": 1.0, "extragradient": 0.6, "optimistic": 0.35}
LATER_GROWTH = 1.05
# A batch can miss the few samples that hold the curvature, so PAGE's steps must not follow each one.
GROWTH_BETWEEN_REFRESHES = 2.0


class Secant(Travel):
    """Spends no evaluation on step sizes. State: `step_size`, `settled`, and the last iterate."""

    def search(self, iterate: Iterate, direction: Direction) -> tuple[Point, float]:
        found = super().search(iterate, direction)
        if not direction.remembers:
            iterate.remember()
        return found

    def update(self, iterate: Iterate) -> None:
        super().update(iterate)
        is_new = not any("step_size" in block.state for block in iterate.blocks)
        initialize_steps(iterate)
        if is_new and self.plan.gradients == "page" and self.plan.direction == "optimistic":
            # All steps grow by one factor, so a ratio taken from the first gradients would last for ever.
            automatic = [block.state for block in iterate.blocks if block.automatic]
            shortest = min(state["step_size"] for state in automatic)
            for state in automatic:
                state["step_size"] = shortest
        if (last := iterate.previous()) is not iterate and not iterate.jumped:
            self._follow(iterate, last)

    def _target_ratio(self, blocks: list[Block]) -> float:
        return TARGET_RATIOS.get(self.plan.direction, min(TARGET_RATIOS.values()))

    def _follow(self, iterate: Iterate, last: Iterate) -> None:
        """Keep step × curvature near the target."""
        following = [
            block for block in iterate.blocks if block.automatic and block.index not in self.plan.adam
        ]
        target = self._target_ratio(following)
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
MOMENTUM_RECOVERY = 0.1
MOMENTUM_CUT = 0.5
# A rise is measured against the last falls, which fade by this factor. The loss's size may be an offset.
FALL_MEMORY = 0.5
ROLL_BACK_FACTOR = 0.25


class SafeguardedSecant(Secant):
    """Secant steps for PAGE with momentum, and a way back to the last refresh.

    Between refreshes the estimate keeps every error that a correction made, so only a refresh can show that
    the steps did harm. State: `momentum`, `safe_point`, `safe_loss` and `recent_fall`.
    """

    def _target_ratio(self, blocks: list[Block]) -> float:
        # Momentum lengthens the steps, so it calls for less.
        return DESCENT_RATIO * (1 - 0.75 * momentum_of(blocks))

    def reject_refresh(self, blocks: list[Block], loss: PassLoss) -> Point | None:
        return roll_back(blocks, loss())

    def accept_refresh(self, blocks: list[Block], point: Point, loss: PassLoss) -> None:
        # The loss says nothing of progress where a penalty adds to it.
        penalised = any(isinstance(b.projection, Proximal) or b.group["weight_decay"] for b in blocks)
        if (value := loss()) is None or penalised:
            return
        # A rise shows that the steps outrun the estimate, or the adversary, which moves only at refreshes.
        momentum = min(momentum_of(blocks) + MOMENTUM_RECOVERY, MAX_MOMENTUM)
        fall = max(FALL_MEMORY * blocks[0].state.get("recent_fall", 0.0), -_rise(blocks, value))
        if _rise(blocks, value) > 0:
            momentum = momentum_of(blocks) * MOMENTUM_CUT
        for block, part in zip(blocks, point, strict=True):
            block.state.update(safe_point=part, safe_loss=value, momentum=momentum, recent_fall=fall)


def roll_back(blocks: list[Block], loss: float | None) -> Point | None:
    """If the exact `loss` is clearly worse than at the last refresh, shorten the steps and go back there."""
    if loss is None or (rise := _rise(blocks, loss)) <= 0:
        return None
    rounding = 32 * torch.finfo(blocks[0].state["safe_point"].dtype).eps * abs(loss)
    if rise <= blocks[0].state.get("recent_fall", 0.0) + rounding:
        return None
    for block in blocks:
        block.state["step_size"] *= ROLL_BACK_FACTOR
        block.state.update(settled=True, momentum=momentum_of([block]) * MOMENTUM_CUT)
        block.state.pop("field", None)
    return [block.state["safe_point"] for block in blocks]


def _rise(blocks: list[Block], loss: float) -> float:
    """How much worse `loss` is than at the last refresh."""
    if not blocks or not all("safe_point" in block.state for block in blocks):
        return 0.0
    before, sign = blocks[0].state["safe_loss"], -1 if blocks[0].group["maximize"] else 1
    return sign * (loss - before)
