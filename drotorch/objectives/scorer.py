"""Calling a user's model and loss."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils import _pytree as pytree

from drotorch.common.devices import cast_like
from drotorch.data.samples import first_tensor
from drotorch.objectives.batches import call_model
from drotorch.optim import repeats
from drotorch.optim.blocks import SHARDED, is_sharded

PER_SAMPLE_HINT = 'With a torch loss, pass reduction="none"'


class Scorer(NamedTuple):
    """Gives one loss for each sample, wherever the model lives."""

    model: nn.Module
    loss: Callable[..., Tensor] | None

    def outputs(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        """The model's outputs, and the targets on its device."""
        model = self.model
        if isinstance(model, DistributedDataParallel) and not torch.is_grad_enabled():
            model = model.module  # Its forward would wait for the other ranks.
        like = next(model.parameters(), first_tensor(inputs))

        def placed(part: Tensor) -> Tensor:
            both = part.is_floating_point() and like.is_floating_point()
            return cast_like(part, like) if both else part.to(like.device)

        targets = _mapped(lambda part: part.to(like.device), targets)
        return call_model(model, _mapped(placed, inputs)), targets

    def losses(self, inputs: Any, targets: Any) -> Tensor:
        return self.scored(*self.outputs(inputs, targets), len(first_tensor(inputs)))

    def scored(self, outputs: Any, targets: Any, count: int) -> Tensor:
        if self.loss is not None:
            outputs = self.loss(outputs) if targets is None else self.loss(outputs, targets)
        return per_sample(outputs, count)

    @contextmanager
    def rehearsing(self) -> Iterator["Scorer"]:
        """A scorer for an evaluation that leaves no trace.

        Running statistics are put back, DDP exchanges nothing, and the next evaluation draws the same
        dropout masks.
        """
        model = without_ddp(self.model)
        modules = list(model.modules())
        statistics = repeats.snapshot(item for item in modules if vars(item).get("track_running_stats"))
        random = repeats.RandomState(parameter.device for parameter in islice(model.parameters(), 1))
        with ExitStack() as stack:
            for module in modules:
                if isinstance(module, DistributedDataParallel):
                    stack.enter_context(module.no_sync())
            stack.enter_context(torch.enable_grad())
            try:
                yield Scorer(model, self.loss)
            finally:
                random.restore()
                # Through `data`, as a graph that awaits its backward pass may hold these buffers.
                repeats.restore([(buffer.data, value) for buffer, value in statistics])

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        modes = [(module, module.training) for module in self.model.modules()]
        self.model.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            for module, training in modes:
                module.training = training
            # Casts cached without gradients would cut an enclosing autocast's later graphs.
            torch.clear_autocast_cache()


def _mapped(function: Callable[[Tensor], Tensor], nest: Any) -> Any:
    return function(nest) if isinstance(nest, Tensor) else pytree.tree_map_only(Tensor, function, nest)


def without_ddp(model: nn.Module) -> nn.Module:
    return model.module if isinstance(model, DistributedDataParallel) else model


def copied(nest: Any) -> Any:
    """A copy that a model or a loss may change in place."""
    return _mapped(Tensor.clone, nest)


def gradient_at(total: Tensor, variable: Tensor, model: nn.Module) -> Tensor | None:
    """The gradient of `total` in `variable` alone, or None if it does not depend on it."""
    if not total.requires_grad:
        return None
    if not _has_reentrant_checkpoint(total):
        return torch.autograd.grad(total, variable, allow_unused=True)[0]
    # Reentrant checkpoints allow only a whole backward pass.
    kept = {parameter: parameter.grad for parameter in model.parameters()}
    model.zero_grad()
    total.backward()
    for parameter, gradient in kept.items():
        parameter.grad = gradient
    return variable.grad


def _has_reentrant_checkpoint(total: Tensor) -> bool:
    pending, seen = [total.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            if type(node).__name__ == "CheckpointFunctionBackward":
                return True
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
    return False


def outside_inference() -> AbstractContextManager[Any]:
    """Leaves inference mode, which allows no gradient. Otherwise it leaves autograd's settings alone."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


def eagerly() -> AbstractContextManager[Any]:
    """Compiled code ignores new hooks, and compiles anew for each trial. Importing the compiler is slow."""
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


def refuse_unusable(model: Any, loss: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if any(map(is_sharded, model.parameters())):
        raise ValueError(f"the model {SHARDED}")
    if loss is not None and (isinstance(loss, type) or not callable(loss)):
        raise TypeError(
            f'loss must be a function or an instance, such as nn.MSELoss(reduction="none"), got {loss!r}'
        )


def per_sample(values: Any, count: int) -> Tensor:
    if not isinstance(values, Tensor):
        raise TypeError(f"the loss must be a tensor with one value per sample, got {type(values).__name__}")
    if values.ndim == 0 and count > 1:
        raise ValueError(
            f"the loss must be per-sample, but it gave one value for {count} samples. {PER_SAMPLE_HINT}"
        )
    if values.numel() != count or (values.ndim > 0 and len(values) != count):
        raise ValueError(
            f"the loss must be per-sample, but it gave shape {tuple(values.shape)} for {count} samples. "
            f"{PER_SAMPLE_HINT}, give outputs and targets the same shape, and sum over any other dimensions"
        )
    return values
