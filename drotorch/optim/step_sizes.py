"""What the rules share: a block's first step size, the limits on changing it, and the blocks' ratios."""

import math

from drotorch.optim.blocks import Block, difference
from drotorch.optim.stage import Stage

PROBE_LENGTH = 1e-3
# Far longer steps gain nothing on a constrained block, and cost its projection digits.
LONGEST_MOVE = 30.0
FIRST_GROWTH = 4.0
DISTANCE_WEIGHT = 0.5


def start(stage: Stage) -> None:
    """Give new blocks a step short enough to be safe."""
    new = [
        index for index, block in enumerate(stage.blocks) if block.found and "step_size" not in block.state
    ]
    for index in new:
        block = stage.blocks[index]
        slope = block.norm(stage.field[index])
        block.state["step_size"] = (
            PROBE_LENGTH * block.extent(stage.point[index]) / slope if slope else math.inf
        )
    for index in new:
        if math.isinf(stage.blocks[index].state["step_size"]):
            shortest = min(block.step for block in stage.blocks)
            stage.blocks[index].state["step_size"] = shortest if math.isfinite(shortest) else PROBE_LENGTH


def rescale(stage: Stage, factor: float, only: list[Block] | None = None) -> None:
    for block, point, field in zip(stage.blocks, stage.point, stage.field, strict=True):
        if block.found and (only is None or block in only):
            step = block.state["step_size"] * factor
            if factor > 1 and block.projection is not None and (slope := block.norm(field)):
                step = min(step, LONGEST_MOVE * block.extent(point) / slope)
            block.state["step_size"] = min(step, 1e30)


def balance(stage: Stage) -> None:
    """Set each block's step from its own curvature and its coupling to the others.

    Moving one block at a time, at one evaluation each, separates the two. Both are measured along the
    moves that the projections allow, since the largest curvature can lie across a constraint.
    """
    blocks, lead = stage.blocks, stage.descend(stage.field)
    count = len(blocks)
    curvature = [[0.0] * count for _ in blocks]
    for moved, block in enumerate(blocks):
        distance = block.norm(lead[moved] - stage.point[moved])
        if distance <= 100 * block.rounding(stage.point[moved]):
            return
        field = stage.evaluate([*stage.point[:moved], lead[moved], *stage.point[moved + 1 :]])
        responses, changes = difference(lead, stage.descend(field)), difference(field, stage.field)
        for index, other in enumerate(blocks):
            along = max(other.dot(changes[index], responses[index]), 0.0) / other.step
            curvature[index][moved] = math.sqrt(along) / distance
    coupling = [[max(curvature[i][j], curvature[j][i]) for j in range(count)] for i in range(count)]
    if not all(max(row) > 0 for row in coupling):
        return
    was_bilinear = blocks[0].state.get("bilinear")
    bilinear = all(row[index] < 1e-3 * max(row) for index, row in enumerate(coupling))
    for block in blocks:
        block.state["bilinear"] = bilinear
    if bilinear and was_bilinear:
        return
    steps = [1 / max(row) for row in coupling]
    for index, row in enumerate(coupling):
        # A block that its own curvature holds back leaves room for the blocks coupled to it.
        limits = (row[index] if j == index else steps[j] * row[j] ** 2 for j in range(count))
        steps[index] = 1 / max(limits)
    for block, step in zip(blocks, steps, strict=True):
        rescale(stage, 0.5 * step / block.state["step_size"], [block])


def balance_by_distance(stage: Stage, distances: list[float]) -> None:
    """Shift step size towards the blocks that moved farthest between restarts, as LP solvers do.

    Only a bilinear problem leaves the ratio of the steps free. Elsewhere curvature sets it.
    """
    blocks = stage.blocks
    if not all(block.found and block.state.get("bilinear") for block in blocks):
        return
    if any(
        far <= 100 * block.rounding(z) for block, far, z in zip(blocks, distances, stage.point, strict=True)
    ):
        return
    logs = [math.log(far / block.step) for block, far in zip(blocks, distances, strict=True)]
    for block, log in zip(blocks, logs, strict=True):
        block.state["step_size"] *= math.exp(DISTANCE_WEIGHT * (log - sum(logs) / len(logs)))
