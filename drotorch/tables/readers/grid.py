"""From rows of text, as in a CSV file or a worksheet, to a table."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from drotorch.tables import cells, limits
from drotorch.tables.readers.heading import SAMPLE_ROWS, Row, find_heading, usual_length
from drotorch.tables.table import ReadOptions, Table, listed, unique_names

CHUNK_CELLS = 500_000
MOST_FOOTER_ROWS = 10
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt(summe)?:?|average:?|mean:?|合计|合計|итого:?")
_NOT_PLAIN = re.compile(r"[^-+.\deE\0 ]", re.ASCII)
# Codes such as 007, and integers that a float would round, keep their text.
_CODE = re.compile(r"\0(?:0\d|\d{16})")
_CLEAR_POINT = re.compile(r"\.(?!\d{3} *\0)|\0-?0\.")


def tabulate(rows: Iterator[Row], options: ReadOptions) -> Table:
    sample = []
    for row in islice(rows, SAMPLE_ROWS):
        limits.check_shape(1, len(row.cells))
        sample.append(row)
    if not sample:
        raise ValueError("it is empty")
    heading = find_heading(sample, options)
    header, length = heading.header, usual_length(sample)
    even = [row for row in sample[heading.start :] if len(row.cells) == length]
    width = max((row.extent for row in ([header] if header else []) + even), default=length)
    skipped = list(heading.skipped)
    body = _without_footer(chain(sample[heading.start :], rows), width, skipped)
    lines, packed = _packed_columns(body, header, width, skipped)

    given = [*(header.cells if header else []), *[""] * width][:width]
    given[0] = given[0].removeprefix("# ")  # As numpy.savetxt writes it.
    table = Table({}, np.array(lines), options, named=header is not None)
    if header is None:
        table.note("Found no header, so the columns go by number. If there is one, pass --header.")
    for name, text, parts in zip(unique_names(given), given, packed, strict=True):
        joined = "\0".join(parts)
        parts.clear()
        if header is None or text.strip() or joined.strip("\0 \t"):
            table.columns[name] = packed_column(joined, options)
    for row in sorted(skipped)[:5]:
        table.note(
            f"Left out line {row.line}, which is not data: {listed([t for t in row.cells if t.strip()], 3)}."
        )
    if len(skipped) > 5:
        table.note(
            f"Left out more lines that are not data: {listed([row.line for row in sorted(skipped)[5:]])}."
        )
    return table


def _without_footer(rows: Iterator[Row], width: int, skipped: list[Row]) -> Iterator[Row]:
    held: deque[Row] = deque()
    for row in rows:
        held.append(row)
        if len(held) > MOST_FOOTER_ROWS:
            yield held.popleft()
    while len(held) > 1 and _is_footer(held[-1], held[0], width):
        skipped.append(held.pop())
    yield from held


def _is_footer(row: Row, data: Row, width: int) -> bool:
    first, *rest = (text for text in row.cells if text.strip())
    if _TOTAL.fullmatch(cells.folded(first)):
        return all(map(cells.is_value, rest)) and cells.folded(first) not in map(cells.folded, data.cells)
    is_word = not cells.is_value(first) and cells.folded(first) not in cells.NUMBER_GAPS
    alone = len(row.cells) < width or width > 2 or cells.is_value(data.cells[0])
    return not rest and is_word and first == row.cells[0] and (alone and width > 1)


def _packed_columns(
    rows: Iterator[Row], header: Row | None, width: int, skipped: list[Row]
) -> tuple[list[int], list[list[str]]]:
    """Each column as a few long strings, which take a tenth of the memory of one string a cell."""
    lines: list[int] = []
    packed: list[list[str]] = [[] for _ in range(width)]
    while chunk := list(islice(rows, max(1, CHUNK_CELLS // width))):
        kept = []
        for row in chunk:
            if header is not None and row.cells == header.cells and not all(map(cells.is_value, row.cells)):
                skipped.append(row)
            elif len(row.cells) < width or (len(row.cells) > width and row.extent > width):
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} cells, but the table has {width} columns: "
                    "correct it, quote cells that hold the delimiter, or pass --delimiter or --skip-rows"
                )
            else:
                lines.append(row.line)
                kept.append(row.cells)
        limits.check_shape(len(lines), width)
        for parts, texts in zip(packed, zip(*kept, strict=False), strict=False):
            parts.append("\0".join(texts))
    return lines, packed


def packed_column(joined: str, options: ReadOptions) -> np.ndarray:
    """Floats if the text can mean nothing else, and otherwise the text."""
    texts, framed = joined.split("\0"), f"\0{joined}\0"
    plain = not (
        options.missing or options.decimal == "," or _NOT_PLAIN.search(joined) or _CODE.search(framed)
    )
    if plain and ("." not in joined or _CLEAR_POINT.search(framed)):
        try:
            return np.array([text or "nan" for text in texts] if "\0\0" in framed else texts, np.float64)
        except ValueError:
            pass  # Such as 2024-01-31.
    codes, distinct = pd.factorize(np.array(texts, object))
    return distinct[codes]
