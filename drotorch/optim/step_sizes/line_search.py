"""Line search: steps that are tried before they are taken."""

import math

from drotorch.optim.blocks import Block, Point, difference, scaled_dot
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
        if len(iterate.blocks) > 1:
            moves = difference(new_anchor, old_anchor)
            _balance_by_distance(iterate, list(map(Block.norm, iterate.blocks, moves)))

    def search(self, iterate: Iterate, direction: Direction) -> tuple[Point, float]:
        iterate.check()
        initialize_steps(iterate)
        steps = self.progress.halpern.steps
        if len(iterate.blocks) > 1 and steps >= self.progress.next_balance:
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
    blocks, trial = iterate.blocks, iterate.descend(iterate.grad)
    count = len(blocks)
    curvature = [[0.0] * count for _ in blocks]
    for moved, block in enumerate(blocks):
        distance = block.norm(trial[moved] - iterate.point[moved])
        if distance <= 100 * block.rounding(iterate.point[moved]):
            return
        grad = iterate.evaluate([*iterate.point[:moved], trial[moved], *iterate.point[moved + 1 :]])
        responses, changes = difference(trial, iterate.descend(grad)), difference(grad, iterate.grad)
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
        rescale_steps(iterate, 0.5 * step / block.state["step_size"], [block])


def _balance_by_distance(iterate: Iterate, distances: list[float]) -> None:
    """Shift step size towards the blocks that moved farthest between restarts, as LP solvers do.

    Only a bilinear problem leaves the ratio of the steps free. Elsewhere curvature sets it.
    """
    blocks = iterate.blocks
    if not all(block.automatic and block.state.get("bilinear") for block in blocks):
        return
    if any(
        far <= 100 * block.rounding(z) for block, far, z in zip(blocks, distances, iterate.point, strict=True)
    ):
        return
    logs = [math.log(far / block.step) for block, far in zip(blocks, distances, strict=True)]
    for block, log in zip(blocks, logs, strict=True):
        block.state["step_size"] *= math.exp(DISTANCE_WEIGHT * (log - sum(logs) / len(logs)))
