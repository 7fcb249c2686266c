"""Files with other than one column for each asset: a row for each date and asset, or several prices."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from drotorch.tabular import cells
from drotorch.tabular.cells import shown
from drotorch.tabular.readers.heading import PRICE_FIELDS, QUOTE_FIELDS, field_name
from drotorch.tabular.returns.calendars import find_timeline, note_left_out, on_one_calendar
from drotorch.tabular.table import Table, listed, unique_names

# Columns that may name an asset by a number.
_ASSET_NUMBER = re.compile(r"permno|permco|gvkey|cusip|sedol|ticker|symbol|code|asset|(.* )?id")
_FIELD = "|".join(QUOTE_FIELDS)
_QUOTE_NAME = re.compile(rf"({_FIELD})(?: (.*))?|(.*?) ({_FIELD})")


def widened(table: Table, dropped: Collection[str] = (), assets: Collection[str] = ()) -> Table:
    """The table with one column for each asset and one row for each date. Most are so already."""
    table = on_one_calendar(table, {*dropped, *assets})
    texts = [name for name in table.columns if table.words(name).mean() > 0.5]
    texts += [name for name in table.columns if name not in texts and _holds_asset_numbers(table, name)]
    timeline = find_timeline(table, assets) if texts else None
    if timeline is None or timeline.days is None:
        return table
    _, first, periods = np.unique(timeline.days, return_index=True, return_inverse=True)
    labels = [name for name in texts if name not in timeline.columns and name not in dropped]
    if not labels or len(first) > 0.75 * len(table):
        return table
    pairs = {name: int((~_repeats(periods, _assets(table, name)[0])).sum()) for name in labels}
    # The first that tells nearly all rows of a date apart, as a later one may be a remark.
    label = next(name for name in labels if pairs[name] >= 0.95 * max(pairs.values()))
    unused = {*timeline.columns, *texts, *dropped, *spare_fields(set(table.columns) - set(dropped))}
    values = [name for name in table.columns if name not in unused]
    if len(first) > 0.75 * pairs[label] or (len(values) != 1 and pairs[label] < 0.9 * len(table)):
        return table
    if len(values) != 1:
        raise ValueError(
            f"it has a row for each date and {shown(label)}, so one column must hold the returns or prices: "
            f"--drop all but one of {listed(values)}"
        )
    codes, names = _assets(table, label)
    rows = _single_rows(table, label, values[0], periods, codes)
    source = table.columns[values[0]]
    grid = np.full((len(first), len(names)), "" if source.dtype == object else np.nan, source.dtype)
    grid[periods[rows], codes[rows]] = source[rows]
    columns = [*(table.columns[name][first] for name in timeline.columns), *grid.T]
    table.note(f"Took each {shown(label)} for an asset, with its values from {shown(values[0])}.")
    named = dict(zip(unique_names([*timeline.columns, *names]), columns, strict=True))
    wide = table.with_columns(named, table.lines[first])
    wide.named = True
    return wide


def _holds_asset_numbers(table: Table, name: str) -> bool:
    if not _ASSET_NUMBER.fullmatch(cells.spaced(name)):
        return False
    return all(text.strip().isalnum() for text in table.spellings(name)[1] if text)


def _assets(table: Table, label: str) -> tuple[np.ndarray, list[str]]:
    """Each row's asset, or -1 where none is named, and the assets' names."""
    codes, texts = table.spellings(label)
    merged, names = pd.factorize(np.array([text.strip() or None for text in texts], object))
    return merged[codes], names.tolist()


def _repeats(*columns: np.ndarray) -> np.ndarray:
    return pd.DataFrame(dict(enumerate(columns))).duplicated().to_numpy()


def _single_rows(table: Table, label: str, name: str, periods: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Marks one row for each date and asset."""
    named = codes >= 0
    again = _repeats(periods, codes) & named
    if (differing := again & ~_repeats(periods, codes, table.columns[name])).any():
        row = int(differing.argmax())
        earlier = table.lines[((periods == periods[row]) & (codes == codes[row])).argmax()]
        raise ValueError(
            f"{table.cell(name, row)}, but line {earlier} has another value for the same date and "
            f"{shown(label)}: remove one, or --drop {shown(label)} if it does not name the assets"
        )
    note_left_out(table, again, "row", "with the same values as an earlier one")
    note_left_out(table, ~named, "row", f"with no {shown(label)}")
    return named & ~again


def spare_fields(names: Iterable[str]) -> list[str]:
    """Of columns such as "AAPL Open" and "AAPL Close", those that stand beside a better price."""
    assets: dict[str, dict[str, str]] = {}
    for name in names:
        if match := _QUOTE_NAME.fullmatch(field_name(name)):
            assets.setdefault(match[2] or match[3] or "", {})[match[1] or match[4]] = name
    spare: list[str] = []
    for fields in assets.values():
        if best := next((price for price in PRICE_FIELDS if price in fields), None):
            spare += [name for field, name in fields.items() if field != best]
    return spare
