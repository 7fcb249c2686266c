"""How well any model does in each group, with confidence intervals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import torch

from drotorch.common import checks
from drotorch.common.row_order import refuse_reordered, row_labels
from drotorch.evaluation.groups.confidence import accuracy_interval, loss_interval
from drotorch.evaluation.groups.predictions import ERROR_POWERS, sample_scores
from drotorch.reweighting.population import population_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GroupReport:
    """The result of `group_report`, which prints as a table. Its arrays follow `groups`.

    Attributes:
        metric: What `scores` measure.
        confidence: The probability with which each interval holds, and `bound` too.
        groups: The groups' labels, from the worst score to the best.
        sizes: The number of samples, of shape (groups,).
        scores: The accuracy or the mean loss, of shape (groups,).
        intervals: The lower and upper ends for each score, of shape (groups, 2).
        overall: The score of all samples together.
        bound: No group's true score is worse than this. It is exact for accuracy, and approximate for a loss.
    """

    metric: str
    confidence: float
    groups: list[Any]
    sizes: np.ndarray
    scores: np.ndarray
    intervals: np.ndarray
    overall: float
    bound: float

    def __repr__(self) -> str:
        rows = [("Group", "Size", self._title().capitalize(), f"{self._percent()} interval")]
        intervals = [" to ".join(map(self._number, ends)) for ends in self.intervals]
        sizes = [f"{size:,}" for size in self.sizes]
        rows += zip(map(_name, self.groups), sizes, map(self._number, self.scores), intervals, strict=True)
        rows.append(("Overall", f"{self.sizes.sum():,}", self._number(self.overall), ""))
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
        return "\n".join([*map(str.rstrip, lines), self._conclusion()])

    def plot(self, ax: Any = None) -> Any:
        """Draw each group's score and interval, the worst on top. It needs the `plot` extra.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes. `plot().figure.savefig(path)` saves the picture.
        """
        count = len(self.groups)
        if ax is None:
            pyplot = checks.require("matplotlib.pyplot", "plot", "plotting a report")
            _, ax = pyplot.subplots(figsize=(7, 1.6 + 0.32 * count), layout="constrained")
        places, (lows, highs) = np.arange(count), self.intervals.T
        endless = np.isinf(highs)
        edge = 1.1 * max(self.scores.max(), highs[~endless].max(initial=0.0))
        kind = "interval" if self.metric == "accuracy" else "interval (approximate)"
        ax.hlines(places, lows, np.where(endless, edge, highs), "C0", label=f"{self._percent()} {kind}")
        ax.plot(self.scores, places, "o", color="C0")
        ax.plot(np.full(endless.sum(), edge), places[endless], ">", color="C0")
        ax.axvline(self.overall, color="0.4", linestyle=":", label="Overall")
        if math.isfinite(self.bound):
            ax.axvline(self.bound, color="C3", linestyle="--", label="Bound for all groups")
        names = [f"{_name(label)} (n={size:,})" for label, size in zip(self.groups, self.sizes, strict=True)]
        ax.set_yticks(places, names, parse_math=False)
        ax.set(xlabel=self._title().capitalize(), ylim=(count - 0.5, -0.5))
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
        return ax

    def _title(self) -> str:
        return self.metric.replace("_", " ")

    def _percent(self) -> str:
        return f"{100 * self.confidence:g}%"

    def _number(self, value: float) -> str:
        return f"{value:.3f}" if self.metric == "accuracy" else f"{value:#.4g}".rstrip(".")

    def _conclusion(self) -> str:
        if self.metric == "accuracy":
            return f"With {self._percent()} confidence, every group's accuracy is at least {self.bound:.3f}."
        if math.isinf(self.bound):
            return f"A group has too few samples to bound its {self._title()}."
        claim = f"every group's {self._title()} is at most {self._number(self.bound)}"
        return f"With approximately {self._percent()} confidence, {claim}."


def group_report(
    predictions: Any,
    targets: Any,
    groups: Any = None,
    *,
    metric: str | None = None,
    confidence: float = 0.95,
    classes: Any = None,
) -> GroupReport:
    """Each group's size and score with a confidence interval, worst first, and a bound for all groups.

    The samples must be independent, and have had no part in training or choosing the model. Intervals for
    accuracy are exact (Clopper-Pearson), and those for a loss approximate. The bound is the worst end of any
    interval. It holds for all groups at once, as it can fail only if the truly worst group's interval does.

    Args:
        predictions: Labels or regression values, of shape (samples,). Or probabilities or logits, of shape
            (samples, classes), or (samples,) for the second of two classes. Values that could be
            probabilities are read as such. An array, a tensor, a list or a pandas object, read by position.
        targets: Labels or values, of shape (samples,), or one-hot rows. A class of −100 is left out.
        groups: A label for each sample, or several columns: a DataFrame, a matrix, or a dict or list of
            columns. Missing labels are one group, named None. By default the classes are the groups.
        metric: "accuracy", "log_loss", "absolute_error" or "squared_error". The default is accuracy for
            classes, and the absolute error for a regression. Whole numbers that may be counts need it.
        confidence: The probability with which each interval holds, and the bound too.
        classes: The label of each column of scores, such as an estimator's `classes_`, or of each predicted
            number from 0. By default a DataFrame's columns, the numbers from 0, or the targets' sorted
            labels. Where those leave a doubt, it is needed.

    Returns:
        The report, which prints as a table and has a `plot`.

    Example:
        >>> group_report([1] * 90 + [0] * 10, [1] * 80 + [0] * 20)
        Group    Size  Accuracy    95% interval
        0          20     0.500  0.272 to 0.728
        1          80     1.000  0.955 to 1.000
        Overall   100     0.900
        With 95% confidence, every group's accuracy is at least 0.272.
    """
    confidence = checks.fraction("confidence", confidence)
    index = row_labels(targets, predictions)
    metric, scores, targets, counted = sample_scores(predictions, targets, metric, classes)
    if groups is None and metric in ERROR_POWERS:
        raise ValueError("a regression has no classes to serve as groups: pass groups")
    masses, is_accuracy = torch.ones(len(scores)), metric == "accuracy"
    if groups is None:
        population = population_of(masses, targets, len(targets))
    else:
        population = population_of(masses, _rows(groups, len(counted), index), len(counted), counted)
    codes = np.asarray(population.groups)
    sizes = np.bincount(codes)
    parts = np.split(scores[np.argsort(codes, kind="stable")], sizes.cumsum()[:-1])
    means = np.array([part.mean() for part in parts])
    interval = accuracy_interval if is_accuracy else loss_interval
    intervals = np.array([interval(part, confidence) for part in parts])
    order = np.lexsort([sizes, means if is_accuracy else -means])
    return GroupReport(
        metric=metric,
        confidence=confidence,
        groups=[population.names[place] for place in order],
        sizes=sizes[order],
        scores=means[order],
        intervals=intervals[order],
        overall=float(scores.mean()),
        bound=float(intervals.min() if is_accuracy else intervals.max()),
    )


def _rows(groups: Any, count: int, index: Any) -> Any:
    """Columns of labels, joined into a label for each sample."""
    if isinstance(groups, Mapping):
        columns = list(groups.values())
    elif isinstance(groups, list | tuple) and len(groups) != count and all(map(np.ndim, groups)):
        columns = list(groups)
    else:
        refuse_reordered("groups", row_labels(groups), "targets", index)
        return groups
    index = row_labels(*columns) if index is None else index
    for column in columns:
        refuse_reordered("column", row_labels(column), "targets", index)
    if wrong := [len(column) for column in columns if len(column) != count]:
        raise ValueError(f"a column of groups has {wrong[0]} labels, but there are {count} samples")
    return list(zip(*columns, strict=True))


def _name(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_name, label))
    if isinstance(label, datetime):
        return str(label).removesuffix(" 00:00:00")
    return "(missing)" if label is None else str(label)
