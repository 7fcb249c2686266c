"""CSV, TSV and their relatives. pyarrow splits the regular lines of a long file, and `csv` all others."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from drotorch.tabular import cells, limits
from drotorch.tabular.readers import grid
from drotorch.tabular.readers.decoding import Lines
from drotorch.tabular.readers.heading import SAMPLE_ROWS, Row, chosen_lines, usual_length
from drotorch.tabular.table import ReadOptions, Table

DELIMITERS = "\t;|,"
# Each column has a fixed cost, which short or very wide tables do not repay.
FEWEST_LINES = 2000
MOST_BULK_COLUMNS = 5000
MOST_ODD_SHARE = 0.3
# What Python takes for white space, in pyarrow's regular expressions, and how it starts in UTF-8.
_SPACE = r"\s\v\x1c-\x1f\x85\pZ"
_SPACE_BYTES = bytes([*range(33), 0xC2, 0xE1, 0xE2, 0xE3])


def read_delimited(content: bytes, options: ReadOptions) -> Table:
    lines, delimiter = Lines(content).only(options.skip_rows), options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"? *', lines[0], re.IGNORECASE):
        delimiter, lines = delimiter or declared[1], lines.only(1)
    places, header, notes = chosen_lines(lines, options)
    lines = lines.only(places.start, places.stop)
    if header is not None and delimiter in (None, " ") and (names := _aligned_header(lines, header)):
        delimiter, lines = " ", lines.only(header + 1, above=names)
    delimiter = delimiter or _likely_delimiter(lines, options)
    rows = _rows(lines, delimiter)
    form = grid.find_form(rows, options)
    table = _read_in_bulk(lines, delimiter, form, options)
    if table is None:
        table = grid.tabulate(form, rows, options)
    table.delimiter = delimiter
    table.notes[:0] = notes
    return table


def _aligned_header(lines: Lines, header: int) -> str | None:
    """A full header for columns that are lined up with spaces, where the dates have no name."""
    text, row = lines[header].strip(), next(line for line in lines.between(header + 1) if line.strip())
    if any(mark in row for mark in DELIMITERS) or '"' in text:
        return None
    # Names such as "Lo 30" hold a space themselves.
    for names in (text.split(), re.split(" {2,}", text), re.findall(r"\S+ \S+", text)):
        if len(names) == len(row.split()) - 1 and " ".join(names).split() == text.split():
            return " ".join(f'"{name}"' for name in ["Date", *names])
    return None


def _rows(lines: Lines, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    return (row for row, _ in _records(lines, delimiter) if any(map(str.strip, row.cells)))


def _records(lines: Lines, delimiter: str, start: int = 0) -> Iterator[tuple[Row, int]]:
    """Each record from the line `start` on, with the index of the line after it."""
    source = (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines.between(start))
    reader, first = csv.reader(source, delimiter=delimiter, skipinitialspace=True), start
    try:
        for row in reader:
            if (stop := first + reader.line_num) > start + 1:
                # A lenient reader lets a stray quote swallow the rows after it.
                record = (f"{line}\n" for line in lines.between(start, stop))
                next(csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield Row(start + 1, row), stop
            start = stop
    except csv.Error:
        raise ValueError(
            f"line {start + 1} has a quotation mark that is never closed, "
            f"or a cell past the limit of {csv.field_size_limit():,} characters"
        ) from None


def _likely_delimiter(lines: Lines, options: ReadOptions) -> str:
    """Of those that split most rows alike, the one that leaves the fewest others behind in the cells."""
    first = next((line for line in lines.between() if line.strip()), "")
    if options.known_names and cells.folded(first) == cells.folded(options.known_names[0]):
        return ";"  # One known column, whose commas are decimal marks.
    samples = {delimiter: _even_rows(lines, delimiter) for delimiter in DELIMITERS}
    most = max(map(len, samples.values()))
    # A stray quote cuts the right delimiter's sample short, and must not hand the file to the space.
    unquoted = Lines("\n".join(lines.between(0, options.skip_rows + SAMPLE_ROWS)).replace('"', "").encode())
    if len(_even_rows(lines, " ")) > 2 * max(most, *(len(_even_rows(unquoted, mark)) for mark in DELIMITERS)):
        return " "

    def rank(delimiter: str) -> tuple[float, int]:
        texts = [text for row in samples[delimiter] for text in row.cells[:50]]
        unsplit = sum(any(mark in text for mark in DELIMITERS) and not cells.is_value(text) for text in texts)
        return unsplit / max(len(texts), 1), -len(samples[delimiter])

    return min((mark for mark in DELIMITERS if len(samples[mark]) >= 0.7 * most), key=rank)


def _even_rows(lines: Lines, delimiter: str) -> list[Row]:
    """The first rows that this delimiter splits into the usual number of cells, if that is above one."""
    rows: list[Row] = []
    # Quotes look broken under the wrong delimiter. The right one reports real faults.
    with suppress(ValueError):
        rows.extend(islice(_rows(lines, delimiter), SAMPLE_ROWS))
    length = usual_length(rows)
    return [row for row in rows if len(row.cells) == length > 1]


def _read_in_bulk(lines: Lines, delimiter: str, form: grid.Form, options: ReadOptions) -> Table | None:
    """The table that `grid.tabulate` would give, or None for a file that is better left to it."""
    first = form.rows[0].line - 1 if form.rows else len(lines)
    if len(lines) - first < FEWEST_LINES or form.width > MOST_BULK_COLUMNS or not delimiter.isascii():
        return None
    if delimiter == " " and lines.content.find(b'"', lines.starts[first]) < 0:
        lines = lines.single_spaced()
    regular = ~_odd_lines(lines, first, delimiter, form.header)
    if regular[first:].mean() < 1 - MOST_ODD_SHARE:
        return None
    regular[:first] = False
    form = replace(form, skipped=list(form.skipped))  # The row reader may yet need the original.
    try:
        rows = list(_odd_records(lines, delimiter, regular, first))
        # The last rows may be a footer.
        single = np.flatnonzero(regular)[-grid.MOST_FOOTER_ROWS :]
        regular[single] = False
        columns, ragged = _parse(lines, regular, delimiter, max(form.width, usual_length(form.rows)))
        regular[ragged] = False
        rows += [next(_records(lines, delimiter, index))[0] for index in [*ragged.tolist(), *single.tolist()]]
        body = grid.without_footer((row for row in sorted(rows) if row.filled), form)
        rows = [row for row in body if grid.is_data(row, form)]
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

    typed = (grid.long_column(column(place), options) for place in range(form.width))
    return grid.assemble(form, typed, np.sort(numbers, kind="stable"), options)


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


def _odd_records(lines: Lines, delimiter: str, regular: np.ndarray, first: int) -> Iterator[Row]:
    """A record may run over several lines, all of which lose their mark in `regular`."""
    stop = first
    for index in np.flatnonzero(~regular).tolist():
        if index >= stop:
            row, stop = next(_records(lines, delimiter, index))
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
        # pyarrow's own allocator spends longer in the kernel on fresh pages.
        memory_pool=pa.system_memory_pool(),
    ).columns
    if lines.content.find(b" ", lines.starts[chosen.argmax()]) >= 0:
        for place, column in enumerate(columns):
            if pc.any(pc.starts_with(column, " ")).as_py():
                columns[place] = pc.ascii_ltrim(column, " ")
    return columns, np.flatnonzero(chosen)[ragged]
