"""Columns that do not hold what the rest of the file holds. What is sure is refused, and the rest noted."""

import numpy as np

from drotorch.tabular.returns.units import FEWEST_ROWS, HIGH_VOLATILITY, has_losses, roughness
from drotorch.tabular.table import Table, listed

Columns = dict[str, np.ndarray]
# Yearly gains of an asset that never loses: above the first it is hardly in fractions, and below the
# second, in percent, hardly in percent.
HIGH_RISKLESS_RATE, LOW_RISKLESS_PERCENT = 0.3, 0.15
# No asset gains this much in most months or quarters.
ABSURD_MEDIAN = 0.15
FEWEST_COMPARED = 8


def check_cumulative(table: Table, columns: Columns) -> list[str]:
    """The columns that may hold returns since the start, which wander as prices do, but from zero."""
    long = {name: values for name, values in _present(columns).items() if len(values) >= FEWEST_ROWS}
    sizes = {name: _size(values) for name, values in long.items()}
    # A riskless rate wanders too, but is small beside the other returns.
    found = [
        name
        for name, values in long.items()
        if roughness(values) < 0.75
        and (has_losses(values) or abs(values[:2]).max() < 3 * np.diff(values[1:FEWEST_ROWS]).std())
        and sizes[name] >= np.median(list(sizes.values())) / 3
    ]
    flags = "--values cumulative or cumulative-percent"
    if 2 * len(found) > len(long) and all(values[0] == 0 for values in long.values()):
        raise ValueError(
            f"it seems to hold returns since the start, as {listed(found, 3)} drifts from 0: "
            f"pass {flags}, or --values returns or percent if each row is one period's return"
        )
    if found:
        table.note(
            f"{listed(found, 3)} stays near its last value, as returns since the start do. "
            f"If the file holds those, pass {flags}."
        )
    return found


def check_units(table: Table, columns: Columns, kind: str, periods: float | None) -> None:
    """`columns` are as written, and are about to be read as `kind`. `periods` counts those of a year."""
    columns = _present(columns)
    if len(columns) < 2:
        return
    if kind == "returns":
        _check_fractions(table, columns, periods)
    elif kind == "percent":
        _check_percentages(table, columns, min(periods or 12, 365))
    elif kind == "prices":
        _check_prices(table, columns)


def _check_fractions(table: Table, columns: Columns, periods: float | None) -> None:
    yearly = min(periods or 12, 365)
    sizes = {name: _size(values) for name, values in columns.items()}
    rich = [
        name
        for name, values in columns.items()
        if (values < 0).sum() <= 0.1 * max(len(values) - FEWEST_ROWS, 0)
        and np.median(values) * yearly > HIGH_RISKLESS_RATE
    ]
    plain = [name for name in columns if name not in rich and sizes[name] * np.sqrt(yearly) < HIGH_VOLATILITY]
    if not plain:
        return
    usual = np.median([sizes[name] for name in plain])
    found = [name for name in columns if name in rich or (name not in plain and sizes[name] > 5 * usual)]
    sure = [
        name
        for name in found
        if len(columns[name]) >= FEWEST_ROWS and np.median(columns[name]) > max(ABSURD_MEDIAN, 5 * usual)
    ]
    if sure and (periods or 0) > 3 and table.options.values is None:
        raise ValueError(
            f"{listed(sure, 3)} seems to be in percent, and the other returns in fractions: "
            "convert it, --drop it, or pass --values"
        )
    if found:
        table.note(
            f"{listed(found, 3)} is large beside the other returns, and was read as fractions like them. "
            "If it is in percent or a yearly rate, convert it or --drop it."
        )


def _check_percentages(table: Table, columns: Columns, yearly: float) -> None:
    sizes = {name: _size(values) for name, values in columns.items()}
    usual = np.median([size for size in sizes.values() if size >= max(sizes.values()) / 15])

    def is_small(name: str) -> bool:
        if has_losses(values := columns[name]):
            return sizes[name] < usual / 15
        # Rates near zero are published too, but to two or three places.
        return sizes[name] * yearly < LOW_RISKLESS_PERCENT and not np.allclose(values, values.round(3))

    if found := list(filter(is_small, columns)):
        table.note(
            f"{listed(found, 3)} is small beside the other returns, and was read as percentages like them. "
            "If it is in fractions, convert it or --drop it."
        )


def _check_prices(table: Table, columns: Columns) -> None:
    long = {name: values for name, values in columns.items() if len(values) >= FEWEST_ROWS}
    if found := [name for name, values in long.items() if roughness(values) > 1.15]:
        table.note(
            f"{listed(found, 3)} does not stay near its last value, as a price does. "
            "If it holds returns or volumes, --drop it."
        )


def _present(columns: Columns) -> Columns:
    present = {name: values[np.isfinite(values)] for name, values in columns.items()}
    return {
        name: values for name, values in present.items() if len(values) >= FEWEST_COMPARED and values.any()
    }


def _size(values: np.ndarray) -> float:
    """About a standard deviation, whatever a wild cell or a padding of zeros holds."""
    return float(np.quantile(abs(values[values != 0]), 0.68))
