"""The column to predict."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drotorch.tables import cells, limits
from drotorch.tables.columns import strict_numbers
from drotorch.tables.table import Table, counted, listed

MOST_NUMBERED_CLASSES = 20


@dataclass(frozen=True)
class Target:
    """A number, or one of the `classes`, which are spelled as in the training file."""

    name: str
    classes: list[str] | None = None

    def read(self, table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have a usable target, and every row's value or class number."""
        everything = np.arange(len(table))
        if self.classes is None:
            values = strict_numbers(table, name, everything, ". For labels, choose a classifier")
            absent, unknown = np.isnan(values), np.zeros(len(table), bool)
        else:
            labels = _labels(table, name)
            values = pd.Index(map(cells.category, self.classes), object).get_indexer(labels)
            absent, unknown = labels == "", (values < 0) & (labels != "")
            if 2 * unknown.sum() > (~absent).sum():
                cell = table.cell(name, int(unknown.argmax()))
                raise ValueError(f"{cell}, but the model's labels are {listed(self.classes)}")
        if absent.all():
            raise ValueError(f"the target {cells.shown(name)} is empty")
        for rows, reason in ((absent, "no target"), (unknown, "a label that the model has not seen")):
            if rows.any():
                lines = listed(table.lines[rows].tolist())
                table.note(f"Left out {counted(rows.sum(), 'row')} with {reason} (line {lines}).")
        return everything[~absent & ~unknown], values


def holds_classes(table: Table, name: str) -> bool:
    """Text, two values, or a few whole numbers that each come often."""
    labels = _labels(table, name)
    distinct = set(labels) - {""}
    numbers = [number.point for label in distinct if (number := cells.read_number(label)).exists]
    if len(distinct) <= 2 or len(numbers) <= len(distinct) / 2:
        return True
    few = len(distinct) <= min(MOST_NUMBERED_CLASSES, (labels != "").sum() / 3)
    return few and all(number.is_integer() for number in numbers)


def fit_classes(table: Table, name: str) -> Target:
    labels = _labels(table, name)
    counts = Counter(labels[labels != ""])
    if len(counts) < 2:
        found = f"only the label {listed(list(counts))}" if counts else "no labels"
        raise ValueError(f"the target {cells.shown(name)} has {found}. Name another with --target")
    if len(counts) > min(limits.MOST_CLASSES, max(10, counts.total() / 2)):
        raise ValueError(
            f"the target {cells.shown(name)} has {len(counts):,} labels in {counts.total():,} rows, past "
            f"the limit of {limits.MOST_CLASSES:,} or half the rows. Choose a regression model or --target"
        )
    numeric = {label for label in counts if cells.read_number(label).exists}
    odd = np.isin(labels, [label for label in counts if label not in numeric])
    if len(numeric) > 1 and odd.sum() == 1:
        raise ValueError(
            f"{table.cell(name, int(odd.argmax()))}, but the other labels are numbers: "
            "correct it, or pass that text to --missing"
        )
    codes, texts = table.spellings(name)
    spellings: dict[str, list[str]] = {}
    for (label, code), _ in Counter(zip(labels, codes, strict=True)).most_common():
        spellings.setdefault(label, []).append(label if label in numeric else " ".join(texts[code].split()))
    for label in counts:
        if len(distinct := list(dict.fromkeys(spellings[label]))) > 1:
            table.note(f"Took {listed(distinct)} for one label.")
    if single := [spellings[label][0] for label, count in counts.items() if count == 1]:
        table.note(f"Only one row has the label {listed(single)}. Is it a slip?")
    order = sorted(counts, key=lambda label: (float(label) if label in numeric else np.inf, label))
    return Target(name, [spellings[label][0] for label in order])


def _labels(table: Table, name: str) -> np.ndarray:
    labels = table.categories(name)
    numbers = {label for label in set(labels) if cells.read_number(label).exists}
    if len(numbers) > 1 and not table.words(name).any():
        codes, values = pd.factorize(table.numbers(name), use_na_sentinel=False)
        return np.array([cells.number_text(value) for value in values], object)[codes]
    return labels
