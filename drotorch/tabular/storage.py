"""From a column's text, as pyarrow holds it, to floats or to its distinct texts."""

import re
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drotorch.tabular import cells
from drotorch.tabular.table import Coded, Parsed, ReadOptions

SAMPLE_CELLS = 1000
# With fewer distinct values in the sample, it is as quick to convert each of them once.
FEWEST_DISTINCT_SHARE = 0.3
_NUMBER = {mark: rf"^[-+]?[0-9]*[{mark}]?[0-9]+([eE][-+]?[0-9]+)? *$" for mark in ".,"}
_NOT_PLAIN = re.compile(r"[^-+.\deE\0 ]", re.ASCII)
# Codes such as 007, and integers that a float would round, keep their text.
_CODE = re.compile(r"\0(?:0\d|\d{16})")
_CLEAR_POINT = re.compile(r"\.(?!\d{3} *\0)|\0-?0\.")


def text_column(column: pa.ChunkedArray, options: ReadOptions) -> np.ndarray | Coded:
    """Floats if the text can mean nothing else, and otherwise the text."""
    encoded = column.combine_chunks().dictionary_encode()
    codes, texts = encoded.indices.to_numpy(), encoded.dictionary.to_numpy(zero_copy_only=False)
    values = _plain_numbers(texts.tolist(), options)
    return Coded(codes, texts) if values is None else values.take(codes)


def _plain_numbers(texts: list[str], options: ReadOptions) -> np.ndarray | None:
    if options.missing or options.decimal == "," or any(map(_NOT_PLAIN.search, texts[:10])):
        return None
    framed = "\0".join(["", *texts, ""])
    if (
        _NOT_PLAIN.search(framed)
        or _CODE.search(framed)
        or ("." in framed and not _CLEAR_POINT.search(framed))
    ):
        return None
    try:
        return np.array([text or "nan" for text in texts], np.float64)
    except ValueError:
        return None  # Such as 2024-01-31.


def long_column(column: pa.ChunkedArray, options: ReadOptions) -> np.ndarray | Coded | Parsed:
    """As `text_column`, without a string for each number. A sample only says what to try."""
    # At random, as a fixed stride could fall in step with the file.
    rows = np.random.default_rng(0).choice(len(column), min(SAMPLE_CELLS, len(column)), replace=False)
    sample = {column[row].as_py() for row in rows.tolist()}
    missing = _missing_texts(sample, options)
    if len(sample) <= FEWEST_DISTINCT_SHARE * len(rows) or sample == missing:
        return text_column(column, options)
    sentinels = [cells.read_number(word) for word in options.missing]
    for mark in options.decimal or ".,":
        # Numbers that --missing names are matched under a decimal point.
        if mark == "," and any(number.exists for number in sentinels):
            break
        if not all(map(re.compile(_NUMBER[mark]).match, sample - missing)):
            continue
        marked = (cells.read_number(text) for text in sample - missing if mark in text)
        proven = mark if any(np.isnan(each.comma if mark == "." else each.point) for each in marked) else None
        if (values := _floats(column, missing, proven)) is None:
            others = column.filter(pc.invert(pc.match_substring_regex(column, _NUMBER[mark])))
            missing = _missing_texts(set(others.unique().to_pylist()), options)
            values = _floats(column, missing, proven, padded=True)
        if values is None:
            break
        if sentinels:
            values[np.isin(values, [number.point for number in sentinels])] = np.nan
        plain = proven == "." and missing <= {""} and not sentinels
        return Parsed(values, None if plain else proven, partial(text_column, column, options))
    return text_column(column, options)


def _missing_texts(texts: set[str], options: ReadOptions) -> set[str]:
    words = options.missing_words
    return {text for text in texts if cells.folded(text) in words and not cells.read_number(text).exists}


def _floats(
    column: pa.ChunkedArray, missing: set[str], mark: str | None, padded: bool = False
) -> np.ndarray | None:
    """None unless each cell is `missing` or a finite number, which without a decimal `mark` must be whole."""
    if missing:
        column = pc.if_else(pc.is_in(column, pa.array(missing)), None, column)
    if padded:
        column = pc.ascii_rtrim(column, " ")
    if mark is None and not pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(column, "+-"))).as_py():
        return None
    if mark == ",":
        if pc.any(pc.match_substring(column, ".")).as_py():
            return None
        column = pc.replace_substring(column, ",", ".")
    values, start = np.empty(len(column)), 0
    try:
        for chunk in column.chunks:
            values[start : start + len(chunk)] = chunk.cast(pa.float64()).to_numpy(zero_copy_only=False)
            start += len(chunk)
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).sum() == len(column) - column.null_count else None
