"""When each row was, from one column of dates or from one for each asset, and so the rows' order."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from drotorch.tabular import cells, dates
from drotorch.tabular.cells import shown
from drotorch.tabular.table import Table, counted, listed

_YEAR = "year|yr|yyyy|jahr"
# Columns that make a date together, each with the most days that its unit can take.
_PARTS = {
    _YEAR: 372,
    "quarter|qtr": 93,
    "month|mon|mo|mm|monat": 31,
    "week": 7,
    "day|dd|tag": 1,
}


@dataclass(frozen=True)
class Timeline:
    """`days` has each row's time, which is NaN for a row such as "Average", or is None if nothing tells.

    Without days, a `counter` is a column that numbers the rows.
    """

    columns: list[str]
    days: np.ndarray | None = None
    counter: str | None = None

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
    readings = {name: dates.column_readings(table, name) for name in names if name not in parts}
    found = {name: ways for name, ways in readings.items() if ways}
    counters = [name for name in readings if name not in found and _counts(table, name)]
    columns = [*found, *parts, *counters]
    if found:
        name = max(found, key=lambda name: (np.nanmax(found[name][0]) > 1, len(set(found[name][0]))))
        return Timeline(columns, _chosen_reading(table, name, found[name]))
    if any(re.fullmatch(_YEAR, cells.folded(name)) for name in parts):
        return Timeline(columns, np.sum(list(parts.values()), 0))
    # A column that is called a date says more than a row number does.
    return Timeline(columns, counter=max(counters, key=dates.has_date_name, default=None))


def _is_newest_first(table: Table, timeline: Timeline) -> bool:
    """For a table without readable dates."""
    order = table.options.row_order or table.options.usual_row_order
    if order is None and timeline.counter is not None:
        return bool(np.diff(table.numbers(timeline.counter))[0] < 0)
    return order == "newest-first"


def note_assumed_order(table: Table, timeline: Timeline, assets: list[str], matters: bool) -> None:
    """Say what stood in for dates. The order `matters` where it decides the returns themselves."""
    if timeline.days is not None or table.options.row_order:
        return
    unread = [
        name
        for place, name in enumerate(table.columns)
        if name not in assets and (dates.has_date_name(name) or (place == 0 and table.words(name).any()))
    ]
    backwards = _is_newest_first(table, timeline)
    if table.options.usual_row_order:
        cause = "As in training"
    elif timeline.counter is not None and (backwards or set(unread) <= {timeline.counter}):
        cause, unread = f"As {shown(timeline.counter)} counts {'down' if backwards else 'up'}", []
    else:
        cause = f"As {shown(unread[0])} could not be put in order" if unread else "As there are no dates"
    if matters or backwards or any(map(dates.has_date_name, unread)):
        first, other = ("newest", "oldest") if backwards else ("oldest", "newest")
        table.note(
            f"{cause}, the rows are taken to be {first} first. If not, pass --row-order {other}-first."
        )


def oldest_first(table: Table, timeline: Timeline) -> np.ndarray:
    if (days := timeline.days) is None:
        return np.arange(len(table))[:: -1 if _is_newest_first(table, timeline) else 1]
    rows = np.flatnonzero(np.isfinite(days))
    note_left_out(table, np.isnan(days), "row", "with a word for a date", most=6)
    if table.options.row_order:
        return rows[::-1] if table.options.row_order == "newest-first" else rows
    steps = np.diff(days[rows])
    if (steps < 0).any():
        newest_first = (steps <= 0).all()
        table.note(f"The rows are {'newest first' if newest_first else 'out of order'}. Took them by date.")
        rows = rows[::-1] if newest_first else rows[np.argsort(days[rows], kind="stable")]
    if (again := np.diff(days[rows]) == 0).any():
        lines = listed(table.lines[rows[1:][again]], 3)
        table.note(f"Line {lines}: the date is repeated or unreadable. Each row counts as a period.")
    return rows


def _part_values(table: Table, name: str) -> np.ndarray | None:
    values = _numbers(table, name)
    if values is not None and _are_whole(values) and values.max() <= 2200:
        return values
    codes, texts = table.spellings(name)
    months = np.array(list(map(dates.month_number, texts)))
    return months[codes] if np.isfinite(months).all() else None


def _numbers(table: Table, name: str) -> np.ndarray | None:
    try:
        return None if table.words(name).any() else table.numbers(name)
    except ValueError:
        return None  # The fault is reported if the column is used, and it may be a dropped one.


def _are_whole(values: np.ndarray) -> bool:
    return bool(((values == values.round()) & (values >= 0)).all())


def _counts(table: Table, name: str) -> bool:
    """Whether the column numbers the periods."""
    if len(table) < 3 or (values := _numbers(table, name)) is None:
        return False
    steps = np.diff(values)
    if name == "column 1" and not _are_whole(values):
        return False  # Without a header, this may be a price that only rises.
    if dates.has_time_name(name):
        return bool((steps > 0).all() or (steps < 0).all())
    return _are_whole(values) and bool((steps == 1).all() or (steps == -1).all())


def _chosen_reading(table: Table, name: str, ways: list[np.ndarray]) -> np.ndarray:
    """Files run in order, so a reading that leaves them so is the right one."""
    ways = [days for days in ways if dates.is_ordered(days)] or ways
    orders = {np.argsort(days, kind="stable").tobytes() for days in ways}
    if len(orders) > 1 and not dates.is_ordered(ways[0]) and not table.options.row_order:
        if (usual := table.options.usual_date_order) and not table.options.date_order:
            return _chosen_reading(table, name, dates.column_readings(table, name, usual)[:1] or ways[:1])
        raise ValueError(
            f"the dates in {shown(name)} can be read in several ways: pass --date-order dmy, mdy or ymd"
        )
    days = min(ways, key=dates.span)
    # A blank or mistyped date stays beside its neighbour. A word marks a row of totals.
    codes, texts = table.spellings(name)
    words = table.words(name) & ~np.array(list(map(dates.has_digit, texts)))[codes]
    return np.where(words, np.nan, pd.Series(days).ffill().bfill())


def on_one_calendar(table: Table, ignored: Collection[str]) -> Table:
    """The table with a row for each date. `ignored` columns are no calendars."""
    calendars, groups = _calendars(table, ignored)
    if len(calendars) < 2:
        return table
    first, *others = calendars.values()
    if all(np.array_equal(first, days, equal_nan=True) for days in others):
        return table
    names = listed(list(calendars), 3)
    if not len(reduce(np.intersect1d, calendars.values())):
        step = np.nanmax(abs(np.diff(first)))
        if not all((abs(days - first) < step).all() for days in others):
            raise ValueError(
                f"the columns {names} share no date: --drop all but one of them to pair the values by row"
            )
        # Such as the first and the last day of each month.
        table.note(f"The dates in {names} differ by less than a period. Paired the values by row.")
        return table
    everything = np.unique(np.concatenate([days[np.isfinite(days)] for days in calendars.values()]))
    columns, lines = {next(iter(calendars)): dates.written_out(everything)}, np.zeros(len(everything), int)
    for calendar, days in calendars.items():
        rows = _dated_rows(table, calendar, days, groups[calendar])
        places = np.searchsorted(everything, days[rows])
        lines[places] = np.where(lines[places], lines[places], table.lines[rows])
        for name in groups[calendar]:
            source = table.columns[name]
            columns[name] = np.full(len(everything), "" if source.dtype == object else np.nan, source.dtype)
            columns[name][places] = source[rows]
    table.note(f"The dates in {names} differ. Matched the values by date, and not by row.")
    return table.with_columns(columns, lines)


def _calendars(table: Table, ignored: Collection[str]) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """The days of each column of dates that has numbers to its right, and the columns that it dates."""
    days: dict[str, np.ndarray] = {}
    groups: dict[str, list[str]] = {}
    loose: list[str] = []
    group = loose
    for name in table.columns:
        if name not in ignored and (found := dates.column_days(table, name)) is not None:
            days[name] = found
            group = groups[name] = []
        else:
            group.append(name)
    for name, group in groups.items():
        known = days[name][np.isfinite(days[name])]
        # Dates that mostly repeat are those of a long file, or of some event.
        if all(table.words(other).any() for other in group) or len(np.unique(known)) < 0.75 * len(known):
            del days[name]
    if days:
        spare = [other for name, group in groups.items() if name not in days for other in group]
        groups[next(iter(days))] += loose + spare
    return days, groups


def _dated_rows(table: Table, calendar: str, days: np.ndarray, names: list[str]) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(days))
    if len(again := np.delete(rows, np.unique(days[rows], return_index=True)[1])):
        raise ValueError(
            f"{table.cell(calendar, again[0])} again, so the assets cannot be matched by date: "
            "correct it, or --drop all but one column of dates to pair the values by row"
        )
    filled = np.any([table.categories(name) != "" for name in names], 0)
    note_left_out(table, filled & np.isnan(days), "value", f"with no date in {shown(calendar)}")
    return rows


def note_left_out(table: Table, rows: np.ndarray, noun: str, reason: str, most: int = 3) -> None:
    """Names the first `most` lines of the marked `rows`, if there are any."""
    if rows.any():
        table.note(f"Left out {counted(rows.sum(), noun)} {reason} (line {listed(table.lines[rows], most)}).")
