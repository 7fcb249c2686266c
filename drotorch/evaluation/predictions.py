"""Scoring each sample from any model's predictions: labels, probabilities, logits or regression values."""

from typing import Any

import numpy as np
from scipy.special import log_expit, log_softmax
from torch import Tensor

from drotorch.common import checks
from drotorch.objectives.outputs import logits_in

ERROR_POWERS = {"absolute_error": 1, "squared_error": 2}
METRICS = ("accuracy", "log_loss", *ERROR_POWERS)
# A probability of 0 would make its group's mean loss infinite.
LEAST_PROBABILITY = np.finfo(np.float64).eps


def sample_scores(
    predictions: Any, targets: Any, metric: str | None, classes: Any
) -> tuple[str, np.ndarray, np.ndarray]:
    """The metric, which is inferred if it is None, each sample's score, and its target."""
    columns = list(predictions.columns) if hasattr(predictions, "columns") else None
    predictions, targets = _array("predictions", logits_in(predictions)), _array("targets", targets)
    if len(predictions) != len(targets):
        raise ValueError(f"there are {len(predictions)} predictions, but {len(targets)} targets")
    classes = None if classes is None else _array("classes", classes).tolist()
    if targets.ndim == 2:
        if not (np.isin(targets, (0, 1)).all() and (targets.sum(1) == 1).all()):
            raise ValueError(
                f"targets of shape {targets.shape} must be one-hot: report on one column at a time"
            )
        targets = targets.argmax(1) if classes is None else np.array(classes)[targets.argmax(1)]
    if metric is None:
        metric = "accuracy" if classes or _are_classes(predictions, targets) else "absolute_error"
    checks.choice("metric", metric, METRICS)
    if metric in ERROR_POWERS:
        if predictions.ndim != 1 or not (_are_numbers(predictions) and _are_numbers(targets)):
            raise ValueError(f"{metric} needs one number for each sample, in predictions and in targets")
        return metric, np.abs(predictions.astype(float) - targets) ** ERROR_POWERS[metric], targets
    if metric == "accuracy" and _are_labels(predictions, targets):
        predictions = _labels_for_zeros_and_ones(predictions, targets, classes)
        if _are_numbers(predictions) != _are_numbers(targets):
            found = f"{predictions[0].item()!r} and {targets[0].item()!r}"
            raise ValueError(f"predictions and targets must be labels of one kind, got {found}")
        return metric, predictions == targets, targets
    if predictions.dtype.kind != "f" and (predictions.ndim == 1 or not _are_numbers(predictions)):
        raise ValueError(f"{metric} needs probabilities or logits here, but the predictions are labels")
    logs = _log_probabilities(predictions.astype(float))
    places = _columns_of(targets, logs.shape[1], classes, columns)
    scores = logs.argmax(1) == places if metric == "accuracy" else -logs[np.arange(len(logs)), places]
    return metric, scores, targets


def _array(name: str, values: Any) -> np.ndarray:
    """A vector, or a matrix of several columns, of numbers or of text."""
    array = np.asarray(_on_host(values))
    if array.dtype.kind in "OT":
        # Pandas's NA is not even unequal to itself.
        if any(value is None or (value != value) is not False for value in map(_on_host, array.flat)):
            raise ValueError(f"{name} has a missing value")
        array = np.array(array.tolist())
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} must have a value or a row for each sample, got shape {array.shape}")
    array = array[:, 0] if array.shape[1:] == (1,) else array
    # The logarithm of a probability may be minus infinity.
    if array.dtype.kind == "f" and not np.isfinite(array.max(1) if array.ndim == 2 else array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array


def _on_host(values: Any) -> Any:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, list | tuple):
        return [_on_host(value) for value in values]
    return values.item() if isinstance(values, np.generic) else values


def _are_numbers(values: np.ndarray) -> bool:
    return values.dtype.kind in "biuf"


def _are_discrete(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool((values == values.round()).all())


def _are_classes(predictions: np.ndarray, targets: np.ndarray) -> bool:
    if predictions.ndim == 2 or not _are_numbers(targets):
        return True
    return _are_discrete(targets) and (_are_discrete(predictions) or len(np.unique(targets)) <= 2)


def _are_labels(predictions: np.ndarray, targets: np.ndarray) -> bool:
    if predictions.ndim == 2 or predictions.dtype.kind != "f":
        return predictions.ndim == 1
    if not _are_numbers(targets):
        return False
    if np.isin(predictions, targets).all():
        return True
    # Beside two classes, other numbers are probabilities or logits, unless they could be further classes.
    own = np.unique(targets)
    return _are_discrete(predictions) and (len(own) > 2 or predictions.min() >= 0)


def _labels_for_zeros_and_ones(predictions: np.ndarray, targets: np.ndarray, classes: Any) -> np.ndarray:
    """A tree's probabilities and thresholded scores are 0 or 1, whatever the two classes are called."""
    if not (_are_numbers(predictions) and _are_numbers(targets) and np.isin(predictions, (0, 1)).all()):
        return predictions
    labels = classes or np.unique(targets).tolist()
    if len(labels) != 2 or np.isin(predictions, labels).all():
        return predictions
    if classes is None:
        raise ValueError(
            f"the predictions are 0 or 1, but the targets' labels are {labels}: pass classes={labels} if 1 "
            "stands for the second of those, or list every class if there are more"
        )
    return np.array(classes)[predictions.astype(np.int64)]


def _log_probabilities(scores: np.ndarray) -> np.ndarray:
    """A column for each class. A vector speaks for the second of two."""
    within = ((scores >= 0) & (scores <= 1)).all()
    if scores.ndim == 1 and not within:
        return log_expit(np.column_stack([-scores, scores]))
    scores = np.column_stack([1 - scores, scores]) if scores.ndim == 1 else scores
    if within and np.allclose(scores.sum(1), 1, atol=1e-2):
        return np.log(np.maximum(scores, LEAST_PROBABILITY))
    return np.nan_to_num(log_softmax(scores, 1), neginf=np.log(LEAST_PROBABILITY))


def _columns_of(targets: np.ndarray, count: int, classes: Any, columns: Any) -> np.ndarray:
    """Each target's place among `count` classes."""
    present, codes = np.unique(targets, return_inverse=True)
    labels = present.tolist()
    options = [classes] if classes else [columns or [], list(range(count)), labels, [-1, 1]]
    for option in options:
        if len(option) == count and set(labels) <= set(option):
            return np.array([option.index(label) for label in labels])[codes]
    shown = ", ".join(map(repr, labels[:6])) + ", …" * (len(labels) > 6)
    raise ValueError(
        f"the predictions score {count} classes, which do not match the targets' labels ({shown}): pass "
        "classes, with the label of each column, or for a regression a metric such as 'absolute_error'"
    )
