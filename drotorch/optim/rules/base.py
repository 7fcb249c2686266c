"""What all step rules share: their inputs, the maps T, and the limits on step sizes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from drotorch.halpern import Halpern
from drotorch.optim.blocks import Block, Point, difference


@dataclass
class Progress:
    halpern: Halpern
    anchored: tuple[int, ...] = ()
    residual: float = math.inf
    residual_is_exact: bool = False
    gradient_norm: float = 0.0
    last_move: float | None = None
    next_balance: int = 0


@dataclass
class Iterate:
    """A point and its gradient, which is negated for max groups, with ways to project and to evaluate."""

    blocks: list[Block]
    point: Point
    grad: Point
    evaluate: Callable[[Point], Point]
    tolerance: Callable[[float], float]
    """Maps a step size to the accuracy that its projection needs."""
    continues: bool = False
    """Whether the last step moved the same parameters."""
    jumped: bool = False
    """Whether a refresh has just removed the estimate's error, which is no sign of curvature."""

    def descend(self, grad: Point, length: float = 1.0) -> Point:
        """P(point − length·step·grad)."""
        image = []
        for block, start, direction in zip(self.blocks, self.point, grad, strict=True):
            step = length * block.step
            image.append(block.project(start.add(direction, alpha=-step), step, self.tolerance(step)))
        return image

    def residual(self, trial: Point) -> float:
        """The norm of the paper's G = (point − trial) / step, where trial is the forward-backward image."""
        parts = []
        for block, start, direction, end in zip(self.blocks, self.point, self.grad, trial, strict=True):
            if block.projection is None:
                parts.append(block.norm(direction))
            else:
                # A step too short to change the point must not pass for convergence.
                hidden = min(block.rounding(start) / block.step, block.norm(direction))
                parts.append(max(block.norm(start - end) / block.step, hidden))
        return math.hypot(*parts)


# Reading a full pass's loss costs an exchange between ranks, so only a rule that needs it calls this.
PassLoss = Callable[[], float | None]


@dataclass
class StepRule:
    """Finds step sizes, and turns an iterate into its image under a map T. `method` names the map.

    A rule lasts one step. What it must remember goes in `block.state`, under the keys that its docstring
    lists, so that it is saved with the optimizer and dropped if the step fails.
    """

    method: str
    restarts_every_step = False

    def check(self, iterate: Iterate) -> None:
        """Refuse a gradient that is not finite."""
        for block, grad in zip(iterate.blocks, iterate.grad, strict=True):
            block.checked_norm(grad)

    def apply(self, iterate: Iterate) -> tuple[Point, float]:
        """T(point), and the residual at the point."""
        raise NotImplementedError

    def after_restart(self, iterate: Iterate, old_anchor: Point, new_anchor: Point) -> None:
        """Learn from the distance between two anchors."""
        if len(iterate.blocks) > 1:
            moves = difference(new_anchor, old_anchor)
            balance_by_distance(iterate, list(map(Block.norm, iterate.blocks, moves)))

    def reject_refresh(self, blocks: list[Block], loss: PassLoss) -> Point | None:
        """A point to start from instead, if PAGE's exact loss shows that the last steps did harm."""
        return None

    def accept_refresh(self, blocks: list[Block], point: Point, loss: PassLoss) -> None:
        """Note the point at which PAGE's estimate is exact."""


def forward_backward(iterate: Iterate) -> tuple[Point, float]:
    trial = iterate.descend(iterate.grad)
    return trial, iterate.residual(trial)


PROBE_LENGTH = 1e-3
# Far longer steps gain nothing on a constrained block, and cost its projection digits.
MAX_STEP_LENGTH = 30.0
FIRST_GROWTH = 4.0
DISTANCE_WEIGHT = 0.5


def initialize_steps(iterate: Iterate) -> None:
    """Give new blocks a step short enough to be safe."""
    new = [block for block in iterate.blocks if block.automatic and "step_size" not in block.state]
    for block, point, grad in zip(iterate.blocks, iterate.point, iterate.grad, strict=True):
        if block in new:
            norm = block.norm(grad)
            block.state["step_size"] = PROBE_LENGTH * block.max_length(point) / norm if norm else math.inf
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


def balance_by_distance(iterate: Iterate, distances: list[float]) -> None:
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
