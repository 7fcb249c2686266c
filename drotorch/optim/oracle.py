"""Gradients at any point, from a closure whose several evaluations look like one to the model."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.tensors import RandomState, precise
from drotorch.optim.blocks import Block, Point
from drotorch.page import PAGE

Snapshot = list[tuple[Tensor, Tensor]]


class Oracle:
    """Runs the closure for one step, and can undo what that did.

    `blocks` are the blocks that a point lists. `row_sums` receives the exact gradients of per-sample blocks
    during a PAGE refresh. With a `step_share`, PAGE's refreshes are sampled, and `after_batch` follows the
    first evaluation of each batch.
    """

    def __init__(
        self,
        closure: Callable[..., Any],
        blocks: list[Block],
        params: list[Tensor],
        clear_rows: Callable[[], None],
        statistics: list[nn.Module] | None,
    ) -> None:
        self.closure, self.blocks, self.params, self.clear_rows = closure, blocks, params, clear_rows
        self.statistics = statistics
        self.loss: Any = None
        self.row_sums: dict[Block, Tensor | None] = {}
        self.step_share: float | None = None
        self.after_batch: Callable[[], None] | None = None
        self._gradients = [parameter.grad for parameter in params]
        self._gradients_before = self._gradients
        self._statistics_before = snapshot(statistics or [])
        self._statistics_after: Snapshot | None = None
        self._random: RandomState | None = None
        self._pass_loss: Any = 0.0

    def run(self, *batch: Any, repeat: bool = False) -> Any:
        """Call the closure where the parameters stand. A repeat draws the same random numbers again."""
        self.clear_rows()
        for parameter in self.params:
            parameter.grad = None
        # Autocast would otherwise serve low-precision copies of the previous point.
        torch.clear_autocast_cache()
        if repeat and self._random is not None:
            self._random.restore()
        else:
            self._random = RandomState(parameter.device for parameter in self.params)
        watching = self._finding_statistics() if self.statistics is None else nullcontext()
        with watching, torch.enable_grad():
            loss = self.closure(*batch)
        if self._statistics_after is None:
            self._statistics_after = snapshot(self.statistics or [])
            self._gradients = [parameter.grad for parameter in self.params]
            self.loss = loss
        return loss

    @contextmanager
    def _finding_statistics(self) -> Iterator[None]:
        """An optimizer is given no modules, so it watches one call for those with running statistics."""
        modules = self.statistics = []

        def watch(module: nn.Module, _inputs: Any) -> None:
            if getattr(module, "track_running_stats", False) and module not in modules:
                modules.append(module)
                self._statistics_before.extend(snapshot([module]))

        with (
            warnings.catch_warnings(),
            torch.compiler.set_stance("force_eager"),
            nn.modules.module.register_module_forward_pre_hook(watch),
        ):
            warnings.filterwarnings("ignore", message=".*global hooks on modules")
            yield

    def at(self, point: Point) -> Point:
        self._load(point)
        self.run(repeat=True)
        return self._checked([block.grad() for block in self.blocks])

    def estimate(self, estimator: PAGE, point: Point) -> Point:
        first, self._pass_loss = self._statistics_after is None, 0.0
        if self.step_share is None:
            estimate = estimator.estimate(self.on_batch, point)
        else:
            estimate = estimator.sampled_estimate(self.on_batch, point, self.step_share)
        if first and estimator.progress.refreshed:
            self.loss = self._pass_loss
        return self._checked(estimate)

    def recompute(self, estimator: PAGE) -> Point:
        self._pass_loss = 0.0
        return self._checked(estimator.recompute(self.on_batch))

    def refresh_elsewhere(self, estimator: PAGE, point: Point) -> Point:
        """Start the step again from `point`."""
        estimator.forget()
        self.row_sums = dict.fromkeys(self.row_sums)
        grad = self.estimate(estimator, point)
        self.loss = self._pass_loss
        return grad

    def pass_loss(self) -> float | None:
        """The last full pass's mean loss over all ranks, if the closure returns its loss."""
        if (loss := self._pass_loss) is None or not self.blocks:
            return None
        return self.blocks[0].ranks.mean(float(precise(loss).mean() if isinstance(loss, Tensor) else loss))

    def full_pass(self, estimator: PAGE, point: Point) -> Point:
        grad = estimator.mean(self.on_batch, point)
        self.loss = self._pass_loss
        return self._checked(grad)

    def on_batch(self, points: Sequence[Point], batch: Any, weight: float | None) -> list[Point]:
        grads = []
        for index, point in enumerate(points):
            self._load(point)
            loss = self.run(batch, repeat=index > 0)
            grads.append([block.grad() for block in self.blocks])
            if index == 0 and self.after_batch is not None:
                self.after_batch()
            if weight is not None:
                value = loss.detach() if isinstance(loss, Tensor) else loss
                self._pass_loss = None if loss is None else self._pass_loss + weight * value
                self._add_rows(weight)
        return grads

    def finish(self, succeeded: bool) -> None:
        """Leave the gradients and running statistics of the first evaluation, or after a failure of none."""
        self.after_batch = None  # It refers to the step, whose vectors would wait for the garbage collector.
        statistics = self._statistics_after if succeeded else self._statistics_before
        for buffer, value in statistics or []:
            buffer.copy_(value)
        gradients = self._gradients if succeeded else self._gradients_before
        for parameter, gradient in zip(self.params, gradients, strict=True):
            parameter.grad = gradient

    def _add_rows(self, weight: float) -> None:
        for block, total in self.row_sums.items():
            assert block.rows is not None
            variable = block.params[0]
            total = self.row_sums[block] = variable.new_zeros(variable.shape) if total is None else total
            if variable.grad is not None:
                total.add_(variable.grad, alpha=weight * block.row_factor)
            if recorded := block.rows.take_gradients():
                total.index_add_(0, *recorded, alpha=weight * block.row_factor)

    def _load(self, point: Point) -> None:
        for block, part in zip(self.blocks, point, strict=True):
            block.load(part)

    def _checked(self, grad: Point) -> Point:
        for block, part in zip(self.blocks, grad, strict=True):
            block.checked_norm(part)
        return grad


def snapshot(modules: Iterable[nn.Module]) -> Snapshot:
    return [
        (buffer, buffer.clone())
        for module in modules
        for buffer in module.buffers(recurse=False)
        if not nn.parameter.is_lazy(buffer)
    ]
