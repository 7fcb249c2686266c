"""Worst-group accuracy of LightGBM: plain, with group-balanced weights, and with `ReweightedObjective`."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drotorch.integrations.boosting import ReweightedObjective
from drotorch.reweighting import WorstGroup
from scripts.benchmarks.measure import header, row

TRAINING_ROWS, VALIDATION_ROWS, ROUNDS, SPLITS = 12_000, 4_000, 200, 10
SETTINGS = {"learning_rate": 0.05, "num_leaves": 15, "metric": "None", "num_threads": 1, "verbose": -1}
BALANCED = "Group-balanced"
# Each gives LightGBM's objective and the rows' weights, from the training rows' groups.
METHODS: dict[str, Callable[[np.ndarray], tuple[Any, Any]]] = {
    "Plain": lambda groups: ("binary", None),
    BALANCED: lambda groups: ("binary", len(groups) / len(set(groups)) / np.bincount(groups)[groups]),
    "`WorstGroup()`": lambda groups: (ReweightedObjective(WorstGroup(), groups), None),
    "`WorstGroup(size_adjustment=1)`": lambda groups: (
        ReweightedObjective(WorstGroup(size_adjustment=1), groups),
        None,
    ),
}


class GroupedTable(NamedTuple):
    features: pd.DataFrame
    labels: np.ndarray
    groups: np.ndarray


def grouped(features: pd.DataFrame, labels: Any, male: Any, white: Any) -> GroupedTable:
    text = features.select_dtypes(exclude="number").columns
    labels = np.asarray(labels, int)
    groups = 4 * labels + 2 * np.asarray(male) + np.asarray(white)
    return GroupedTable(features.astype(dict.fromkeys(text, "category")), labels, groups)


def tasks(options: Namespace) -> dict[str, GroupedTable]:
    if options.quick:
        X = np.random.default_rng(0).normal(size=(900, 4))
        return {"Generated": grouped(pd.DataFrame(X[:, :3]), X.sum(1) > 0.5, X[:, 0] > 0, X[:, 1] > 0)}
    names = ("adult-train.csv", "adult-test.csv", "shift/acs.csv")
    if options.data is None or not all((options.data / name).exists() for name in names):
        print(f"Skipped: pass --data, a folder that holds {', '.join(names)}.")
        return {}
    parts = [pd.read_csv(options.data / name, header=None, skipinitialspace=True) for name in names[:2]]
    adult = pd.concat(parts, ignore_index=True)
    census = pd.read_csv(options.data / names[2]).query("domain == 'national2018'").drop(columns="domain")
    rich = adult.pop(14).str.startswith(">")
    return {
        "Adult": grouped(adult, rich, adult[9] == "Male", adult[8] == "White"),
        "Census": grouped(census.drop(columns="y"), census.y, census.SEX == "c1", census.RAC1P == "c1"),
    }


def worst_accuracy(scores: np.ndarray, labels: np.ndarray, groups: np.ndarray) -> float:
    sizes = np.bincount(groups)
    return float((np.bincount(groups, (scores > 0) == labels)[sizes > 0] / sizes[sizes > 0]).min())


def measure(method: str, table: GroupedTable, parts: list[np.ndarray], rounds: int) -> list[float]:
    """The test rows' worst-group and mean accuracy at the best round, that round, and the training time."""
    import lightgbm

    train, validation, test = (
        GroupedTable(table.features.iloc[rows], table.labels[rows], table.groups[rows]) for rows in parts
    )
    objective, weights = METHODS[method](train.groups)
    data = lightgbm.Dataset(train.features, train.labels, weight=weights)
    held_out = lightgbm.Dataset(validation.features, validation.labels, reference=data)
    history = []

    def record(predictions: np.ndarray, _: Any) -> tuple[str, float, bool]:
        # LightGBM's own objective gives probabilities here, and a custom one raw scores.
        scores = predictions if callable(objective) else predictions - 0.5
        history.append(worst_accuracy(scores, validation.labels, validation.groups))
        return "worst_group_accuracy", history[-1], True

    start = time.process_time()
    model = lightgbm.train({**SETTINGS, "objective": objective}, data, rounds, [held_out], feval=record)
    seconds, best = time.process_time() - start, int(np.argmax(history)) + 1
    scores = np.asarray(model.predict(test.features, num_iteration=best, raw_score=True))
    accuracy = float(np.mean((scores > 0) == test.labels))
    return [worst_accuracy(scores, test.labels, test.groups), accuracy, best, seconds]


def with_error(values: np.ndarray, sign: str = "") -> str:
    return f"{values.mean():{sign}.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


def trees(options: Namespace) -> None:
    sizes = (400, 200, 10, 2) if options.quick else (TRAINING_ROWS, VALIDATION_ROWS, ROUNDS, SPLITS)
    training_rows, validation_rows, rounds, splits = sizes
    tables = tasks(options)
    header("Task", "Method", "Worst group", "Gain over balanced", "Mean accuracy", "Best round", "Seconds")
    for name, table in tables.items():
        orders = (np.random.default_rng(seed).permutation(len(table.labels)) for seed in range(splits))
        parts = [np.split(order, [training_rows, training_rows + validation_rows]) for order in orders]
        results = {
            method: np.array([measure(method, table, split, rounds) for split in parts]) for method in METHODS
        }
        for method, result in results.items():
            worst, mean, best, seconds = result.T
            gain = "" if method == BALANCED else with_error(worst - results[BALANCED][:, 0], "+")
            row(name, method, with_error(worst), gain, with_error(mean), round(best.mean()), seconds.mean())
