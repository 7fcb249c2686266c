"""The gradient at hand: that in `.grad`, or that of a closure."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.halpern import TIGHT, Tolerance, relative_tolerance
from drotorch.optim import noise, per_sample
from drotorch.optim.adversary import AdversarySet, row_gradients
from drotorch.optim.blocks import Block, Point
from drotorch.optim.closure import Closure
from drotorch.optim.iterate import Iterate, Progress
from drotorch.optim.step_sizes.base import StepSize
from drotorch.page import PAGE

FIRST_TOLERANCE = 1e-4


class Gradients:
    """The gradients in `.grad`. It lasts one step, and keeps what `undo` needs.

    Attributes:
        loss: The closure's loss where the step started.
        exact: Whether the iterate's gradient is that of the whole problem.
        trusted: False while a closure may yet prove noisy.
        waits: Whether the step stands still to find that out.
        row_residual: The residual of per-sample blocks that have stepped apart from the iterate.
        row_gradient_norm: The norm of their gradient.
    """

    def __init__(
        self,
        adversaries: list[AdversarySet],
        progress: Progress,
        tolerance: Tolerance | None,
        closure: Closure | None,
        estimator: PAGE | None,
    ) -> None:
        self.adversaries, self.progress, self.schedule = adversaries, progress, tolerance
        self._closure, self._estimator = closure, estimator
        self.loss: Any = None
        self.exact = self.trusted = True
        self.waits, self._has_floor = False, True
        self.row_residual = self.row_gradient_norm = 0.0
        self._starts: dict[Block, Tensor] = {}
        self._points: dict[Block, Tensor] = {}
        self._estimates: dict[Block, Tensor] = {}
        self._records = {adversary: adversary.pending for adversary in adversaries}
        self._row_steps: list[Callable[[], None]] = []

    def begin(self) -> bool:
        """Whether the gradients are of a minibatch. A closure must be called to tell."""
        minibatch = any(
            not adversary.facts.exact or (adversary.last is not None and not adversary.last.full)
            for adversary in self.adversaries
        )
        self.exact = not minibatch
        return minibatch

    def is_noisy(self, blocks: list[Block]) -> bool:
        """Whether to take the gradients for noisy where no objective tells. `.grad` cannot be checked."""
        noisy = not self.adversaries and any(block.automatic for block in blocks)
        self.exact &= not noisy
        return noisy

    def gather(self, blocks: list[Block], others: list[Block], step_size: StepSize) -> None:
        """Make the gradients of `blocks` ready. `others` are the blocks that the plan leaves out."""
        for block in others:
            if block.rows and block.lr > 0 and (found := row_gradients(self._records[block.rows])):
                self._row_steps.append(per_sample.prepare_minibatch_step(block, *found))

    def iterate(self, blocks: list[Block]) -> Iterate:
        point = [self._points[block] if block in self._points else self.copy(block) for block in blocks]
        grad = [self._estimates[block] if block in self._estimates else block.grad() for block in blocks]
        return Iterate(blocks, point, grad, self._evaluator(blocks), self.tolerance, self.continues(blocks))

    def exact_iterate(self, blocks: list[Block]) -> Iterate:
        """The whole problem's gradient where the parameters stand."""
        self.begin()
        return self.iterate(blocks)

    def parameter_gradients(self, block: Block) -> list[Tensor | None]:
        return block.parameter_grads(self._estimates.get(block))

    def unused_entries(self, block: Block) -> Tensor | None:
        return block.unused_entries()

    def _evaluator(self, blocks: list[Block]) -> Callable[[Point], Point]:
        def refuse(_point: Point) -> Point:
            raise ValueError("this step evaluates twice, so step() needs a closure")

        return refuse

    def excess_loss(self, ranks: Ranks) -> float | None:
        """The loss above its floor where the step started, if it is known and the same on all ranks."""
        record = next((adversary.last for adversary in self.adversaries), None)
        loss = record.loss if self.loss is None and record is not None else self.loss
        agreed = ranks == Ranks.current() or (record is not None and record.replicated)
        if not (agreed and self._has_floor) or not isinstance(loss, Tensor | float):
            return None
        floor = 0.0 if record is None else record.loss_floor
        return ranks.mean(float(torch.as_tensor(loss).detach().float().mean()) - floor)

    def continues(self, blocks: list[Block]) -> bool:
        """Whether the last step moved the same parameters."""
        same = self.progress.anchored == tuple(block.index for block in blocks)
        return same and not any(block.is_new for block in blocks)

    def tolerance(self, step: float) -> float:
        """The accuracy that a projection needs at this step size."""
        progress = self.progress
        if self.schedule is not None:
            return step * self.schedule(progress.halpern.steps)
        if progress.last_move is None:
            return FIRST_TOLERANCE
        return max(relative_tolerance(progress.last_move, progress.halpern.steps_since_restart), TIGHT * 1e-3)

    def copy(self, block: Block) -> Tensor:
        """Where the block stands. The first copy is kept for `undo`."""
        point = block.point()
        self._starts.setdefault(block, point)
        return point

    def undo(self) -> None:
        for block, start in self._starts.items():
            block.load(start)

    def update_adversaries(self) -> None:
        """Apply the updates that have waited for the step to succeed."""
        for row_step in self._row_steps:
            row_step()
        for adversary, records in self._records.items():
            if updates := [record.update for record in records if record.update is not None]:
                adversary.apply_updates(records[0].variable.data, updates)


class ClosureGradients(Gradients):
    """The gradients of a closure, which can be had at any point."""

    @property
    def closure(self) -> Closure:
        assert self._closure is not None
        return self._closure

    def begin(self) -> bool:
        self.loss = self.closure.run()
        self._records = self.closure.records
        return super().begin()

    def is_noisy(self, blocks: list[Block]) -> bool:
        if self.adversaries or self._estimator is not None:
            return False

        def sample_at(point: Point) -> Tensor:
            here = [self.copy(block) for block in blocks]
            grads = {parameter: parameter.grad for parameter in self.closure.params}
            load(blocks, [part.to(like) for part, like in zip(point, here, strict=True)])
            self.closure.run(repeat=True)
            found = noise.sample(blocks)
            load(blocks, here)
            for parameter, grad in grads.items():
                parameter.grad = grad
            return found

        self.waits = noise.watch(blocks, self.progress, sample_at)
        self.exact, self.trusted = not self.progress.noisy, self.progress.noisy is False
        adam = any(block.group["preconditioner"] == "adam" for block in blocks)
        # A loss may have any offset. Those who ask for Adam's steps are taken to train a model.
        self._has_floor = adam
        return not self.exact or (adam and not self.trusted)

    def _evaluator(self, blocks: list[Block]) -> Callable[[Point], Point]:
        def evaluate(point: Point) -> Point:
            load(blocks, point)
            self.closure.run(repeat=True)
            return checked(blocks, [block.grad() for block in blocks])

        return evaluate


def load(blocks: list[Block], point: Point) -> None:
    for block, part in zip(blocks, point, strict=True):
        block.load(part)


def checked(blocks: list[Block], grad: Point) -> Point:
    for block, part in zip(blocks, grad, strict=True):
        block.checked_norm(part)
    return grad
