"""PAGE descent: plain minimisation with an estimated gradient and found step sizes."""

import math
from dataclasses import replace

from drotorch.optim import maps
from drotorch.optim.blocks import Block, Point, difference
from drotorch.optim.rules.base import PassLoss
from drotorch.optim.rules.secant import SecantSteps
from drotorch.optim.stage import Stage
from drotorch.projections.proximal import Proximal

PLAIN_STRAIN = 0.6
MOST_MOMENTUM = 0.8
MOMENTUM_RECOVERY = 0.1
MOMENTUM_CUT = 0.5
# A smaller rise, as a share of the loss, may be the noise of dropout.
TOLERATED_RISE = 0.2
RETREAT_FACTOR = 0.25


class PageDescent(SecantSteps):
    """Secant steps with momentum in place of the anchor, and a way back to the last refresh.

    Between refreshes the estimate keeps every error that a correction made, so only a refresh can show that
    the steps did harm. State: `momentum`, `safe_point` and `safe_loss`.
    """

    restarts_every_step = True

    def _target_strain(self) -> float:
        # Momentum lengthens the moves, so it calls for less.
        return PLAIN_STRAIN * (1 - 0.75 * _momentum(self.following))

    def _map(self, stage: Stage, last: Stage) -> tuple[Point, float]:
        """Forward-backward, carried on along the last move for as long as that leads downhill."""
        image, residual = maps.forward_backward(stage)
        blocks, moves = stage.blocks, difference(stage.point, last.point)
        if sum(map(Block.dot, blocks, moves, difference(image, stage.point))) <= 0:
            return image, residual
        ahead = [
            point.add(move, alpha=_momentum(blocks)) for point, move in zip(stage.point, moves, strict=True)
        ]
        return replace(stage, point=ahead).descend(stage.field), residual

    def reject_refresh(self, blocks: list[Block], loss: PassLoss) -> Point | None:
        return retreat(blocks, loss())

    def accept_refresh(self, blocks: list[Block], point: Point, loss: PassLoss) -> None:
        # The loss says nothing of progress where a penalty adds to it.
        penalised = any(isinstance(b.projection, Proximal) or b.group["weight_decay"] for b in blocks)
        if (value := loss()) is None or penalised:
            return
        # A rise shows that the moves outrun the estimate, or the adversary, which moves only at refreshes.
        momentum = min(_momentum(blocks) + MOMENTUM_RECOVERY, MOST_MOMENTUM)
        if _rise(blocks, value) > 0:
            momentum = _momentum(blocks) * MOMENTUM_CUT
        for block, part in zip(blocks, point, strict=True):
            block.state.update(safe_point=part, safe_loss=value, momentum=momentum)


def _momentum(blocks: list[Block]) -> float:
    return blocks[0].state.get("momentum", MOST_MOMENTUM)


def retreat(blocks: list[Block], loss: float | None) -> Point | None:
    """If the exact `loss` is clearly worse than at the last refresh, shorten the steps and go back there."""
    if loss is None or _rise(blocks, loss) <= TOLERATED_RISE:
        return None
    for block in blocks:
        block.state["step_size"] *= RETREAT_FACTOR
        block.state.update(settled=True, momentum=_momentum([block]) * MOMENTUM_CUT)
        block.state.pop("field", None)
    return [block.state["safe_point"] for block in blocks]


def _rise(blocks: list[Block], loss: float) -> float:
    """How much worse `loss` is than at the last refresh, as a share of that."""
    if not blocks or not all("safe_point" in block.state for block in blocks):
        return 0.0
    before, sign = blocks[0].state["safe_loss"], -1 if blocks[0].group["maximize"] else 1
    return sign * (loss - before) / (abs(before) or math.ulp(1.0))
