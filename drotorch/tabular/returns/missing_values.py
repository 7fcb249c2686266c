"""Numbers that stand for a missing return or price, and the rows that missing values cost."""

import re

import numpy as np

from drotorch.tabular import cells
from drotorch.tabular.columns import MISSING_SENTINELS, strict_numbers
from drotorch.tabular.table import Table, counted, listed

# -99.9, 0.9999 and 9999; -66 and -77.7.
_NINES = re.compile(r"-?(?:0\.)?(?:9\.?){3,}")
_ONE_DIGIT = re.compile(r"-?(?:0\.)?([5-9])(?:\.?\1)+")
_REPEATED_DIGITS = np.array(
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
FEWEST_SHARED_ROWS = 20


def without_sentinels(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    """The column's numbers, with NaN for the sentinels, of which a note tells."""
    values = strict_numbers(table, name, rows)
    # With a percent sign, -99.99 has been divided.
    written = np.where(table.percentages(name)[rows], (100 * values).round(6), values)
    kept = [cells.read_number(word).point for word in table.options.not_missing]
    sentinels = find_sentinels(written) & ~np.isin(written, kept)
    if sentinels.any():
        found = table.gather("sentinels", [f"{mark:.7g}" for mark in np.unique(written[sentinels])])
        assets = table.gather("assets with sentinels", [name])
        table.note(
            f"Took {listed(found)} for a missing value, in {counted(len(assets), 'asset')} "
            f"({listed(assets, 3)}); --not-missing keeps it.",
            "sentinels",
        )
    _note_repeated_extremes(table, name, written[~sentinels & np.isfinite(written) & ~np.isin(written, kept)])
    return np.where(sentinels, np.nan, values)


def find_sentinels(values: np.ndarray) -> np.ndarray:
    """The customary sentinels, and numbers of their pattern that do not fit in with the column."""
    sentinels = np.asarray(np.isclose(values[:, None], MISSING_SENTINELS, rtol=1e-7).any(1))
    patterned = np.isin(abs(values).round(9), _REPEATED_DIGITS)
    others = values[~sentinels & ~patterned & np.isfinite(values)]
    for value in np.unique(values[patterned]):
        if _is_sentinel(value, rows := values == value, others):
            sentinels |= rows
    return sentinels


def _is_sentinel(value: float, rows: np.ndarray, others: np.ndarray) -> bool:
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
                f"If it stands for a missing value, pass --missing={cells.number_text(value)}."
            )


def report_missing(
    table: Table, names: list[str], values: np.ndarray, lines: np.ndarray, training: bool
) -> None:
    """Say which rows are left out for missing values, or refuse if too few are left."""
    missing = np.isnan(values)
    lost, blank = missing.any(1), missing.all(1)
    if not lost.any():
        return
    counts = missing[~blank].sum(0)
    worst = [names[place] for place in np.argsort(-counts, kind="stable") if counts[place]]
    left = int((~lost).sum())
    if training and worst and left < min(max(FEWEST_SHARED_ROWS, len(names)), (~blank).sum() / 2):
        raise ValueError(
            f"only {left:,} of {len(values):,} rows have a value for every asset, as the history of "
            f"{listed(worst)} is short or has missing values: --drop the shortest, which come first"
        )
    cause = f"in which {listed(worst, 4)} had no value" if worst else "without values"
    advice = " Imputing would hide risk; --drop an asset to keep its rows." if worst and training else ""
    table.note(
        f"Left out {counted(lost.sum(), 'row')} {cause} (line {listed(lines[lost].tolist(), 3)}), "
        f"and kept the {left:,} that all assets share.{advice}"
    )
