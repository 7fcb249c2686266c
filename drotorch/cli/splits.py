"""Held-out rows, and the choice of a radius by cross-validation."""

from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler

from drotorch.saved.base import Folds, Model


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


def _folds(model: Model, count: int, targets: Any) -> Folds:
    spec, everything = model.spec, np.arange(count)
    if spec.task == "portfolio":
        tests = np.array_split(everything, model.folds)
    else:
        # A class of one row stays in every training part.
        groups = _groups(count, targets if spec.task == "classification" else None, spec.seed)
        order = np.concatenate([rows if len(rows) > 1 else rows[:0] for rows in groups])
        tests = [order[fold :: model.folds] for fold in range(model.folds)]
    if min(map(len, tests)) < 2:
        raise ValueError(f"--radius auto needs at least {2 * model.folds} training rows")
    return [(np.setdiff1d(everything, test), test) for test in tests]


def choose_radius(model: Model, X: Any, y: Any, standardized: bool) -> tuple[float, list[dict[str, float]]]:
    """The radius with the least held-out loss, and every radius's loss. A tie goes to the larger radius."""
    spread = 1.0 if standardized else np.sqrt(StandardScaler(with_mean=False).fit(X).var_)
    unit = float(np.median(spread[spread > 0])) if isinstance(spread, np.ndarray) and spread.any() else 1.0
    radii = [float(f"{unit * radius:.2g}") for radius in model.radius_grid]
    losses = model.cross_validate(X, y, radii, _folds(model, X.shape[0], y))
    best = min(zip(losses, radii, strict=True), key=lambda pair: (pair[0], -pair[1]))[1]
    return best, [{"radius": radius, "loss": float(loss)} for radius, loss in zip(radii, losses, strict=True)]
