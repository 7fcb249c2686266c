"""Tells returns, percentages, gross returns and prices apart. Columns run oldest first, with NaN for gaps."""

import numpy as np

from drotorch.tabular.table import Table, listed

# Fewer rows say little about a spread.
FEWEST_ROWS = 20
# Yearly volatilities. Fractions are seldom above the first, and hardly ever above the second.
HIGH_VOLATILITY, ABSURD_VOLATILITY = 1.2, 2.5


def guess_values(
    table: Table, columns: dict[str, np.ndarray], periods: float | None, usual: str | None
) -> str:
    """What --values would be. `periods` counts those of a year, and `usual` is the training file's kind."""
    present = {name: values[np.isfinite(values)] for name, values in columns.items()}
    present = {name: values for name, values in present.items() if values.any()}
    if not present:
        return usual or "returns"
    signed = [values for values in present.values() if has_losses(values)]
    levels = {name: values[values > 0] for name, values in present.items() if not has_losses(values)}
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
    ruined = [name for name, values in present.items() if np.mean(values < -1) > 0.05 and values.max() > 1]
    if kind == "returns" and ruined:
        raise ValueError(
            f"{listed(ruined, 3)} seems to be in percent, and the other returns in fractions: "
            "convert it, --drop it, or pass --values"
        )
    return kind


def has_losses(values: np.ndarray) -> bool:
    return bool(np.mean(values < 0) > 0.02)


def roughness(values: np.ndarray) -> float:
    """Near 0 for a price, which stays near the one before it, and √2 for independent returns."""
    return float(np.diff(values).std() / values.std()) if np.ptp(values) > 0 else 0.0


def _is_plausible(usual: str, signed: bool, columns: list[np.ndarray]) -> bool:
    size = float(np.median(abs(np.concatenate(columns))))
    if usual == "prices":
        return not signed
    return {"returns": size < 0.5, "percent": signed or size < 15, "gross": 0.5 < size < 2}[usual]


def _positive_kind(table: Table, columns: list[np.ndarray], usual: str | None) -> str:
    moving = [values for values in columns if np.ptp(values) > 0]
    wanders = bool(moving) and np.median(list(map(roughness, moving))) < 0.9
    medians = np.array([np.median(values) for values in columns])
    changes = [np.median(abs(np.diff(np.log(values)))) for values in moving]
    steady = bool(changes) and np.median(changes) < 0.25
    if usual in ("percent", "returns") and not (steady or wanders) and _is_plausible(usual, False, columns):
        return usual
    if medians.max() < 0.5:
        if wanders and min(map(len, columns)) >= FEWEST_ROWS:
            return "prices"  # Such as exchange rates.
        table.note("No return is negative. If these are prices, pass --values prices.")
        return "returns"
    near_one = (abs(medians - 1) < 0.3).all()
    if near_one and not wanders and min(map(len, columns)) >= FEWEST_ROWS:
        return "gross"
    if wanders or (not near_one and steady):
        return "prices"
    raise ValueError(
        "no value is negative, so it may hold prices or returns: "
        "pass --values prices, returns, percent or gross"
    )


def _signed_kind(table: Table, columns: list[np.ndarray], periods: float | None, usual: str | None) -> str:
    # By quantiles, so that one wild cell does not change the unit of all.
    spread = np.median([np.ptp(np.quantile(values, [0.1, 0.9])) / 2.56 for values in columns])
    volatility = spread * np.sqrt(min(periods, 365) if periods else 4)
    ruinous = np.median([np.mean(values < -1) for values in columns])
    # A calm or a wild spell is likelier than a change of unit. Only losses past everything prove one.
    if ruinous > 0.01 or usual == "percent":
        return "percent"
    # The dates may be arbitrary, so a spread that is usual for fractions is never overruled by them.
    if volatility > ABSURD_VOLATILITY and spread > 0.15 and usual != "returns":
        return "percent"
    if volatility > HIGH_VOLATILITY or (periods is None and spread > 0.15):
        table.note("The returns are large for fractions. If they are percentages, pass --values percent.")
    return "returns"
