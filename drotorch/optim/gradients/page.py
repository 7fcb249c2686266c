"""PAGE's estimate of the gradient: with full refreshes, or for a network with sampled ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from torch import Tensor

from drotorch.common.tensors import precise
from drotorch.optim import per_sample
from drotorch.optim.adversary import row_gradients
from drotorch.optim.blocks import Block, Point
from drotorch.optim.gradients.direct import ClosureGradients, checked, load
from drotorch.optim.iterate import Iterate
from drotorch.optim.step_sizes.base import StepSize
from drotorch.page import PAGE

MOST_KEPT_BATCHES = 4096


class _Estimated(ClosureGradients):
    """Evaluates the batches that PAGE draws. `_blocks` are those that a point lists."""

    _blocks: list[Block]
    _pass_loss: Any = 0.0

    @property
    def estimator(self) -> PAGE:
        assert self._estimator is not None
        return self._estimator

    def _estimate_at_start(self, blocks: list[Block]) -> None:
        self._blocks, self._records = blocks, {adversary: [] for adversary in self.adversaries}
        if not (blocks and self.continues(blocks)):
            self.estimator.forget()
        self._start_at([self.copy(block) for block in blocks])

    def unused_entries(self, block: Block) -> None:
        """The estimate has entries for parameters that the last batch did not use."""

    def _start_at(self, point: Point) -> None:
        self._points = dict(zip(self._blocks, point, strict=True))
        self._estimates = dict(zip(self._blocks, self._estimate(point), strict=True))
        self.loss = self._pass_loss if self.estimator.progress.refreshed else self.closure.first_loss

    def _evaluator(self, blocks: list[Block]) -> Callable[[Point], Point]:
        return self._estimate

    def _estimate(self, point: Point) -> Point:
        self._pass_loss = 0.0
        return checked(self._blocks, self._advance(point))

    def _advance(self, point: Point) -> Point:
        raise NotImplementedError

    def _run(self, batch: Any, weight: float | None, *, repeat: bool) -> Any:
        raise NotImplementedError

    def _on_batch(self, points: Sequence[Point], batch: Any, weight: float | None) -> list[Point]:
        grads = []
        for index, point in enumerate(points):
            load(self._blocks, point)
            loss = self._run(batch, weight, repeat=index > 0)
            grads.append([block.grad() for block in self._blocks])
            if weight is not None:
                value = loss.detach() if isinstance(loss, Tensor) else loss
                self._pass_loss = None if loss is None else self._pass_loss + weight * value
        return grads


class SampledPageGradients(_Estimated):
    """Refreshes cover a few batches. The adversary updates itself with every batch."""

    def begin(self) -> bool:
        self.exact = False
        return True

    def gather(self, blocks: list[Block], others: list[Block], step_size: StepSize) -> None:
        self._estimate_at_start(blocks)
        self.undo()  # A correction leaves the parameters at the last point.
        super().gather(blocks, others, step_size)

    def _advance(self, point: Point) -> Point:
        share = max((block.scheduled_share for block in self._blocks), default=1.0)
        return self.estimator.sampled_estimate(self._on_batch, point, share)

    def _run(self, batch: Any, weight: float | None, *, repeat: bool) -> Any:
        loss = self.closure.run(batch, repeat=repeat)
        for adversary, records in self._records.items() if not repeat else ():
            records += self.closure.records[adversary]
        return loss


@dataclass
class _Sum:
    """The `FiniteSum` of one step. `probe` evaluates a batch with the same random numbers each time."""

    estimator: PAGE
    probe: Callable[[Point, Any], Point]
    batch_gradients: list[tuple[Point, float]]
    passes: float = 0.0

    def __post_init__(self) -> None:
        stream = self.estimator.stream
        self.batches, self.samples = stream.batches_per_pass, len(stream)
        self.refreshed = self.estimator.progress.refreshed

    def sample(self, batches: int) -> tuple[Callable[[Point], Point], int]:
        estimator = self.estimator
        drawn = list(islice(estimator.stream.full_pass(estimator.progress.steps), batches))
        rows = sum(count for _, count in drawn)

        def evaluate(point: Point) -> Point:
            self.passes += rows / self.samples
            return estimator.mean_over(lambda at, batch, _: [self.probe(at[0], batch)], point, drawn, rows)

        return evaluate, rows

    def refresh_next(self) -> None:
        self.estimator.forget()

    def rewind(self, point: Point, grad: Point) -> None:
        self.estimator.progress = replace(self.estimator.progress, point=point, estimate=grad)


class PageGradients(_Estimated):
    """Refreshes are full passes. Per-sample blocks have exact gradients then, and step first."""

    _row_sums: dict[Block, Tensor | None]
    _jumped = False
    _batch_gradients: list[tuple[Point, float]] | None = None

    def begin(self) -> bool:
        return False

    def gather(self, blocks: list[Block], others: list[Block], step_size: StepSize) -> None:
        rows = [block for block in others if block.rows and block.lr > 0]
        self._row_sums = dict.fromkeys(rows)
        self._batch_gradients = [] if step_size.paces_refreshes else None
        self._estimate_at_start(blocks)
        if self.estimator.progress.exact:
            if (safe := step_size.reject_refresh(blocks, self._mean_loss)) is not None:
                self.estimator.forget()
                self._row_sums = dict.fromkeys(rows)
                self._start_at(safe)
            self._step_rows()
            step_size.accept_refresh(blocks, list(self._points.values()), self._mean_loss)
        self._row_sums, self.exact = {}, self.estimator.progress.exact
        self._jumped = self.estimator.progress.refreshed and not self.progress.residual_is_exact

    def iterate(self, blocks: list[Block]) -> Iterate:
        iterate = super().iterate(blocks)
        iterate.jumped = self._jumped
        if self._batch_gradients is not None:
            iterate.finite_sum = _Sum(self.estimator, self._probe, self._batch_gradients)
        return iterate

    def _probe(self, point: Point, batch: Any) -> Point:
        load(self._blocks, point)
        self._run(batch, None, repeat=True)
        return checked(self._blocks, [block.grad() for block in self._blocks])

    def _on_batch(self, points: Sequence[Point], batch: Any, weight: float | None) -> list[Point]:
        grads, kept = super()._on_batch(points, batch, weight), self._batch_gradients
        if weight is not None and kept is not None and len(kept) < MOST_KEPT_BATCHES:
            kept.append((grads[0], weight))
        return grads

    def exact_iterate(self, blocks: list[Block]) -> Iterate:
        self._blocks = [block for block in blocks if not block.rows]
        self._row_sums = dict.fromkeys(block for block in blocks if block.rows)
        self._points = {block: self.copy(block) for block in self._blocks}
        grad = self.estimator.mean(self._on_batch, list(self._points.values()))
        self.loss, self._estimates = self._pass_loss, dict(zip(self._blocks, grad, strict=True))
        self._estimates |= self._row_gradients()
        return self.iterate(list(self._estimates))

    def _advance(self, point: Point) -> Point:
        return self.estimator.estimate(self._on_batch, point, paced=self._batch_gradients is not None)

    def _run(self, batch: Any, weight: float | None, *, repeat: bool) -> Any:
        loss = self.closure.run(batch, repeat=repeat, exact_pass=True)
        for block in self._row_sums if weight is not None else ():
            assert weight is not None
            self._add_rows(block, weight * block.row_factor)
        return loss

    def _add_rows(self, block: Block, factor: float) -> None:
        variable, total = block.params[0], self._row_sums[block]
        total = self._row_sums[block] = variable.new_zeros(variable.shape) if total is None else total
        if variable.grad is not None:
            total.add_(variable.grad, alpha=factor)
        if block.rows and (found := row_gradients(self.closure.records[block.rows])):
            total.index_add_(0, *found, alpha=factor)

    def _row_gradients(self) -> dict[Block, Tensor]:
        sums, self._row_sums = self._row_sums, {}
        return {block: total.view(-1) for block, total in sums.items() if total is not None}

    def _step_rows(self) -> None:
        """Move the per-sample blocks, and make the estimate exact again."""
        gradients = self._row_gradients()
        for block, grad in gradients.items():
            iterate = Iterate([block], [self.copy(block)], [grad], self._estimate, self.tolerance)
            image, residual = per_sample.refresh(iterate)
            self.row_residual = math.hypot(self.row_residual, residual)
            self.row_gradient_norm = math.hypot(self.row_gradient_norm, block.norm(grad))
            block.load(image)
        if gradients and self._blocks:
            self._pass_loss = 0.0
            estimate = checked(self._blocks, self.estimator.recompute(self._on_batch))
            self._estimates = dict(zip(self._blocks, estimate, strict=True))

    def _mean_loss(self) -> float | None:
        """The last full pass's mean loss over all ranks, if the closure returns its loss."""
        if (loss := self._pass_loss) is None or not self._blocks:
            return None
        return self._blocks[0].ranks.mean(float(precise(loss).mean() if isinstance(loss, Tensor) else loss))
