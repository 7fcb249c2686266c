"""Batches from any loader: which part is the target, and how the model takes the rest."""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


def split(batch: Any, has_loss: bool) -> tuple[Any, Any]:
    """The inputs and the targets. A model that computes its own loss gets a dict whole."""
    if isinstance(batch, tuple | list) and len(batch) > 1:
        inputs = batch[0] if len(batch) == 2 else tuple(batch[:-1])
        return dict(inputs) if isinstance(inputs, Mapping) else inputs, batch[-1]
    batch = batch[0] if isinstance(batch, tuple | list) and batch else batch
    if isinstance(batch, Tensor):
        return batch, None
    if not isinstance(batch, Mapping):
        raise TypeError(
            f"a batch must be a tensor, a pair (inputs, targets) or a dict, got {type(batch).__name__}"
        )
    inputs = dict(batch)
    key = next((key for key in TARGET_KEYS if key in inputs and has_loss), None)
    return inputs, None if key is None else inputs.pop(key)


def call_model(model: nn.Module, inputs: Any) -> Any:
    """A dict goes in as keywords and a tuple as arguments, if the model's `forward` asks for that."""
    if isinstance(inputs, Tensor):
        return model(inputs)
    names, takes_any = _arguments(type(_unwrapped(model)).forward)
    if not isinstance(inputs, dict):
        try:
            return model(*inputs) if len(names) >= len(inputs) > 1 else model(inputs)
        except TypeError as error:
            raise TypeError(
                f"the model got all but the last of the batch's parts, which is the target: {error}"
            ) from error
    if takes_keywords(model, inputs):
        return model(**{name: value for name, value in inputs.items() if takes_any or name in names})
    tensors = [value for value in inputs.values() if isinstance(value, Tensor)]
    tensors = [value for value in tensors if value.is_floating_point()] or tensors
    try:
        return model(inputs)
    except (TypeError, AttributeError):
        if len(tensors) != 1:
            raise
    # The model's first operation has refused a dict, so it wants the one tensor in it.
    return model(tensors[0])


def takes_keywords(model: nn.Module, inputs: Any) -> bool:
    names = _arguments(type(_unwrapped(model)).forward)[0]
    return isinstance(inputs, dict) and (not names or names[0] in inputs)


def _unwrapped(model: Any) -> nn.Module:
    inner = model.module if isinstance(model, DistributedDataParallel) else getattr(model, "_orig_mod", None)
    return model if inner is None else _unwrapped(inner)


@cache
def _arguments(forward: Any) -> tuple[list[str], bool]:
    """The names that `forward` takes, and whether it takes any other."""
    _, *parameters = inspect.signature(forward).parameters.values()
    names = [item.name for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
    return names, any(item.kind is item.VAR_KEYWORD for item in parameters)
