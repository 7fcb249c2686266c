"""Tells dates that are written as plain numbers from measurements."""

import re

import numpy as np

from drotorch.tabular import cells

_DATE_NAME = re.compile(r"(.*[\W_])?(date|datum|datetime|timestamp)([\W_].*)?")
_LIKELY_DATE_NAME = re.compile(
    r"day|week|month|quarter|period|when|dt|dob|fecha|jour|yyyymm(dd)?|ym|yearmonth|year month|dates"
    r"|.*(birthday|dteday|[^i]date)|.*ed (at|on)|.* dt|created|updated|joined|hired|opened|closed|signup"
)
# A quantity that is measured up to, from or on a date, such as "salary to date".
_QUANTITY_NAME = re.compile(
    r"(?!(valid|effective|ship|sell|use|sign|due|period) |\w+ed (at|on|by) )"
    r".+ (to|since|until|till|from|before|after|per|at|on|by) (.* )?date( .*)?"
    r"|.*date (count|diff|difference|delta|gap|total|sum|amount|balance|price|sales)|.*(mandate|todate)"
)
# Spreadsheet serials, 202401, 20240131 and Unix times.
_RANGES = ((1e4, 8e4), (1.8e5, 2.2e5), (1.8e7, 2.2e7), (1e8, 5e12))
_USUAL_RANGES = ((1.5e4, 5.5e4), (190001, 210012), (19000101, 21001231), (6e8, 2.5e9))
# The days of 2000 to 2035.
_RECENT_DAYS = (36526, 49674)


def has_date_name(name: str) -> bool:
    words = cells.spaced(name)
    dated = _DATE_NAME.fullmatch(words) or _LIKELY_DATE_NAME.fullmatch(words)
    return bool(dated) and not _QUANTITY_NAME.fullmatch(words)


def are_dates(name: str, values: np.ndarray) -> bool:
    """Whether the name says so and the values agree, or the values step through a calendar."""
    if has_date_name(name):
        return _within(values, *(_RANGES if _DATE_NAME.fullmatch(cells.spaced(name)) else _USUAL_RANGES))
    if _QUANTITY_NAME.fullmatch(cells.spaced(name)) and _within(values, _USUAL_RANGES[2]):
        return _within(values // 100 % 100, (1, 12)) and _within(values % 100, (1, 31))
    if not may_be_days(values):
        return False
    steps = np.unique(np.diff(values))
    calendars = ({1, 2, 3, 4, 5}, {7}, {28, 29, 30, 31})
    return steps[0] * steps[-1] > 0 and any(map(set(abs(steps).tolist()).issubset, calendars))


def may_be_dates(name: str, values: np.ndarray) -> bool:
    """Whether the values, or else the name, leave a doubt."""
    named = _QUANTITY_NAME.fullmatch(cells.spaced(name)) and _within(values, *_USUAL_RANGES)
    return may_be_days(values) or bool(named and (values == values.round()).all())


def may_be_days(values: np.ndarray) -> bool:
    """Whole numbers that a spreadsheet would show as recent dates."""
    return len(values) >= 10 and _within(values, _RECENT_DAYS) and bool((values == values.round()).all())


def _within(values: np.ndarray, *ranges: tuple[float, float]) -> bool:
    return any(low <= values.min() and values.max() <= high for low, high in ranges)
