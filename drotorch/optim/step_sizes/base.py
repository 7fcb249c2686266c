"""What all step sizes share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch

from drotorch.optim.blocks import Block, Point, pools_of
from drotorch.optim.directions.maps import Direction
from drotorch.optim.iterate import Iterate, Progress
from drotorch.optim.plan import Plan

PROBE_LENGTH = 1e-3
# Far longer steps gain nothing on a constrained block, and cost its projection digits.
MAX_STEP_LENGTH = 30.0
FIRST_GROWTH = 4.0


# Reading a full pass's loss costs an exchange between ranks, so only a rule that needs it calls this.
PassLoss = Callable[[], float | None]


@dataclass
class StepSize:
    """The step sizes that the user stated. A subclass finds the others, most simply in `update`.

    It lasts one step. What it must remember goes in `block.state`, under the keys that its docstring lists,
    so that it is saved with the optimizer and dropped if the step fails. `refresh_chance` is PAGE's, or 1.
    One that `anchors` runs the Halpern iteration itself.
    """

    plan: Plan
    progress: Progress
    refresh_chance: float
    anchors = False
    paces_refreshes: ClassVar[bool] = False
    """Whether PAGE refreshes only when the rule asks, through the iterate's `finite_sum`."""

    def search(self, iterate: Iterate, direction: Direction) -> tuple[Point, float]:
        """T(point), and the residual at the point."""
        iterate.check()
        self.update(iterate)
        return direction.apply(iterate)

    def update(self, iterate: Iterate) -> None:
        """Set `step_size` in the state of each automatic block."""

    def reject_refresh(self, blocks: list[Block], loss: PassLoss) -> Point | None:
        """A point to start from instead, if PAGE's exact loss shows that the last steps did harm."""
        return None

    def accept_refresh(self, blocks: list[Block], point: Point, loss: PassLoss) -> None:
        """Note the point at which PAGE's estimate is exact."""


def initialize_steps(iterate: Iterate) -> None:
    """Give new blocks a step short enough to be safe."""
    new = [block for block in iterate.blocks if block.automatic and "step_size" not in block.state]
    for pool in pools_of(new):
        places = [iterate.blocks.index(block) for block in pool]
        norm = math.hypot(*(block.norm(iterate.grad[at]) for block, at in zip(pool, places, strict=True)))
        size = pool[0].max_length(
            torch.cat([iterate.point[at].to(iterate.point[places[0]]) for at in places])
        )
        for block in pool:
            block.state["step_size"] = PROBE_LENGTH * size / norm if norm else math.inf
    for block in new:
        if math.isinf(block.state["step_size"]):
            shortest = min(other.step for other in iterate.blocks)
            block.state["step_size"] = shortest if math.isfinite(shortest) else PROBE_LENGTH


def rescale_steps(iterate: Iterate, factor: float, only: list[Block] | None = None) -> None:
    for block, point, grad in zip(iterate.blocks, iterate.point, iterate.grad, strict=True):
        if block.automatic and (only is None or block in only):
            step = block.state["step_size"] * factor
            if factor > 1 and block.projection is not None and (grad_norm := block.norm(grad)):
                step = min(step, MAX_STEP_LENGTH * block.max_length(point) / grad_norm)
            block.state["step_size"] = min(step, 1e30)
