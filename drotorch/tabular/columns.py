"""How one column becomes features, decided from the training rows."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drotorch.tabular import cells, dates
from drotorch.tabular.table import Table, counted, listed

DATE_SAMPLE = 2000
_IDENTIFIER_NAME = re.compile(r"(.*[\W_])?(id|uuid|key|index)|id[\W_].*|row|no\.?|nr\.?|#|unnamed: 0")
_DAY_NUMBER = re.compile(r" *[1-7]\d{4}([.,]\d+)? *")
# What data libraries write for a missing number.
MISSING_SENTINELS = (-99.99, -999.0, -99.0, -999.9, -999.99, -9999.0, -99999.0)


@dataclass(frozen=True)
class Column:
    """A number, whose missing values get `fill`, or text with one feature for each of its `categories`."""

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
            block[:, 0] = np.where(missing := np.isnan(values), self.fill, values)
            if missing.any():
                lines = table.gather_lines(topic := f"missing values in {name}", rows[missing])
                table.note(
                    f"Filled {counted(len(lines), 'missing value')} in {cells.shown(name)} with the training "
                    f"median, {self.fill:g} (line {listed(lines, 3)}).",
                    topic,
                )
            return
        codes, keys = table.coded_categories(name, self.categories)
        codes = codes[rows]
        places = pd.Index(self.categories, object).get_indexer(pd.Index(keys, object))
        places = places.astype(np.int32).take(codes)
        np.equal(np.arange(len(self.categories), dtype=np.int32)[:, None], places, out=block.T)
        if (places < 0).any():
            new = table.gather(topic := f"new values in {name}", keys[pd.unique(codes[places < 0])])
            count = len(table.gather_lines(topic, rows[places < 0]))
            table.note(
                f"In {cells.shown(name)}, rare or new values ({listed(new, 3)}) "
                f"count as none of the known categories, in {counted(count, 'row')}.",
                topic,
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


def fit_column(table: Table, name: str, rows: np.ndarray, kind: str | None, asset: bool = False) -> Column:
    """`kind` is "text" or "numeric" where the user has said so. An `asset` gets no notes here.

    A text column has no categories yet, as they are counted over all parts.
    """
    declared = table.declared.get(name) if kind is None else None
    if declared == "date":
        raise LeftOut("it holds dates")
    if kind == "text" or declared == "nominal" or (kind is None and _is_text(table, name, rows)):
        return _fit_text(table, name, rows, forced=kind is not None or declared == "nominal")
    values = strict_numbers(table, name, rows, ", or the column to --text or --drop")
    present = values[~np.isnan(values)]
    if len(present) == 0:
        raise LeftOut("it is empty")
    if kind is None and dates.are_dates(name, _all_numbers(table, name)):
        raise LeftOut("it holds dates; --numeric keeps it")
    if kind is None and _are_identifiers(table, name, rows, values):
        raise LeftOut("it looks like an identifier; --numeric keeps it")
    if kind is None and not asset:
        _note_ambiguous_numbers(table, name, present)
    return Column(name, fill=float(np.median(present)))


def _all_numbers(table: Table, name: str) -> np.ndarray:
    """Of held-out rows too, whose absence would break a calendar's steps."""
    values = table.numbers(name)
    return values[~np.isnan(values)]


def _note_ambiguous_numbers(table: Table, name: str, values: np.ndarray) -> None:
    if dates.may_be_dates(name, values):
        table.note(f"Kept {cells.shown(name)} as numbers. If they are a spreadsheet's dates, --drop it.")
    lowest, others = values.min(), values[values > values.min()]
    if lowest in MISSING_SENTINELS and len(others) and others.min() > lowest / 2:
        table.note(
            f"Kept {lowest:g} in {cells.shown(name)} as a number. "
            f"If it marks a missing value, pass --missing={lowest:g}."
        )


def _is_text(table: Table, name: str, rows: np.ndarray) -> bool:
    """False also for numbers with a few words among them, which are more likely faults than categories."""
    words = table.words(name)[rows]
    if not words.any():
        return False
    codes, spellings = table.spellings(name)
    codes, texts = codes[rows], np.array(spellings, object)
    if words.sum() > len(rows) / 5 and _are_mostly_dates(texts, codes[words]):
        raise LeftOut("it holds dates")
    counts = np.bincount(codes[~words], minlength=len(texts)) * table.numeric_spellings(name)
    if len(numbers := texts[counts > 0]) == 0:
        return True
    distinct = texts[np.bincount(codes[words], minlength=len(texts)) > 0]
    # Cells that lose their date format show the day's number.
    if all(map(_DAY_NUMBER.fullmatch, numbers)) and all(map(cells.is_date, distinct)):
        raise LeftOut("it holds dates")
    if len(numbers) <= 10:
        return bool(words.sum() > max(1, counts.sum() / 4))
    return bool(words.mean() > 0.2 and len(distinct) > 3)


def _are_mostly_dates(texts: np.ndarray, codes: np.ndarray) -> bool:
    def share(chosen: np.ndarray) -> float:
        places, counts = np.unique(chosen, return_counts=True)
        return float(counts @ list(map(cells.is_date, texts[places]))) / len(chosen)

    if len(codes) > DATE_SAMPLE:
        # A margin of nine standard errors, so that the sample never decides otherwise than all rows would.
        sampled = share(np.random.default_rng(0).choice(codes, DATE_SAMPLE))
        if abs(sampled - 0.5) > 0.1:
            return sampled > 0.5
    return share(codes) > 0.5


def _fit_text(table: Table, name: str, rows: np.ndarray, forced: bool) -> Column:
    codes, keys = table.coded_categories(name)
    counts = np.bincount(codes[rows], minlength=len(keys))
    filled, distinct = counts[keys != ""].sum(), np.count_nonzero(counts[keys != ""])
    if not forced and distinct > filled / 2 and (distinct > 20 or distinct == filled > 4):
        raise LeftOut("it looks like an identifier or free text; --text keeps its commonest values")
    return Column(name, categories=[])


def _are_identifiers(table: Table, name: str, rows: np.ndarray, values: np.ndarray) -> bool:
    if (values != values.round()).any():
        return False
    if _IDENTIFIER_NAME.fullmatch(cells.spaced(name)) and not cells.spaced(name).endswith(" index"):
        return len(pd.unique(values)) > len(values) / 2
    counts_rows = np.array_equal(values, rows) or np.array_equal(values, rows + 1)
    return counts_rows and len(rows) >= 10 and name == next(iter(table.columns)) and len(table.columns) > 2
