"""Minimisation with PAGE and found step sizes.

Between refreshes the estimate keeps every error that a correction made, and a batch can miss the few samples
that hold the curvature. A step that followed each batch could grow without limit along a stale estimate.
"""

import math
from dataclasses import replace

from drotorch.optim import maps
from drotorch.optim.blocks import Block, Point, difference
from drotorch.optim.stage import Stage
from drotorch.projections.proximal import Proximal

PLAIN_STRAIN = 0.6
MOST_MOMENTUM = 0.8
MOMENTUM_RECOVERY = 0.1
MOMENTUM_CUT = 0.5
GROWTH_BETWEEN_REFRESHES = 2.0
# A smaller rise, as a share of the loss, may be the noise of dropout.
TOLERATED_RISE = 0.2
RETREAT_FACTOR = 0.25


def _momentum(blocks: list[Block]) -> float:
    return blocks[0].state.get("momentum", MOST_MOMENTUM)


def strain(blocks: list[Block]) -> float:
    """The step × curvature to aim at. Momentum lengthens the moves, so it calls for less."""
    return PLAIN_STRAIN * (1 - 0.75 * _momentum(blocks))


def with_momentum(stage: Stage, previous_point: Point) -> tuple[Point, float]:
    """Forward-backward, carried on along the last move for as long as that leads downhill."""
    image, residual = maps.forward_backward(stage)
    blocks, moves = stage.blocks, difference(stage.point, previous_point)
    if sum(map(Block.dot, blocks, moves, difference(image, stage.point))) <= 0:
        return image, residual
    ahead = [point.add(move, alpha=_momentum(blocks)) for point, move in zip(stage.point, moves, strict=True)]
    return replace(stage, point=ahead).descend(stage.field), residual


def mark_safe(blocks: list[Block], point: Point, loss: float | None) -> None:
    """Remember a refresh. The loss says nothing of progress where a penalty adds to it."""
    if loss is not None and not any(isinstance(block.projection, Proximal) for block in blocks):
        # A rise shows that the moves outrun the estimate, or the adversary, which moves only at refreshes.
        momentum = min(_momentum(blocks) + MOMENTUM_RECOVERY, MOST_MOMENTUM)
        if _rise(blocks, loss) > 0:
            momentum = _momentum(blocks) * MOMENTUM_CUT
        for block, part in zip(blocks, point, strict=True):
            block.state.update(safe_point=part, safe_loss=loss, momentum=momentum)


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
