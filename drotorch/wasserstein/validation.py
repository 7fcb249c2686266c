"""The checks that `WassersteinDRO` makes before it changes anything."""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.data.samples import Samples, refuse_non_finite
from drotorch.projections.base import Projection, as_rows

SUPPORT_SLACK = 1e-6


def refuse_oversized(data: Samples, ranks: Ranks, dtype: torch.dtype, limit: float) -> None:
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
