"""The rows that a library passes in one round, and their losses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from drotorch.reweighting.population import sample_weights

LOSSES = ("logistic", "softmax", "squared")
# Both libraries divide by sums of Hessians, which rounding could make zero.
LEAST_CURVATURE = 1e-16
# XGBoost's own guard against the logarithm of an absent class.
LEAST_SHARE = 1e-6


class ScoredRows(NamedTuple):
    """What a library passes in one round, in float64. A scikit-learn wrapper passes no `dataset`."""

    labels: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    dataset: Any
    from_xgboost: bool


def scored_rows(
    loss: str, first: Any, second: Any, weights: Any, to_raw: Callable[[np.ndarray], np.ndarray] | None = None
) -> ScoredRows:
    """`to_raw` turns what the library passed into raw scores, if it is something else."""
    labels, scores, dataset = first, second, None
    if hasattr(second, "get_label"):
        labels, scores, dataset, weights = second.get_label(), first, second, second.get_weight()
    # Only the scores' precision tells the two libraries' wrappers apart.
    from_xgboost = np.asarray(scores).dtype == np.float32
    scores = scores if to_raw is None else to_raw(scores)
    labels, scores = np.array(labels, np.float64), np.array(scores, np.float64)
    _check_labels(loss, labels, scores)
    if not np.isfinite(scores).all():
        raise FloatingPointError("a raw score is not finite: lower the learning rate, or set max_delta_step")
    if weights is not None and np.size(weights) == 0:
        weights = None  # As a DMatrix without weights gives.
    return ScoredRows(labels, scores, sample_weights(weights, len(labels)), dataset, from_xgboost)


def _check_labels(loss: str, labels: np.ndarray, scores: np.ndarray) -> None:
    if labels.shape != scores.shape[:1]:
        raise ValueError(
            f"each of the {len(scores)} rows needs one label, got labels of shape {labels.shape}"
        )
    if loss == "softmax" and scores.ndim == 1:
        raise ValueError(
            'loss="softmax" needs a score for each class: set num_class, or for two classes use "logistic"'
        )
    if loss != "softmax" and scores.ndim != 1:
        raise ValueError(f'each row has {scores.shape[1]} scores, but loss={loss!r} takes one: use "softmax"')
    if loss == "squared":
        valid, expected = np.isfinite(labels), "finite labels"
    elif loss == "logistic":
        valid, expected = (labels == 0) | (labels == 1), 'labels 0 and 1 (see "softmax" and "squared")'
    else:
        valid = np.isin(labels, np.arange(scores.shape[1]))
        expected = f"whole labels from 0 to {scores.shape[1] - 1}"
    if not valid.all():
        row = int(valid.argmin())
        raise ValueError(f"loss={loss!r} needs {expected}, but row {row} has {labels[row]:g}")


def losses_of(loss: str, rows: ScoredRows) -> np.ndarray:
    labels, scores = rows.labels, rows.scores
    if loss == "squared":
        return (scores - labels) ** 2 / 2
    if loss == "logistic":
        return np.logaddexp(0, (1 - 2 * labels) * scores)
    return -special.log_softmax(scores, axis=1)[np.arange(len(labels)), labels.astype(np.int64)]


def derivatives(loss: str, rows: ScoredRows, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives of each row's weighted loss in its scores."""
    labels, scores = rows.labels, rows.scores
    if loss == "squared":
        return weights * (scores - labels), weights.copy()
    if loss == "logistic":
        probabilities, targets, factor = special.expit(scores), labels, 1.0
    else:
        classes, weights = scores.shape[1], weights[:, None]
        probabilities, targets = special.softmax(scores, axis=1), labels[:, None] == np.arange(classes)
        # All classes' trees step at once. Each library allows for that by its own factor.
        factor = 2.0 if rows.from_xgboost else classes / (classes - 1)
    curvatures = (factor * probabilities * (1 - probabilities)).clip(min=LEAST_CURVATURE)
    return weights * (probabilities - targets), weights * curvatures


def classes_of(scores: np.ndarray) -> np.ndarray:
    return (scores > 0).astype(np.int64) if scores.ndim == 1 else scores.argmax(1)


def best_constant(loss: str, rows: ScoredRows, weights: np.ndarray) -> np.ndarray:
    """The raw score, or one for each class, that has the least weighted loss."""
    if loss == "squared":
        return np.array([np.average(rows.labels, weights=weights)])
    classes = 2 if loss == "logistic" else rows.scores.shape[1]
    shares = np.bincount(rows.labels.astype(np.int64), weights, classes) / weights.sum()
    logs = np.log(shares + LEAST_SHARE if loss == "softmax" else shares.clip(min=LEAST_SHARE))
    return np.diff(logs) if loss == "logistic" else logs
