"""From rows of text, as in a CSV file or a worksheet, to a table."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from drotorch.tabular import cells, limits
from drotorch.tabular.readers.heading import SAMPLE_ROWS, Row, find_heading, usual_length
from drotorch.tabular.storage import text_column
from drotorch.tabular.table import Coded, Parsed, ReadOptions, Table, listed, unique_names

CHUNK_CELLS = 500_000
MOST_FOOTER_ROWS = 10
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt(summe)?:?|average:?|mean:?|合计|合計|итого:?")


@dataclass(frozen=True)
class Form:
    """What a table's first rows show. `rows` are those of them below the heading."""

    header: Row | None
    width: int
    rows: list[Row]
    skipped: list[Row]


def find_form(rows: Iterator[Row], options: ReadOptions) -> Form:
    """Takes a sample from `rows`."""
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
    return Form(header, width, sample[heading.start :], heading.skipped)


def tabulate(form: Form, rest: Iterator[Row], options: ReadOptions) -> Table:
    """`rest` has the rows after the sample."""
    skipped, lines = list(form.skipped), []
    rows = without_footer(chain(form.rows, rest), form.width, skipped)
    # Arrays of text take a tenth of the memory of one string a cell.
    parts: deque[list[pa.Array]] = deque([] for _ in range(form.width))
    while chunk := list(islice(rows, max(1, CHUNK_CELLS // form.width))):
        kept = [row for row in chunk if is_data(row, form, skipped)]
        lines += [row.line for row in kept]
        limits.check_shape(len(lines), form.width)
        for arrays, texts in zip(parts, zip(*(row.cells for row in kept), strict=False), strict=False):
            arrays.append(pa.array(texts, pa.string()))
    columns = (
        text_column(pa.chunked_array(parts.popleft(), pa.string()), options) for _ in range(form.width)
    )
    return assemble(form, columns, np.array(lines), skipped, options)


def assemble(
    form: Form,
    columns: Iterable[np.ndarray | Coded | Parsed],
    lines: np.ndarray,
    skipped: list[Row],
    options: ReadOptions,
) -> Table:
    header, width = form.header, form.width
    given = [*(header.cells if header else []), *[""] * width][:width]
    given[0] = given[0].removeprefix("# ")  # As numpy.savetxt writes it.
    table = Table({}, lines, options, named=header is not None)
    if header is None:
        table.note("Found no header, so the columns go by number. If there is one, pass --header.")
    for name, text, column in zip(unique_names(given), given, columns, strict=True):
        if header is None or text.strip() or not _is_blank(column):
            table.add(name, column)
    for row in sorted(skipped)[:5]:
        table.note(
            f"Left out line {row.line}, which is not data: {listed([t for t in row.cells if t.strip()], 3)}."
        )
    if len(skipped) > 5:
        table.note(
            f"Left out more lines that are not data: {listed([row.line for row in sorted(skipped)[5:]])}."
        )
    return table


def _is_blank(column: np.ndarray | Coded | Parsed) -> bool:
    if isinstance(column, Parsed):
        return False
    values = column.texts if isinstance(column, Coded) else column
    return not "".join(values).strip(" \t") if values.dtype == object else bool(np.isnan(values).all())


def is_data(row: Row, form: Form, skipped: list[Row]) -> bool:
    """A repeated header joins `skipped`, and a ragged row is refused."""
    if form.header is not None and row.cells == form.header.cells and not all(map(cells.is_value, row.cells)):
        skipped.append(row)
        return False
    if len(row.cells) < form.width or (len(row.cells) > form.width and row.extent > form.width):
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells, but the table has {form.width} columns: "
            "correct it, quote cells that hold the delimiter, or pass --delimiter or --skip-rows"
        )
    return True


def without_footer(rows: Iterator[Row], width: int, skipped: list[Row]) -> Iterator[Row]:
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
