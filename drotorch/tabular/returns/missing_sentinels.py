"""Numbers that stand for a missing return or price."""

import re

import numpy as np

from drotorch.tabular import cells
from drotorch.tabular.columns import GAP_NUMBERS, strict_numbers
from drotorch.tabular.table import Table, counted, listed

# -99.9, 0.9999 and 9999; -66 and -77.7.
_NINES = re.compile(r"-?(?:0\.)?(?:9\.?){3,}")
_ONE_DIGIT = re.compile(r"-?(?:0\.)?([5-9])(?:\.?\1)+")
_ROUND_MARKS = np.array(
    [
        float(str(digit) * count) / 10**places
        for digit in range(5, 10)
        for count in range(2, 10)
        for places in range(count + 1)
    ]
).round(9)
FEWEST_OTHERS = 5
# A market's daily limit can give -9.99 a few times running.
LONG_RUN = 5


def without_marks(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    """The column's numbers, with NaN for the marks, of which a note tells."""
    values = strict_numbers(table, name, rows)
    # With a percent sign, -99.99 has been divided.
    written = np.where(table.percentages(name)[rows], (100 * values).round(6), values)
    kept = [cells.read_number(word).point for word in table.options.not_missing]
    marks = find_marks(written) & ~np.isin(written, kept)
    if marks.any():
        found = table.gather("marks", [f"{mark:.7g}" for mark in np.unique(written[marks])])
        assets = table.gather("marked assets", [name])
        table.note(
            f"Took {listed(found)} for a gap, in {counted(len(assets), 'asset')} "
            f"({listed(assets, 3)}); --not-missing keeps it.",
            "marks",
        )
    _note_repeated_extremes(table, name, written[~marks & np.isfinite(written) & ~np.isin(written, kept)])
    return np.where(marks, np.nan, values)


def find_marks(values: np.ndarray) -> np.ndarray:
    """The customary marks, and numbers of their pattern that do not fit in with the column."""
    marks = np.asarray(np.isclose(values[:, None], GAP_NUMBERS, rtol=1e-7).any(1))
    patterned = np.isin(abs(values).round(9), _ROUND_MARKS)
    others = values[~marks & ~patterned & np.isfinite(values)]
    for value in np.unique(values[patterned]):
        if _is_mark(value, rows := values == value, others):
            marks |= rows
    return marks


def _is_mark(value: float, rows: np.ndarray, others: np.ndarray) -> bool:
    text, comparable = cells.number_text(value), len(others) >= FEWEST_OTHERS
    far_out = comparable and abs(value) > (2 if rows.sum() > 1 else 5) * abs(others).max() > 0
    if not _NINES.fullmatch(text):
        return bool(far_out and rows.sum() > 1 and _ONE_DIGIT.fullmatch(text))
    if far_out or value < -99 or (value < 0 and len(others) >= 4 * FEWEST_OTHERS and others.min() > 0):
        return True
    # A price can rest at 9.99, but a loss does not come again to the digit.
    return value < 0 and np.convolve(rows, np.ones(LONG_RUN)).max() >= LONG_RUN


def _note_repeated_extremes(table: Table, name: str, values: np.ndarray) -> None:
    for value in (values.min(), values.max()) if len(values) else ():
        others = values[values != value]
        count = len(values) - len(others)
        if count >= 3 and len(others) >= FEWEST_OTHERS and abs(value) > 3 * abs(others).max() > 0:
            table.note(
                f"{cells.shown(name)} holds {value:g} in {count:,} rows, far from its other values. "
                f"If it marks a gap, pass --missing={cells.number_text(value)}."
            )
