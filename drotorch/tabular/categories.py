"""Which values of a text column get an indicator."""

import heapq
from collections import Counter

import numpy as np

from drotorch.tabular.cells import shown
from drotorch.tabular.parts import Parts
from drotorch.tabular.pooling import ByPart, total

# So many of the commonest values are kept however rare they are. Further ones must be frequent.
ALWAYS_KEPT, FREQUENT_ROWS = 100, 3
# Indicators are stored densely, so by default there is a limit for each column, and one for all their cells.
MOST_CATEGORIES, MOST_INDICATOR_CELLS = 2000, 100_000_000
# Each part proposes this many times the limit of its commonest values. Those are then counted in all parts.
PROPOSED = 10


def choose_categories(
    names: list[str], parts: Parts, rows: ByPart, limit: int | None, notes: list[str]
) -> dict[str, list[str]]:
    """For each of the columns. `limit` is that of --max-categories. All ranks must call it."""
    most = limit or MOST_CATEGORIES
    counts = {name: _counts(name, parts, rows, PROPOSED * most) for name in names}
    frequent = {name: sum(count >= FREQUENT_ROWS for count in counts[name].values()) for name in names}
    wide = sum(count > ALWAYS_KEPT for count in frequent.values())
    affordable = MOST_INDICATOR_CELLS // int(parts.ranks.sum(sum(map(len, rows.values()))) * max(wide, 1))
    chosen = {}
    for name in names:
        kept = limit or max(ALWAYS_KEPT, min(frequent[name], most, affordable))
        chosen[name] = sorted(_commonest(counts[name], kept))
        if frequent[name] > kept:
            notes.append(
                f"Only the {kept:,} commonest values of {shown(name)} get an indicator, though "
                f"{frequent[name]:,} have {FREQUENT_ROWS} rows or more. --max-categories sets that limit."
            )
    return chosen


def _commonest(counts: dict[str, int], most: int) -> list[str]:
    present = ((-count, key) for key, count in counts.items() if count)
    return [key for _, key in heapq.nsmallest(most, present)]


def _counts(name: str, parts: Parts, rows: ByPart, most: int) -> dict[str, int]:
    """The rows of each value that is among the `most` commonest of some part."""
    own: Counter[str] = Counter()
    proposed: set[str] = set()
    for part in parts.own:
        codes, keys = part.table.coded_categories(name)
        counts = dict(zip(keys, np.bincount(codes[rows[part.number]], None, len(keys)).tolist(), strict=True))
        own.update(counts)
        proposed.update(_commonest(counts, most))
    candidates = sorted(set().union(*parts.ranks.gather(proposed)))
    sums = total([own[key] for key in candidates], parts.ranks)
    return dict(zip(candidates, sums.astype(int).tolist(), strict=True))
