"""Which class a predicted label or a column of scores stands for. Where that is in doubt, it is refused."""

from typing import Any

import numpy as np

SIGNS, BITS = {-1, 1}, {0, 1}


def are_numbers(values: np.ndarray) -> bool:
    return values.dtype.kind in "biuf"


def one_hot_labels(targets: np.ndarray, names: Any, classes: Any) -> np.ndarray:
    """Each row's label. `names` are those of the targets' columns, if they have any."""
    if not (np.isin(targets, (0, 1)).all() and (targets.sum(1) == 1).all()):
        raise ValueError(f"targets of shape {targets.shape} must be one-hot: report on one column at a time")
    if classes and not (names and set(names) & set(classes)):
        if len(classes) != targets.shape[1]:
            raise ValueError(f"targets has {targets.shape[1]} columns, but there are {len(classes)} classes")
        names = classes
    return np.array(names or range(targets.shape[1]))[targets.argmax(1)]


def as_labels(predictions: np.ndarray, targets: np.ndarray, classes: Any) -> np.ndarray:
    """Predicted labels in the targets' terms. With `classes`, they may be places in that list, or signs."""
    predicted, actual = set(predictions.tolist()), set(targets.tolist())
    if classes and are_numbers(predictions) and not predicted <= set(classes):
        if predicted <= set(range(len(classes))):
            return np.array(classes)[predictions.astype(np.int64)]
        if predicted <= SIGNS and len(classes) == 2:
            return np.array(classes)[(predictions > 0).astype(np.int64)]
    if are_numbers(predictions) != are_numbers(targets):
        found = f"{predictions[:1].tolist()[0]!r} and {targets[:1].tolist()[0]!r}"
        raise ValueError(f"predictions and targets must be labels of one kind, got {found}")
    if not (classes and predicted <= set(classes)) and _seem_recoded(predicted, actual, are_numbers(targets)):
        raise ValueError(
            f"the predictions' labels ({_shown(predicted)}) seem to be coded otherwise than the targets' "
            f"({_shown(actual)}): pass classes, with the targets' label for each number from 0, or with "
            "every label of both if they are coded alike"
        )
    return predictions


def _seem_recoded(predicted: set[Any], actual: set[Any], numbers: bool) -> bool:
    """As −1 and 1 for 0 and 1, numbers from 0 for numbers from 1, or another spelling."""
    if predicted <= actual:
        return False
    for signs, bits in (predicted, actual), (actual, predicted):
        if -1 in signs and signs <= SIGNS and 0 in bits and bits <= BITS:
            return True
    if len(actual) == 1:
        return False
    if not predicted & actual or len(predicted) == len(actual) == 2:
        return True
    if not numbers:
        return False
    places = predicted <= set(range(len(actual)))
    return (places and 0 not in actual) or any({n + shift for n in predicted} <= actual for shift in SIGNS)


def columns_of(targets: np.ndarray, scores: np.ndarray, classes: Any, names: Any) -> np.ndarray:
    """Each target's column of `scores`. `names` are the columns' own, if they have any."""
    present, codes = np.unique(targets, return_inverse=True)
    labels, count = present.tolist(), scores.shape[1]
    numbers = list(range(count))
    if classes:
        options = [classes]
    elif names:
        # A file's header turns labels into text. Other text leaves class numbers their usual meaning.
        spelt = {str(label): label for label in labels}
        options = [[spelt.get(name, name) for name in names]]
        options += [numbers] * all(isinstance(name, str) and not name.isdigit() for name in options[0])
    else:
        options = [numbers, labels, [-1, 1]]
    for option in options:
        if len(option) == count and set(labels) <= set(option):
            places = np.array([option.index(label) for label in labels])[codes]
            if option is numbers and _may_count_from_one(targets, scores.argmax(1) == places):
                raise ValueError(
                    f"no target is 0, so the {count} classes may be numbered from 0 or from 1: pass "
                    f"classes=range({count}) or classes=range(1, {count + 1})"
                )
            return places
    raise ValueError(
        f"the predictions score {count} classes, which do not match the targets' labels ({_shown(labels)}): "
        "pass classes, with the label of each column, or for a regression a metric such as 'absolute_error'"
    )


def _may_count_from_one(targets: np.ndarray, correct: np.ndarray) -> bool:
    """No model takes most samples of several classes for just the next one, so that would settle it."""
    if targets.dtype.kind == "b" or (targets == 0).any():
        return False
    return len(np.unique(targets[correct])) < 3 or correct.mean() <= 0.5


def _shown(labels: Any) -> str:
    return ", ".join(map(repr, sorted(labels, key=str)[:6])) + ", …" * (len(labels) > 6)
