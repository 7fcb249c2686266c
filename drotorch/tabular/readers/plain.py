"""Columns whose text can only mean the floats that Python makes of it."""

import re

import numpy as np
import pandas as pd

from drotorch.tabular.table import ReadOptions

_NOT_PLAIN = re.compile(r"[^-+.\deE\0 ]", re.ASCII)
# Codes such as 007, and integers that a float would round, keep their text.
_CODE = re.compile(r"\0(?:0\d|\d{16})")
_CLEAR_POINT = re.compile(r"\.(?!\d{3} *\0)|\0-?0\.")


def packed_column(joined: str, options: ReadOptions) -> np.ndarray:
    """Floats if the text can mean nothing else, and otherwise the text. NUL separates the cells."""
    texts = joined.split("\0")
    if (values := plain_numbers(texts, options)) is not None:
        return values
    codes, distinct = pd.factorize(np.array(texts, object))
    return distinct[codes]


def plain_numbers(texts: list[str], options: ReadOptions) -> np.ndarray | None:
    if any(map(_NOT_PLAIN.search, texts[:10])):
        return None
    framed = "\0".join(["", *texts, ""])
    if options.missing or options.decimal == "," or _NOT_PLAIN.search(framed) or _CODE.search(framed):
        return None
    if "." in framed and not _CLEAR_POINT.search(framed):
        return None
    try:
        return np.array([text or "nan" for text in texts] if "\0\0" in framed else texts, np.float64)
    except ValueError:
        return None  # Such as 2024-01-31.
