"""The rows' groups, the held-out rows, and the folds on which settings are chosen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drotorch.linear.model_selection.splits import group_folds as group_share_folds
from drotorch.tabular import cells, pooling
from drotorch.tabular.models.base import Examples, Folds, Spec
from drotorch.tabular.parts import Parts
from drotorch.tabular.pooling import ByPart, in_order
from drotorch.tabular.table import Table, counted
from drotorch.tabular.times import read_times

# A time column with more distinct values is cut into this many periods.
MOST_PERIODS = 6
# More groups are left out several at a time.
MOST_GROUP_FOLDS = 10
MISSING_GROUP = "(missing)"


@dataclass(frozen=True)
class Groups:
    """`labels` has a text for each row. For a time column, `times` order the rows, and labels are periods.

    `missing` are the notes on empty cells, and `notes` those on times.
    """

    labels: np.ndarray
    times: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()

    def taken(self, rows: np.ndarray) -> "Groups":
        return replace(self, labels=self.labels[rows], times=None if self.times is None else self.times[rows])


def read_groups(
    table: Table, names: list[str], rows: np.ndarray, timeless: bool, counts: Any = None
) -> Groups:
    """`counts` say how many rows each of `rows` stands for."""
    parts, known, missing = [], {}, []
    counts = np.ones(len(rows), int) if counts is None else counts
    for name in names:
        codes, keys = table.coded_categories(name)
        codes = codes[rows]
        absent = keys == ""
        known[name] = ~absent[codes]
        if lacking := int(counts[~known[name]].sum()):
            missing.append(
                f"{cells.shown(name)} has no value in {counted(lacking, 'row')}. Such rows are a group of "
                f"their own, {MISSING_GROUP}."
            )
        if table.columns[name].dtype == object:
            present, firsts = np.unique(codes, return_index=True)
            keys = keys.copy()
            keys[present] = [" ".join(text.split()) for text in table.columns[name][rows[firsts]]]
        parts.append((codes, np.where(absent, MISSING_GROUP, keys)))
    readings = {
        name: read_times(table, name, rows[own]) for name, own in known.items() if not timeless and own.any()
    }
    notes: tuple[str, ...]
    if len(names) == 1 and readings:
        times, note = readings[names[0]]
        notes = (note,) if note else ()
        if times is not None:
            codes, keys = parts[0]
            return replace(_timed(times, keys[codes], counts, known[names[0]], notes), missing=tuple(missing))
    else:
        notes = tuple(
            f"{cells.shown(name)} is not read as a time beside other columns, so later rows may be trained "
            "on. Alone in --group, it holds out the latest rows."
            for name, reading in readings.items()
            if reading.times is not None
        )
    codes, combinations = pd.MultiIndex.from_arrays([codes for codes, _ in parts]).factorize()
    labels = [
        ", ".join(keys[code] for code, (_, keys) in zip(each, parts, strict=True)) for each in combinations
    ]
    return Groups(np.array(labels, object)[codes], notes=notes, missing=tuple(missing))


def _timed(
    times: np.ndarray, texts: np.ndarray, counts: np.ndarray, known: np.ndarray, notes: tuple[str, ...]
) -> Groups:
    """`times` are those of the `known` rows. The others come first, so that they are trained on."""
    labels = np.full(len(known), MISSING_GROUP, object)
    ordered = np.full(len(known), np.nextafter(times.min(), -np.inf))
    labels[known], ordered[known] = _periods(times, texts[known], counts[known]), times
    if not known.all():
        notes += ("Rows without a time count as the earliest.",)
    return Groups(labels, ordered, notes)


def groups_of(parts: Parts, names: list[str], rows: ByPart, timeless: bool) -> dict[int, Groups]:
    """A folder pools one row for each distinct value, so that all parts agree on labels and periods."""
    if parts.file is not None:
        return {0: read_groups(parts.file, names, rows[0], timeless)}
    firsts, codes, counts = {}, {}, {}
    for part in parts.own:
        number, own = part.number, rows[part.number]
        values = np.column_stack([part.table.spellings(name)[0][own] for name in names])
        codes[number] = pd.DataFrame(values).groupby(list(range(len(names))), sort=False).ngroup().to_numpy()
        _, places, counts[number] = np.unique(codes[number], return_index=True, return_counts=True)
        firsts[number] = own[places]
    table = pooling.pooled(parts, firsts, names)
    found = read_groups(
        table, names, np.arange(len(table)), timeless, np.concatenate(in_order(counts, parts.ranks))
    )
    starts = pooling.offsets({number: len(own) for number, own in firsts.items()}, parts.ranks)
    return {number: found.taken(starts[number] + own) for number, own in codes.items()}


def _periods(times: np.ndarray, texts: np.ndarray, counts: Any) -> np.ndarray:
    distinct, firsts, codes = np.unique(times, return_index=True, return_inverse=True)
    if len(distinct) <= MOST_PERIODS:
        return texts[firsts][codes]
    ends = np.cumsum(np.bincount(codes, counts))
    starts = np.unique(np.searchsorted(ends, np.arange(MOST_PERIODS) * ends[-1] // MOST_PERIODS, "right"))
    labels = np.array([f"from {text}" for text in texts[firsts[starts]]], object)
    return labels[np.searchsorted(starts, codes, side="right") - 1]


def _shuffled_classes(strata: np.ndarray, seed: int) -> list[np.ndarray]:
    order = np.random.default_rng(seed).permutation(len(strata))
    shuffled = strata[order]
    return [order[shuffled == label] for label in np.flatnonzero(np.bincount(strata))]


def strata_of(y: np.ndarray, task: str | None = None) -> np.ndarray:
    return y if task == "classification" else np.zeros(len(y), int)


def held_out(parts: Parts, strata: ByPart, task: str, fraction: float, seed: int) -> ByPart:
    """Marks the held-out rows. Every class keeps a training row. A portfolio holds out the last rows."""

    def wanted(sizes: np.ndarray) -> np.ndarray:
        return np.minimum(np.round(fraction * sizes), np.maximum(sizes - 1, 0))

    if parts.file is None:
        return pooling.drawn(strata, wanted, [seed, 0], parts.ranks)
    count, seen = len(strata[0]), 0
    marks = np.zeros(count, bool)
    for rows in [np.arange(count)[::-1]] if task == "portfolio" else _shuffled_classes(strata[0], seed):
        seen += len(rows)
        marks[rows[: min(round(fraction * seen) - np.count_nonzero(marks), len(rows) - 1)]] = True
    return {0: marks}


def _complements(tests: list[np.ndarray], count: int) -> Folds:
    return [(np.delete(np.arange(count), test), test) for test in tests]


def random_folds(spec: Spec, folds: int, used: int, rows: Examples) -> Folds:
    """The first `used` of the folds. There are none if the rows are too few.

    Each keeps the shares of the classes, and of the groups that --reweight group weighs.
    """
    count = rows.X.shape[0]
    if spec.task == "portfolio":
        tests = np.array_split(np.arange(count), folds)
    else:
        # A class of one row stays in every training part.
        strata = strata_of(rows.y, spec.task)
        classes = _shuffled_classes(strata, spec.seed)
        order = np.concatenate([own if len(own) > 1 else own[:0] for own in classes])
        tests = [order[fold::folds] for fold in range(folds)]
        if spec.reweights_groups and len(order) >= folds:
            tests = [order[test] for _, test in group_share_folds(rows.groups[order], folds, strata[order])]
    return _complements(tests[:used], count) if min(map(len, tests)) >= 2 else []


def group_folds(groups: np.ndarray) -> Folds:
    codes = np.unique(groups, return_inverse=True)[1] % MOST_GROUP_FOLDS
    tests = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    return _complements(tests, len(codes)) if len(tests) > 1 else []


def time_folds(periods: np.ndarray, times: np.ndarray) -> Folds:
    """Each period after the first is held out from a model of the earlier ones."""
    tests = sorted(
        (np.flatnonzero(periods == period) for period in np.unique(periods)), key=lambda rows: times[rows[0]]
    )
    first = 1 + int(MISSING_GROUP in periods)  # Rows without a time are no period to train on alone.
    return [(np.concatenate(tests[:place]), tests[place]) for place in range(first, len(tests))]
