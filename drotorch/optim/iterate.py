"""What a direction and a step size work on, and what the optimizer keeps between steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

from drotorch.halpern import Halpern
from drotorch.optim.blocks import Block, Point


@dataclass
class Progress:
    """`anchored` are the groups that the last step moved.

    `noisy` says whether a closure's gradients are, and is None until `noise.watch` knows from its `witness`.
    """

    halpern: Halpern
    anchored: tuple[int, ...] = ()
    residual: float = math.inf
    residual_is_exact: bool = False
    gradient_norm: float = 0.0
    last_move: float | None = None
    peak_rate: float = 0.0
    noisy: bool | None = None
    witness: dict[str, Any] | None = None

    def note_move(self, iterate: "Iterate", image: Point) -> None:
        """The default tolerance of projections follows the way to `image`."""
        moves = (block.norm(a - b) for block, a, b in zip(iterate.blocks, iterate.point, image, strict=True))
        self.last_move = math.hypot(*moves)
        if not math.isfinite(self.last_move):
            raise FloatingPointError("a projection returned NaN or infinity, so the step was not taken")


class FiniteSum(Protocol):
    """What PAGE offers a rule that paces its refreshes. `batches` and `samples` are those of a pass."""

    batches: int
    samples: int
    refreshed: bool
    batch_gradients: list[tuple[Point, float]]
    """Those of this step's refresh, with their weights."""

    @property
    def passes(self) -> float:
        """The cost of this step's samples so far."""

    def sample(self, batches: int) -> tuple[Callable[[Point], Point], int]:
        """The mean gradient over some batches that stay the same, and the count of their rows."""

    def refresh_next(self) -> None: ...

    def rewind(self, point: Point, grad: Point) -> None:
        """Have the next correction start from this exact gradient."""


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
    finite_sum: FiniteSum | None = None

    def check(self) -> None:
        """Refuse a gradient that is not finite."""
        for block, grad in zip(self.blocks, self.grad, strict=True):
            block.checked_norm(grad)

    def previous(self) -> "Iterate":
        """The last step's iterate if it was remembered, or else this one."""
        states = [block.state for block in self.blocks]
        if not (self.continues and all("field" in state for state in states)):
            return self
        return replace(self, point=[state["point"] for state in states], grad=[s["field"] for s in states])

    def remember(self) -> None:
        for block, point, grad in zip(self.blocks, self.point, self.grad, strict=True):
            block.state.update(point=point, field=grad)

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
