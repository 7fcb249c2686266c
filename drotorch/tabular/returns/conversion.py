"""Chooses a table's assets, and turns their columns into returns as fractions."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from drotorch.tabular import cells
from drotorch.tabular.cells import shown
from drotorch.tabular.columns import LeftOut, fit_column
from drotorch.tabular.readers.heading import field_name
from drotorch.tabular.returns.calendars import Timeline, find_timeline, note_assumed_order, oldest_first
from drotorch.tabular.returns.long_form import spare_fields
from drotorch.tabular.returns.missing_values import find_sentinels, report_missing, without_sentinels
from drotorch.tabular.returns.units import Columns, check_cumulative, check_units, guess_values
from drotorch.tabular.table import Table, listed

# What 100% is written as, in returns since the start.
_CUMULATIVE = {"cumulative": 1, "cumulative-percent": 100}
# A return may span a holiday, but not a suspension.
MOST_SKIPPED_ROWS = 4
LONG_STANDSTILL = 10
_VOLUME = re.compile(r"(.* )?(volumen?|turnover|umsatz|open interest|shares traded)( .*)?|vol")
_DATE_NAMES = ("date", "dates", "datum", "fecha", "datetime", "timestamp")
_NOTES = {
    "percent": "Read the returns as percentages, and divided them by 100",
    "prices": "Read the values as prices or index levels, and used the returns from row to row",
    "gross": "Read the values as gross returns, and subtracted 1",
}


@dataclass(frozen=True)
class Returns:
    """In `table` the `assets` hold returns, in its `rows`, oldest first. `values` is what they held."""

    table: Table
    rows: np.ndarray
    assets: list[str]
    values: str


def training_returns(table: Table, dropped: Collection[str], numeric: Collection[str]) -> Returns:
    timeline = find_timeline(table, numeric)
    rows = oldest_first(table, timeline)
    names = [name for name in table.columns if name not in dropped]
    spare = [name for name in spare_fields(names) if name not in numeric]
    assets = []
    for name in (name for name in names if name not in spare):
        try:
            if name in timeline.columns:
                raise LeftOut("it holds dates or period numbers; --numeric keeps it")
            column = fit_column(table, name, rows, "numeric" if name in numeric else None, asset=True)
            if column.categories is not None:
                raise LeftOut("it holds text, not returns")
            values = table.numbers(name)[rows]
            if find_sentinels(values).all():
                raise LeftOut("it holds only numbers that stand for missing values")
            if name not in numeric:
                _leave_out_by_name(name, values[np.isfinite(values)])
            assets.append(name)
        except LeftOut as reason:
            table.note(f"Left out the column {shown(name)}: {reason}.")
    if not assets:
        raise ValueError(" ".join(["no column is left to learn from.", *table.notes[-2:]]))
    if spare and len(assets) == 1:
        raise ValueError(
            f"it holds the prices of one asset ({listed([*assets, *spare], 4)}), and a portfolio needs a "
            "column for each of several. If these are assets, pass them to --numeric"
        )
    if spare:
        table.note(f"Used each asset's closing price, and left out {listed(spare, 4)}; --numeric keeps them.")
    return _converted(table, assets, timeline, rows, None)


def _leave_out_by_name(name: str, values: np.ndarray) -> None:
    """The values must agree, as a factor's returns may be called Volume."""
    if cells.folded(name) in _DATE_NAMES and values.min() >= 1:
        raise LeftOut("it holds dates or period numbers; --numeric keeps it")
    if _VOLUME.fullmatch(field_name(name)) and values.min() >= 0:
        traded = values[values > 0]
        erratic = len(traded) > 1 and np.median(abs(np.diff(np.log(traded)))) > 0.1
        if erratic or cells.folded(name) == "volume":
            raise LeftOut("it holds volumes, not prices; --numeric keeps it")


def further_returns(table: Table, assets: list[str], usual: str) -> Returns:
    """For a trained model, whose own file held `usual` values."""
    timeline = find_timeline(table, assets)
    return _converted(table, assets, timeline, oldest_first(table, timeline), usual)


