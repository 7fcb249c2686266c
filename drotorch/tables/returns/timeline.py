"""Finds the columns that say when each row was, and from them the rows' order."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drotorch.tables import cells, date_numbers, dates
from drotorch.tables.cells import shown
from drotorch.tables.table import Table, counted, listed

_YEAR = "year|yr|yyyy|jahr"
# Columns that make a date together, each with the most days that its unit can take.
_PARTS = {
    _YEAR: 372,
    "quarter|qtr": 93,
    "month|mon|mo|mm|monat": 31,
    "week": 7,
    "day|dd|tag": 1,
}
_COUNTER_NAME = re.compile(r"t|time|obs|step|column 1")


@dataclass(frozen=True)
class Timeline:
    """`days` has each row's time, which is NaN for a row such as "Average", or is None if nothing tells."""

    columns: list[str]
    days: np.ndarray | None = None

    @property
    def periods_a_year(self) -> float | None:
        days = np.unique(self.days[np.isfinite(self.days)]) if self.days is not None else np.zeros(0)
        return 365.25 * (len(days) - 1) / np.ptp(days) if len(days) > 1 else None


def find_timeline(table: Table, assets: Collection[str]) -> Timeline:
    """`assets` are known not to be dates."""
    names = [name for name in table.columns if name not in assets]
    parts = {
        name: weight * values
        for name in names
        for pattern, weight in _PARTS.items()
        if re.fullmatch(pattern, cells.folded(name)) and (values := _part_values(table, name)) is not None
    }
    found = {name: ways for name in names if name not in parts and (ways := _date_readings(table, name))}
    counters = [name for name in names if name not in parts and name not in found and _counts(table, name)]
    columns = [*found, *parts, *counters]
    if found:
        name = max(found, key=lambda name: (np.nanmax(found[name][0]) > 1, len(set(found[name][0]))))
        return Timeline(columns, _chosen_reading(table, name, found[name]))
    if any(re.fullmatch(_YEAR, cells.folded(name)) for name in parts):
        return Timeline(columns, np.sum(list(parts.values()), 0))
    return Timeline(columns)


def oldest_first(table: Table, timeline: Timeline) -> np.ndarray:
    if (days := timeline.days) is None:
        return np.arange(len(table))
    rows = np.flatnonzero(np.isfinite(days))
    if len(rows) < len(table):
        lines = table.lines[np.isnan(days)].tolist()
        table.note(f"Left out {counted(len(lines), 'row')} with a word for a date (line {listed(lines)}).")
    steps = np.diff(days[rows])
    if (steps < 0).any():
        newest_first = (steps <= 0).all()
        table.note(f"The rows are {'newest first' if newest_first else 'out of order'}. Took them by date.")
        rows = rows[::-1] if newest_first else rows[np.argsort(days[rows], kind="stable")]
    if (again := np.diff(days[rows]) == 0).any():
        lines = table.lines[rows[1:][again]].tolist()
        table.note(
            f"Line {listed(lines, 3)}: the date is repeated or unreadable. Each row counts as a period."
        )
    return rows


def _part_values(table: Table, name: str) -> np.ndarray | None:
    if _is_whole(table, name, 2200):
        return table.numbers(name)
    codes, texts = table.spellings(name)
    months = np.array(list(map(dates.month_number, texts)))
    return months[codes] if np.isfinite(months).all() else None


def _is_whole(table: Table, name: str, most: float = np.inf) -> bool:
    if table.words(name).any():
        return False
    try:
        values = table.numbers(name)
    except ValueError:
        return False  # The fault is reported if the column is used, and it may be a dropped one.
    return bool(((values == values.round()) & (values >= 0) & (values <= most)).all())


def _counts(table: Table, name: str) -> bool:
    """Whether the column numbers the periods."""
    if len(table) < 3 or not _is_whole(table, name):
        return False
    steps = set(np.diff(table.numbers(name)).tolist())
    labelled = date_numbers.has_date_name(name) or _COUNTER_NAME.fullmatch(cells.folded(name))
    return steps in ({1}, {-1}) or bool(labelled and (min(steps) > 0 or max(steps) < 0))


def _date_readings(table: Table, name: str, order: str | None = None) -> list[np.ndarray]:
    codes, texts = table.spellings(name)
    has_words = table.words(name).mean() > 0.2
    # The first few settle most columns, and a wide file has many.
    for sample in (texts[:10], texts):
        ways = dates.readings(sample, order or table.options.date_order)
        if not ways or np.isfinite(ways[0]).mean() < (0.8 if sample is texts and len(texts) > 10 else 0.5):
            return []
    ways = [days[codes] for days in ways]
    labelled = date_numbers.has_date_name(name) or _COUNTER_NAME.fullmatch(cells.folded(name))
    if has_words or labelled:
        return ways
    if len(texts) >= 10 and all(text.isdecimal() and len(text) >= 6 for text in texts):
        return [days for days in ways if dates.is_ordered(days) or _keeps_pace(days[np.isfinite(days)], 10)]
    # A price can look like a year or a day number, but does not keep a calendar's pace.
    fewest = 3 if name == next(iter(table.columns)) else 10
    return [days for days in ways if _keeps_pace(days[np.isfinite(days)], fewest)]


def _keeps_pace(days: np.ndarray, fewest: int) -> bool:
    steps = np.diff(np.unique(days))
    if len(days) < fewest or len(steps) == 0:
        return False
    even = np.mean(abs(steps / np.median(steps) - 1) < 0.15) > 0.6
    return bool(even and (dates.is_ordered(days) or (len(steps) + 1 == len(days) and len(days) >= 10)))


def _chosen_reading(table: Table, name: str, ways: list[np.ndarray]) -> np.ndarray:
    """Files run in order, so a reading that leaves them so is the right one."""
    ways = [days for days in ways if dates.is_ordered(days)] or ways
    orders = {np.argsort(days, kind="stable").tobytes() for days in ways}
    if len(orders) > 1 and not dates.is_ordered(ways[0]):
        if (usual := table.options.usual_date_order) and not table.options.date_order:
            return _chosen_reading(table, name, _date_readings(table, name, usual)[:1] or ways[:1])
        raise ValueError(
            f"the dates in {shown(name)} can be read in several ways: pass --date-order dmy, mdy or ymd"
        )
    days = min(ways, key=lambda days: np.nanmax(days) - np.nanmin(days))
    # A blank or mistyped date stays beside its neighbour. A word marks a row of totals.
    codes, texts = table.spellings(name)
    words = table.words(name) & ~np.array([any(map(str.isdecimal, text)) for text in texts])[codes]
    return np.where(words, np.nan, pd.Series(days).ffill().bfill())
