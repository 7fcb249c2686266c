"""What one cell's text means: a number, a date, a gap or a word."""

import math
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

# "None" and "-" can be real labels, so they are gaps only where a number is due.
GAPS = {"", "?", "na", "n/a", "nan", "null", "<na>", "#n/a"}
NUMBER_GAPS = GAPS | {"none", "missing", "n.a.", "-", "--", ".", "#div/0!", "#value!", "#ref!", "#num!"}
NUMBER_GAPS |= {"#name?", "#null!"}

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


class Number(NamedTuple):
    """A cell's value with each decimal mark, or NaN where that reading is impossible."""

    point: float = math.nan
    comma: float = math.nan
    unit: str = ""

    @property
    def exists(self) -> bool:
        return not (math.isnan(self.point) and math.isnan(self.comma))


def folded(text: str) -> str:
    """The text without differences of case, spacing and Unicode form."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return " ".join(text.casefold().split())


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


def is_date(text: str) -> bool:
    return _DATE.fullmatch(folded(text)) is not None


def is_value(text: str) -> bool:
    """Whether the cell holds a number or a date, and so is unlikely to be a column's name."""
    return read_number(text).exists or is_date(text)


def number_text(value: float) -> str:
    return "" if math.isnan(value) else repr(float(value) + 0.0).removesuffix(".0")


def category(text: str, kept: Collection[str] = ()) -> str:
    """The one form of all spellings of a label. A gap is the empty string, unless its word is `kept`."""
    number = read_number(text)
    if number.exists:
        return number_text(number.comma if math.isnan(number.point) else number.point)
    word = folded(text)
    return "" if word in GAPS and word not in kept else word.rstrip(". ") or word


def shown(text: str) -> str:
    """User text that is short and safe enough for a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
