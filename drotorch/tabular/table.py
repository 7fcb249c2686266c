"""A file's columns, and the numbers and categories in them."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drotorch.tabular import cells
from drotorch.tabular.cells import shown


@dataclass(frozen=True)
class ReadOptions:
    """What the user has settled, and what a trained model expects. None means that the file decides.

    Attributes:
        known_names: Columns that are expected, which mark a row as the header.
        usual_encoding: The training file's, for text that is not UTF-8.
        usual_date_order, usual_row_order, usual_header, usual_decimal: Its ways, for a file that does not
            show its own. The last is a delimiter and its decimal mark.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    sheet: str | None = None
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()
    table: str | None = None
    values: str | None = None
    date_order: str | None = None
    row_order: str | None = None
    known_names: Sequence[str] = ()
    usual_encoding: str | None = None
    usual_date_order: str | None = None
    usual_row_order: str | None = None
    usual_header: bool | None = None
    usual_decimal: Sequence[str | None] = (None, None)

    @property
    def missing_words(self) -> set[str]:
        """The folded texts that stand for a missing value where a number is due."""
        words = cells.MISSING_NUMBER - set(map(cells.folded, self.not_missing))
        return words | set(map(cells.folded, self.missing))

    @property
    def sentinels(self) -> list[float]:
        """The numbers that --missing names, so that -999 also matches -999.00."""
        return [cells.read_number(word).point for word in self.missing]

    @property
    def flags(self) -> dict[str, Any]:
        """What the user has settled, for a model to remember. `missing` has a place of its own there."""
        given = {name: getattr(self, name) for name in SINGLE_FLAGS}
        return {name: value for name, value in given.items() if value != getattr(ReadOptions, name)}


# The options that a flag sets to one value. The others are lists, or come from a trained model.
SINGLE_FLAGS = [f.name for f in fields(ReadOptions) if f.default != () and not f.name.startswith("usual_")]


@dataclass(frozen=True)
class Coded:
    """A column's distinct `texts` or floats in the order of their first rows, and each row's index there."""

    codes: np.ndarray
    texts: np.ndarray

    def spelled(self, places: slice | np.ndarray) -> list[str]:
        values = self.texts[places].tolist()
        return values if self.texts.dtype == object else list(map(cells.number_text, values))

    @cached_property
    def words(self) -> np.ndarray:
        """The distinct texts, folded."""
        return np.array(cells.all_folded(self.spelled(slice(None))), object)

    @cached_property
    def numbers(self) -> cells.Numbers:
        return cells.read_numbers(self.words)


@dataclass(frozen=True)
class Parsed:
    """Numbers that a reader made without keeping their text, which `as_written` reads when it is wanted.

    `mark` is their decimal mark, unless they are whole or plain floats.
    """

    values: np.ndarray
    mark: str | None
    as_written: Callable[[], np.ndarray | Coded]


Column = np.ndarray | Coded | Parsed


