"""The columns of a price download, of which only the closing price makes a return."""

import re
from collections.abc import Iterable

from drotorch.tabular import cells

# The best price to use comes first.
_PRICES = ("adj close", "adjusted close", "adjclose", "adjusted", "close/last", "close", "last", "price")
_OTHERS = ("open", "high", "low", "volume", "vol", "change %", "dividends", "stock splits", "capital gains")
_FIELD = "|".join(_PRICES + _OTHERS)
_NAME = re.compile(rf"({_FIELD})(?: (.*))?|(.*?) ({_FIELD})")
_VOLUME = re.compile(r"(.* )?(volumen?|turnover|umsatz|open interest|shares traded)( .*)?|vol")


def names_volume(name: str) -> bool:
    return _VOLUME.fullmatch(_words(name)) is not None


def is_field(text: str) -> bool:
    return _words(text) in _PRICES + _OTHERS


def spare_fields(names: Iterable[str]) -> list[str]:
    """Of columns such as "AAPL Open" and "AAPL Close", those that stand beside a better price."""
    assets: dict[str, dict[str, str]] = {}
    for name in names:
        if match := _NAME.fullmatch(_words(name)):
            assets.setdefault(match[2] or match[3] or "", {})[match[1] or match[4]] = name
    spare: list[str] = []
    for fields in assets.values():
        if best := next((price for price in _PRICES if price in fields), None):
            spare += [name for field, name in fields.items() if field != best]
    return spare


def _words(name: str) -> str:
    return cells.folded(re.sub(r"[_.*(),']", " ", name))
