"""What `HalpernOptimizer` does to its groups: steps that fail cleanly, and exact measurements."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.ranks import ONE_RANK
from drotorch.optim.blocks import Block
from drotorch.optim.oracle import Oracle
from drotorch.optim.progress import Progress, Settings
from drotorch.optim.rows import RowSet
from drotorch.optim.rules import descent
from drotorch.optim.step import Step


@dataclass
class Memory:
    """`statistics` are the closure's modules that keep running statistics, once they are known."""

    progress: Progress
    statistics: list[nn.Module] | None = None


@dataclass
class Engine:
    groups: list[dict[str, Any]]
    state: dict[Tensor, Any]
    settings: Settings
    memory: Memory

    def step(self, closure: Callable[..., Any] | None) -> Any:
        with self._attempt(closure) as step:
            step.take()
        self.memory.progress = step.progress
        for block in step.blocks:
            self.state[block.group["params"][0]] = block.state
        return None if step.oracle is None else step.oracle.loss

    @torch.no_grad()
    def measure(self, closure: Callable[..., Any]) -> tuple[Any, float]:
        """The loss and the residual where the parameters stand, from one exact evaluation."""
        with self._attempt(closure, include_idle=True) as step:
            residual = step.measure()
        assert step.oracle is not None
        return step.oracle.loss, residual

    def residual_of(self, gradients: dict[Tensor, Tensor]) -> float:
        """The residual where the parameters stand, if these are their exact gradients."""

        def closure() -> None:
            for parameter, gradient in gradients.items():
                parameter.grad = gradient

        settings = self.settings._replace(tracker=None)
        return replace(self, settings=settings, memory=Memory(self.memory.progress, [])).measure(closure)[1]

    @torch.no_grad()
    def retreat(self, loss: float) -> bool:
        """Go back to PAGE's last refresh if the steps since then have raised the exact loss."""
        blocks = [block for block in self.blocks() if "safe_point" in block.state]
        safe = descent.retreat(blocks, loss)
        for block, point in zip(blocks, safe or [], strict=False):
            block.load(point)
        return safe is not None

    @contextmanager
    def _attempt(self, closure: Callable[..., Any] | None, include_idle: bool = False) -> Iterator[Step]:
        if closure is None and self.settings.tracker is not None:
            raise ValueError("with an estimator, step() needs a closure that takes a batch")
        blocks = [block for block in self.blocks() if block.params and (block.lr > 0 or include_idle)]
        for block in blocks:
            block.lr = 1.0 if include_idle and (block.found or block.lr == 0) else block.lr
        oracle = None
        if closure is not None:
            params = [parameter for group in self.groups for parameter in group["params"]]
            oracle = Oracle(closure, blocks, params, self.drop_row_gradients, self.memory.statistics)
        step = Step(blocks, self._row_sets(), self.memory.progress, oracle, self.settings)
        estimate = None if self.settings.tracker is None else self.settings.tracker.progress
        succeeded = False
        try:
            yield step
            succeeded = True
        finally:
            if not succeeded:
                step.undo()
                if self.settings.tracker is not None and estimate is not None:
                    self.settings.tracker.progress = estimate
            if oracle is not None:
                oracle.finish(succeeded)
                self.memory.statistics = oracle.statistics if succeeded else self.memory.statistics
            for row_set in self._row_sets():
                row_set.in_exact_pass = False
            self.drop_row_gradients()
            torch.clear_autocast_cache()

    def blocks(self) -> list[Block]:
        row_sets, tracker = self._row_sets(), self.settings.tracker
        ranks = row_sets[0].ranks if row_sets else ONE_RANK if tracker is None else tracker.stream.ranks
        return [
            Block(index, group, self.state.get(group["params"][0], {}) if group["params"] else {}, ranks)
            for index, group in enumerate(self.groups)
        ]

    def _row_sets(self) -> list[RowSet]:
        return [group["projection"] for group in self.groups if isinstance(group["projection"], RowSet)]

    def drop_row_gradients(self) -> None:
        for row_set in self._row_sets():
            row_set.drop_pending()
