"""From rows of text, as in a CSV file or a worksheet, to a table's columns of floats or text."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drotorch.tabular import cells, limits
from drotorch.tabular.readers.heading import SAMPLE_ROWS, Row, find_heading, usual_length
from drotorch.tabular.table import Coded, Column, Parsed, ReadOptions, Table, listed, unique_names

CHUNK_CELLS = 500_000
MOST_FOOTER_ROWS = 10
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt(summe)?:?|average:?|mean:?|合计|合計|итого:?")
SAMPLE_CELLS = 1000
# With fewer distinct values in the sample, it is as quick to convert each of them once.
FEWEST_DISTINCT_SHARE = 0.3
_NUMBER = {mark: rf"^[-+]?[0-9]*[{mark}]?[0-9]+([eE][-+]?[0-9]+)? *$" for mark in ".,"}
_NOT_PLAIN = re.compile(r"[^-+.\deE\0 ]", re.ASCII)
# Codes such as 007, and integers that a float would round, keep their text.
_CODE = re.compile(r"\0(?:0\d|\d{16})")
_CLEAR_POINT = re.compile(r"\.(?!\d{3} *\0)|\0-?0\.")


@dataclass(frozen=True)
class Form:
    """What a table's first rows show. `rows` are their data. `skipped` collects all rows that are none."""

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
    header, data, skipped = find_heading(sample, options)
    length = usual_length(sample)
    even = [row for row in data if len(row.cells) == length]
    width = max((row.extent for row in ([header] if header else []) + even), default=length)
    return Form(header, width, data, skipped)


def tabulate(form: Form, rest: Iterator[Row], options: ReadOptions) -> Table:
    """`rest` has the rows after the sample."""
    lines: list[int] = []
    rows = without_footer(chain(form.rows, rest), form)
    # Arrays of text take a tenth of the memory of one string a cell.
    parts: deque[list[pa.Array]] = deque([] for _ in range(form.width))
    while chunk := list(islice(rows, max(1, CHUNK_CELLS // form.width))):
        kept = [row for row in chunk if is_data(row, form)]
        lines += [row.line for row in kept]
        limits.check_shape(len(lines), form.width)
        for arrays, texts in zip(parts, zip(*(row.cells for row in kept), strict=False), strict=False):
            arrays.append(pa.array(texts, pa.string()))
    columns = (pa.chunked_array(parts.popleft(), pa.string()) for _ in range(form.width))
    return assemble(form, (text_column(column, options) for column in columns), np.array(lines), options)


def assemble(form: Form, columns: Iterable[Column], lines: np.ndarray, options: ReadOptions) -> Table:
    header, width = form.header, form.width
    given = [*(header.cells if header else []), *[""] * width][:width]
    given[0] = given[0].removeprefix("# ")  # As numpy.savetxt writes it.
    table = Table({}, lines, options, named=header is not None)
    if header is None:
        table.note("Found no header, so the columns go by number. If there is one, pass --header.")
    for name, text, column in zip(unique_names(given), given, columns, strict=True):
        if header is None or text.strip() or not _is_blank(column):
            table.add(name, column)
    skipped = sorted(form.skipped)
    for row in skipped[:5]:
        texts = [text for text in row.cells if text.strip()]
        table.note(f"Left out line {row.line}, which is not data: {listed(texts, 3)}.")
    if len(skipped) > 5:
        table.note(f"Left out more lines that are not data: {listed([row.line for row in skipped[5:]])}.")
    return table


def _is_blank(column: Column) -> bool:
    if isinstance(column, Parsed):
        return False
    values = column.texts if isinstance(column, Coded) else column
    return not "".join(values).strip(" \t") if values.dtype == object else bool(np.isnan(values).all())


def is_data(row: Row, form: Form) -> bool:
    """A repeated header joins `form.skipped`, and a ragged row is refused."""
    if form.header is not None and row.cells == form.header.cells and not all(map(cells.is_value, row.cells)):
        form.skipped.append(row)
        return False
    if len(row.cells) < form.width or (len(row.cells) > form.width and row.extent > form.width):
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells, but the table has {form.width} columns: "
            "correct it, quote cells that hold the delimiter, or pass --delimiter or --skip-rows"
        )
    return True


def without_footer(rows: Iterator[Row], form: Form) -> Iterator[Row]:
    held: deque[Row] = deque()
    for row in rows:
        held.append(row)
        if len(held) > MOST_FOOTER_ROWS:
            yield held.popleft()
    while len(held) > 1 and _is_footer(held[-1], held[0], form.width):
        form.skipped.append(held.pop())
    yield from held


def _is_footer(row: Row, data: Row, width: int) -> bool:
    first, *rest = (text for text in row.cells if text.strip())
    if _TOTAL.fullmatch(cells.folded(first)):
        return all(map(cells.is_value, rest)) and cells.folded(first) not in map(cells.folded, data.cells)
    is_word = not cells.is_value(first) and cells.folded(first) not in cells.MISSING_NUMBER
    alone = len(row.cells) < width or width > 2 or cells.is_value(data.cells[0])
    return not rest and is_word and first == row.cells[0] and (alone and width > 1)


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
    unclear_point = "." in framed and not _CLEAR_POINT.search(framed)
    if unclear_point or _NOT_PLAIN.search(framed) or _CODE.search(framed):
        return None
    try:
        return np.array([text or "nan" for text in texts], np.float64)
    except ValueError:
        return None  # Such as 2024-01-31.


def long_column(column: pa.ChunkedArray, options: ReadOptions) -> Column:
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
        other_readings = (number.comma if mark == "." else number.point for number in marked)
        certain = mark if any(map(np.isnan, other_readings)) else None
        if (values := _floats(column, missing, certain)) is None:
            others = column.filter(pc.invert(pc.match_substring_regex(column, _NUMBER[mark])))
            missing = _missing_texts(set(others.unique().to_pylist()), options)
            values = _floats(column, missing, certain, padded=True)
        if values is None:
            break
        if sentinels:
            values[np.isin(values, options.sentinels)] = np.nan
        plain = certain == "." and missing <= {""} and not sentinels
        return Parsed(values, None if plain else certain, partial(text_column, column, options))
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
