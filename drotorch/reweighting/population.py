"""The samples' own probabilities and their groups."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Population:
    """`masses` are positive and sum to 1. `groups` number the samples' groups, as places in `names`."""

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
    """Labels may be of any hashable kind. The entries of a row, as of several columns, are one label."""
    if isinstance(groups, str | dict) or not hasattr(groups, "__len__"):
        raise TypeError(f"groups must hold a label for each sample, got {type(groups).__name__}")
    if len(groups) != samples:
        raise ValueError(f"groups has {len(groups)} labels, but there are {samples} samples")
    groups = groups.to_numpy() if hasattr(groups, "iloc") else _on_host(groups)
    if isinstance(groups, np.ndarray) and groups.ndim == 1 and groups.dtype.kind in "iub":
        values, codes = np.unique(groups, return_inverse=True)
        return codes, values.tolist()
    listed = groups.tolist() if isinstance(groups, np.ndarray) else groups
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(_label(label), len(numbers)) for label in listed])
    for label, code in numbers.items():
        if any(map(_is_missing, label if isinstance(label, tuple) else [label])):
            raise ValueError(f"groups has a missing label, for sample {int(np.argmax(codes == code))}")
    try:
        names = sorted(numbers)
    except TypeError:
        names = sorted(numbers, key=str)
    return np.argsort([numbers[name] for name in names])[codes], names


def _label(label: Any) -> Any:
    label = label.tolist() if isinstance(label, Tensor | np.ndarray | np.generic) else label
    if isinstance(label, list | tuple):
        return _label(label[0]) if len(label) == 1 else tuple(map(_label, label))
    return label


def _is_missing(label: Any) -> bool:
    # Pandas's NA is not even unequal to itself.
    return label is None or (label != label) is not False
