"""The rows' groups, from the columns that --group names."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drotorch.tabular import cells, date_numbers
from drotorch.tabular.returns.timeline import column_days
from drotorch.tabular.table import Table

# A time column with more distinct values is cut into this many periods.
MOST_PERIODS = 6
_TIME_NAME = re.compile(r"(.* )?(year|time|timestamp|period|step)")


@dataclass(frozen=True)
class Groups:
    """`labels` has a text for each row. For a time column, `times` order the rows, and labels are periods."""

    labels: np.ndarray
    times: np.ndarray | None = None


def read_groups(table: Table, names: list[str], rows: np.ndarray, timeless: bool) -> Groups:
    parts = []
    for name in names:
        codes, keys = table.coded_categories(name)
        codes = codes[rows]
        if (absent := (keys == "")[codes]).any():
            raise ValueError(
                f"the group label in {cells.shown(name)} is missing on line "
                f"{table.lines[rows[absent.argmax()]]}"
            )
        if table.columns[name].dtype == object:
            present, firsts = np.unique(codes, return_index=True)
            keys = keys.copy()
            keys[present] = [" ".join(text.split()) for text in table.columns[name][rows[firsts]]]
        parts.append((codes, keys))
    if (
        len(names) == 1
        and not timeless
        and (times := _times(table, names[0])) is not None
        and np.isfinite(times[rows]).all()
    ):
        return Groups(_periods(times[rows], parts[0][1][parts[0][0]]), times[rows])
    codes, combinations = pd.MultiIndex.from_arrays([codes for codes, _ in parts]).factorize()
    labels = [
        ", ".join(keys[code] for code, (_, keys) in zip(each, parts, strict=True)) for each in combinations
    ]
    return Groups(np.array(labels, object)[codes])


def _times(table: Table, name: str) -> np.ndarray | None:
    codes, _ = table.coded_categories(name)
    firsts = np.unique(codes, return_index=True)[1]
    if not table.words(name).any():
        values = table.numbers(name)
        years = ((values >= 1900) & (values <= 2100) & (values % 1 == 0)).all()
        timely = (
            years or _TIME_NAME.fullmatch(cells.spaced(name)) or date_numbers.are_dates(name, values[firsts])
        )
        return values if timely else None
    return column_days(table, name) if cells.is_date(str(table.columns[name][0])) else None


def _periods(times: np.ndarray, texts: np.ndarray) -> np.ndarray:
    distinct, firsts, codes = np.unique(times, return_index=True, return_inverse=True)
    if len(distinct) <= MOST_PERIODS:
        return texts[firsts][codes]
    starts = np.unique(np.sort(codes)[np.arange(MOST_PERIODS) * len(codes) // MOST_PERIODS])
    labels = np.array([f"from {text}" for text in texts[firsts[starts]]], object)
    return labels[np.searchsorted(starts, codes, side="right") - 1]
