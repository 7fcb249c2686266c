"""Checks of the estimators' data and settings."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.utils import check_array
from torch import Tensor

from drotorch.common.devices import has_float64

ARRAY_RULES: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def from_torch(data: Any) -> Any:
    """A tensor as the NumPy or SciPy array that scikit-learn can check. Anything else is left alone."""
    if not isinstance(data, Tensor):
        return data
    data = data.detach().cpu()
    if data.is_floating_point() and data.element_size() < 4:
        data = data.float()
    if data.layout == torch.strided:
        return data.numpy()
    entries = data.to_sparse_coo().coalesce()
    return sparse.csr_array((entries.values().numpy(), tuple(entries.indices().numpy())), shape=data.shape)


def device_of(data: Any) -> torch.device:
    return data.device if isinstance(data, Tensor) and has_float64(data.device) else torch.device("cpu")


def sample_weights(given: Any, samples: int) -> np.ndarray:
    given = 1.0 if given is None else from_torch(given)
    if np.isscalar(given):
        given = np.full(samples, given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {samples} rows")
    if (weights < 0).any():
        raise ValueError("sample_weight must not be negative")
    if not weights.any():
        raise ValueError("sample_weight is all zero: at least one weight must be non-zero")
    return weights


def mobility(feature_cost: Any, features: int, names: Any) -> np.ndarray:
    """One over each feature's cost. A mapping gives costs by column name, and the rest cost 1."""
    if feature_cost is None:
        return np.ones(features)
    if hasattr(feature_cost, "keys") and (names is not None or isinstance(feature_cost, dict)):
        columns = list(range(features) if names is None else names)
        if unknown := [name for name in dict(feature_cost) if name not in columns]:
            raise ValueError(f"feature_cost names {unknown[0]!r}, which is not a column of X")
        feature_cost = [feature_cost.get(name, 1.0) for name in columns]
    cost = np.asarray(from_torch(feature_cost), dtype=np.float64)
    if cost.shape not in ((), (features,)):
        raise ValueError(f"feature_cost has shape {cost.shape}, but X has {features} features")
    if not (cost > 0).all():
        raise ValueError("every feature_cost must be positive; infinity means that the feature cannot move")
    return np.ones(features) / cost
