"""Scoring each sample from any model's predictions: labels, probabilities, logits or regression values."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_expit, log_softmax
from torch import Tensor

from drotorch.common import checks
from drotorch.common.row_order import refuse_reordered, row_labels
from drotorch.evaluation.groups.classes import BITS, SIGNS, are_numbers, as_labels, columns_of, one_hot_labels
from drotorch.objectives.outputs import IGNORE_INDEX, logits_in
from drotorch.reweighting.population import label_of

ERROR_POWERS = {"absolute_error": 1, "squared_error": 2}
METRICS = ("accuracy", "log_loss", *ERROR_POWERS)
# A probability of 0 would make its group's mean loss infinite.
LEAST_PROBABILITY = np.finfo(np.float64).eps
# Beyond these, whole numbers are as likely to be counts.
LARGEST_CLASS, FEW_CLASSES = 20, 5


class SampleScores(NamedTuple):
    """`counted` marks the samples that have a label. Only those have `scores` and `targets`."""

    metric: str
    scores: np.ndarray
    targets: np.ndarray
    counted: np.ndarray


def sample_scores(predictions: Any, targets: Any, metric: str | None, classes: Any) -> SampleScores:
    """The metric is inferred if it is None."""
    refuse_reordered("targets", row_labels(targets), "predictions", row_labels(predictions))
    columns, names = _column_names(predictions), _column_names(targets)
    stated = classes is not None or str(getattr(targets, "dtype", "")) == "category"
    predictions, targets = _array("predictions", logits_in(predictions)), _array("targets", targets)
    if len(predictions) != len(targets):
        raise ValueError(f"there are {len(predictions)} predictions, but {len(targets)} targets")
    classes = None if classes is None else _array("classes", classes).tolist()
    if targets.ndim == 2:
        targets, stated = one_hot_labels(targets, names, classes), True
        # Scores or class numbers without names follow the targets' columns.
        classes = classes or (None if columns else names)
        classes = classes if predictions.ndim == 1 or len(classes or ()) == predictions.shape[1] else None
    counted = _have_labels(predictions, targets, classes)
    if metric is None:
        is_classification = stated or _are_classes(predictions[counted], targets[counted])
        metric = "accuracy" if is_classification else "absolute_error"
    checks.choice("metric", metric, METRICS)
    if metric not in ERROR_POWERS:
        scores = _class_scores(predictions[counted], targets[counted], metric, classes, columns)
        return SampleScores(metric, scores, targets[counted], counted)
    if predictions.ndim != 1 or not (are_numbers(predictions) and are_numbers(targets)):
        raise ValueError(f"{metric} needs one number for each sample, in predictions and in targets")
    errors = np.abs(predictions.astype(float) - targets) ** ERROR_POWERS[metric]
    return SampleScores(metric, errors, targets, np.ones_like(counted))


def _class_scores(
    predictions: np.ndarray, targets: np.ndarray, metric: str, classes: Any, columns: Any
) -> np.ndarray:
    if metric == "accuracy" and _are_labels(predictions, targets):
        return as_labels(predictions, targets, classes) == targets
    if predictions.dtype.kind != "f" and (predictions.ndim == 1 or not are_numbers(predictions)):
        raise ValueError(f"{metric} needs probabilities or logits here, but the predictions are labels")
    logs = _log_probabilities(predictions.astype(float))
    places = columns_of(targets, logs, classes, columns)
    return logs.argmax(1) == places if metric == "accuracy" else -logs[np.arange(len(logs)), places]


def _column_names(values: Any) -> list[Any] | None:
    """Of a DataFrame with several columns. Pandas's default labels are no names."""
    names = [label_of(name) for name in getattr(values, "columns", ())]
    return names if len(names) > 1 and names != list(range(len(names))) else None


def _have_labels(predictions: np.ndarray, targets: np.ndarray, classes: Any) -> np.ndarray:
    """As in torch, a target of −100 marks a sample without a label, unless it is a class."""
    if not are_numbers(targets) or IGNORE_INDEX in (classes or ()):
        return np.ones(len(targets), bool)
    if not (counted := targets.astype(float) != IGNORE_INDEX).any():
        raise ValueError(f"every target is {IGNORE_INDEX}, which marks a sample without a label")
    is_predicted = predictions.ndim == 1 and IGNORE_INDEX in predictions[counted].tolist()
    return counted | (is_predicted and _are_discrete(predictions))


def _array(name: str, values: Any) -> np.ndarray:
    """A vector, or a matrix of several columns, of numbers or of text."""
    array = np.asarray(_on_host(values))
    if array.dtype.kind not in "biuf":
        # NumPy would spell out a NaN in a list of text.
        given = np.array(_on_host(values), object) if isinstance(values, list | tuple) else array
        labels = [label_of(value) for value in given.flat]
        if any(label is None for label in labels):
            raise ValueError(f"{name} has a missing value")
        array = np.array([label.decode() if isinstance(label, bytes) else label for label in labels])
        array = array.reshape(*given.shape, *array.shape[1:])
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
    return values


def _are_discrete(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool((values == values.round()).all())


def _are_classes(predictions: np.ndarray, targets: np.ndarray) -> bool:
    if predictions.ndim == 2 or not are_numbers(targets):
        return True
    if not _are_discrete(targets):
        return False
    own = set(targets.tolist())
    if _are_discrete(predictions):
        doubtful = are_numbers(predictions) and _may_be_counts(predictions.astype(float), targets)
    elif len(own) > 2:
        return False
    else:
        # Neither probabilities nor logits of both signs, beside unusual labels.
        doubtful = not (own <= BITS or own <= SIGNS) and predictions.min() >= 0 and predictions.max() > 1
    if doubtful:
        raise ValueError(
            "the targets may be classes or quantities: pass metric='accuracy' or metric='absolute_error'"
        )
    return True


def _may_be_counts(predictions: np.ndarray, targets: np.ndarray) -> bool:
    """Class numbers are few and small, and a mistake is not mostly the next number."""
    values = np.union1d(predictions, targets)
    if len(values) > 2 and np.abs(values).max() > LARGEST_CLASS:
        return True
    mistakes = np.abs(predictions - targets)[predictions != targets]
    return len(values) > FEW_CLASSES and len(mistakes) > len(values) and (mistakes == 1).mean() > 0.6


def _are_labels(predictions: np.ndarray, targets: np.ndarray) -> bool:
    if predictions.ndim == 2 or predictions.dtype.kind != "f":
        return predictions.ndim == 1
    if not are_numbers(targets):
        return False
    if np.isin(predictions, targets).all():
        return True
    # Beside two classes, other numbers are probabilities or logits, unless they could be further classes.
    own = np.unique(targets)
    return _are_discrete(predictions) and (len(own) > 2 or predictions.min() >= 0)


def _log_probabilities(scores: np.ndarray) -> np.ndarray:
    """A column for each class. A vector speaks for the second of two."""
    within = ((scores >= 0) & (scores <= 1)).all()
    if scores.ndim == 1 and not within:
        return log_expit(np.column_stack([-scores, scores]))
    scores = np.column_stack([1 - scores, scores]) if scores.ndim == 1 else scores
    if within and np.allclose(scores.sum(1), 1, atol=1e-2):
        return np.log(np.maximum(scores, LEAST_PROBABILITY))
    return np.nan_to_num(log_softmax(scores, 1), neginf=np.log(LEAST_PROBABILITY))
