"""Secant steps: a fixed map, with any found step size taken from the last two gradients."""

import math
from dataclasses import dataclass, replace

from drotorch.optim import maps, step_sizes
from drotorch.optim.blocks import Block, Point, difference, scaled_dot
from drotorch.optim.rules.base import StepRule
from drotorch.optim.stage import Stage

# Step size × curvature that each method bears, when it is judged from the last two gradients alone.
STRAIN = {"forward-backward": 1.0, "extragradient": 0.6, "optimistic": 0.35}
LATER_GROWTH = 1.05
# A batch can miss the few samples that hold the curvature, so PAGE's steps must not follow each one.
GROWTH_BETWEEN_REFRESHES = 2.0


@dataclass
class SecantSteps(StepRule):
    """Spends no evaluation on step sizes. A block whose `lr` is given just takes that step.

    `following` are the blocks whose steps follow the secant, and `refresh_chance` is PAGE's, or else 1.
    State: `step_size`, `settled`, and the last `point` and `field`.
    """

    following: list[Block]
    refresh_chance: float

    def apply(self, stage: Stage) -> tuple[Point, float]:
        step_sizes.start(stage)
        states, last = [block.state for block in stage.blocks], stage
        if stage.continues and all("field" in state for state in states):
            last = replace(stage, point=[s["point"] for s in states], field=[s["field"] for s in states])
            if self.following and not stage.jumped:
                self._follow(stage, last)
        if self.following or self.method == "optimistic":
            for state, point, field in zip(states, stage.point, stage.field, strict=True):
                state.update(point=point, field=field)
        return self._map(stage, last)

    def _map(self, stage: Stage, last: Stage) -> tuple[Point, float]:
        if self.method == "optimistic":
            return maps.optimistic(stage, last.field)
        return maps.extragradient(stage) if self.method == "extragradient" else maps.forward_backward(stage)

    def _target_strain(self) -> float:
        return STRAIN[self.method]

    def _follow(self, stage: Stage, last: Stage) -> None:
        """Keep step × curvature near the target."""
        target, following = self._target_strain(), self.following
        settled_growth = min(LATER_GROWTH, GROWTH_BETWEEN_REFRESHES**self.refresh_chance)
        moves = difference(stage.point, last.point)
        moved = scaled_dot(stage.blocks, moves, moves)
        noise = sum(
            (8 * block.rounding(point)) ** 2 / block.step
            for block, point in zip(stage.blocks, stage.point, strict=True)
        )
        changes = dict(zip(stage.blocks, difference(stage.field, last.field), strict=True))
        for per_sample in (False, True):
            found = [block for block in following if bool(block.rows) == per_sample]
            if not found or moved <= noise:
                continue
            changed = sum(block.step * block.norm(changes[block]) ** 2 for block in found)
            strain = math.sqrt(changed / moved) / max(block.lr for block in found)
            growth = (
                settled_growth
                if all(block.state.get("settled") for block in found)
                else step_sizes.FIRST_GROWTH
            )
            if strain * growth > target:
                growth = target / strain
                for block in found:
                    block.state["settled"] = True
            step_sizes.rescale(stage, growth, found)
