"""What a step asks of a rule."""

from collections.abc import Callable
from dataclasses import dataclass

from drotorch.optim import step_sizes
from drotorch.optim.blocks import Block, Point, difference
from drotorch.optim.stage import Stage

# Reading a full pass's loss costs an exchange between ranks, so only a rule that needs it calls this.
PassLoss = Callable[[], float | None]


@dataclass
class StepRule:
    """Finds step sizes, and turns a stage into its image under a map T. `method` names the map.

    A rule lasts one step. What it must remember goes in `block.state`, under the keys that its docstring
    lists, so that it is saved with the optimizer and dropped if the step fails.
    """

    method: str
    restarts_every_step = False

    def check(self, stage: Stage) -> None:
        """Refuse a field that is not finite."""
        for block, field in zip(stage.blocks, stage.field, strict=True):
            block.checked_norm(field)

    def apply(self, stage: Stage) -> tuple[Point, float]:
        """T(point), and the residual at the point."""
        raise NotImplementedError

    def after_restart(self, stage: Stage, old_anchor: Point, new_anchor: Point) -> None:
        """Learn from the distance between two anchors."""
        if len(stage.blocks) > 1:
            moves = difference(new_anchor, old_anchor)
            step_sizes.balance_by_distance(stage, list(map(Block.norm, stage.blocks, moves)))

    def reject_refresh(self, blocks: list[Block], loss: PassLoss) -> Point | None:
        """A point to start from instead, if PAGE's exact loss shows that the last steps did harm."""
        return None

    def accept_refresh(self, blocks: list[Block], point: Point, loss: PassLoss) -> None:
        """Note the point at which PAGE's estimate is exact."""