@dataclass
class Table:
    """Each column is an array of floats or of strings. `lines` says where in the file each row stands.

    A LIBSVM file has its features in `sparse`, at the file's own indices, and its label as the one column.
    `shape` is that of one sample, where the features are a flattened image. `notes` collects what was done.
    `declared` has the file's own word on a column: nominal, string or date. `fault` is a flaw of the file
    that may be behind a later error. `fixed_decimal` is the mark that the format prescribes.
    """

    columns: dict[str, np.ndarray]
    lines: np.ndarray
    options: ReadOptions = field(default_factory=ReadOptions)
    named: bool = True
    delimiter: str | None = None
    sparse: Any = None
    shape: tuple[int, ...] | None = None
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    declared: dict[str, str] = field(default_factory=dict)
    fixed_decimal: str | None = None
    fault: str | None = None
    _coded: dict[str, Coded] = field(default_factory=dict, init=False)
    _parsed: dict[str, Parsed] = field(default_factory=dict, init=False)
    _readings: dict[str, tuple[np.ndarray, cells.Numbers]] = field(default_factory=dict, init=False)
    _marked: dict[str, np.ndarray] = field(default_factory=dict, init=False)
    _topics: dict[str, str] = field(default_factory=dict, init=False)
    _gathered: dict[str, set[Any]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.lines)

    def with_columns(self, columns: dict[str, np.ndarray], lines: np.ndarray) -> "Table":
        """Other columns from the same file. The two tables share their notes."""
        table = replace(self, columns=dict(columns), lines=lines)
        for name, column in (self._coded | self._parsed).items():
            has_text = name in self._parsed or self.columns[name].dtype == object
            if has_text and columns.get(name) is self.columns[name]:
                table.add(name, column)
        return table

    def add(self, name: str, column: Column) -> None:
        if isinstance(column, Coded):
            self._coded[name], self.columns[name] = column, column.texts.take(column.codes)
        elif isinstance(column, Parsed):
            self._parsed[name], self.columns[name] = column, column.values
        else:
            self.columns[name] = column

    def note(self, text: str, topic: str | None = None) -> None:
        """A later note on a `topic` takes the place of the earlier one."""
        if topic in self._topics:
            self.notes[self.notes.index(self._topics[topic])] = text
        elif text not in self.notes:
            self.notes.append(text)
        if topic is not None:
            self._topics[topic] = text

    def gather(self, topic: str, items: Iterable[Any]) -> list[Any]:
        """All items so far, so that one note can cover the training rows and the held-out ones."""
        self._gathered.setdefault(topic, set()).update(items)
        return sorted(self._gathered[topic])

    def gather_lines(self, topic: str, rows: np.ndarray) -> np.ndarray:
        """As `gather`, for the lines of rows, which may be many."""
        marked = self._marked.setdefault(topic, np.zeros(len(self), bool))
        marked[rows] = True
        return np.sort(self.lines[marked])

    def find(self, name: str) -> str | None:
        """The column of that name, whatever its case and spacing."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if cells.folded(column) == cells.folded(name)]
        return matches[0] if len(matches) == 1 else None

    def cell(self, name: str, row: int) -> str:
        """A cell's place and text, for a message."""
        coded = self._written(name)
        text = coded.spelled(coded.codes[row : row + 1])[0].strip()
        return f"line {self.lines[row]}, column {shown(name)} holds {shown(text)}"

    def spellings(self, name: str, most: int | None = None) -> tuple[np.ndarray, list[str]]:
        """Each row's index into the column's distinct texts, and those, or the first `most` of them."""
        coded = self._written(name)
        return coded.codes, coded.spelled(slice(most))

    def categories(self, name: str, known: Collection[str] = ()) -> np.ndarray:
        """Each row's category, or the empty string if it is missing. A `known` one, such as NA, is not."""
        codes, keys = self.coded_categories(name, known)
        return keys[codes]

    def coded_categories(self, name: str, known: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index into the distinct `categories`, and those, in the order of their first rows."""
        coded = self._written(name)
        words = cells.MISSING if self.declared.get(name) == "nominal" else (*known, *self.options.not_missing)
        kept = {cells.folded(word) for word in words}
        keys = cells.categories(coded.words, coded.numbers, kept)
        if missing := {cells.category(word, kept) for word in self.options.missing}:
            keys[cells.among(keys, missing)] = ""
        merged, keys = pd.factorize(keys)
        return (coded.codes if len(keys) == len(merged) else merged.take(coded.codes)), keys

    def percentages(self, name: str) -> np.ndarray:
        """Marks the rows that have a percent sign."""
        if self.columns[name].dtype != object:
            return np.zeros(len(self), bool)
        return (self._read(name)[1].units == "%")[self._written(name).codes]

    def words(self, name: str) -> np.ndarray:
        """Marks the rows that hold neither a number nor a missing value."""
        if self.columns[name].dtype != object:
            return np.zeros(len(self), bool)
        missing, numbers = self._read(name)
        return (~missing & ~numbers.exist).take(self._written(name).codes)

    def numeric_spellings(self, name: str) -> np.ndarray:
        """Marks the `spellings` that are numbers, even if --missing names them."""
        return self._written(name).numbers.exist

    def numbers(self, name: str) -> np.ndarray:
        """The column's values, with NaN for missing values and words."""
        values = self.columns[name]
        if values.dtype == object:
            values = self._text_as_numbers(name)
        elif name in self._parsed and (mark := self._parsed[name].mark):
            self._settle_mark(mark)
        if np.isinf(values).any():
            cell = self.cell(name, int(np.isinf(values).argmax()))
            raise ValueError(f"{cell}, which is not finite: correct it, or pass it to --missing")
        return values

    def _written(self, name: str) -> Coded:
        if name not in self._coded:
            column = self._parsed[name].as_written() if name in self._parsed else self.columns[name]
            if not isinstance(column, Coded):
                # Text has no NaN, and the search for one is slow.
                codes, texts = pd.factorize(column, use_na_sentinel=column.dtype == object)
                column = Coded(codes.astype(np.int32), texts)
            self._coded[name] = column
        return self._coded[name]

    def _read(self, name: str) -> tuple[np.ndarray, cells.Numbers]:
        """Of the distinct texts, a mask of the missing values, and the numbers of the others."""
        if name not in self._readings:
            coded = self._written(name)
            point, comma, units = coded.numbers
            missing = cells.among(coded.words, self.options.missing_words)
            missing |= np.isin(point, self.options.sentinels)
            point, comma = np.where(missing, np.nan, [point, comma])
            self._readings[name] = missing, cells.Numbers(point, comma, np.where(missing, "", units))
        return self._readings[name]

    def _rows_needing(self, name: str) -> dict[str, np.ndarray]:
        """For each decimal mark, the rows that are numbers only under it."""
        codes, numbers = self._written(name).codes, self._read(name)[1]
        point, comma = ~np.isnan(numbers.point), ~np.isnan(numbers.comma)
        return {".": (point & ~comma)[codes], ",": (comma & ~point)[codes]}

    def _settle_mark(self, mark: str) -> None:
        self.decimal = mark
        if mark == ",":
            self.note("Read numbers with a decimal comma.")

    def _text_as_numbers(self, name: str) -> np.ndarray:
        codes, numbers = self._written(name).codes, self._read(name)[1]
        if len(units := sorted(set(numbers.units.tolist()) - {""})) > 1:
            raise ValueError(f"column {shown(name)} mixes {' and '.join(units)}: convert it, or --drop it")
        point, comma = numbers.point[codes], numbers.comma[codes]
        if np.array_equal(point, comma, equal_nan=True):
            return point
        needs = self._rows_needing(name)
        mark = self.options.decimal or self.fixed_decimal
        if mark is None and any(rows.any() for rows in needs.values()):
            mark = max(needs, key=lambda candidate: needs[candidate].sum())
        mark = mark or self._mark_of_other_columns() or self._likely_mark(name, point, comma)
        if (against := needs["," if mark == "." else "."]).any():
            raise ValueError(
                f"{self.cell(name, int(against.argmax()))}, but the column's decimal mark is {mark!r}: "
                "correct the cell or --decimal, or pass the column to --text"
            )
        self._settle_mark(mark)
        return point if mark == "." else comma

    def _mark_of_other_columns(self) -> str | None:
        marks = set()
        for name, values in self.columns.items():
            if name in self._parsed and (shown_mark := self._parsed[name].mark):
                marks.add(shown_mark)
            elif values.dtype != object:
                marks |= {"."} if (np.modf(values)[0] ** 2 > 0).any() else set()
            elif not self.words(name).any():
                marks |= {mark for mark, rows in self._rows_needing(name).items() if rows.any()}
        return marks.pop() if len(marks) == 1 else None

    def _likely_mark(self, name: str, point: np.ndarray, comma: np.ndarray) -> str:
        """For a column in which every mark has three digits behind it, as in 1,234 or 1.234."""
        delimiter, mark = self.options.usual_decimal
        if mark is not None and delimiter == self.delimiter:
            return mark
        grouped, dotted = abs(point) > abs(comma), abs(point) < abs(comma)
        # Beside 950, the value 1.234 may well be a thousand times what it seems.
        beside_hundreds = (abs(point[point == comma]) >= 100).any()
        if not grouped.any() and self.delimiter != ";" and not beside_hundreds:
            return "."
        if not dotted.any() and self.delimiter == ",":
            self.note(
                f"Read the commas in {shown(name)} as thousands separators. If not, pass --decimal comma."
            )
            return "."
        raise ValueError(
            f"{self.cell(name, int((grouped | dotted).argmax()))}, which can be read two ways: "
            "pass --decimal point or --decimal comma"
        )


def listed(items: Sequence[Any] | np.ndarray, most: int = 6) -> str:
    texts = [shown(item) if isinstance(item, str) else str(item) for item in items[:most]]
    return ", ".join(texts) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unique_names(names: Sequence[str]) -> list[str]:
    """Blank names become "column 3", by position, and repeats become "name (2)"."""
    result: dict[str, None] = {}
    for place, given in enumerate(names, 1):
        name = base = " ".join(given.split()) or f"column {place}"
        repeat = 1
        while name in result:
            repeat += 1
            name = f"{base} ({repeat})"
        result[name] = None
    return list(result)
