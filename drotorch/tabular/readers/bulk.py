"""The rows of a long delimited file. Only the odd ones are read one by one, under the usual checks."""

from collections.abc import Callable, Iterator
from itertools import compress, islice, pairwise

import numpy as np

from drotorch.tabular import limits
from drotorch.tabular.readers import grid
from drotorch.tabular.readers.compiled import Body, read_columns
from drotorch.tabular.readers.heading import Row
from drotorch.tabular.readers.records import find_records
from drotorch.tabular.table import ReadOptions, Table

# Pandas takes time for each column of each block, which short or very wide tables do not repay.
FEWEST_LINES = 2000
MOST_COLUMNS = 5000
BLOCK_CHARACTERS = 4_000_000
CHARACTERS_A_COLUMN = 10_000
SAMPLE_RECORDS = 1000

# The rows that are not blank, in a range of the lines.
RowReader = Callable[[range], Iterator[Row]]


def read_in_bulk(
    lines: list[str], delimiter: str, rows_in: RowReader, form: grid.Form, options: ReadOptions
) -> Table | None:
    """The table that `grid.tabulate` would give, or None for a file that is better left to it."""
    first = form.rows[0].line - 1 if form.rows else len(lines)
    if len(lines) - first < FEWEST_LINES or form.width > MOST_COLUMNS or not delimiter.isascii():
        return None
    if delimiter == " ":
        lines = list(map(str.strip, lines))
    if (found := _scan(lines, first, delimiter, form)) is None:
        return None
    bounds, odd, cuts = found

    def record(index: int) -> Row | None:
        return next(rows_in(range(bounds[index], bounds[index + 1])), None)

    kept, skipped = np.ones(len(odd), bool), list(form.skipped)
    last = list(islice(filter(None, map(record, reversed(range(len(odd))))), grid.MOST_FOOTER_ROWS))
    *_, final = grid.without_footer(reversed(last), form.width, skipped)
    kept[bounds[:-1] >= final.line] = False
    for index in np.flatnonzero(odd & kept).tolist():
        kept[index] = (row := record(index)) is not None and grid.is_data(row, form, skipped)
    if not kept.any():
        return None
    limits.check_shape(int(kept.sum()), form.width)

    def text(start: int, stop: int) -> bytes:
        used = np.repeat(kept[start:stop], np.diff(bounds[start : stop + 1]))
        return "\n".join(compress(lines[bounds[start] : bounds[stop]], used.tolist())).encode()

    blocks = [block for start, stop in pairwise(cuts) if (block := text(start, stop))]
    indices = np.flatnonzero(kept)
    # At random, as a fixed stride could fall in step with the file.
    chosen = np.random.default_rng(0).choice(indices, min(SAMPLE_RECORDS, len(indices)), replace=False)
    sample = b"\n".join(text(index, index + 1) for index in chosen)
    columns = read_columns(Body(blocks, delimiter, form.width), sample, options)
    return grid.assemble(form, columns, bounds[indices] + 1, skipped, options)


def _scan(
    lines: list[str], first: int, delimiter: str, form: grid.Form
) -> tuple[np.ndarray, np.ndarray, list[int]] | None:
    """The records' bounds among the lines, marks for the odd ones, and the blocks' bounds among them."""
    offsets = np.cumsum(np.fromiter(map(len, lines), np.int64, len(lines)) + 1)
    size = max(BLOCK_CHARACTERS, CHARACTERS_A_COLUMN * form.width)
    bounds, odd, cuts = [np.array([first])], [], [0]
    while (start := bounds[-1][-1]) < len(lines):
        stop = np.searchsorted(offsets, offsets[start] + size, "right")
        header = form.header.cells if form.header else []
        records = find_records(lines[start:stop], delimiter, form.width, header)
        if len(records.stops) == 0:
            return None  # A quote stays open.
        bounds.append(start + records.stops)
        odd.append(records.odd)
        cuts.append(cuts[-1] + len(records.odd))
    return np.concatenate(bounds), np.concatenate(odd), cuts
