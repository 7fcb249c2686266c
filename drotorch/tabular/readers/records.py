"""Finds the records in many lines of delimited text at once, and those that need a closer look."""

import csv
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_QUOTE, _SPACE, _LINE_END = b'" \n'
# Bytes that may be white space, or in UTF-8 a part of it.
_BLANK = [*range(33), _QUOTE, *range(0x80, 0xC3), 0xE1, 0xE2, 0xE3]
_WEIGHTS = np.random.default_rng(0).integers(1, 256, 256, np.uint8)
_WEIGHTS[_BLANK] = 0


class Records(NamedTuple):
    """`stops` counts the lines up to each record's end. One that is not `odd` is surely a row of data."""

    stops: np.ndarray
    odd: np.ndarray


def find_records(lines: Sequence[str], delimiter: str, width: int, header: Sequence[str]) -> Records:
    """The first line starts a record. One whose quotes are still open after the last line is not counted."""
    content = "\n".join(["", *lines, ""]).encode()
    data, mark = np.frombuffer(content, np.uint8), ord(delimiter)
    line_ends, is_mark = np.flatnonzero(data == _LINE_END), data == mark
    if mark == _SPACE:
        is_mark[1:] &= data[:-1] != _SPACE
    marks, stops = np.flatnonzero(is_mark), np.arange(len(line_ends))
    if len(quotes := _active_quotes(data, mark)):
        toggles = np.zeros(len(data), bool)
        toggles[quotes] = True
        quoted = np.logical_xor.accumulate(toggles)
        marks, stops = marks[~quoted[marks]], stops[~quoted[line_ends]]
    ends = line_ends[stops]
    if len(ends) == 1:
        return Records(stops[1:], np.zeros(0, bool))
    odd = _is_ragged(marks, ends, width) | (np.diff(ends) > csv.field_size_limit())
    # Text after a closing quote is a fault in a record of several lines, as a stray quote may have made it.
    if (long := np.diff(stops) > 1).any():
        loose = quotes[1::2][~_is_edge(data[quotes[1::2] + 1], mark)]
        odd |= long & (np.diff(np.searchsorted(loose, ends)) > 0)
    # A sum over the bytes that count finds every blank row and repeated header, and a few others.
    weights = _WEIGHTS.copy()
    weights[mark] = 0
    weighed = np.frombuffer(content.translate(weights.tobytes()), np.uint8)
    sums = np.add.reduceat(weighed[: ends[-1] + 1], ends[:-1], dtype=np.uint16)
    header_sum = weights[np.frombuffer("".join(header).encode(), np.uint8)].sum(dtype=np.uint16)
    return Records(stops[1:], odd | (sums == 0) | (sums == header_sum))


def _is_edge(data: np.ndarray, mark: int) -> np.ndarray:
    return (data == mark) | (data == _QUOTE) | (data == _LINE_END)


def _is_ragged(marks: np.ndarray, ends: np.ndarray, width: int) -> np.ndarray:
    """Marks the records with too few cells, or with anything but delimiters after the last."""
    before = np.searchsorted(marks, ends)
    spare = np.diff(before) - (width - 1)
    ragged, long = spare < 0, np.flatnonzero(spare > 0)
    ragged[long] = ends[long + 1] - marks[before[long] + width - 1] != spare[long]
    return ragged


def _active_quotes(data: np.ndarray, mark: int) -> np.ndarray:
    """The places of the quotes that open and close cells, by turns. The one in 5" does neither."""
    quotes = np.flatnonzero(data == _QUOTE)
    previous = data[quotes - 1]
    doubled, inner = previous == _QUOTE, ~_is_edge(previous, mark)
    spaced = np.flatnonzero(inner & (previous == _SPACE))
    back = 1
    while len(spaced):
        back += 1
        previous = data[quotes[spaced] - back]
        inner[spaced] = (previous != mark) & (previous != _LINE_END)
        spaced = spaced[previous == _SPACE]
    within = np.flatnonzero(inner)
    if not (within % 2 == 0).any():
        return quotes
    # A quote within a cell is text unless it closes one, and each such changes the turn of all after it.
    active, turn = np.ones(len(quotes), bool), 0
    by_turn, place = (within[within % 2 == 0], within[within % 2 == 1]), 0
    while (index := np.searchsorted(by_turn[turn], place)) < len(by_turn[turn]):
        start = int(by_turn[turn][index])
        place = start + 1
        while place < len(quotes) and doubled[place]:
            place += 1
        active[start:place], turn = False, place % 2
    return quotes[active]
