"""What one cell's text means: a number, a date, a missing value or a word."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection
from itertools import repeat
from typing import NamedTuple

import numpy as np

# "None" and "-" can be real labels, so they count as missing only where a number is due.
MISSING = {"", "?", "na", "n/a", "nan", "null", "<na>", "#n/a"}
MISSING_NUMBER = MISSING | {"none", "missing", "n.a.", "-", "--", ".", "#div/0!", "#value!", "#ref!", "#num!"}
MISSING_NUMBER |= {"#name?", "#null!"}

_LOOKALIKES = str.maketrans("−–—‐’", "----'", "\u200b\u200e\u200f\ufeff\0")
_SIGNED = re.compile(r"([+-]?) ?([$€£¥₹]?) ?([+-]?)([\d.,' ]*\d[.,]?)(e[+-]?\d+)? ?([$€£¥₹%]?)(-?)", re.ASCII)
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group} ']\d\d)*(?:[{group} ']\d{{3}})+)(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt)?(?:[+-]\d\d:?\d*)?"
_DATES = (
    r"\d{4}[-/.] ?\d\d?[-/.] ?\d\d?\.?",
    r"\d\d?[-/.] ?\d\d?[-/.] ?(?:\d\d|\d{4})",
    r"(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])",
    r"\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]",
    rf"{_DAY}[-/. ]*{_MONTH}[-/, ]*\d{{2,4}}",
    rf"{_MONTH}[- ](?:{_DAY},? )?\d{{2,4}}",
)
_DATE = re.compile(rf"(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DATES)})(?:(?:t|,? ){_TIME})?|{_TIME}")
_LONGEST_NUMBER = 400
_TEXTS_AT_ONCE = 2000
# Of folded text: what may be a number, and the commonest kinds that surely are.
_NUMBER_LIKE = re.compile(r"[-+$€£¥₹\d.,' ()][-+$€£¥₹\d.,' ()e%]*|[+-]*(?:inf|infinity|∞)", re.ASCII)
_DASHED = re.compile(r"\d+-\d", re.ASCII)
_WHOLE = re.compile(r"-?\d{1,30}", re.ASCII)
_POINTED = re.compile(r"-?(?![1-9]\d{0,2}\.\d{3}$)\d{1,30}\.\d{1,30}", re.ASCII)


class Number(NamedTuple):
    """A cell's value with each decimal mark, or NaN where that reading is impossible."""

    point: float = math.nan
    comma: float = math.nan
    unit: str = ""

    @property
    def exists(self) -> bool:
        return not (math.isnan(self.point) and math.isnan(self.comma))


class Numbers(NamedTuple):
    """The fields of `Number`, for many texts."""

    point: np.ndarray
    comma: np.ndarray
    units: np.ndarray

    @property
    def exist(self) -> np.ndarray:
        return ~(np.isnan(self.point) & np.isnan(self.comma))


def folded(text: str) -> str:
    """The text without differences of case, spacing and Unicode form."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return " ".join(text.casefold().split())


def all_folded(texts: list[str]) -> list[str]:
    """`folded` for many texts, which is quicker on a few long strings."""
    words: list[str] = []
    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        part = texts[start : start + _TEXTS_AT_ONCE]
        found = folded("\1".join(part)).replace(" \1", "\1").replace("\1 ", "\1").split("\1")
        words += found if len(found) == len(part) else map(folded, part)
    return words


def spaced(name: str) -> str:
    """PassengerId as "passenger id"."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("_", " "))


def read_number(text: str) -> Number:
    text = folded(text)
    if text.lstrip("+-") in ("inf", "infinity", "∞"):
        return Number(math.inf, math.inf)
    bracketed = text.startswith("(") and text.endswith(")")
    match = _SIGNED.fullmatch(text[1:-1] if bracketed else text) if len(text) < _LONGEST_NUMBER else None
    if match is None:
        return Number()
    first, before, second, digits, exponent, after, last = match.groups("")
    sign = first + second + last + "-" * bracketed
    if len(sign) > 1:
        return Number()
    values = []
    for pattern in _DIGITS.values():
        parts = pattern.fullmatch(digits)
        plain = parts and f"{sign}0{re.sub('[^0-9]', '', parts[1])}.{parts[2] or ''}{exponent}"
        values.append(float(plain or "nan") / (100 if after == "%" else 1))
    return Number(values[0], values[1], before + after)


def read_numbers(words: np.ndarray) -> Numbers:
    """`read_number` for an array of folded texts, which spares most of them the full reading."""
    point, comma = np.full((2, len(words)), np.nan)
    units = np.full(len(words), "", "U2")
    places = np.flatnonzero(_matching(_NUMBER_LIKE.fullmatch, words))
    for pattern, readings in ((_POINTED, [point]), (_WHOLE, [point, comma])):
        simple = _matching(pattern.fullmatch, words[places])
        for reading in readings:
            reading[places[simple]] = words[places[simple]].astype(float)
        places = places[~simple]
    for place in places[~_matching(_DASHED.match, words[places])].tolist():
        point[place], comma[place], units[place] = read_number(words[place])
    return Numbers(point, comma, units)


def _matching(test: Callable[[str], object], words: np.ndarray) -> np.ndarray:
    return np.fromiter(map(bool, map(test, words)), bool, len(words))


def among(words: np.ndarray, chosen: Collection[str]) -> np.ndarray:
    return _matching(set(chosen).__contains__, words)


def is_date(text: str) -> bool:
    return _DATE.fullmatch(folded(text)) is not None


def is_value(text: str) -> bool:
    """Whether the cell holds a number or a date, and so is unlikely to be a column's name."""
    return read_number(text).exists or is_date(text)


def number_text(value: float) -> str:
    return "" if math.isnan(value) else repr(float(value) + 0.0).removesuffix(".0")


def category(text: str, kept: Collection[str] = ()) -> str:
    """The one form of all spellings of a label. A missing value is "", unless its word is `kept`."""
    number = read_number(text)
    if number.exists:
        return number_text(number.comma if math.isnan(number.point) else number.point)
    word = folded(text)
    return "" if word in MISSING and word not in kept else word.rstrip(". ") or word


def categories(words: np.ndarray, numbers: Numbers, kept: Collection[str]) -> np.ndarray:
    """`category` for an array of folded texts, and their numbers."""
    keys = words.copy()
    stopped = np.fromiter(map(str.endswith, words, repeat(".")), bool, len(words))
    keys[stopped] = [word.rstrip(". ") or word for word in words[stopped]]
    keys[among(words, MISSING.difference(kept))] = ""
    values = np.where(np.isnan(numbers.point), numbers.comma, numbers.point)[numbers.exist]
    keys[numbers.exist] = list(map(number_text, values.tolist()))
    return keys


def shown(text: str) -> str:
    """User text that is short and safe enough for a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
