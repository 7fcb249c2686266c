"""How one column becomes features, decided from the training rows."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drotorch.tables import cells
from drotorch.tables.table import Table, counted, listed

MOST_CATEGORIES = 100
_IDENTIFIER_NAME = re.compile(r"(.*[\W_])?(id|uuid|key|index)|id[\W_].*|row|no\.?|nr\.?|#|unnamed: 0")
_DATE_NAME = re.compile(r"(.*[\W_])?(date|datum|datetime|timestamp)([\W_].*)?")


@dataclass(frozen=True)
class Column:
    """A number, whose gaps get `fill`, or text with one feature for each of its `categories`."""

    name: str
    fill: float = 0.0
    categories: list[str] | None = None

    @property
    def feature_names(self) -> list[str]:
        if self.categories is None:
            return [self.name]
        return [f"{self.name} = {category or '(missing)'}" for category in self.categories]

    def write(self, table: Table, name: str, rows: np.ndarray, block: np.ndarray) -> None:
        """Fill `block` from the table's column `name`, and note what was missing or new."""
        if self.categories is None:
            values = strict_numbers(table, name, rows)
            block[:, 0] = np.where(gaps := np.isnan(values), self.fill, values)
            if gaps.any():
                table.note(
                    f"Filled {counted(gaps.sum(), 'gap')} in {cells.shown(name)} with the training median, "
                    f"{self.fill:g} (line {listed(table.lines[rows[gaps]].tolist(), 3)})."
                )
            return
        found = table.categories(name)[rows]
        places = pd.Index(self.categories, object).get_indexer(found)
        block[:] = places[:, None] == np.arange(len(self.categories))
        if (places < 0).any():
            table.note(
                f"In {cells.shown(name)}, rare or new values ({listed(sorted(set(found[places < 0])), 3)}) "
                f"count as none of the known categories, in {counted((places < 0).sum(), 'row')}."
            )


class LeftOut(Exception):
    """The column is of no use as a feature. The argument says why."""


def strict_numbers(table: Table, name: str, rows: np.ndarray, advice: str = "") -> np.ndarray:
    if (words := table.words(name)[rows]).any():
        raise ValueError(
            f"{table.cell(name, rows[words.argmax()])}, where a number is due: "
            f"correct it, or pass that text to --missing{advice}"
        )
    return table.numbers(name)[rows]


def fit_column(table: Table, name: str, rows: np.ndarray, kind: str | None) -> Column:
    """`kind` is "text" or "numeric" where the user has said so."""
    if kind == "text" or (kind is None and _is_text(table, name, rows)):
        return _fit_text(table, name, rows, forced=kind is not None)
    values = strict_numbers(table, name, rows, ", or the column to --text or --drop")
    present = values[~np.isnan(values)]
    if len(present) == 0:
        raise LeftOut("it is empty")
    if kind is None and _are_date_numbers(name, present):
        raise LeftOut("it holds dates; --numeric keeps it")
    if kind is None and _are_identifiers(table, name, rows, values):
        raise LeftOut("it looks like an identifier; --numeric keeps it")
    return Column(name, fill=float(np.median(present)))


def _is_text(table: Table, name: str, rows: np.ndarray) -> bool:
    """False also for numbers with a few words among them, which are more likely faults than categories."""
    words = table.words(name)[rows]
    if not words.any():
        return False
    texts = table.columns[name][rows]
    distinct = Counter(texts[words])
    if (
        2 * sum(count for text, count in distinct.items() if cells.is_date(text))
        > words.sum()
        > len(rows) / 5
    ):
        raise LeftOut("it holds dates")
    numbers = [text for text in set(texts[~words]) if cells.read_number(text).exists]
    few_words = (
        words.sum() <= max(1, np.isin(texts, numbers).sum() / 4)
        if len(numbers) <= 10
        else (words.mean() <= 0.2 or len(distinct) <= 3)
    )
    return not (numbers and few_words)


def _fit_text(table: Table, name: str, rows: np.ndarray, forced: bool) -> Column:
    counts = Counter(table.categories(name)[rows])
    filled = len(rows) - counts[""]
    distinct = len(counts) - ("" in counts)
    if not forced and distinct > filled / 2 and (distinct > 20 or distinct == filled > 4):
        raise LeftOut("it looks like an identifier or free text; --text keeps its commonest values")
    commonest = sorted(counts, key=lambda category: (-counts[category], category))[:MOST_CATEGORIES]
    return Column(name, categories=sorted(commonest))


def _are_date_numbers(name: str, values: np.ndarray) -> bool:
    """Spreadsheet serials, 20240131 or Unix times, under a name that says so."""
    ranges = ((1e4, 8e4), (1.9e7, 2.2e7), (1e8, 5e12))
    in_range = any(low <= values.min() and values.max() <= high for low, high in ranges)
    return in_range and _DATE_NAME.fullmatch(_spaced(name)) is not None


def _are_identifiers(table: Table, name: str, rows: np.ndarray, values: np.ndarray) -> bool:
    if (values != values.round()).any():
        return False
    if _IDENTIFIER_NAME.fullmatch(_spaced(name)) and not _spaced(name).endswith(" index"):
        return len(np.unique(values)) > len(values) / 2
    counts_rows = np.array_equal(values, rows) or np.array_equal(values, rows + 1)
    return counts_rows and len(rows) >= 10 and name == next(iter(table.columns)) and len(table.columns) > 2


def _spaced(name: str) -> str:
    """PassengerId as "passenger id"."""
    return cells.folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("_", " "))
