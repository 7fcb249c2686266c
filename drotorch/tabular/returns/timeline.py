"""Finds the columns that say when each row was, and from them the rows' order."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drotorch.tabular import cells, date_numbers, dates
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
_COUNTER_NAME = re.compile(r"t|time|obs|step|column 1")
# Longer steps show a wrong reading, as from the year 1912 to 2001 for yymm.
LONGEST_STEP = 50 * 365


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
    found = {name: ways for name in names if name not in parts and (ways := _date_readings(table, name))}
    counters = [name for name in names if name not in parts and name not in found and _counts(table, name)]
    columns = [*found, *parts, *counters]
    if found:
        name = max(found, key=lambda name: (np.nanmax(found[name][0]) > 1, len(set(found[name][0]))))
        return Timeline(columns, _chosen_reading(table, name, found[name]))
    if any(re.fullmatch(_YEAR, cells.folded(name)) for name in parts):
        return Timeline(columns, np.sum(list(parts.values()), 0))
    # A column that is called a date says more than a row number does.
    return Timeline(columns, counter=max(counters, key=date_numbers.has_date_name, default=None))


def column_days(table: Table, name: str) -> np.ndarray | None:
    """Each row's time, with NaN where the cell gives none, if the column surely holds dates."""
    ways = _date_readings(table, name)
    ways = [days for days in ways if dates.is_ordered(days)] or ways[: len(ways) == 1]
    return min(ways, key=_span) if ways and np.nanmax(ways[0]) > 1 else None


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
        if name not in assets
        and (date_numbers.has_date_name(name) or (place == 0 and table.words(name).any()))
    ]
    backwards = _is_newest_first(table, timeline)
    if table.options.usual_row_order:
        cause = "As in training"
    elif timeline.counter is not None and (backwards or set(unread) <= {timeline.counter}):
        cause, unread = f"As {shown(timeline.counter)} counts {'down' if backwards else 'up'}", []
    else:
        cause = f"As {shown(unread[0])} could not be put in order" if unread else "As there are no dates"
    if matters or backwards or any(map(date_numbers.has_date_name, unread)):
        first, other = ("newest", "oldest") if backwards else ("oldest", "newest")
        table.note(
            f"{cause}, the rows are taken to be {first} first. If not, pass --row-order {other}-first."
        )


def oldest_first(table: Table, timeline: Timeline) -> np.ndarray:
    if (days := timeline.days) is None:
        return np.arange(len(table))[:: -1 if _is_newest_first(table, timeline) else 1]
    rows = np.flatnonzero(np.isfinite(days))
    if len(rows) < len(table):
        lines = table.lines[np.isnan(days)].tolist()
        table.note(f"Left out {counted(len(lines), 'row')} with a word for a date (line {listed(lines)}).")
    if table.options.row_order:
        return rows[::-1] if table.options.row_order == "newest-first" else rows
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
    if len(table) < 3 or table.words(name).any():
        return False
    if _is_whole(table, name):
        steps = np.diff(table.numbers(name))
        if (steps == 1).all() or (steps == -1).all():
            return True
    elif name == "column 1":
        return False  # Without a header, this may be a price that only rises.
    if not _is_labelled(name):
        return False
    try:
        steps = np.diff(table.numbers(name))
    except ValueError:
        return False
    return bool((steps > 0).all() or (steps < 0).all())


def _is_labelled(name: str) -> bool:
    return date_numbers.has_date_name(name) or bool(_COUNTER_NAME.fullmatch(cells.folded(name)))


def _span(days: np.ndarray) -> float:
    return np.nanmax(days) - np.nanmin(days)


def _date_readings(table: Table, name: str, order: str | None = None) -> list[np.ndarray]:
    usual = _usual_readings(table, name, order)
    sound = max((np.isfinite(days).sum() for days in usual if _is_sound(days)), default=0)
    if sound == len(table) or not (_is_labelled(name) or name == next(iter(table.columns))):
        return usual
    if usual and (order or table.options.date_order):
        return usual
    rare = [days for days in _rare_readings(table, name, bool(usual)) if np.isfinite(days).sum() > sound]
    return rare[:1] or usual


def _is_sound(days: np.ndarray) -> bool:
    """Whether the dates run in order, once or for each asset anew."""
    distinct = pd.unique(days[np.isfinite(days)])
    return dates.is_ordered(distinct) and abs(np.diff(distinct)).max(initial=0) < LONGEST_STEP


def _rare_readings(table: Table, name: str, has_rival: bool) -> list[np.ndarray]:
    """The likeliest comes first."""
    head = table.spellings(name, 10)[1]
    if not dates.rare_readings(head):
        return []
    codes, texts = table.spellings(name)
    ways = sorted((days[codes] for days in dates.rare_readings(texts)), key=_span)
    if np.isfinite(dates.numbered_periods(head)).any():
        ways.insert(0, dates.numbered_periods([texts[code] for code in codes]))
    filled = np.array([any(map(str.isdecimal, text)) for text in texts])[codes]
    named = date_numbers.has_date_name(name)

    def is_confirmed(days: np.ndarray) -> bool:
        known = days[np.isfinite(days)]
        if len(known) < 0.95 * filled.sum() or len(steps := np.diff(np.unique(known))) == 0:
            return False
        if _is_sound(days):
            # A price near 2000 can rise evenly too, but hardly by under a point a row.
            paced = np.median(steps) < 200 and _keeps_pace(known, 10)
            return bool(named or paced or table.words(name).any())
        return named and not has_rival and steps.max() <= max(6, 1.5 * np.median(steps))

    return list(filter(is_confirmed, ways))


def _usual_readings(table: Table, name: str, order: str | None) -> list[np.ndarray]:
    # The first few settle most columns, and a wide file has many.
    for most in (10, None):
        codes, texts = table.spellings(name, most)
        ways = dates.readings(texts, order or table.options.date_order)
        if not ways or np.isfinite(ways[0]).mean() < (0.8 if len(texts) > 10 else 0.5):
            return []
    ways = [days[codes] for days in ways]
    if table.words(name).mean() > 0.2 or _is_labelled(name):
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
    if len(orders) > 1 and not dates.is_ordered(ways[0]) and not table.options.row_order:
        if (usual := table.options.usual_date_order) and not table.options.date_order:
            return _chosen_reading(table, name, _date_readings(table, name, usual)[:1] or ways[:1])
        raise ValueError(
            f"the dates in {shown(name)} can be read in several ways: pass --date-order dmy, mdy or ymd"
        )
    days = min(ways, key=_span)
    # A blank or mistyped date stays beside its neighbour. A word marks a row of totals.
    codes, texts = table.spellings(name)
    words = table.words(name) & ~np.array([any(map(str.isdecimal, text)) for text in texts])[codes]
    return np.where(words, np.nan, pd.Series(days).ffill().bfill())
