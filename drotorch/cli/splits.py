"""Held-out rows, and the folds on which settings are chosen."""

from typing import Any

import numpy as np

from drotorch.tabular.models.base import Folds, Spec

# More groups are left out several at a time.
MOST_GROUP_FOLDS = 10


def _groups(count: int, classes: np.ndarray | None, seed: int) -> list[np.ndarray]:
    """The rows of each class, shuffled."""
    order = np.random.default_rng(seed).permutation(count)
    return [order] if classes is None else [order[classes[order] == label] for label in np.unique(classes)]


def held_out(task: str, count: int, targets: Any, fraction: float, seed: int) -> np.ndarray:
    """Marks the held-out rows. Every class keeps a training row. A portfolio holds out the last rows."""
    marks = np.zeros(count, bool)
    classes = targets if task == "classification" else None
    groups = [np.arange(count)[::-1]] if task == "portfolio" else _groups(count, classes, seed)
    seen = 0
    for rows in groups:
        seen += len(rows)
        marks[rows[: min(round(fraction * seen) - int(marks.sum()), len(rows) - 1)]] = True
    return marks


def latest(times: np.ndarray, fraction: float) -> np.ndarray:
    """Marks the latest rows."""
    marks = np.zeros(len(times), bool)
    marks[np.argsort(times, kind="stable")[::-1][: min(round(fraction * len(times)), len(times) - 2)]] = True
    return marks


def _complements(tests: list[np.ndarray], count: int) -> Folds:
    return [(np.delete(np.arange(count), test), test) for test in tests]


def random_folds(spec: Spec, folds: int, count: int, targets: Any) -> Folds:
    """There are none if the rows are too few."""
    if spec.task == "portfolio":
        tests = np.array_split(np.arange(count), folds)
    else:
        # A class of one row stays in every training part.
        groups = _groups(count, targets if spec.task == "classification" else None, spec.seed)
        order = np.concatenate([rows if len(rows) > 1 else rows[:0] for rows in groups])
        tests = [order[fold::folds] for fold in range(folds)]
    return _complements(tests, count) if min(map(len, tests)) >= 2 else []


def group_folds(groups: np.ndarray) -> Folds:
    codes = np.unique(groups, return_inverse=True)[1] % MOST_GROUP_FOLDS
    return (
        _complements([np.flatnonzero(codes == code) for code in range(codes.max() + 1)], len(codes))
        if codes.any()
        else []
    )


def time_folds(periods: np.ndarray, times: np.ndarray) -> Folds:
    """Each period after the first is held out from a model of the earlier ones."""
    tests = sorted(
        (np.flatnonzero(periods == period) for period in np.unique(periods)), key=lambda rows: times[rows[0]]
    )
    return [(np.concatenate(tests[:place]), tests[place]) for place in range(1, len(tests))]
