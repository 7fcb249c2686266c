"""A preparation that is fitted on the training rows of all parts, whichever ranks hold them."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from drotorch.common.ranks import Ranks
from drotorch.tabular import pooling, totals
from drotorch.tabular.cells import shown
from drotorch.tabular.columns import MOST_CATEGORIES, Column, strict_numbers
from drotorch.tabular.parts import Part
from drotorch.tabular.pooling import ByPart
from drotorch.tabular.preparation import Preparation, Roles, chosen_columns, fit_columns, unscaled
from drotorch.tabular.target import Target

# Each part proposes this many of its commonest values, and those are then counted in all parts.
PROPOSED = 10 * MOST_CATEGORIES


def prepare_parts(
    parts: list[Part],
    rows: ByPart,
    names: list[str],
    target: Target,
    roles: Roles,
    standardize: bool,
    ranks: Ranks,
) -> tuple[Preparation, Any, list[str]]:
    """The preparation, the features of this rank's `rows`, and notes. All ranks must call it.

    A sample decides each column's kind. All else is counted over every row.
    """
    picked = pooling.sampled_rows(rows, len(names), ranks)
    with ranks.agreeing():
        for part in parts:
            thin = pooling.first_values(part.table, rows[part.number])
            picked[part.number] = np.union1d(picked[part.number], thin)
    sample = pooling.pooled(parts, picked, names, ranks)
    chosen, columns, indices = chosen_columns(sample, target, roles), [], None
    if sample.sparse is None:
        first = names[0]
        if first not in {target.name}.union(*chosen.values()) and _counts_rows(parts, names, ranks):
            sample.note(f"Left out the column {shown(first)}: it counts the rows; --numeric keeps it.")
            chosen["drop"].add(first)
        kinds = fit_columns(sample, np.arange(len(sample)), target, chosen)
        columns = [_fitted(column, parts, rows, ranks) for column in kinds]
    else:
        own = np.concatenate([np.unique(part.table.sparse[rows[part.number]].indices) for part in parts])
        indices = np.setdiff1d(np.concatenate(ranks.gather(np.unique(own))), np.array([*chosen["drop"]], int))
    result = unscaled(sample, target, columns, indices, chosen["immovable"], standardize)
    # The sample has floats where the parts have read their decimal marks already.
    marks = totals.in_order({part.number: part.table.decimal for part in parts}, ranks)
    result.decimal[1] = result.decimal[1] or next(filter(None, marks), None)
    with ranks.agreeing():
        values = _encoded(result, parts, rows)
    if standardize:
        means, scales = totals.means_and_scales(values, ranks)
        if not (finite := np.isfinite(scales)).all():
            name = result.feature_names[finite.argmin()]
            raise ValueError(f"column {shown(name)} holds numbers too large to square")
        result.scale[result.numeric] = scales[result.numeric]
        if indices is None:
            result.center[result.numeric] = means[result.numeric]
    return result, result.standardize(values), sample.notes


def _counts_rows(parts: list[Part], names: list[str], ranks: Ranks) -> bool:
    """Whether the first column numbers the rows, which a sample with its holes cannot show."""
    runs = {}
    for part in parts:
        values = part.table.columns[names[0]]
        counts = values.dtype != object and bool((np.diff(values) == 1).all())
        runs[part.number] = (values[0], len(values)) if counts else (np.nan, 0)
    starts, sizes = np.array(totals.in_order(runs, ranks)).T
    carried_on = starts - (np.cumsum(sizes) - sizes)
    return (
        len(names) > 2 and sizes.sum() >= 10 and any({*each} in ({0}, {1}) for each in (starts, carried_on))
    )


def _fitted(column: Column, parts: list[Part], rows: ByPart, ranks: Ranks) -> Column:
    if column.categories is not None:
        return replace(column, categories=_commonest(column.name, parts, rows, ranks))
    found = []
    with ranks.agreeing():
        for part in parts:
            with part.named_in_errors() as table:
                advice = ", or the column to --text or --drop"
                found.append(strict_numbers(table, column.name, rows[part.number], advice))
    values = np.concatenate(found)
    return replace(column, fill=totals.median(values[~np.isnan(values)], ranks))


def _commonest(name: str, parts: list[Part], rows: ByPart, ranks: Ranks) -> list[str]:
    def top(counts: dict[str, int], most: int) -> list[str]:
        return sorted((key for key in counts if counts[key]), key=lambda key: (-counts[key], key))[:most]

    own: Counter[str] = Counter()
    proposed: set[str] = set()
    for part in parts:
        codes, keys = part.table.coded_categories(name)
        counts = dict(zip(keys, np.bincount(codes[rows[part.number]], None, len(keys)).tolist(), strict=True))
        own.update(counts)
        proposed.update(top(counts, PROPOSED))
    candidates = sorted(set().union(*ranks.gather(proposed)))
    sums = totals.total([own[key] for key in candidates], ranks)
    return sorted(top(dict(zip(candidates, sums.tolist(), strict=True)), MOST_CATEGORIES))


def _encoded(preparation: Preparation, parts: list[Part], rows: ByPart) -> Any:
    if preparation.indices is not None:
        return sparse.vstack([preparation.encode(part.table, rows[part.number]) for part in parts], "csr")
    # Filled in place, as joining the parts' features would hold them twice.
    values, start = np.empty((sum(map(len, rows.values())), len(preparation.scale)), order="F"), 0
    for part in parts:
        stop = start + len(rows[part.number])
        with part.named_in_errors() as table:
            values[start:stop] = preparation.encode(table, rows[part.number])
        start = stop
    return values
