"""Whether the column of --group holds times. Only its distinct values decide, and not the rows' order."""

import math
import re
from typing import NamedTuple

import numpy as np

from drotorch.tabular import cells, dates
from drotorch.tabular.table import Table

_TIME_NAME = re.compile(r"(.* )?(year|yr|time|timestamp|stamp|period|step|wave|epoch|ts)|t|unix.*|epoch .*")
_CODE_NAME = re.compile(r"(.* )?(id|code|key|zip|site|store|shop|customer|user|patient)")
# Numbers up to these may start anew each year, month or day, and then do not order the rows.
_CYCLES = {"quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24}
_CALENDAR_NAME = re.compile(rf"(.* )?({'|'.join(_CYCLES)}|season)s?( .*)?")

_YEAR = r"(?P<year>(?:1[7-9]|2[01])\d\d)"
_UNIT = r"(?:[qhsmw]|wk|kw|cw|week|quarter|qtr)"
_NUMBERED_PERIODS = [
    re.compile(pattern)
    for pattern in (
        rf"(?:[fc]?y ?)?{_YEAR}(?:[-:/_, ]*{_UNIT} ?(?P<number>\d\d?)(?:-?(?P<day>[1-7]))?)?",
        rf"{_UNIT} ?(?P<number>\d\d?)[-/_, ]+(?:fy ?)?{_YEAR}",
        r"q(?P<number>[1-4])[-/' ]*(?:fy ?)?(?P<year>\d{4}|\d\d)",
        r"(?P<number>[1-4])q[-/' ]*(?P<year>\d{4}|\d\d)",
        r"(?:fy ?)?(?P<year>\d\d)[-/ ]?q(?P<number>[1-4])",
        # Months, weeks and days of the year sort alike.
        rf"{_YEAR}[-/_ 年](?P<number>\d{{1,3}})月?",
        rf"(?P<number>0?[1-9]|1[0-2])[-/. ]{_YEAR}",
        rf"{_YEAR}[-/](?:19|20)\d\d",
    )
]
_COUNTER = re.compile(r"(year|quarter|month|week|day|period|wave|step|fy)[-_ ]?(\d+)")
_CLOCK = re.compile(
    r"t?(?<!\d)(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(?:z|utc|gmt)? ?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: ?\[.*\])?"
)
# A whole date, and then a clock without colons: 14, 2 pm, 14.30, 14h30, 14-30-00 or 143000.
_DATE_AND_CLOCK = re.compile(
    r"(?P<date>\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[t_ ]"
    r"(?P<hour>\d\d?)(?:[-.h]?(?P<minute>\d\d)(?:[-.]?(?P<second>\d\d(?:\.\d+)?))?|h)?"
    r"(?P<rest> ?(?:[ap]m|z|utc|gmt)|(?<=\d{4})[+-]\d\d(?::?\d\d)?)?"
)
_DECIMAL_COMMA = re.compile(r"(?<=:\d\d:\d\d),(?=\d+(?![\d/.]))")
_RANGE_END = re.compile(r"(?<=^\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$")
_ZONE_HOURS = {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE_HOURS |= {"cet": 1, "cest": 2, "eet": 2, "eest": 3, "bst": 1, "jst": 9}
# A date's words must start one of these, so that "Market 12" is not March 2012.
_CALENDAR_WORDS = re.findall(
    r"\w+",
    """january february march april may june july august september october november december
    januar februar märz mrz mai juni juli oktober dezember januari februari maart mrt mei augustus
    janvier février mars avril juin juillet août septembre octobre novembre décembre
    enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
    gennaio febbraio aprile maggio giugno luglio settembre ottobre dicembre
    janeiro fevereiro março maio junho julho setembro outubro novembro dezembro
    monday tuesday wednesday thursday friday saturday sunday""",
)
_DATE_WORDS = {word[:end] for word in _CALENDAR_WORDS for end in range(3, len(word) + 1)}
_DATE_WORDS |= {"st", "nd", "rd", "th", "of", "de", "at", *"年月日년월일", *_ZONE_HOURS}
_WORD = re.compile(r"[^\W\d_]+")


class TimeReading(NamedTuple):
    """`times` order the rows, or are None if the column is no time. `note` tells of a doubt."""

    times: np.ndarray | None
    note: str | None = None


def read_times(table: Table, name: str, rows: np.ndarray) -> TimeReading:
    codes, spellings = table.spellings(name)
    used, firsts, codes = np.unique(codes[rows], return_index=True, return_inverse=True)
    texts = cells.all_folded([spellings[code] for code in used])
    given = table.options.date_order or table.options.usual_date_order
    if table.words(name)[rows].any():
        ways = _text_readings(texts)
    else:
        ways = _number_readings(cells.spaced(name), table.numbers(name)[rows[firsts]])
    ways = {order: times for order, times in ways.items() if np.isfinite(times).all()}
    if not ways:
        return TimeReading(None, _unrecognised_note(name, texts))
    if given in ways:
        return TimeReading(ways[given][codes])
    order = min(ways, key=lambda order: _unevenness(ways[order]))
    note = None
    if len({np.argsort(times, kind="stable").tobytes() for times in ways.values()}) > 1:
        note = (
            f"The dates in {cells.shown(name)} can be read in several ways. Took --date-order {order}, "
            "which spaces them most evenly."
        )
    return TimeReading(ways[order][codes], note)


def _unevenness(days: np.ndarray) -> tuple[float, float]:
    steps = np.diff(np.unique(days))
    return (round(steps.max() / np.median(steps)), steps.sum()) if len(steps) else (0, 0)


def _unrecognised_note(name: str, texts: list[str]) -> str:
    """Every column gets one, as no list of spellings is complete."""
    words = cells.spaced(name)
    dated = np.mean([_is_dated(text) or text in _DATE_WORDS for text in texts[:1000]]) > 0.5
    if not (dated or _has_time_name(words) or _CALENDAR_NAME.fullmatch(words)):
        return f"{cells.shown(name)} is not read as a time, so its values are groups without an order."
    odd = next((text for text in texts if not _is_dated(text)), texts[0])
    return (
        f"{cells.shown(name)} was not recognised as a time (it holds {cells.shown(odd)}), so its values are "
        "groups without an order, and later rows may be trained on. Dates such as 2024-01-31 are recognised."
    )


def _is_dated(text: str) -> bool:
    if text.isdecimal():
        return False  # Any five digits would pass for a spreadsheet's day number.
    return any(math.isfinite(_moment(text, order)) for order in dates.ORDERS)


def _has_time_name(words: str) -> bool:
    return bool(_TIME_NAME.fullmatch(words)) or dates.has_date_name(words)


def _number_readings(words: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """By date order, or under "" where none applies. NaN is no time."""
    named, whole = _has_time_name(words), bool((values % 1 == 0).all())
    if _CODE_NAME.fullmatch(words) and not (named or any(map(_has_time_name, words.split()))):
        return {}
    if values.min() >= 1900 and values.max() < 2101:
        # As a number, month 10 of 2020.9, 2020.10, 2020.11 is month 1.
        hundredths = set(np.round(values % 1 * 100, 6).tolist())
        return {} if {11, 12, 90} <= hundredths and 13 not in hundredths else {"": values}
    if whole and (packed := _packed_readings(values, named)):
        return packed
    months, years = values // 1, np.round(values % 1 * 1e4, 6)
    if named and _are_months(years, months):
        return {"": 12 * years + months}
    if unit := next((unit for unit in _CYCLES if re.fullmatch(f"(.* )?{unit}", words)), None):
        return {"": values} if values.max() > _CYCLES[unit] else {}
    timely = named or _are_unix_times(values) or dates.are_dates(words, np.unique(values))
    return {"": values} if timely else {}


def _are_months(years: np.ndarray, months: np.ndarray) -> bool:
    return bool(np.isin(years, np.arange(1900, 2101)).all() and np.isin(months, np.arange(1, 13)).all())


def _packed_readings(values: np.ndarray, named: bool) -> dict[str, np.ndarray]:
    """202401, 20240131 and 202401311200, and under a time's name also 012024 and 31012024."""
    if _are_months(values // 100, values % 100):
        return {"": values}
    if named and _are_months(values % 10_000, values // 10_000):
        return {"": 12 * (values % 10_000) + values // 10_000}
    if values.min() < 1e6:
        return {}
    ways = {}
    for order in dates.ORDERS if named else ["ymd"]:
        if math.isfinite(dates.packed_day(f"{values[0]:.0f}", order)):
            ways[order] = np.array([dates.packed_day(f"{value:.0f}", order) for value in values])
    ways = {order: days for order, days in ways.items() if np.isfinite(days).all()}
    return {"ymd": ways["ymd"]} if "ymd" in ways else ways


def _are_unix_times(values: np.ndarray) -> bool:
    """Of 1989 to 2049, in seconds down to nanoseconds. Identifiers of that size are not whole minutes."""
    for unit in (1, 1e3, 1e6, 1e9):
        seconds = np.round(values / unit)
        if seconds.min() >= 6e8 and seconds.max() <= 2.5e9:
            return bool((np.diff(seconds) % 60 == 0).all())
    return False


def _text_readings(texts: list[str]) -> dict[str, np.ndarray]:
    for pattern in _NUMBERED_PERIODS:
        if all(map(pattern.fullmatch, texts)):
            return {"": np.array([_period_number(pattern, text) for text in texts])}
    if all(map(_COUNTER.fullmatch, texts)):
        units, numbers = zip(*(_COUNTER.findall(text)[0] for text in texts), strict=True)
        return {"": np.array(numbers, float)} if len(set(units)) == 1 else {}
    orders = ["ymd"] if all(re.match(r"\d{4}", text) for text in texts) else dates.ORDERS
    ways = {
        order: np.array([_moment(text, order) for text in texts])
        for order in orders
        if math.isfinite(_moment(texts[0], order))
    }
    if all(re.fullmatch(r"\D*\d\d?\D*", text) for text in texts):
        # "Jan 20" may be a day without its year. Read as years, such days leave long breaks.
        return {
            order: days
            for order, days in ways.items()
            if np.isfinite(days).all() and _unevenness(days)[0] < 4
        }
    return ways


def _period_number(pattern: re.Pattern[str], text: str) -> float:
    match = pattern.fullmatch(text)
    assert match is not None
    fields = {name: int(digits) for name, digits in match.groupdict("0").items()}
    year = dates.full_year(fields["year"])
    return 10_000 * year + 10 * fields.get("number", 0) + fields.get("day", 0)


def _with_usual_clock(text: str) -> str:
    if (match := _DATE_AND_CLOCK.fullmatch(text)) is None:
        return _DECIMAL_COMMA.sub(".", text)
    clock = f"{match['hour']}:{match['minute'] or '00'}:{match['second'] or '00'}"
    return f"{match['date']} {clock}{match['rest'] or ''}"


def _moment(text: str, order: str) -> float:
    """The day number in universal time, or NaN. A time without a zone counts as universal."""
    text = _with_usual_clock(_RANGE_END.sub("", text))
    clock, ahead = "", 0.0
    if match := _CLOCK.search(text):
        clock, text = match["clock"], f"{text[: match.start()]} {text[match.end() :]}"
        if match["sign"]:
            ahead = int(f"{match['sign']}1") * (int(match["hours"]) + int(match["minutes"] or 0) / 60)
    words = _WORD.findall(text)
    if not (_DATE_WORDS.issuperset(words) and re.search(r"\d\d", text)):
        return math.nan
    ahead = ahead or sum(_ZONE_HOURS.get(word, 0) for word in words)
    day = dates.written_day(f"{text} {clock}".strip(), order) - ahead / 24
    # One moment must be one number, whatever its zone.
    return round(day * 86400, 3) / 86400
