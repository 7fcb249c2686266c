"""The estimators' data and settings: their checks, and the weighted data that results."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from drotorch.common import checks
from drotorch.common.ranks import Ranks
from drotorch.common.row_order import refuse_reordered
from drotorch.common.row_order import row_labels as row_labels
from drotorch.common.tensors import has_float64
from drotorch.linear.design.design import Design
from drotorch.linear.design.matrix import as_matrix, as_tensor, is_mapped
from drotorch.linear.design.weights import Weights
from drotorch.reweighting import Risk
from drotorch.reweighting.population import Population, label_of, population_of
from drotorch.reweighting.population import sample_weights as sample_weights


def array_rules(X: Any) -> dict[str, Any]:
    """Scikit-learn would convert a memory-mapped array whole."""
    return {"accept_sparse": "csr", "dtype": "numeric" if is_mapped(X) else [np.float64, np.float32]}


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


def per_row(name: str, value: Any, index: Any) -> Any:
    """`value` in the order of the rows. A dict, or a Series that has further rows, is matched by label."""
    if isinstance(value, dict):
        if index is None:
            raise ValueError(f"{name} has names, but X has no index to match them with: pass an array")
        entries = checks.matched(name, value, list(index), "a row of X")
        return np.array(entries, None if name == "sample_weight" else object)
    own = row_labels(value)
    if own is None or index is None or own.equals(index):
        return value
    refuse_reordered(name, own, "X", index)
    # Pandas's default index may only count positions.
    if not all(checks.is_named(part.to_series()) for part in (own, index)):
        return value
    shared = set(own) & set(index)
    if own.is_unique and shared == set(index):
        return value.loc[index]
    if shared and list(own) != list(index):
        raise ValueError(
            f"the index of {name} matches only some rows of X. To go by position, pass {name}.to_numpy()"
        )
    return value


def check_row_order(X: Any, y: Any) -> None:
    refuse_reordered("y", row_labels(y), "X", row_labels(X))


def in_column_order(X: Any, labels: list[Any] | None) -> Any:
    """Scikit-learn checks only labels that are strings. Others are matched here."""
    own = checks.labels_of(X)
    if own is None or labels is None or own == labels or all(isinstance(label, str) for label in labels):
        return X
    if len(set(own)) == len(own) and set(own) == set(labels):
        return X[labels]
    if checks.is_named(X):
        raise ValueError(
            "the columns of X are not those of the fit. To read them by position, pass X.to_numpy()"
        )
    return X


def per_column(name: str, value: Any, features: int, labels: list[Any] | None, default: float) -> np.ndarray:
    """One number, or one for each column. Columns that a dict or a Series does not name get `default`."""
    keys, positions = checks.labels_of(value), list(range(features))
    # A Series with the default index counts positions, unless those could be the columns' labels.
    numbered = not any(isinstance(label, str) for label in labels or ())
    by_position = labels in (None, positions) or (numbered and not set(keys or ()) <= set(labels or ()))
    if keys is not None and (checks.is_named(value) or not by_position):
        kind = "a column of X" + ("" if labels else ". X has no names here: in a pipeline, use set_output")
        value = checks.matched(name, value, labels or positions, kind, default)
    values = np.array(from_torch(value), dtype=np.float64)
    if values.shape not in ((), (1,), (features,)):
        raise ValueError(f"{name} has shape {values.shape}, but X has {features} features")
    return values


def mobility(feature_cost: Any, features: int, labels: list[Any] | None) -> np.ndarray:
    """One over each feature's cost."""
    cost = per_column("feature_cost", 1.0 if feature_cost is None else feature_cost, features, labels, 1.0)
    if cost.shape == (1,) and features > 1:
        raise ValueError(f"feature_cost has shape {cost.shape}, but X has {features} features")
    if not (cost > 0).all():
        raise ValueError("every feature_cost must be positive; infinity fixes the feature")
    return np.ones(features) / cost


@dataclass(frozen=True)
class Data:
    """`targets` and `design` hold only the `rows` of `features` that have weight.

    `population` is there for a reweighting, and holds the samples of all ranks. `radius_factors` has an
    entry for each of its groups.
    """

    features: Any
    targets: Any
    rows: np.ndarray
    design: Design
    population: Population | None = None
    radius_factors: Tensor | None = None


def weighted_data(
    X: Any, y: Any, weights: np.ndarray, intercept: bool, device: torch.device, ranks: Ranks
) -> Data:
    rows = np.flatnonzero(weights)
    with ranks.agreeing():
        if not len(rows):
            raise ValueError("no row has any weight: check class_weight and sample_weight")
    matrix = as_matrix(X, device, rows if len(rows) < len(weights) else None)
    design = Design(matrix, Weights(as_tensor(weights[rows], device), ranks), intercept)
    return Data(X, None if y is None else y[rows], rows, design)


def radius_factors(radius_by_group: Any, population: Population, fitting: bool) -> Tensor:
    """Each group's radius, over `radius`."""
    if isinstance(radius_by_group, str) and radius_by_group == "size":
        return (population.group_sizes.min() / population.group_sizes).sqrt()
    if checks.labels_of(radius_by_group) is None:
        raise ValueError(f"radius_by_group must be 'size' or a dict by group, got {radius_by_group!r}")
    keys = {label_of(key): factor for key, factor in radius_by_group.items()}
    if len(keys) < len(radius_by_group):
        raise ValueError("radius_by_group names a group twice. All missing labels are one group")
    factors = factors_by_label("radius_by_group", keys, list(population.names), "a group", fitting)
    return population.masses.new_tensor(factors)


def factors_by_label(name: str, given: Any, present: list[Any], kind: str, fitting: bool) -> list[float]:
    """As in scikit-learn, a key may be a label that these rows lack, if every label has a factor."""
    keys = list(given.keys())
    absent = [key for key in keys if key not in present and (not fitting or set(present) <= set(keys))]
    factors = checks.matched(name, given, present + absent, kind, 1.0)
    return [checks.number(name, factor) for factor in factors[: len(present)]]


def with_population(data: Data, risk: Risk, groups: Any) -> Data:
    design, weights, ranks = data.design, data.design.weights, data.design.ranks
    masses = weights.whole(weights.values)
    if not risk.needs_groups:
        return replace(data, population=Population(masses))
    with ranks.agreeing():
        own = risk.checked(population_of(weights.values, groups, data.features.shape[0], data.rows))
    assert own.groups is not None
    names = list(dict.fromkeys(name for part in ranks.gather(own.names) for name in part))
    numbers = {name: number for number, name in enumerate(names)}
    codes = masses.new_tensor([numbers[name] for name in own.names])[own.groups]
    population = Population(masses, weights.whole(codes).long(), tuple(names))
    # The groups' own sizes do not matter, and equal ones give the solver its best metric.
    weights = weights.times(1 / population.group_masses[codes.long()])
    population = replace(population, masses=weights.whole(weights.values))
    return replace(data, design=Design(design.matrix, weights, design.intercept), population=population)
