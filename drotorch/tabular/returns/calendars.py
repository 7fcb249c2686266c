"""Files in which each asset has its own column of dates, as in Date, A, Date, B."""

from collections.abc import Collection
from functools import reduce

import numpy as np

from drotorch.tabular import dates
from drotorch.tabular.cells import shown
from drotorch.tabular.table import Table, counted, listed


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
    if len(lines := table.lines[filled & np.isnan(days)]):
        table.note(
            f"Left out {counted(len(lines), 'value')} with no date in {shown(calendar)} "
            f"(line {listed(lines.tolist(), 3)})."
        )
    return rows
