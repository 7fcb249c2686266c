"""Which periods a portfolio can use, where assets start late, end early or have gaps."""

import numpy as np

from drotorch.tabular.cells import shown
from drotorch.tabular.table import Table, counted, listed

# A return may span a holiday, but not a suspension.
MOST_SKIPPED_ROWS = 4
FEWEST_SHARED_ROWS = 20
LONG_STANDSTILL = 10


def price_returns(prices: np.ndarray) -> np.ndarray:
    """Each row's gain since the last row with every price, so that all assets span the same time."""
    rows = np.flatnonzero(np.isfinite(prices).all(1))
    near = np.diff(rows) <= MOST_SKIPPED_ROWS + 1
    later, earlier = rows[1:][near], rows[:-1][near]
    returns = np.full(prices.shape, np.nan)
    returns[later] = prices[later] / prices[earlier] - 1
    return returns


def report_gaps(
    table: Table, names: list[str], values: np.ndarray, lines: np.ndarray, training: bool
) -> None:
    """Say which rows go for their gaps, or refuse if too few are left."""
    gaps = np.isnan(values)
    lost, blank = gaps.any(1), gaps.all(1)
    if not lost.any():
        return
    counts = gaps[~blank].sum(0)
    worst = [names[place] for place in np.argsort(-counts, kind="stable") if counts[place]]
    left = int((~lost).sum())
    if training and worst and left < min(max(FEWEST_SHARED_ROWS, len(names)), (~blank).sum() / 2):
        raise ValueError(
            f"only {left:,} of {len(values):,} rows have a value for every asset, as the history of "
            f"{listed(worst)} is short or has gaps: --drop the shortest, which come first"
        )
    cause = f"in which {listed(worst, 4)} had no value" if worst else "without values"
    advice = " A filled gap would hide risk; --drop an asset to keep its rows." if worst and training else ""
    table.note(
        f"Left out {counted(lost.sum(), 'row')} {cause} (line {listed(lines[lost].tolist(), 3)}), "
        f"and kept the {left:,} that all assets share.{advice}"
    )


def report_oddities(
    table: Table, names: list[str], returns: np.ndarray, lines: np.ndarray, prices: bool
) -> None:
    """Warn of what is more often a fault of the file than an event in the market."""
    for name, values in zip(names, returns.T, strict=True):
        moved = np.flatnonzero(values)
        lively = (values < 0).any() and len(moved) > 0.8 * (np.ptp(moved) + 1)
        if lively and (still := max(moved[0], len(values) - 1 - moved[-1])) >= LONG_STANDSTILL:
            table.note(
                f"{shown(name)} stands still for {still:,} rows at one end, and looks riskless there. If its "
                f"history is short, empty those cells{'' if prices else ', pass --missing 0'} or --drop it."
            )
        if (values < -1).any():
            table.note(
                f"{shown(name)} loses more than everything in line {listed(lines[values < -1].tolist(), 3)}. "
                "Check its unit (--values), or pass a mark for a gap to --missing."
            )
        elif prices and (jumps := abs(np.log1p(values)) > max(0.6, 10 * np.median(abs(values)))).any():
            table.note(
                f"The price of {shown(name)} leaps in line {listed(lines[jumps].tolist(), 3)}. "
                "If that is a split, use adjusted prices."
            )
