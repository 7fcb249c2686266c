"""Tells returns, percentages, gross returns and prices apart, and finds columns in another unit.

Columns run oldest first, with NaN for missing values. A sure mismatch is refused, and a likely one noted.
"""

import numpy as np

from drotorch.tabular.table import Table, listed

Columns = dict[str, np.ndarray]
# Fewer rows say little about a spread.
FEWEST_ROWS = 20
# Yearly volatilities. Fractions are seldom above the first, and hardly ever above the second.
HIGH_VOLATILITY, ABSURD_VOLATILITY = 1.2, 2.5
# Yearly gains of an asset that never loses: above the first it is hardly in fractions, and below the
# second, in percent, hardly in percent.
HIGH_RISKLESS_RATE, LOW_RISKLESS_PERCENT = 0.3, 0.15
# No asset gains this much in most months or quarters.
ABSURD_MEDIAN = 0.15
FEWEST_COMPARED = 8
_MIXED_UNITS = (
    "seems to be in percent, and the other returns in fractions: convert it, --drop it, or pass --values"
)


def guess_values(table: Table, columns: Columns, periods: float | None, usual: str | None) -> str:
    """What --values would be. `periods` counts those of a year, and `usual` is the training file's kind."""
    present = _present(columns, fewest=1)
    if not present:
        return usual or "returns"
    signed = [values for values in present.values() if _has_losses(values)]
    levels = {name: values[values > 0] for name, values in present.items() if not _has_losses(values)}
    short = max(map(len, present.values())) < FEWEST_ROWS
    if short and usual is not None and _is_plausible(usual, bool(signed), list(present.values())):
        return usual
    if not signed:
        return _positive_kind(table, list(levels.values()), usual)
    # The riskless rate is positive too, but is no larger than the other returns.
    size = max(0.5, 5 * float(np.median([np.sqrt(np.mean(values**2)) for values in signed])))
    if prices := [name for name, values in levels.items() if np.median(values) > size]:
        others = [name for name in present if name not in prices]
        raise ValueError(
            f"it seems to mix prices or levels ({listed(prices, 3)}) with returns ({listed(others, 3)}): "
            "--drop one kind, or pass --values"
        )
    kind = _signed_kind(table, signed, periods, usual)
    large = [name for name, values in present.items() if np.mean(values < -1) > 0.05 and values.max() > 1]
    if kind == "returns" and large:
        raise ValueError(f"{listed(large, 3)} {_MIXED_UNITS}")
    return kind


def _has_losses(values: np.ndarray) -> bool:
    return bool(np.mean(values < 0) > 0.02)


def _roughness(values: np.ndarray) -> float:
    """Near 0 for a price, which stays near the one before it, and √2 for independent returns."""
    return float(np.diff(values).std() / values.std()) if np.ptp(values) > 0 else 0.0


def _is_plausible(usual: str, signed: bool, columns: list[np.ndarray]) -> bool:
    size = float(np.median(abs(np.concatenate(columns))))
    if usual == "prices":
        return not signed
    return {"returns": size < 0.5, "percent": signed or size < 15, "gross": 0.5 < size < 2}[usual]


def _positive_kind(table: Table, columns: list[np.ndarray], usual: str | None) -> str:
    moving = [values for values in columns if np.ptp(values) > 0]
    drifts = bool(moving) and np.median(list(map(_roughness, moving))) < 0.9
    medians = np.array([np.median(values) for values in columns])
    changes = [np.median(abs(np.diff(np.log(values)))) for values in moving]
    steady = bool(changes) and np.median(changes) < 0.25
    if usual in ("percent", "returns") and not (steady or drifts) and _is_plausible(usual, False, columns):
        return usual
    if medians.max() < 0.5:
        if drifts and min(map(len, columns)) >= FEWEST_ROWS:
            return "prices"  # Such as exchange rates.
        table.note("No return is negative. If these are prices, pass --values prices.")
        return "returns"
    near_one = (abs(medians - 1) < 0.3).all()
    if near_one and not drifts and min(map(len, columns)) >= FEWEST_ROWS:
        return "gross"
    if drifts or (not near_one and steady):
        return "prices"
    raise ValueError(
        "no value is negative, so it may hold prices or returns: "
        "pass --values prices, returns, percent or gross"
    )


