"""Tells dates from other values, and puts a column of them on a time line, whatever its spelling."""

import datetime
import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from drotorch.tabular import cells
from drotorch.tabular.table import Table

ORDERS = ("dmy", "mdy", "ymd")
# Day 0 of a spreadsheet, and of the time line here.
_ORIGIN = datetime.date(1899, 12, 30).toordinal()
_UNIX_DAY = 25569
_MATLAB_DAY = 693960
# How the names start in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    *("jan|ene|gen", "f[eé][bv]", "m[aä]r|mr[tz]|maa", "a[pbv]r", "ma[iyg]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|ao[uû]", "se[pt]", "o[cktu]t", "nov", "d[eé][cz]|dic"),
)
_MONTH = re.compile("|".join(rf"(?<![a-z])({month})" for month in _MONTHS))
_CLOCK = re.compile(r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?.*")
_PERIOD = re.compile(r"(\d{4})[-:/ ]?([qmw])(\d\d?)|(?:q([1-4])|([1-4])q)[-/ ]?(\d{4}|\d\d)")
# The fields of dates that are written as digits alone, by their length.
_PACKED: dict[str, dict[int, tuple[int, ...]]] = {
    "ymd": {4: (4,), 6: (4, 2), 8: (4, 2, 2), 10: (4, 2, 2, 2), 12: (4, 2, 2, 2, 2), 14: (4, 2, 2, 2, 2, 2)},
    "yymmdd": {6: (2, 2, 2)},
    "dmy": {6: (2, 2, 2), 8: (2, 2, 4)},
    "mdy": {6: (2, 2, 2), 8: (2, 2, 4)},
}
_COUNTER_NAME = re.compile(r"t|time|obs|step|column 1")
# Longer steps show a wrong reading, as from the year 1912 to 2001 for yymm.
LONGEST_STEP = 50 * 365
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


def column_days(table: Table, name: str) -> np.ndarray | None:
    """Each row's time, with NaN where the cell gives none, if the column surely holds dates."""
    ways = column_readings(table, name)
    ways = [days for days in ways if is_ordered(days)] or ways[: len(ways) == 1]
    return min(ways, key=span) if ways and np.nanmax(ways[0]) > 1 else None


def has_time_name(name: str) -> bool:
    return has_date_name(name) or bool(_COUNTER_NAME.fullmatch(cells.folded(name)))


def span(days: np.ndarray) -> float:
    return np.nanmax(days) - np.nanmin(days)


def column_readings(table: Table, name: str, order: str | None = None) -> list[np.ndarray]:
    usual = _usual_readings(table, name, order)
    ordered = max((np.isfinite(days).sum() for days in usual if _runs_in_order(days)), default=0)
    if ordered == len(table) or not (has_time_name(name) or name == next(iter(table.columns))):
        return usual
    if usual and (order or table.options.date_order):
        return usual
    rare = [days for days in _rare_readings(table, name, bool(usual)) if np.isfinite(days).sum() > ordered]
    return rare[:1] or usual


def _runs_in_order(days: np.ndarray) -> bool:
    """Whether the dates run in order, once or for each asset anew."""
    distinct = pd.unique(days[np.isfinite(days)])
    return is_ordered(distinct) and abs(np.diff(distinct)).max(initial=0) < LONGEST_STEP


def _rare_readings(table: Table, name: str, has_usual: bool) -> list[np.ndarray]:
    """The likeliest comes first."""
    head = table.spellings(name, 10)[1]
    if not _rare_spelling_readings(head):
        return []
    codes, texts = table.spellings(name)
    ways = sorted((days[codes] for days in _rare_spelling_readings(texts)), key=span)
    if np.isfinite(_numbered_periods(head)).any():
        ways.insert(0, _numbered_periods([texts[code] for code in codes]))
    filled = np.array(list(map(has_digit, texts)))[codes]
    named = has_date_name(name)

    def is_confirmed(days: np.ndarray) -> bool:
        known = days[np.isfinite(days)]
        if len(known) < 0.95 * filled.sum() or len(steps := np.diff(np.unique(known))) == 0:
            return False
        if _runs_in_order(days):
            # A price near 2000 can rise evenly too, but hardly by under a point a row.
            even = np.median(steps) < 200 and _evenly_spaced(known, 10)
            return bool(named or even or table.words(name).any())
        return named and not has_usual and steps.max() <= max(6, 1.5 * np.median(steps))

    return list(filter(is_confirmed, ways))


def _usual_readings(table: Table, name: str, order: str | None) -> list[np.ndarray]:
    # The first few settle most columns, and a wide file has many.
    for most in (10, None):
        codes, texts = table.spellings(name, most)
        ways = _spelling_readings(texts, order or table.options.date_order)
        if not ways or np.isfinite(ways[0]).mean() < (0.8 if len(texts) > 10 else 0.5):
            return []
    ways = [days[codes] for days in ways]
    if table.words(name).mean() > 0.2 or has_time_name(name):
        return ways
    if len(texts) >= 10 and all(text.isdecimal() and len(text) >= 6 for text in texts):
        return [days for days in ways if is_ordered(days) or _evenly_spaced(days[np.isfinite(days)], 10)]
    # A price can look like a year or a day number, but is not evenly spaced.
    fewest = 3 if name == next(iter(table.columns)) else 10
    return [days for days in ways if _evenly_spaced(days[np.isfinite(days)], fewest)]


def _evenly_spaced(days: np.ndarray, fewest: int) -> bool:
    steps = np.diff(np.unique(days))
    if len(days) < fewest or len(steps) == 0:
        return False
    even = np.mean(abs(steps / np.median(steps) - 1) < 0.15) > 0.6
    return bool(even and (is_ordered(days) or (len(steps) + 1 == len(days) and len(days) >= 10)))


def _spelling_readings(texts: list[str], order: str | None = None) -> list[np.ndarray]:
    """Day numbers under each way to read the texts that explains the most of them. NaN is no date."""
    texts = [cells.folded(text) for text in texts]
    orders = [order] if order else ORDERS
    ways: list[Callable[[str], float]] = [partial(_written, order=each) for each in orders]
    if all(re.fullmatch(r"[\d.e+]*", text) and text.count(".") < 2 for text in filter(has_digit, texts)):
        ways = [partial(_packed, order=each) for each in dict.fromkeys(["ymd", *orders])]
        ways += [partial(_packed, order="yymmdd"), _year_point_month, _counted]
    found = [np.array([_or_nan(way, text) for text in texts]) for way in ways]
    counts = [np.isfinite(days).sum() for days in found]
    return [days for days, count in zip(found, counts, strict=True) if count == max(counts) > 0]


def _rare_spelling_readings(texts: list[str]) -> list[np.ndarray]:
    """For spellings that other numbers share, so that only their order can confirm them."""
    texts = [cells.folded(text).replace(",", ".") for text in texts]
    ways: list[Callable[[str], float]] = [partial(_short_month, year_first=each) for each in (True, False)]
    ways += [_year_and_count, _matlab_day, _decimal_year]
    found = [np.array([_or_nan(way, text) for text in texts]) for way in ways]
    return [days for days in found if np.isfinite(days).any()]


def _numbered_periods(texts: list[str]) -> np.ndarray:
    """Day numbers for a whole column of 1980.1, 1980.2 and so on: half years, quarters, months or weeks."""
    matches = [re.fullmatch(r" *(\d{4})[.,]([1-9]\d?) *", text) for text in texts]
    years = np.array([_or_nan(lambda year: _day(int(year)), m[1]) if m else math.nan for m in matches])
    periods = np.array([int(match[2]) if match else 0 for match in matches])
    # Read as a number, 1980.10 has lost its zero, which only its neighbours show.
    for shift in (1, -1):
        beside = (abs(np.roll(periods, shift) - 10 * periods) == 1) & (np.roll(years, shift) == years)
        beside[0 if shift == 1 else -1] = False
        periods = np.where(beside, 10 * periods, periods)
    count = next((count for count in (2, 4, 12, 53) if periods.max() <= count), math.nan)
    return years + (periods - 1) * 365 / count


def written_out(days: np.ndarray) -> np.ndarray:
    moments = np.round((days - _UNIX_DAY) * 86400).astype("int64").astype("datetime64[s]")
    return np.datetime_as_string(moments, "s" if (days % 1).any() else "D").astype(object)


def month_number(text: str) -> float:
    """1 for "Jan" or "January", and NaN for what names no month."""
    named = _MONTH.match(word := cells.folded(text))
    return (named.lastindex or 0) if named and word.rstrip(".").isalpha() else math.nan


def is_ordered(days: np.ndarray) -> bool:
    steps = np.diff(days[np.isfinite(days)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def has_digit(text: str) -> bool:
    return any(map(str.isdecimal, text))


def full_year(year: int) -> int:
    if year >= 100:
        return year
    return year + (2000 if 2000 + year <= datetime.date.today().year + 1 else 1900)


def written_day(text: str, order: str) -> float:
    """The day number of a folded text, or NaN."""
    return _or_nan(partial(_written, order=order), text)


def packed_day(digits: str, order: str) -> float:
    """The day number of a date such as 20240131, or NaN."""
    return _or_nan(partial(_packed, order=order), digits)


def _or_nan(way: Callable[[str], float], text: str) -> float:
    try:
        return way(text)
    except (ValueError, KeyError, OverflowError):
        return math.nan


def _day(year: int, month: int = 1, day: int = 1, hour: int = 0, minute: int = 0, second: int = 0) -> float:
    year = full_year(year)
    if not 1700 <= year < 2200:
        raise ValueError("not a year")
    moment = datetime.datetime(year, month, day, hour, minute, second)
    return moment.toordinal() - _ORIGIN + (hour + minute / 60 + second / 3600) / 24


def _in_order(parts: list[int], order: str) -> float:
    fields = dict(zip("ymd" if parts[0] > 99 else order, parts, strict=True))
    return _day(fields["y"], fields["m"], fields["d"])


def _packed(text: str, order: str) -> float:
    year_first = order.startswith("y")
    # Read as a number, 01022024 has lost its zero.
    digits = text if year_first else text.zfill(len(text) + len(text) % 2)
    widths = _PACKED[order][len(digits)]
    parts = [int(digits[end - width : end]) for end, width in zip(np.cumsum(widths), widths, strict=True)]
    return _day(*parts) if year_first else _in_order(parts, order)


def _year_point_month(text: str) -> float:
    """1871.01, in which October is 1871.1."""
    year, month = text.split(".")
    return _day(int(year) if len(year) == 4 else 9999, int(month.ljust(2, "0")))


def _short_month(text: str, year_first: bool) -> float:
    """2401, 24/01 or 01/24. Read as a number, 0501 has lost its zero."""
    digits = text.zfill(4) if text.isdecimal() else text
    if (match := re.fullmatch(r"(\d\d?)[-/ m']?(\d\d)", digits)) is None:
        return math.nan
    return _day(*map(int, match.groups()[:: 1 if year_first else -1]))


def _year_and_count(text: str) -> float:
    """The week in 202452, or the day in 2024366."""
    if (match := re.fullmatch(r"(\d{4})[-/ ]?(\d{2,3})", text)) is None:
        return math.nan
    length, most = (7, 53) if len(match[2]) == 2 else (1, 366)
    return _day(int(match[1])) + length * (int(match[2]) - 1) if int(match[2]) <= most else math.nan


def _matlab_day(text: str) -> float:
    day = float(text) - _MATLAB_DAY
    return day if -4e4 <= day <= 8e4 else math.nan


def _decimal_year(text: str) -> float:
    year = float(text)
    return _day(1900) + (year - 1900) * 365.2425 if 1700 <= year < 2200 else math.nan


def _counted(text: str) -> float:
    """A spreadsheet's day number, or a Unix time in seconds down to nanoseconds."""
    value = float(text)
    if 1e4 <= value <= 8e4:
        return value
    seconds = [value / unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 <= value / unit <= 5e9]
    return _UNIX_DAY + seconds[0] / 86400 if seconds else math.nan


def _written(text: str, order: str) -> float:
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        return _counted(text)  # A cell that lost its date format.
    if period := _PERIOD.fullmatch(text):
        year, number = int(period[1] or period[6]), int(period[3] or period[4] or period[5])
        if period[2] == "w":
            return _day(year) + 7 * (number - 1)
        return _day(year, number if period[2] == "m" else 3 * number)
    time = 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) if clock[4] is None else int(clock[1]) % 12 + 12 * (clock[4] == "pm")
        time, text = (hour + int(clock[2]) / 60 + float(clock[3] or 0) / 3600) / 24, text[: clock.start()]
    return time + _calendar_day(text, order) if text or not clock else time


def _calendar_day(text: str, order: str) -> float:
    numbers = re.findall(r"\d+", text)
    parts = list(map(int, numbers))
    # The last name, as a weekday such as mardi may come before it.
    if (names := list(_MONTH.finditer(text))) and len(parts) in (1, 2):
        year, *day = parts if parts[0] > 31 else parts[::-1]
        return _day(year, names[-1].lastindex or 0, *day)
    if len(parts) == 2 and max(parts) > 99:
        return _day(max(parts), min(parts))
    if len(parts) == 1 and len(numbers[0]) == 8:
        return _packed(numbers[0], "ymd")
    return _in_order(parts, order) if len(parts) == 3 else math.nan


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
    if not _may_be_days(values):
        return False
    steps = np.unique(np.diff(values))
    calendars = ({1, 2, 3, 4, 5}, {7}, {28, 29, 30, 31})
    return steps[0] * steps[-1] > 0 and any(map(set(abs(steps).tolist()).issubset, calendars))


def may_be_dates(name: str, values: np.ndarray) -> bool:
    """Whether the values, or else the name, suggest dates without showing them for certain."""
    named = _QUANTITY_NAME.fullmatch(cells.spaced(name)) and _within(values, *_USUAL_RANGES)
    return _may_be_days(values) or bool(named and (values == values.round()).all())


def _may_be_days(values: np.ndarray) -> bool:
    """Whole numbers that a spreadsheet would show as recent dates."""
    return len(values) >= 10 and _within(values, _RECENT_DAYS) and bool((values == values.round()).all())


def _within(values: np.ndarray, *ranges: tuple[float, float]) -> bool:
    return any(low <= values.min() and values.max() <= high for low, high in ranges)
