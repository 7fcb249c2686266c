"""CSV, TSV and their relatives, through the standard library's reader, or in bulk if they are long."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from drotorch.tabular import cells
from drotorch.tabular.readers.bulk import read_in_bulk
from drotorch.tabular.readers.decoding import Lines
from drotorch.tabular.readers.grid import find_form, tabulate
from drotorch.tabular.readers.heading import SAMPLE_ROWS, Row, usual_length
from drotorch.tabular.readers.sections import chosen_lines
from drotorch.tabular.table import ReadOptions, Table

DELIMITERS = "\t;|,"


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
    form = find_form(rows, options)
    table = read_in_bulk(
        lines, delimiter, lambda start: next(_records(lines, delimiter, start)), form, options
    )
    if table is None:
        table = tabulate(form, rows, options)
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
    if [cells.folded(first)] == [cells.folded(name) for name in options.known_names[:1]]:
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