def _signed_kind(table: Table, columns: list[np.ndarray], periods: float | None, usual: str | None) -> str:
    # By quantiles, so that one wild cell does not change the unit of all.
    spread = np.median([np.ptp(np.quantile(values, [0.1, 0.9])) / 2.56 for values in columns])
    volatility = spread * np.sqrt(min(periods, 365) if periods else 4)
    share_past_total_loss = np.median([np.mean(values < -1) for values in columns])
    # A calm or a wild spell is likelier than a change of unit. Only losses past everything prove one.
    if share_past_total_loss > 0.01 or usual == "percent":
        return "percent"
    # The dates may be arbitrary, so a spread that is usual for fractions is never overruled by them.
    if volatility > ABSURD_VOLATILITY and spread > 0.15 and usual != "returns":
        return "percent"
    if volatility > HIGH_VOLATILITY or (periods is None and spread > 0.15):
        table.note("The returns are large for fractions. If they are percentages, pass --values percent.")
    return "returns"


def check_cumulative(table: Table, columns: Columns) -> list[str]:
    """The columns that may hold returns since the start, which drift as prices do, but from zero."""
    long = _present(columns, FEWEST_ROWS)
    sizes = {name: _size(values) for name, values in long.items()}
    # A riskless rate drifts too, but is small beside the other returns.
    found = [
        name
        for name, values in long.items()
        if _roughness(values) < 0.75
        and (_has_losses(values) or abs(values[:2]).max() < 3 * np.diff(values[1:FEWEST_ROWS]).std())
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
        rough = [name for name, values in _present(columns, FEWEST_ROWS).items() if _roughness(values) > 1.15]
        if rough:
            table.note(
                f"{listed(rough, 3)} does not stay near its last value, as a price does. "
                "If it holds returns or volumes, --drop it."
            )


def _check_fractions(table: Table, columns: Columns, periods: float | None) -> None:
    yearly = min(periods or 12, 365)
    sizes = {name: _size(values) for name, values in columns.items()}
    high = [
        name
        for name, values in columns.items()
        if (values < 0).sum() <= 0.1 * max(len(values) - FEWEST_ROWS, 0)
        and np.median(values) * yearly > HIGH_RISKLESS_RATE
    ]
    plain = [name for name in columns if name not in high and sizes[name] * np.sqrt(yearly) < HIGH_VOLATILITY]
    if not plain:
        return
    usual = np.median([sizes[name] for name in plain])
    found = [name for name in columns if name in high or (name not in plain and sizes[name] > 5 * usual)]
    long = [name for name in found if len(columns[name]) >= FEWEST_ROWS]
    sure = [name for name in long if np.median(columns[name]) > max(ABSURD_MEDIAN, 5 * usual)]
    if sure and (periods or 0) > 3 and table.options.values is None:
        raise ValueError(f"{listed(sure, 3)} {_MIXED_UNITS}")
    if found:
        table.note(
            f"{listed(found, 3)} is large beside the other returns, and was read as fractions like them. "
            "If it is in percent or a yearly rate, convert it or --drop it."
        )


def _check_percentages(table: Table, columns: Columns, yearly: float) -> None:
    sizes = {name: _size(values) for name, values in columns.items()}
    usual = np.median([size for size in sizes.values() if size >= max(sizes.values()) / 15])

    def is_small(name: str) -> bool:
        if _has_losses(values := columns[name]):
            return sizes[name] < usual / 15
        # Rates near zero are published too, but to two or three places.
        return sizes[name] * yearly < LOW_RISKLESS_PERCENT and not np.allclose(values, values.round(3))

    if found := list(filter(is_small, columns)):
        table.note(
            f"{listed(found, 3)} is small beside the other returns, and was read as percentages like them. "
            "If it is in fractions, convert it or --drop it."
        )


def _present(columns: Columns, fewest: int = FEWEST_COMPARED) -> Columns:
    present = {name: values[np.isfinite(values)] for name, values in columns.items()}
    return {name: values for name, values in present.items() if len(values) >= fewest and values.any()}


def _size(values: np.ndarray) -> float:
    """About a standard deviation, whatever a wild cell or a padding of zeros holds."""
    return float(np.quantile(abs(values[values != 0]), 0.68))
