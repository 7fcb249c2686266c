"""Finds sparse columns of one unit, such as word counts. Standardising would magnify the rare ones."""

from typing import Any

import numpy as np
from scipy import sparse

from drotorch.common.ranks import Ranks
from drotorch.tabular.pooling import total

# A column is sparse if at most this share of its values is not 0.
MOST_DENSITY = 1 / 3
# A few sparse columns, or a minority of them, are more likely unrelated quantities.
FEWEST_COLUMNS = 10
# Beside counts, whole numbers of a larger root mean square are something else, such as prices.
LARGEST_COUNTS = 20
# Other sparse columns share a unit if nearly all have nonzero values within this factor of the typical size.
SIZE_FACTOR, LEAST_ALIKE = 10, 0.9


def find_common_unit(values: Any, numeric: np.ndarray, ranks: Ranks) -> tuple[np.ndarray, float | None]:
    """Marks those `numeric` columns that share a unit, and gives it or None. All ranks must call it."""
    rows = ranks.sum(values.shape[0])
    nonzeros, sums, squares, uncountable = total(_column_sums(values, numeric), ranks)
    used = numeric & (nonzeros > 0)
    sizes = sums / np.maximum(nonzeros, 1)
    rare = used & (nonzeros <= MOST_DENSITY * rows)
    fewest = max(FEWEST_COLUMNS, used.sum() / 2)
    if rare.sum() < fewest:
        return np.zeros_like(numeric), None

    counts = used & (uncountable == 0) & (squares <= LARGEST_COUNTS**2 * rows)
    if (counts & rare).sum() >= fewest and np.median(sizes[counts & rare]) <= SIZE_FACTOR:
        only_indicators = (sizes[counts & rare] == 1).all()
        return counts & (sizes == 1) if only_indicators else counts, 1.0

    unit = float(np.median(sizes[rare]))
    alike = used & (sizes >= unit / SIZE_FACTOR) & (sizes <= unit * SIZE_FACTOR)
    if alike[rare].mean() < LEAST_ALIKE:
        return np.zeros_like(numeric), None
    return alike, float(f"{unit:.2g}")


def _column_sums(values: Any, numeric: np.ndarray) -> np.ndarray:
    """For each column: its nonzeros, their absolute values, their squares, and those that are no counts."""

    def terms(entries: np.ndarray) -> list[np.ndarray]:
        return [entries != 0, abs(entries), entries**2, (entries < 0) | (entries != entries.round())]

    if sparse.issparse(values):
        return np.array([np.bincount(values.indices, term, len(numeric)) for term in terms(values.data)])
    sums = np.zeros((4, len(numeric)))
    if numeric.sum() >= FEWEST_COLUMNS:
        for place in np.flatnonzero(numeric):
            sums[:, place] = [term.sum() for term in terms(values[:, place])]
    return sums
