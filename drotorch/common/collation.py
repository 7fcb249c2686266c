"""Joining a dataset's items into a batch, where they may be dicts of lists, text and images."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from drotorch.common.torch_internals import pytree


def as_numbers(value: Any) -> Tensor | None:
    """A number, an array or a nested list as a tensor. None for text, images and the like."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list) and value and isinstance(value[0], Tensor):
        return None
    with suppress(TypeError, ValueError, RuntimeError):
        return torch.tensor(value)
    return None


def _collate_column(values: list[Any]) -> Any:
    """Torch's own collation would transpose lists of numbers, and refuse what the model may never read."""
    if isinstance(values[0], list):
        rows = [as_numbers(value) for value in values]
        if all(row is not None and row.numel() for row in rows):
            return data.default_collate(rows)
        if not any(isinstance(leaf, Tensor | np.ndarray) for leaf in pytree.tree_leaves(values)):
            return values
    try:
        return collate_items(values)
    except TypeError:
        return values


def collate_items(items: list[Any]) -> Any:
    first = items[0]
    if isinstance(first, Mapping):
        return {key: _collate_column([item[key] for item in items]) for key in first}
    if type(first) in (tuple, list) and any(isinstance(part, Mapping) for part in first):
        return [collate_items(list(parts)) for parts in zip(*items, strict=True)]
    return data.default_collate(items)


def with_dict_items(dataset: Any) -> Any:
    """A Hugging Face dataset may give tables, or another framework's arrays."""
    settings = getattr(dataset, "format", None)
    if not isinstance(settings, dict) or settings.get("type") in (None, "torch", "numpy", "custom"):
        return dataset
    return dataset.with_format(None, columns=settings["columns"])
