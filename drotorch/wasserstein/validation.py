"""The checks that `WassersteinDRO` makes before it changes anything."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.projections.base import Projection, as_rows
from drotorch.ranks import Ranks
from drotorch.wasserstein.samples import Samples, refuse_non_finite

SUPPORT_SLACK = 1e-6
PER_SAMPLE_HINT = 'With a torch loss, pass reduction="none"'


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


def refuse_oversized(data: Samples, ranks: Ranks, dtype: torch.dtype, limit: float) -> None:
    if len(data) < ranks.size:
        raise ValueError(f"the dataset has {len(data)} samples, fewer than the {ranks.size} ranks")
    needed = math.ceil(len(data) / ranks.size) * (data.shape.numel() * dtype.itemsize + 16)
    if needed > limit:
        raise MemoryError(
            f"the sample variables need {needed / 2**30:.3g} GiB of memory, above max_memory "
            f"({limit / 2**30:.3g} GiB). Raise max_memory, use fewer samples, or use more ranks"
        )


def feature_costs(given: Any, shape: torch.Size) -> tuple[Tensor | None, Tensor | None]:
    """Flat finite costs, and a mask of the features that can move. Each is None where it does nothing."""
    if given is None:
        return None, None
    cost = torch.as_tensor(given, dtype=torch.float64)
    try:
        cost = cost.expand(shape).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"feature_cost has shape {tuple(cost.shape)}, but an input has {tuple(shape)}"
        ) from None
    if not (cost > 0).all():
        raise ValueError("every feature_cost must be positive; infinity means that the feature cannot move")
    movable = cost.isfinite()
    if movable.all():
        return cost, None
    return torch.where(movable, cost, cost.min() if movable.any() else 1.0), movable.double()


def scan(data: Samples, support: Projection | None) -> None:
    for batch in data.chunks():
        if batch.inputs.shape[1:] != data.shape:
            raise ValueError("the dataset's samples must all have one shape")
        refuse_non_finite(batch)
        if support is not None:
            errors = (support.project_batch(batch.inputs, SUPPORT_SLACK / 10) - batch.inputs).abs()
            outside = as_rows(errors > SUPPORT_SLACK * (1 + batch.inputs.abs())).any(1)
            if outside.any():
                index = int(batch.indices[int(outside.nonzero()[0])])
                raise ValueError(f"sample {index} lies outside the support. Was the data rescaled?")
