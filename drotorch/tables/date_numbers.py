"""Tells dates that are written as plain numbers from measurements."""

import re

import numpy as np

from drotorch.tables import cells

_DATE_NAME = re.compile(r"(.*[\W_])?(date|datum|datetime|timestamp)([\W_].*)?")
_LIKELY_DATE_NAME = re.compile(
    r"day|week|month|quarter|period|when|dt|dob|fecha|jour|yyyymm(dd)?|ym|yearmonth|year month|dates"
    r"|.*(birthday|dteday|[^i]date)|.*ed (at|on)|.* dt|created|updated|joined|hired|opened|closed|signup"
)
# Spreadsheet serials, 202401, 20240131 and Unix times.
_RANGES = ((1e4, 8e4), (1.8e5, 2.2e5), (1.8e7, 2.2e7), (1e8, 5e12))
_USUAL_RANGES = ((1.5e4, 5.5e4), (190001, 210012), (19000101, 21001231), (6e8, 2.5e9))
# The days of 2000 to 2035.
_RECENT_DAYS = (36526, 49674)


def has_date_name(name: str) -> bool:
    words = cells.spaced(name)
    return bool(_DATE_NAME.fullmatch(words) or _LIKELY_DATE_NAME.fullmatch(words))


def are_dates(name: str, values: np.ndarray) -> bool:
    """Whether the name says so and the values agree, or the values step through a calendar."""
    if _DATE_NAME.fullmatch(cells.spaced(name)):
        return _within(values, *_RANGES)
    if has_date_name(name):
        return _within(values, *_USUAL_RANGES)
    steps = set(abs(np.diff(values)).tolist())
    calendars = ({1, 2, 3, 4, 5}, {7}, {28, 29, 30, 31})
    return (
        may_be_days(values)
        and len(set(np.sign(np.diff(values)))) == 1
        and any(map(steps.issubset, calendars))
    )


def may_be_days(values: np.ndarray) -> bool:
    """Whole numbers that a spreadsheet would show as recent dates."""
    return len(values) >= 10 and _within(values, _RECENT_DAYS) and bool((values == values.round()).all())


def _within(values: np.ndarray, *ranges: tuple[float, float]) -> bool:
    return any(low <= values.min() and values.max() <= high for low, high in ranges)
