"""The samples' own probabilities and their groups."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Population:
    """`masses` are positive and sum to 1. `groups` number the samples' groups, as places in `names`.

    The samples whose label is missing are one group, whose name is None and comes last.
    """

    masses: Tensor
    groups: Tensor | None = None
    names: tuple[Any, ...] = ()

    def mean(self, values: Tensor) -> float:
        return float(self.masses @ values)

    @cached_property
    def is_even(self) -> bool:
        return bool((self.masses == self.masses[0]).all())

    @cached_property
    def group_masses(self) -> Tensor:
        return self.group_sums(self.masses)

    @cached_property
    def group_sizes(self) -> Tensor:
        """The number of samples in each group, whatever their masses."""
        return self.group_sums(torch.ones_like(self.masses))

    def group_sums(self, values: Tensor) -> Tensor:
        assert self.groups is not None
        return torch.bincount(self.groups, values, len(self.names))

    def group_means(self, values: Tensor) -> Tensor:
        return self.group_sums(self.masses * values) / self.group_masses


def sample_weights(given: Any, samples: int) -> np.ndarray:
    """`sample_weight`, checked and in float64. One number stands for all samples."""
    given = np.asarray(1.0 if given is None else _on_host(given))
    weights = np.array(np.full(samples, given) if given.ndim == 0 else given, dtype=np.float64)
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {samples} samples")
    valid = np.isfinite(weights).all() and (weights >= 0).all() and weights.any()
    if np.iscomplexobj(given) or not valid:
        raise ValueError("sample_weight must be real and finite (no NaN), not negative, and not all zero")
    return weights


def masses_of(sample_weight: Any, samples: int) -> Tensor:
    """Probabilities in float64, on the host. Some may be zero."""
    masses = torch.from_numpy(sample_weights(sample_weight, samples))
    masses /= masses.max()
    return masses / masses.sum()


def population_of(masses: Tensor, groups: Any, samples: int, kept: Any = slice(None)) -> Population:
    """`masses` are those of the `kept` ones among the `samples` that `groups` label."""
    if groups is None:
        return Population(masses)
    codes, names = _numbered(groups, samples)
    present, codes = np.unique(codes[kept], return_inverse=True)
    present_names = tuple(names[code] for code in present)
    return Population(masses, torch.from_numpy(codes).to(masses.device), present_names)


def _on_host(values: Any) -> Any:
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def _numbered(groups: Any, samples: int) -> tuple[np.ndarray, list[Any]]:
    """Each sample's place among the sorted labels, and those labels. Samples go by position, not by index."""
    if isinstance(groups, str | bytes | Mapping | Set) or not hasattr(groups, "__len__"):
        raise TypeError(f"groups must hold a label for each sample, got {type(groups).__name__}")
    if len(groups) != samples:
        raise ValueError(f"groups has {len(groups)} labels, but there are {samples} samples")
    groups = _unboxed(groups)
    if type(groups) is np.ndarray and groups.ndim == 1 and groups.dtype.kind in "iub":
        values, codes = np.unique(groups, return_inverse=True)
        return codes, values.tolist()
    listed = groups.tolist() if isinstance(groups, np.ndarray) and groups.dtype.kind not in "mM" else groups
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(label_of(label), len(numbers)) for label in listed], np.int64)
    try:
        names = sorted(numbers, key=_missing_last)
    except TypeError:
        names = sorted(numbers, key=lambda name: (name is None, str(name)))
    return np.argsort([numbers[name] for name in names])[codes], names


def _unboxed(groups: Any) -> Any:
    """An array or a sequence. Pandas would round large integers beside a missing value or a float column."""
    if hasattr(groups, "isna") and hasattr(groups, "to_numpy"):
        plain = isinstance(dtype := getattr(groups, "dtype", None), np.dtype) and dtype.kind in "iubf"
        return groups.to_numpy(dtype=None if plain else object)
    groups = _on_host(groups)
    return np.asanyarray(groups) if hasattr(groups, "__array__") else groups


def label_of(label: Any) -> Any:
    """A group's label as a plain value, which is None for any missing one: None, NaN, NaT or pandas's NA.

    It may be of any hashable kind. The entries of a row, as of several columns, are one label: a tuple.
    """
    if isinstance(label, np.ndarray) and label.ndim:
        label = list(label)
    elif isinstance(label, np.datetime64 | np.timedelta64) and isinstance(label.item(), int):
        # Python's times end at microseconds, and NumPy gives a bare count for any finer unit.
        coarse = label.astype(f"{label.dtype.kind}8[us]")
        label = coarse.item() if coarse == label else label
    elif isinstance(label, Tensor | np.ndarray | np.generic):
        label = label.tolist()
    if isinstance(label, list | tuple):
        return label_of(label[0]) if len(label) == 1 else tuple(map(label_of, label))
    # Pandas's NA is not even unequal to itself: the comparison gives NA.
    same = label == label
    return label if isinstance(same, bool | np.bool_) and same else None


def _missing_last(name: Any) -> tuple[Any, ...]:
    return tuple(map(_missing_last, name)) if isinstance(name, tuple) else (name is None, name)
