"""Finds where a table starts: its titles and header, and which one to read where a file has several."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from drotorch.tabular import cells
from drotorch.tabular.readers.decoding import Lines
from drotorch.tabular.table import ReadOptions

SAMPLE_ROWS = 200
# The header shows in far fewer columns than a wide table has.
SAMPLE_COLUMNS = 100
# The columns of a price download. The best price to use comes first.
PRICE_FIELDS = ("adj close", "adjusted close", "adjclose", "adjusted", "close/last", "close", "last", "price")
_TRADING_FIELDS = ("open", "high", "low", "volume", "vol", "change %")
QUOTE_FIELDS = (*PRICE_FIELDS, *_TRADING_FIELDS, "dividends", "stock splits", "capital gains")
_PLAIN = r'[-+\d.,;|\t "%e]*'
_DATED = re.compile(
    r'[ \t"]*((?:1[89]|2[01])\d\d(?:[-/]?\d\d){0,2}|\d\d?[-/.]\d\d?[-/.]\d{4})(?: 00:00:00)?[ "]*[,;|\t ]'
    rf"{_PLAIN}(?:n(?:a|ull){_PLAIN})*",
    re.IGNORECASE,
)
_DECIMAL_CELL = re.compile(r"[,;|\t] *-?\d*\.\d+ *([,;|\t]|$)")
_BLANK = ',;|\t" '
_HEADER_START = re.compile(r'[\s,;|]|"?(date|""|observation_date)', re.IGNORECASE)
MOST_LINES_BETWEEN = 12
MOST_TITLE_LINES = 36


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(text.strip()) for text in self.cells)

    @property
    def is_dashes(self) -> bool:
        """A rule under the header, or the units of columns that have none."""
        return not "".join(self.cells).strip("-–— \t")

    @property
    def extent(self) -> int:
        """The length without blank cells at the end."""
        return next((place for place in range(len(self.cells), 0, -1) if self.cells[place - 1].strip()), 0)


def usual_length(rows: list[Row]) -> int:
    """The row length that accounts for the most cells."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda length: (counts[length] * length, counts[length]), default=0)


def find_heading(rows: list[Row], options: ReadOptions) -> tuple[Row | None, list[Row], list[Row]]:
    """The header, the rows of data, and the rows above them that are titles, units and the like."""
    sample = _Sample(rows, options)
    first = 0 if options.skip_rows else sample.first_table_row()
    if not (sample.is_header(first) if options.header is None else options.header):
        above = rows[first - 1]
        if first and above.filled >= max(2, sample.used - 1):
            raise ValueError(
                f"line {above.line} has {len(above.cells)} cells, but the rows below have {sample.length}: "
                "correct it, or pass --delimiter or --skip-rows"
            )
        return None, rows[first:], rows[:first]
    start = first + 1
    while start < min(len(rows) - 1, first + 3) and (sample.is_text(start) or rows[start].is_dashes):
        start += 1
    if quoted := _quote_header(rows[first:start]):
        return quoted, rows[start:], rows[:first]
    # Of groups, names and units, the names are what differs from column to column.
    header = max(rows[first:start], key=lambda row: (sample.known(row), len(set(row.cells) - {""})))
    return header, rows[start:], [row for row in rows[:start] if row is not header]


def _quote_header(rows: list[Row]) -> Row | None:
    """One header for a price download's row of Open, Close and so on, and its row of tickers."""
    varied = [row for row in rows[:2] if len(set(row.cells[1:])) > 1]
    fields = [row for row in varied if all(field_name(text) in QUOTE_FIELDS for text in row.cells[1:])]
    tickers = [row for row in rows[:2] if row not in fields and len(row.cells) == len(rows[0].cells)]
    if len(fields) != 1 or not tickers or not all(tickers[0].cells[1:]):
        return None
    names = map(" ".join, zip(tickers[0].cells[1:], fields[0].cells[1:], strict=False))
    return Row(rows[0].line, [rows[-1].cells[0], *names])


def field_name(name: str) -> str:
    return cells.folded(re.sub(r"[_.*(),']", " ", name))


