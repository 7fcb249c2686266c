"""Line search: steps that are tried before they are taken."""

import math

from drotorch.optim.blocks import Block, Point, difference, pools_of, scaled_dot
from drotorch.optim.directions.maps import Direction, Extragradient
from drotorch.optim.iterate import Iterate
from drotorch.optim.step_sizes.base import FIRST_GROWTH, StepSize, initialize_steps, rescale_steps
from drotorch.projections.proximal import Proximal

# Ratios are step size × curvature along the step. Extragradient is sound below 1.
TARGET_RATIO = 0.7
MAX_RATIO = 0.95
GROWTH = 1.2
REFLECTION = 1.9
MAX_BACKTRACKS = 40
DISTANCE_WEIGHT = 0.5


class LineSearch(StepSize):
    """Extragradient, or else forward-backward, with steps shortened until they are sound.

    It needs exact gradients at any point. State: `step_size`, `bilinear`, and `progress.next_balance`.
    """

    def after_restart(self, iterate: Iterate, old_anchor: Point, new_anchor: Point) -> None:
        if len(pools_of(iterate.blocks)) > 1:
            _balance_by_distance(iterate, difference(new_anchor, old_anchor))

    def search(self, iterate: Iterate, direction: Direction) -> tuple[Point, float]:
        iterate.check()
        initialize_steps(iterate)
        steps = self.progress.halpern.steps
        if len(pools_of(iterate.blocks)) > 1 and steps >= self.progress.next_balance:
            self.progress.next_balance = 2 * steps + 5
            _balance(iterate)
        extra = isinstance(direction, Extragradient)
        for attempt in range(MAX_BACKTRACKS):
            trial = iterate.descend(iterate.grad)
            try:
                trial_grad = iterate.evaluate(trial)
            except FloatingPointError:
                if attempt >= MAX_BACKTRACKS // 4:
                    raise
                rescale_steps(iterate, 0.1)
                continue
            image = iterate.descend(trial_grad)
            curvature_ratio = _curvature_ratio(iterate, trial, trial_grad, image)
            if curvature_ratio is None or curvature_ratio <= MAX_RATIO or attempt == MAX_BACKTRACKS - 1:
                break
            rescale_steps(iterate, max(TARGET_RATIO / curvature_ratio, 0.01))
        residual = iterate.residual(trial)
        if curvature_ratio is None:
            return image if extra else trial, residual
        image = _reflected(iterate, trial, trial_grad, image) if extra else trial
        growth = FIRST_GROWTH if curvature_ratio < 0.05 else GROWTH
        rescale_steps(
            iterate, growth if curvature_ratio * growth <= TARGET_RATIO else TARGET_RATIO / curvature_ratio
        )
        return image, residual


def _curvature_ratio(iterate: Iterate, trial: Point, trial_grad: Point, image: Point) -> float | None:
    """None where the step is too small to measure."""
    blocks, first, second = iterate.blocks, difference(iterate.point, trial), difference(trial, image)
    if all(
        block.norm(a) <= 8 * block.rounding(z)
        for block, a, z in zip(blocks, first, iterate.point, strict=True)
    ):
        return None
    changes = difference(trial_grad, iterate.grad)
    work = sum(block.dot(change, move) for block, change, move in zip(blocks, changes, second, strict=True))
    lengths = math.sqrt(scaled_dot(blocks, first, first) * scaled_dot(blocks, second, second))
    return max(work, 0.0) / lengths / max(block.lr for block in blocks) if lengths else 0.0


def _reflected(iterate: Iterate, trial: Point, trial_grad: Point, image: Point) -> Point:
    """Lengthen the second half-step towards a reflection of the resolvent, and stay feasible.

    For a monotone operator, the longer step is no farther from any solution if `progress` is not negative.
    """
    blocks, first, whole = iterate.blocks, difference(iterate.point, trial), difference(iterate.point, image)
    squared = scaled_dot(blocks, whole, whole)
    if squared == 0 or any(isinstance(block.projection, Proximal) for block in blocks):
        return image
    length = min(REFLECTION * scaled_dot(blocks, first, whole) / squared, 4.0)
    if length <= 1:
        return image
    longer = iterate.descend(trial_grad, length)
    move, overshoot = difference(iterate.point, longer), difference(longer, trial)
    work = sum(block.dot(a, b) for block, a, b in zip(blocks, trial_grad, overshoot, strict=True))
    progress = scaled_dot(blocks, move, move) + 2 * length * work
    return longer if progress >= 0 else image


def _balance(iterate: Iterate) -> None:
    """Set each block's step from its own curvature and its coupling to the others.

    Moving one block at a time, at one evaluation each, separates the two. Both are measured along the
    steps that the projections allow, since the largest curvature can lie across a constraint.
    """
    blocks, trial, pools = iterate.blocks, iterate.descend(iterate.grad), pools_of(iterate.blocks)
    count, distances = len(pools), _distances(iterate, difference(trial, iterate.point))
    if distances is None:
        return
    curvature = [[0.0] * count for _ in pools]
    for moved, pool in enumerate(pools):
        ends = zip(blocks, trial, iterate.point, strict=True)
        grad = iterate.evaluate([end if block in pool else start for block, end, start in ends])
        responses, changes = difference(trial, iterate.descend(grad)), difference(grad, iterate.grad)
        work = dict(zip(blocks, map(Block.dot, blocks, changes, responses), strict=True))
        for index, other in enumerate(pools):
            along = max(sum(work[block] / block.step for block in other), 0.0)
            curvature[index][moved] = math.sqrt(along) / distances[moved]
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
    for pool, step in zip(pools, steps, strict=True):
        rescale_steps(iterate, 0.5 * step / pool[0].state["step_size"], pool)


def _distances(iterate: Iterate, moves: Point) -> list[float] | None:
    """How far each pool moves, or None if one's move is lost to rounding."""
    parts = zip(iterate.blocks, moves, iterate.point, strict=True)
    lengths = {block: (block.norm(move), block.rounding(point)) for block, move, point in parts}
    found = [
        [math.hypot(*column) for column in zip(*map(lengths.__getitem__, pool), strict=True)]
        for pool in pools_of(iterate.blocks)
    ]
    return None if any(far <= 100 * rounding for far, rounding in found) else [far for far, _ in found]


def _balance_by_distance(iterate: Iterate, moves: Point) -> None:
    """Shift step size towards the blocks that moved farthest between restarts, as LP solvers do.

    Only a bilinear problem leaves the ratio of the steps free. Elsewhere curvature sets it.
    """
    pools = pools_of(iterate.blocks)
    bilinear = all(block.state.get("bilinear") for block in iterate.blocks)
    if not bilinear or (distances := _distances(iterate, moves)) is None:
        return
    logs = [math.log(far / pool[0].step) for pool, far in zip(pools, distances, strict=True)]
    for pool, log in zip(pools, logs, strict=True):
        for block in pool:
            block.state["step_size"] *= math.exp(DISTANCE_WEIGHT * (log - sum(logs) / len(logs)))
