"""A file's columns, and the numbers and categories in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from drotorch.tables import cells
from drotorch.tables.cells import shown


@dataclass(frozen=True)
class ReadOptions:
    """What the user has settled, and what a trained model expects. None means that the file decides.

    Attributes:
        known_names: Columns that are expected, which mark a row as the header.
        usual_header, usual_decimal: The training file's ways, for a file that is too short to show its own.
            The latter is a delimiter and its decimal mark.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    sheet: str | None = None
    missing: Sequence[str] = ()
    known_names: Sequence[str] = ()
    usual_header: bool | None = None
    usual_decimal: Sequence[str | None] = (None, None)


@dataclass
class Table:
    """Each column is an array of floats or of strings. `lines` says where in the file each row stands.

    A LIBSVM file has its features in `sparse`, at the file's own indices, and its label as the one column.
    `shape` is that of one sample, where the features are a flattened image. `notes` collects what was done.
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
    _readings: dict[str, tuple[np.ndarray, np.ndarray, list[cells.Number]]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def find(self, name: str) -> str | None:
        """The column of that name, whatever its case and spacing."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if cells.folded(column) == cells.folded(name)]
        return matches[0] if len(matches) == 1 else None

    def cell(self, name: str, row: int) -> str:
        """A cell's place and text, for a message."""
        value = self.columns[name][row]
        text = value.strip() if isinstance(value, str) else cells.number_text(value)
        return f"line {self.lines[row]}, column {shown(name)} holds {shown(text)}"

    def spellings(self, name: str) -> tuple[np.ndarray, list[str]]:
        """The column's distinct texts, and each row's index into them."""
        codes, values = pd.factorize(self.columns[name], use_na_sentinel=False)
        return codes, [value if isinstance(value, str) else cells.number_text(value) for value in values]

    def categories(self, name: str) -> np.ndarray:
        """Each row's category, which is the empty string for a gap."""
        codes, texts = self.spellings(name)
        gaps = {cells.category(word) for word in self.options.missing}
        return np.array(["" if key in gaps else key for key in map(cells.category, texts)], object)[codes]

    def words(self, name: str) -> np.ndarray:
        """Marks the rows that hold neither a number nor a gap."""
        if self.columns[name].dtype != object:
            return np.zeros(len(self), bool)
        codes, gaps, numbers = self._read(name)
        return (~gaps & ~np.array([number.exists for number in numbers]))[codes]

    def numbers(self, name: str) -> np.ndarray:
        """The column's values, with NaN for gaps and words."""
        values = self.columns[name]
        if values.dtype == object:
            numbers = self._read(name)[2]
            if len(units := sorted({number.unit for number in numbers} - {""})) > 1:
                raise ValueError(
                    f"column {shown(name)} mixes {' and '.join(units)}: convert it, or --drop it"
                )
            values = self._with_decimal_mark(name, *self._both_readings(name))
        if np.isinf(values).any():
            cell = self.cell(name, int(np.isinf(values).argmax()))
            raise ValueError(f"{cell}, which is not finite: correct it, or pass it to --missing")
        return values

    def _read(self, name: str) -> tuple[np.ndarray, np.ndarray, list[cells.Number]]:
        if name not in self._readings:
            codes, texts = self.spellings(name)
            words = cells.NUMBER_GAPS | {cells.folded(word) for word in self.options.missing}
            gaps = np.array([cells.folded(text) in words for text in texts])
            numbers = [
                cells.Number() if gap else cells.read_number(t) for t, gap in zip(texts, gaps, strict=True)
            ]
            self._readings[name] = codes, gaps, numbers
        return self._readings[name]

    def _both_readings(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        codes, _, numbers = self._read(name)
        both = np.array([number[:2] for number in numbers])[codes]
        return both[:, 0], both[:, 1]

    def _with_decimal_mark(self, name: str, point: np.ndarray, comma: np.ndarray) -> np.ndarray:
        if np.array_equal(point, comma, equal_nan=True):
            return point
        needs = {".": np.isnan(comma) & ~np.isnan(point), ",": np.isnan(point) & ~np.isnan(comma)}
        mark = self.options.decimal
        if mark is None and any(rows.any() for rows in needs.values()):
            mark = max(needs, key=lambda candidate: needs[candidate].sum())
        mark = self.decimal = mark or self._mark_of_other_columns() or self._likely_mark(name, point, comma)
        if (against := needs["," if mark == "." else "."]).any():
            raise ValueError(
                f"{self.cell(name, int(against.argmax()))}, but the column's decimal mark is {mark!r}: "
                "correct the cell or --decimal, or pass the column to --text"
            )
        if mark == ",":
            self.note("Read numbers with a decimal comma.")
        return point if mark == "." else comma

    def _mark_of_other_columns(self) -> str | None:
        marks = set()
        for name, values in self.columns.items():
            if values.dtype != object:
                marks |= {"."} if (np.modf(values)[0] ** 2 > 0).any() else set()
            elif not self.words(name).any():
                point, comma = map(np.isnan, self._both_readings(name))
                marks |= {mark for mark, rows in ((".", comma & ~point), (",", point & ~comma)) if rows.any()}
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


def listed(items: Sequence[Any], most: int = 6) -> str:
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
