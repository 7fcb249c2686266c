"""The column to predict."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drotorch.tabular import cells, limits
from drotorch.tabular.columns import strict_numbers
from drotorch.tabular.table import Table, counted, listed

MOST_NUMBERED_CLASSES = 20
_ANSWERS = {"yes", "no", "true", "false"}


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
            codes, labels = _labels(table, name, self.classes)
            kept = set(map(cells.folded, self.classes))
            known = [cells.category(label, kept) for label in self.classes]
            values, absent = pd.Index(known, object).get_indexer(labels)[codes], (labels == "")[codes]
            unknown = (values < 0) & ~absent
            if 2 * unknown.sum() > (~absent).sum():
                cell = table.cell(name, int(unknown.argmax()))
                raise ValueError(f"{cell}, but the model's labels are {listed(self.classes)}")
        if absent.all():
            raise ValueError(f"the target {cells.shown(name)} is empty")
        for rows, reason in ((absent, "no target"), (unknown, "a label that the model has not seen")):
            if rows.any():
                lines = listed(table.lines[rows])
                advice = _advice(table, name, rows) if self.classes and rows is absent else ""
                table.note(f"Left out {counted(rows.sum(), 'row')} with {reason} (line {lines}).{advice}")
        return everything[~absent & ~unknown], values


def holds_classes(table: Table, name: str) -> bool:
    """Text, two values, or a few whole numbers that each come often."""
    if table.declared.get(name) == "nominal":
        return True
    if _has_many_numbers(table, name):
        return False
    codes, labels = _labels(table, name)
    distinct = set(labels) - {""}
    numbers = [number.point for label in distinct if (number := cells.read_number(label)).exists]
    if len(distinct) <= 2 or len(numbers) <= len(distinct) / 2:
        return True
    few = len(distinct) <= min(MOST_NUMBERED_CLASSES, (labels != "")[codes].sum() / 3)
    return few and all(number.is_integer() for number in numbers)


def _has_many_numbers(table: Table, name: str) -> bool:
    """Settles most targets of a regression without spelling out their values."""
    if table.columns[name].dtype == object:
        return False
    values = table.numbers(name)
    return len(pd.unique(values[~np.isnan(values)])) > MOST_NUMBERED_CLASSES


def fit_classes(table: Table, name: str) -> Target:
    label_codes, labels = _labels(table, name, _missing_words_as_labels(table, name))
    counts = Counter(dict(zip(labels, np.bincount(label_codes).tolist(), strict=True)))
    del counts[""]
    if len(counts) < 2:
        found = f"only the label {listed(list(counts))}" if counts else "no labels"
        advice = _advice(table, name, (labels == "")[label_codes])
        raise ValueError(
            f"the target {cells.shown(name)} has {found}. Name another with --target.{advice}".rstrip(".")
        )
    if len(counts) > min(limits.MOST_CLASSES, max(10, counts.total() / 2)):
        raise ValueError(
            f"the target {cells.shown(name)} has {len(counts):,} labels in {counts.total():,} rows, past "
            f"the limit of {limits.MOST_CLASSES:,} or half the rows. Choose a regression model or --target"
        )
    numeric = {label for label in counts if cells.read_number(label).exists}
    odd = cells.among(labels, counts.keys() - numeric)[label_codes]
    if len(numeric) > 1 and odd.sum() == 1 and name not in table.declared:
        raise ValueError(
            f"{table.cell(name, int(odd.argmax()))}, but the other labels are numbers: "
            "correct it, or pass that text to --missing"
        )
    codes, texts = table.spellings(name)
    spellings: dict[str, list[str]] = {}
    label_of = np.empty(len(texts), int)
    label_of[codes] = label_codes
    for code in np.argsort(-np.bincount(codes), kind="stable"):
        label = labels[label_of[code]]
        spellings.setdefault(label, []).append(label if label in numeric else " ".join(texts[code].split()))
    for label in counts:
        if len(distinct := list(dict.fromkeys(spellings[label]))) > 1:
            table.note(f"Took {listed(distinct)} for one label.")
    if single := [spellings[label][0] for label, count in counts.items() if count == 1]:
        table.note(f"Only one row has the label {listed(single)}. Is it a typo?")
    order = sorted(counts, key=lambda label: (float(label) if label in numeric else np.inf, label))
    return Target(name, [spellings[label][0] for label in order])


def _missing_words(table: Table, name: str, rows: np.ndarray) -> Counter[str]:
    """The words in these rows that mark a missing value by custom, and not by --missing."""
    codes, texts = table.spellings(name)
    words = cells.MISSING - {"", "#n/a", "<na>", *map(cells.folded, table.options.missing)}
    found: Counter[str] = Counter()
    for code, count in pd.Series(codes[rows]).value_counts(sort=False).items():
        if cells.folded(texts[code]) in words:
            found[texts[code].strip()] += count
    return found


def _advice(table: Table, name: str, rows: np.ndarray) -> str:
    words = list(_missing_words(table, name, rows))
    return f" If {cells.shown(words[0])} is a label, pass --not-missing {words[0]!r}." if words else ""


def _missing_words_as_labels(table: Table, name: str) -> list[str]:
    """NA where it is common among codes such as EU, and NA or null where it is the only second label."""
    label_codes, labels = table.coded_categories(name)
    if not (missing := (labels == "")[label_codes]).any():
        return []
    codes, texts = table.spellings(name)
    others = {texts[code].strip() for code in pd.unique(codes[~missing])}
    if not others or any(cells.read_number(text).exists or cells.folded(text) in _ANSWERS for text in others):
        return []
    classes = len(set(labels) - {""})
    among_codes = all(re.fullmatch("[A-Z]{2,5}", text) for text in others)
    found = [
        word
        for word, count in _missing_words(table, name, missing).items()
        if ((word == "NA" and among_codes) or (classes == 1 and cells.folded(word) in ("na", "null")))
        and count >= (~missing).sum() / classes / 4
    ]
    for word in found:
        table.note(
            f"Took {cells.shown(word)} for a label. If it marks a missing value, pass --missing {word}."
        )
    return found


def _labels(table: Table, name: str, known: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Each row's index into the distinct labels, and those."""
    codes, labels = table.coded_categories(name, known)
    numbers = cells.read_numbers(labels).exist.sum()
    if numbers > 1 and name not in table.declared and not table.words(name).any():
        codes, values = pd.factorize(table.numbers(name), use_na_sentinel=False)
        return codes, np.array([cells.number_text(value) for value in values], object)
    return codes, labels
