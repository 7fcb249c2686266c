"""The rows of a long delimited file, through pyarrow. Odd lines go to the row reader and its checks."""

import csv
import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from drotorch.tabular import limits
from drotorch.tabular.readers import grid
from drotorch.tabular.readers.decoding import Lines
from drotorch.tabular.readers.heading import Row, usual_length
from drotorch.tabular.storage import long_column
from drotorch.tabular.table import ReadOptions, Table

# Each column has a fixed cost, which short or very wide tables do not repay.
FEWEST_LINES = 2000
MOST_COLUMNS = 5000
MOST_ODD_SHARE = 0.3
# What Python takes for white space, in pyarrow's regular expressions, and how it starts in UTF-8.
_SPACE = r"\s\v\x1c-\x1f\x85\pZ"
_SPACE_BYTES = bytes([*range(33), 0xC2, 0xE1, 0xE2, 0xE3])

# The first record from a line on, and the index of the line after it.
RecordReader = Callable[[int], tuple[Row, int]]


def read_in_bulk(
    lines: Lines, delimiter: str, record_at: RecordReader, form: grid.Form, options: ReadOptions
) -> Table | None:
    """The table that `grid.tabulate` would give, or None for a file that is better left to it."""
    first = form.rows[0].line - 1 if form.rows else len(lines)
    if len(lines) - first < FEWEST_LINES or form.width > MOST_COLUMNS or not delimiter.isascii():
        return None
    if delimiter == " " and lines.content.find(b'"', lines.starts[first]) < 0:
        lines = lines.single_spaced()
    regular = ~_odd_lines(lines, first, delimiter, form.header)
    if regular[first:].mean() < 1 - MOST_ODD_SHARE:
        return None
    regular[:first], skipped = False, list(form.skipped)
    try:
        rows = list(_odd_records(record_at, regular, first))
        # The last rows may be a footer.
        single = np.flatnonzero(regular)[-grid.MOST_FOOTER_ROWS :]
        regular[single] = False
        columns, ragged = _parse(lines, regular, delimiter, max(form.width, usual_length(form.rows)))
        regular[ragged] = False
        rows += [record_at(index)[0] for index in [*ragged.tolist(), *single.tolist()]]
        body = grid.without_footer((row for row in sorted(rows) if row.filled), form.width, skipped)
        rows = [row for row in body if grid.is_data(row, form, skipped)]
    except ValueError:
        return None  # The row reader finds the first fault, and names its line.
    if any(pc.any(pc.not_equal(column, "")).as_py() for column in columns[form.width :]):
        return None
    numbers = np.append(np.flatnonzero(regular), np.array([row.line - 1 for row in rows], int)) + 1
    limits.check_shape(len(numbers), form.width)
    order = np.argsort(numbers) if (np.diff(numbers) < 0).any() else None

    def column(place: int) -> pa.ChunkedArray:
        odd = pa.array([row.cells[place] for row in rows], pa.string())
        texts = pa.chunked_array([*columns.pop(0).chunks, odd])
        return texts if order is None else texts.take(order)

    typed = (long_column(column(place), options) for place in range(form.width))
    return grid.assemble(form, typed, np.sort(numbers, kind="stable"), skipped, options)


def _odd_lines(lines: Lines, first: int, delimiter: str, header: Row | None) -> np.ndarray:
    """Marks the lines that may be no data, and those that pyarrow would split otherwise than `csv` does."""
    mark = rf"\x{ord(delimiter):02x}"
    blank = f'[{_SPACE}"{mark}]*'
    names = re.sub(rf'[\s"{mark}]', "", "".join(header.cells)) if header else ""
    repeated = blank.join(rf"\x{{{ord(letter):x}}}" for letter in names[:12]) or "$"
    # Blank lines, repeated headers, and byte-order marks, which pyarrow would drop.
    first_bytes = _SPACE_BYTES + f'"\ufeff{delimiter}{names[:1]}'.encode()
    odd = lines.matching(rf"^{blank}(?:$|{repeated}|\x{{feff}})", first_bytes)
    odd |= np.diff(lines.starts) > csv.field_size_limit()
    if lines.content.find(b'"', lines.starts[first]) >= 0:
        # Spaces are trimmed from the start of every cell, so quotes must not be there to keep them.
        cell = rf'(?:"(?:(?:[^" ]|"")(?:[^"]|"")*)?"| *(?:[^" \n{mark}][^\n{mark}]*)?)'
        odd |= ~lines.matching(rf"^{cell}(?:{mark}{cell})*\n$")
    if delimiter == " ":
        odd |= lines.matching(rf"^[{_SPACE}]|  |[{_SPACE}]\n")
    return odd


def _odd_records(record_at: RecordReader, regular: np.ndarray, first: int) -> Iterator[Row]:
    """A record may run over several lines, all of which lose their mark in `regular`."""
    stop = first
    for index in np.flatnonzero(~regular).tolist():
        if index >= stop:
            row, stop = record_at(index)
            regular[index:stop] = False
            yield row


def _parse(
    lines: Lines, chosen: np.ndarray, delimiter: str, width: int
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The text in the `chosen` lines, and the indices of those left out for not having `width` cells."""
    ragged: list[int] = []

    def skip(row: arrow_csv.InvalidRow) -> str:
        ragged.append(row.number - 1)
        return "skip"

    names = list(map(str, range(width)))
    # A block must hold the longest line, and enough rows to repay its cost for each column.
    block_size = max(2**20, 10_000 * width)
    columns = arrow_csv.read_csv(
        pa.BufferReader(lines.joined(chosen)),
        arrow_csv.ReadOptions(use_threads=False, block_size=block_size, column_names=names),
        arrow_csv.ParseOptions(delimiter=delimiter, invalid_row_handler=skip),
        arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
    ).columns
    if lines.content.find(b" ", lines.starts[chosen.argmax()]) >= 0:
        for place, column in enumerate(columns):
            if pc.any(pc.starts_with(column, " ")).as_py():
                columns[place] = pc.ascii_ltrim(column, " ")
    return columns, np.flatnonzero(chosen)[ragged]
