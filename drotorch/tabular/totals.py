"""Exact statistics of values that the ranks share, from small summaries. All ranks must ask for each."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

from drotorch.common.ranks import Ranks

_SIGN = np.uint64(1 << 63)


def total(values: Any, ranks: Ranks) -> np.ndarray:
    return ranks.sum_(torch.from_numpy(np.array(values, np.float64))).numpy()


def in_order(pieces: dict[int, Any], ranks: Ranks) -> list[Any]:
    """Every rank's pieces by their parts' numbers, so that nothing depends on who holds which."""
    merged = {number: piece for found in ranks.gather(pieces) for number, piece in found.items()}
    return [merged[number] for number in sorted(merged)]


def median(values: np.ndarray, ranks: Ranks) -> float:
    """Finds the two middle values a byte at a time, so that only counts travel."""
    bits = np.ascontiguousarray(values, np.float64).view(np.uint64)
    keys = np.sort(np.where(bits & _SIGN, ~bits, bits | _SIGN))  # These sort as the floats do.
    count = int(ranks.sum(len(keys)))
    places, found = np.array([[(count - 1) // 2], [count // 2]]), np.zeros(2, np.uint64)
    for shift in range(56, -1, -8):
        pivots = found[:, None] + (np.arange(256, dtype=np.uint64) << np.uint64(shift))
        below = total(np.searchsorted(keys, pivots), ranks)
        found = pivots[[0, 1], (below <= places).sum(1) - 1]
    return float(np.where(found & _SIGN, found ^ _SIGN, ~found).view(np.float64).mean())


@np.errstate(all="ignore")
def means_and_scales(values: Any, ranks: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """Of each column. As in scikit-learn, one that varies by no more than rounding has the scale 1."""
    (rows, width), count = values.shape, ranks.sum(values.shape[0])
    means = total(values.sum(0), ranks) / count
    if sparse.issparse(values):
        zeros = rows - np.bincount(values.indices, minlength=width)
        stored = np.bincount(values.indices, (values.data - means[values.indices]) ** 2, width)
        squares = stored + zeros * means**2
    else:
        squares = [np.square(column - mean).sum() for column, mean in zip(values.T, means, strict=True)]
    spreads = np.sqrt(total(squares, ranks) / count)
    constant = np.isfinite(spreads) & (spreads <= count * np.finfo(float).eps * abs(means))
    return means, np.where(constant, 1.0, spreads)
