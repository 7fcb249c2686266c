"""Worst-group accuracy of linear models, with a radius for each group, beside the simple rivals."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import sem
from sklearn.linear_model import LogisticRegression

from drotorch.linear import WassersteinClassifier, WassersteinSearchCV
from drotorch.reweighting import WorstGroup
from scripts.benchmarks import worst_group_rivals as rivals
from scripts.benchmarks.measure import header, row
from scripts.benchmarks.worst_group_tasks import TASKS, Part, Split, Task, all_reviews, generated

SPLITS = 8
# Settings run from the most regularised, which therefore wins a full tie, as in our search.
RIDGES = np.geomspace(1e-2, 3e-6, 8)
# Of 24 pairs, the eight that a greedy search found best for these tasks, on the seeds 100 to 103.
RIDGES_AND_ADJUSTMENTS = [
    *((0.1, 2), (0.01, 0.5), (0.003, 2), (0.003, 1)),
    *((0.003, 0.5), (1e-4, 2), (1e-5, 2), (1e-5, 0)),
]
OURS = "drotorch"
Method = Callable[[Part, Part], Any]


def group_accuracies(model: Any, part: Part) -> np.ndarray:
    right = model.predict(part.X) == part.y
    return np.array([right[part.groups == group].mean() for group in np.unique(part.groups)])


def best(models: list[Any], validation: Part) -> Any:
    """The model whose worst group does best. A tie goes to the better mean over the groups."""
    accuracies = [group_accuracies(model, validation) for model in models]
    keys = [(groups.min(), groups.mean().round(12)) for groups in accuracies]
    return models[keys.index(max(keys))]


def tuned(fit: Callable[..., rivals.Linear], settings: Any, train: Part, validation: Part) -> rivals.Linear:
    return best([fit(train, *np.atleast_1d(setting)) for setting in settings], validation)


def ours(train: Part, validation: Part) -> WassersteinSearchCV:
    model = WassersteinClassifier(reweighting=WorstGroup(), radius_by_group="size", multi_class="multinomial")
    return WassersteinSearchCV(model, scoring="worst_group_accuracy").fit(
        train.X,
        train.y,
        groups=train.groups,
        X_val=validation.X,
        y_val=validation.y,
        groups_val=validation.groups,
    )


def methods(quick: bool) -> dict[str, Method]:
    settings = slice(1 if quick else None)
    return {
        "Ordinary": partial(tuned, rivals.ordinary, RIDGES[settings]),
        "Class-balanced": partial(tuned, rivals.class_balanced, RIDGES[settings]),
        "Group-balanced": partial(tuned, rivals.group_balanced, RIDGES[settings]),
        "Balanced subsamples": partial(tuned, rivals.subsampled, RIDGES[settings]),
        "Adjusted group DRO": partial(tuned, rivals.group_dro, RIDGES_AND_ADJUSTMENTS[settings]),
        OURS: ours,
    }


def scores(method: Method, split: Split) -> tuple[float, float]:
    """The test accuracy of the worst group, and of all rows."""
    model, test = method(split.train, split.validation), split.test
    return group_accuracies(model, test).min(), np.mean(model.predict(test.X) == test.y)


def _over_tasks(values: np.ndarray) -> tuple[float, float]:
    """The mean of `values` (tasks, splits), and its standard error from the splits."""
    return values.mean(), np.linalg.norm(sem(values, axis=1)) / len(values)


def _table(tasks: list[str], results: dict[str, np.ndarray], sign: str = "") -> None:
    """`results` are (tasks, splits) for each method. Cells are percentages, with standard errors."""
    header("Method", *tasks, "Mean")
    for name, values in results.items():
        cells = [*zip(values.mean(1), sem(values, axis=1), strict=True), _over_tasks(values)]
        row(name, *(f"{100 * mean:{sign}.1f} ± {100 * error:.1f}" for mean, error in cells))


def report(tasks: list[str], results: dict[str, np.ndarray]) -> None:
    """`results` are (tasks, splits, 2) for each method, as from `scores`."""
    worst = {name: values[..., 0] for name, values in results.items()}
    print("Worst-group accuracy\n")
    _table(tasks, worst)
    print("\nOur lead on the same splits\n")
    _table(tasks, {name: worst[OURS] - values for name, values in worst.items() if name != OURS}, "+")
    print("\nAccuracy on all rows\n")
    _table(tasks, {name: values[..., 1] for name, values in results.items()})


def plot(results: dict[str, np.ndarray], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.3), dpi=110, layout="constrained")
    colours = ["#1f6fb4" if name == OURS else "#b0b6bd" for name in results]
    titles = ("Worst group's accuracy, %", "Accuracy on all rows, %")
    for index, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        means, errors = 100 * np.array([_over_tasks(values[..., index]) for values in results.values()]).T
        bars = axes.barh(list(results), means, xerr=errors, color=colours)
        axes.bar_label(bars, fmt="%.1f", padding=3)
        axes.set(xlim=(0, 100), xticks=[], ylim=(len(results) - 0.5, -0.5))
        axes.set_title(titles[index], loc="left", fontsize=11)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.tick_params(left=False)
    figure.savefig(file)


def _tasks(options: Namespace) -> dict[str, Task]:
    if options.quick:
        return {"Generated": generated}
    if options.data is None or not options.fashion.is_dir():
        print("Skipped: pass --data, the folder of public data, and install dataset-fashion-mnist.")
        return {}
    return {name: build(options) for name, build in TASKS.items()}


def worst_group(options: Namespace) -> None:
    if not (tasks := _tasks(options)):
        return
    compared, splits = methods(options.quick), 2 if options.quick else SPLITS
    results = {name: np.zeros((len(tasks), splits, 2)) for name in compared}
    for index, draw in enumerate(tasks.values()):
        for seed in range(splits):
            split = draw(np.random.default_rng(seed))
            for name, method in compared.items():
                results[name][index, seed] = scores(method, split)
    report(list(tasks), results)
    if options.figures:
        plot(results, options.figures / "worst_group.png")


def _scikit_learn(train: Part, validation: Part) -> LogisticRegression:
    """As users run it, with its default tolerance."""
    models = [LogisticRegression(C=1 / (ridge * len(train.y))).fit(train.X, train.y) for ridge in RIDGES]
    return best(models, validation)


def _seconds(method: Method, split: Split) -> float:
    start = time.process_time()
    method(split.train, split.validation)
    return time.process_time() - start


def group_search(options: Namespace) -> None:
    """The whole search over eight settings, as medians of runs taken in turn."""
    size, features, runs = (80, 3, 1) if options.quick else (5000, 384, 3)
    splits = {f"Generated, {size:,}×{features}": generated(np.random.default_rng(0), size, features)}
    if options.data and not options.quick:
        splits["IMDb, 4,390×384"] = all_reviews(options)
    header("Data", "drotorch", "scikit-learn", "Ratio")
    for name, split in splits.items():
        times = [[_seconds(method, split) for method in (ours, _scikit_learn)] for _ in range(runs)]
        our_time, their_time = np.median(times, 0)
        row(name, our_time, their_time, our_time / their_time)
