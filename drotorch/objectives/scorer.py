"""Calling a user's model and loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils import _pytree as pytree

PER_SAMPLE_HINT = 'With a torch loss, pass reduction="none"'


class Scorer(NamedTuple):
    """Gives one loss for each sample, wherever the model lives."""

    model: nn.Module
    loss: Callable[..., Tensor] | None

    def outputs(self, inputs: Tensor, targets: Any) -> tuple[Any, Any]:
        """The model's outputs, and the targets on its device."""
        model = self.model
        if isinstance(model, DistributedDataParallel) and not torch.is_grad_enabled():
            model = model.module  # Its forward would wait for the other ranks.
        like = next(model.parameters(), inputs)
        if targets is not None and like.device != inputs.device:
            targets = pytree.tree_map_only(Tensor, lambda part: part.to(like.device), targets)
        return model(inputs.to(like) if like.is_floating_point() else inputs), targets

    def losses(self, inputs: Tensor, targets: Any) -> Tensor:
        return self.scored(*self.outputs(inputs, targets), len(inputs))

    def scored(self, outputs: Any, targets: Any, count: int) -> Tensor:
        if self.loss is not None:
            outputs = self.loss(outputs) if targets is None else self.loss(outputs, targets)
        return per_sample(outputs, count)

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


def refuse_unusable(model: Any, loss: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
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
