"""The user's closure, whose several evaluations look like one to the model."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.tensors import RandomState
from drotorch.optim.adversary import AdversarySet, BatchRecord

Snapshot = list[tuple[Tensor, Tensor]]


class Closure:
    """Runs the closure for one step, and can undo what that did.

    `records` are those that objectives handed over in the last evaluation.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        params: list[Tensor],
        adversaries: list[AdversarySet],
        statistics: list[nn.Module] | None,
    ) -> None:
        self.function, self.params, self.adversaries = function, params, adversaries
        self.statistics = statistics
        self.first_loss: Any = None
        self.records: dict[AdversarySet, list[BatchRecord]] = {}
        self._gradients = [parameter.grad for parameter in params]
        self._gradients_before = self._gradients
        self._statistics_before = snapshot(statistics or [])
        self._statistics_after: Snapshot | None = None
        self._random: RandomState | None = None

    def run(self, *batch: Any, repeat: bool = False, exact_pass: bool = False) -> Any:
        """Call the closure where the parameters stand. A repeat draws the same random numbers again."""
        for parameter in self.params:
            parameter.grad = None
        # Autocast would otherwise serve low-precision copies of the previous point.
        torch.clear_autocast_cache()
        if repeat and self._random is not None:
            self._random.restore()
        else:
            self._random = RandomState(parameter.device for parameter in self.params)
        watching = self._finding_statistics() if self.statistics is None else nullcontext()
        for adversary in self.adversaries:
            adversary.start_collecting(exact_pass=exact_pass)
        try:
            with watching, torch.enable_grad():
                loss = self.function(*batch)
        finally:
            self.records = {adversary: adversary.stop_collecting() for adversary in self.adversaries}
        if self._statistics_after is None:
            self._statistics_after = snapshot(self.statistics or [])
            self._gradients = [parameter.grad for parameter in self.params]
            self.first_loss = loss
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

    def finish(self, succeeded: bool) -> None:
        """Leave the gradients and running statistics of the first evaluation, or after a failure of none."""
        statistics = self._statistics_after if succeeded else self._statistics_before
        for buffer, value in statistics or []:
            buffer.copy_(value)
        gradients = self._gradients if succeeded else self._gradients_before
        for parameter, gradient in zip(self.params, gradients, strict=True):
            parameter.grad = gradient


def snapshot(modules: Iterable[nn.Module]) -> Snapshot:
    return [
        (buffer, buffer.clone())
        for module in modules
        for buffer in module.buffers(recurse=False)
        if not nn.parameter.is_lazy(buffer)
    ]
