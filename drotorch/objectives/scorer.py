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

# A larger buffer is taken for a constant, such as a mask, and is not copied at every step.
LARGEST_STATISTIC = 2**18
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
        return self.scored(*self.outputs(inputs, targets), count_of(inputs, targets))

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
        buffers = [
            (module, name, buffer, buffer.clone())
            for module in modules
            for name, buffer in module.named_buffers(recurse=False)
            if module.training and not nn.parameter.is_lazy(buffer) and buffer.numel() <= LARGEST_STATISTIC
        ]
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
                for module, name, buffer, value in buffers:
                    # Through `data`, as a graph that awaits its backward pass may hold the buffer.
                    buffer.data.copy_(value)
                    if getattr(module, name) is not buffer:
                        setattr(module, name, buffer)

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


def count_of(inputs: Any, targets: Any) -> int:
    """A batch's samples. Of several inputs, the first may be ragged, as for an EmbeddingBag."""
    several = isinstance(targets, Tensor) and not isinstance(inputs, Tensor)
    return len(targets if several else first_tensor(inputs))


def without_ddp(model: nn.Module) -> nn.Module:
    return model.module if isinstance(model, DistributedDataParallel) else model


def copied(nest: Any) -> Any:
    """A copy that a model or a loss may change in place."""
    return _mapped(Tensor.clone, nest)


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