def _converted(
    table: Table, assets: list[str], timeline: Timeline, rows: np.ndarray, usual: str | None
) -> Returns:
    values = np.column_stack([without_sentinels(table, name, rows) for name in assets])
    # A cell with a percent sign is a fraction already.
    marked = np.column_stack([table.percentages(name)[rows] for name in assets])
    bare = np.where(marked, np.nan, values)
    columns = dict(zip(assets, bare.T, strict=True))
    kind, drifting = table.options.values, []
    if kind is None:
        drifting = check_cumulative(table, dict(zip(assets, values.T, strict=True)))
        signed = [name for name, signs in zip(assets, marked.T, strict=True) if signs.any()]
        kind = _guessed(table, columns, signed, timeline, usual)
    checked = {name: column for name, column in columns.items() if name not in drifting}
    check_units(table, checked, kind, timeline.periods_a_year)
    levels = kind == "prices" or kind in _CUMULATIVE
    note_assumed_order(table, timeline, assets, matters=levels)
    if kind in _CUMULATIVE:
        values = 1 + np.where(marked, values, bare / _CUMULATIVE[kind])
    if levels:
        values = _positive_prices(table, assets, values, rows)
        returns = _price_returns(values)
    else:
        returns = np.where(marked, values, {"percent": bare / 100, "gross": bare - 1}.get(kind, bare))
    report_missing(table, assets, values, table.lines[rows], training=usual is None)
    usable = np.isfinite(returns).all(1)
    if not usable.any():
        needs = "two rows of prices" if levels else "a row"
        raise ValueError(
            f"it gives no return, which needs {needs} with a value for every asset (see --values)"
        )
    _note_anomalies(table, assets, returns[usable], table.lines[rows[usable]], levels)
    in_file_order = np.full((len(assets), len(table)), np.nan)
    in_file_order[:, rows] = returns.T
    converted = table.with_columns(table.columns | dict(zip(assets, in_file_order, strict=True)), table.lines)
    return Returns(converted, rows[usable], assets, kind)


def _guessed(table: Table, columns: Columns, signed: list[str], timeline: Timeline, usual: str | None) -> str:
    """`columns` lack the cells with a percent sign, and the assets in `signed` have such cells."""
    if signed and not np.nan_to_num(list(columns.values())).any():
        table.note("Read the returns with a percent sign as fractions: 1% is 0.01.")
        return "percent"
    kind = guess_values(table, columns, timeline.periods_a_year, usual)
    if signed and kind in ("prices", "gross"):
        raise ValueError(f"it seems to mix prices with percentages ({listed(signed, 3)}): --drop one kind")
    if kind in _NOTES:
        reason = ", as in training" if kind == usual else ""
        table.note(f"{_NOTES[kind]}{reason}. --values returns takes them as they are.")
    elif signed or usual not in (None, kind):
        table.note("Read the numbers without a percent sign as returns in fractions. If not, pass --values.")
    return kind


def _positive_prices(table: Table, assets: list[str], values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if (values < 0).any():
        row, place = np.argwhere(values < 0)[0]
        raise ValueError(
            f"{table.cell(assets[place], rows[row])}, but a price must be positive: "
            "pass it to --missing, or say with --values what the file holds"
        )
    if (values == 0).any():
        table.note("Took a price of 0 for a missing value.")
    return np.where(values == 0, np.nan, values)


def _price_returns(prices: np.ndarray) -> np.ndarray:
    """Each row's gain since the last row with every price, so that all assets span the same time."""
    rows = np.flatnonzero(np.isfinite(prices).all(1))
    near = np.diff(rows) <= MOST_SKIPPED_ROWS + 1
    later, earlier = rows[1:][near], rows[:-1][near]
    returns = np.full(prices.shape, np.nan)
    returns[later] = prices[later] / prices[earlier] - 1
    return returns


def _note_anomalies(
    table: Table, names: list[str], returns: np.ndarray, lines: np.ndarray, prices: bool
) -> None:
    """Warn of what is more often a fault of the file than an event in the market."""
    for name, values in zip(names, returns.T, strict=True):
        moved = np.flatnonzero(values)
        active = (values < 0).any() and len(moved) > 0.8 * (np.ptp(moved) + 1)
        if active and (still := max(moved[0], len(values) - 1 - moved[-1])) >= LONG_STANDSTILL:
            table.note(
                f"{shown(name)} stands still for {still:,} rows at one end, and looks riskless there. If its "
                f"history is short, empty those cells{'' if prices else ', pass --missing 0'} or --drop it."
            )
        if (values < -1).any():
            table.note(
                f"{shown(name)} loses more than everything in line {listed(lines[values < -1].tolist(), 3)}. "
                "Check its unit (--values), or pass the number to --missing."
            )
        elif prices and (jumps := abs(np.log1p(values)) > max(0.6, 10 * np.median(abs(values)))).any():
            table.note(
                f"The price of {shown(name)} leaps in line {listed(lines[jumps].tolist(), 3)}. "
                "If that is a split, use adjusted prices."
            )