class _Sample:
    def __init__(self, rows: list[Row], options: ReadOptions) -> None:
        self.rows, self.options, self.length = rows, options, usual_length(rows)
        self.names = {cells.folded(name) for name in options.known_names}
        self.missing = cells.MISSING_NUMBER | {cells.folded(word) for word in options.missing}
        even = [row for row in rows if len(row.cells) == self.length]
        body = even[len(even) // 2 :]
        self.extent = max(row.extent for row in body)
        self.used = max(row.filled for row in body)
        ends = SAMPLE_COLUMNS // 2
        self.places = [place for place in range(self.extent) if place < ends or place >= self.extent - ends]
        self.numeric = [place for place in self.places if self._is_numeric(place, body)]

    def _column(self, place: int, rows: list[Row]) -> list[str]:
        texts = (row.cells[place] for row in rows if place < len(row.cells))
        return [text for text in texts if cells.folded(text) not in self.missing]

    def _is_numeric(self, place: int, rows: list[Row]) -> bool:
        texts = self._column(place, rows)
        return 2 * sum(map(cells.is_value, texts)) > len(texts)

    def _in_numeric_columns(self, row: Row) -> list[str]:
        return [text for place in self.numeric for text in self._column(place, [row])]

    def _fits(self, row: Row) -> bool:
        return len(row.cells) >= self.extent and row.extent <= self.length

    def _values_and_words(self, index: int) -> tuple[list[str], list[str]]:
        texts = self._in_numeric_columns(self.rows[index])
        values = [text for text in texts if cells.is_value(text)]
        return values, [text for text in texts if text not in values]

    def known(self, row: Row) -> int:
        return sum(cells.folded(text) in self.names and not cells.is_value(text) for text in row.cells)

    def is_text(self, index: int) -> bool:
        values, words = self._values_and_words(index)
        return bool(words) and not values

    def first_table_row(self) -> int:
        """The first complete row, or an incomplete one above it that is data and no title."""
        fitting = [index for index, row in enumerate(self.rows) if self._fits(row)]
        for index in fitting:
            row = self.rows[index]
            # A header may leave the column of row numbers unnamed.
            numbered = self.used > 2 or self.numeric == [0, 1]
            unnamed = numbered and not row.cells[0].strip() and self.is_text(index)
            if row.filled + unnamed >= self.used:
                break
        if self.is_text(index) or self.known(self.rows[index]):
            return index
        return next((i for i in fitting if i < index and not self._is_title(i)), index)

    def _is_title(self, index: int) -> bool:
        row = self.rows[index]
        return not self._values_and_words(index)[0] and (row.filled == 1 or 2 * row.filled < self.used)

    def is_header(self, index: int) -> bool:
        row, below = self.rows[index], self.rows[index + 1 :]
        values, words = self._values_and_words(index)
        if self.known(row) or len(words) > len(values):
            return True
        again, novel = self._again_and_novel(row, below)
        if self._are_numbered(values, below):
            if words or novel or [text.strip() for text in row.cells] == list(map(str, range(self.length))):
                return True
            if again:
                return False
        elif values and not words and novel <= max(again, len(values) - 1):
            return False
        elif not values and again != novel:
            return novel > again
        if self.options.usual_header is False and not words:
            return False
        raise ValueError(f"line {row.line} may be the header or data: pass --header or --no-header")

    def _again_and_novel(self, row: Row, below: list[Row]) -> tuple[int, int]:
        """Counts the cells that come again in their column, as categories do, and those that do not."""
        again, novel = 0, 0
        for place in set(self.places) - set(self.numeric):
            categories = [cells.category(text) for text in self._column(place, below)]
            if cells.category(row.cells[place]) in categories:
                again += 1
            elif 5 * len(set(categories)) <= len(categories) and self._column(place, [row]):
                novel += 1
        return again, novel

    def _are_numbered(self, values: list[str], below: list[Row]) -> bool:
        """Whether these count up evenly, as years do, where the rows below do not."""

        def count_up(texts: list[str]) -> bool:
            numbers = [int(text) for text in texts if text.strip().isdecimal() and len(text) < 10]
            steps = {later - earlier for earlier, later in pairwise(numbers)}
            return len(numbers) == len(texts) and len(steps) == 1 and steps.pop() > 0

        others = [self._in_numeric_columns(row) for row in below[:20]]
        fractions = any("." in text or "," in text for texts in others for text in texts)
        enough = len(values) > 3 or (fractions and (len(values) > 2 or values[:1] == ["0"]))
        return enough and count_up(values) and not any(map(count_up, others))


@dataclass
class _Section:
    """Places in the list of lines. Titles start at `top`, and the data ends at `last`."""

    top: int
    header: int
    last: int
    dates: set[str] = field(default_factory=set)


def chosen_lines(lines: Lines, options: ReadOptions) -> tuple[range, int | None, list[str]]:
    """The places of the table to read and of its header, if this layout shows it, and notes."""
    sections = _sections(lines)
    titles = [
        " ".join(lines[s.header - 1].strip(_BLANK).split()) if s.top < s.header else "" for s in sections
    ]
    place = _chosen(titles or [""], options.table)
    if not sections or (len(sections) == 1 and not _HEADER_START.match(lines[sections[0].header])):
        return range(len(lines)), None, []
    section, notes = sections[place], []
    start = 0 if options.skip_rows and place == 0 else section.top
    below = list(lines.between(section.last + 1))
    # Anything that may be data stays, for the reader to take or refuse.
    has_data_below = any(re.search(r"[,;|\t] *-?\d*\.\d", line) for line in below)
    has_footer = bool(below) and _is_blank(below[0]) and not has_data_below
    stop = section.last + 1 if has_footer or place < len(sections) - 1 else len(lines)
    if len(sections) > 1:
        notes.append(
            f"The file holds {len(sections)} tables: {_numbered(titles)}. Read table {place + 1}, in lines "
            f"{section.header + 1} to {section.last + 1}; --table chooses another."
        )
    elif not all(map(_is_blank, [*lines.between(0, start), *lines.between(stop)])):
        notes.append(
            f"Read the table in lines {section.header + 1} to {stop}, and left out the text around it."
        )
    return range(start, stop), section.header, notes


def _chosen(titles: list[str], given: str | None) -> int:
    if given is None:
        return 0
    if given.isdecimal() and 1 <= int(given) <= len(titles):
        return int(given) - 1
    matches = [place for place, title in enumerate(titles) if cells.folded(given) in cells.folded(title)]
    if len(matches) != 1 or given.isdecimal():
        raise ValueError(
            f"--table {cells.shown(given)} must be the number or title of one table: {_numbered(titles)}"
        )
    return matches[0]


def _numbered(titles: list[str]) -> str:
    entries = [f"{place} {title[:60]!r}" if title else str(place) for place, title in enumerate(titles, 1)]
    return ", ".join(entries[:12])


def _is_blank(line: str) -> bool:
    return not line.strip(_BLANK)


def _may_have_sections(lines: Lines) -> bool:
    """The first table starts soon after a blank line or the top, so a long file needs few looks."""
    blanks, seen = lines.matching(f"^[{_BLANK}]*\n", f"{_BLANK}\n".encode()), 0
    for start in [0, *np.flatnonzero(blanks).tolist()]:
        stop = start + MOST_TITLE_LINES + 3
        if any(map(_DATED.fullmatch, lines.between(max(start, seen), stop))):
            return True
        seen = stop
    return False


def _sections(lines: Lines) -> list[_Section]:
    if not _may_have_sections(lines):
        return []
    sections: list[_Section] = []
    for place, line in enumerate(lines.between()):
        if (match := _DATED.fullmatch(line)) is None:
            continue
        current = sections[-1] if sections else None
        if current is None or (place > current.last + 2 and _starts_anew(lines, current, place, match[1])):
            lowest = 0 if current is None else current.last + 1
            header = place - 1
            while header >= lowest and _is_blank(lines[header]):
                header -= 1
            top = header
            while top > lowest and not _is_blank(lines[top - 1]):
                top -= 1
            if header < lowest or header - top > MOST_TITLE_LINES or _DECIMAL_CELL.search(lines[header]):
                return []  # No header, or rows of another shape, so this is no such file.
            current = _Section(top, header, place)
            sections.append(current)
        current.last = place
        current.dates.add(match[1])
    return sections


def _starts_anew(lines: Lines, current: _Section, place: int, date: str) -> bool:
    """False for a header that a page break repeats, and for stray rows."""
    between = list(lines.between(current.last + 1, place))
    texts = [line for line in between if not _is_blank(line)]
    if not texts or len(texts) > MOST_LINES_BETWEEN or any(re.search(r"\d\.\d|^\d", text) for text in texts):
        return False
    if texts[-1].split() == lines[current.header].split():
        titled = len(texts) > 1
        return len(date) != len(next(iter(current.dates))) or (titled and date in current.dates)
    names = re.findall(r"[^\s,;|]+", texts[-1])
    return len(texts) < len(between) and len(names) > 1 and any(map(str.isalpha, texts[-1]))
