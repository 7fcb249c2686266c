"""Replacing a classifier's last layer by the certified model that is best for its worst group."""

import warnings
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.objectives.model import check_model_and_loss
from drotorch.objectives.outputs import IGNORE_INDEX
from drotorch.reweighting import WorstGroup
from drotorch.training.labelled import LabelledBatches
from drotorch.training.last_layer import LastLayer

if TYPE_CHECKING:
    from drotorch.linear import WassersteinSearchCV

# Memorised samples are at least this many, and every group of them has at least this accuracy.
FEWEST_MEMORISED, MEMORISED_ACCURACY = 30, 0.99
# A worst group that does this well on validation samples shows that the task is easy instead.
EASY_ACCURACY = 0.95


class HeadRows(NamedTuple):
    """The head's inputs, with each sample's class and group, and whether the old head predicts the class."""

    features: np.ndarray
    labels: np.ndarray
    groups: list[Any] | None
    correct: np.ndarray

    def worst_accuracy(self) -> float:
        by_group: dict[Any, list[bool]] = {}
        for group, right in zip(self.groups or self.labels.tolist(), self.correct.tolist(), strict=True):
            by_group.setdefault(group, []).append(right)
        return min(sum(part) / len(part) for part in by_group.values())


def refit_head(
    model: nn.Module,
    head: nn.Module,
    dataset: Any,
    groups: Any = None,
    *,
    validation: Any = None,
    validation_groups: Any = None,
    radii: Any = None,
    cv: Any = 5,
    batch_size: int = 64,
    collate_fn: Any = None,
    progress: bool = True,
) -> "WassersteinSearchCV":
    """Fit a classifier's last layer anew for its worst group, with a certificate, and write it in place.

    The head's inputs are gathered once, in eval mode. On them, a multinomial `WassersteinClassifier` with
    `WorstGroup` and `radius_by_group="size"` is fitted, at the radius with the best held-out worst-group
    accuracy. The model then predicts as the search does, up to its dtype's rounding. `dataset` must hold
    every class of the head. An error leaves the model as it was.

    Give samples that the network was not trained on, if it fits its training samples almost perfectly. Its
    weak groups look strong on those, and a warning says so.

    Args:
        model: A classifier on any device, which returns its head's logits, or their softmax or sigmoid.
        head: Its last `nn.Linear` or 1×1 convolution, or a module that ends in one. It gets one vector for
            each sample, and has an output for each class, or one for two classes.
        dataset: Pairs (input, target) or dicts with `labels`, as a Dataset or a DataLoader. Targets are class
            numbers or one-hot rows, and −100 is left out. A loader's samples are read once, in order.
        groups: A label for each sample, in the dataset's order, or the key of that label in dict batches. By
            default the classes are the groups.
        validation: Samples like `dataset`, to choose the radius on. By default folds of `dataset` choose it.
        validation_groups: Their groups, like `groups`.
        radii: The radii to try. By default eight that follow the scale of the head's inputs.
        cv: Without `validation`, the number of folds, which keep each group's share, or a splitter.
        batch_size: The samples in each call of the model. A DataLoader keeps its own.
        collate_fn: Joins a Dataset's items into a batch, as by padding them.
        progress: Show a progress bar during a long search, if standard error is a terminal.

    Returns:
        The fitted search, on the head's inputs. Its `best_estimator_` holds the certificate.

    Example:
        >>> from torch.utils.data import TensorDataset
        >>> inputs, model = torch.randn(200, 4), nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))
        >>> labels = (inputs[:, 0] > 1).long()
        >>> search = refit_head(model, model[-1], TensorDataset(inputs, labels), radii=[0.03], cv=2)
        >>> search.best_score_ > 0.6
        True
    """
    from drotorch.linear import WassersteinClassifier, WassersteinSearchCV  # Scikit-learn is slow to import.

    check_model_and_loss(model, None)
    if not any(module is head for module in model.modules()):
        raise ValueError(f"head must be a module of the model, such as model.fc, got {type(head).__name__}")
    if validation is None and validation_groups is not None:
        raise ValueError("validation_groups labels the samples of validation, which is missing")
    if validation_groups is None and isinstance(groups, str):
        validation_groups = groups
    if validation is not None and groups is not None and validation_groups is None:
        raise ValueError("validation has no groups to score: pass validation_groups")
    batch_size = checks.count("batch_size", batch_size)
    batches = LabelledBatches(dataset, groups, batch_size, collate_fn)
    later = (
        None if validation is None else LabelledBatches(validation, validation_groups, batch_size, collate_fn)
    )
    layer, rows = _gathered(model, head, batches)
    _check_every_class(rows.labels, max(layer.outputs, 2))
    held_out = None if later is None else _gathered(model, head, later, layer)[1]
    _warn_if_memorised(rows, held_out)

    estimator = WassersteinClassifier(
        reweighting=WorstGroup(),
        radius_by_group="size",
        multi_class="multinomial",
        fit_intercept=layer.has_bias,
    )
    search = WassersteinSearchCV(
        estimator, radii=radii, cv=cv, scoring="worst_group_accuracy", progress=progress
    )
    named = {} if held_out is None else dict(zip(("X_val", "y_val", "groups_val"), held_out, strict=False))
    search.fit(rows.features, rows.labels, groups=rows.groups, **named)
    layer.write(*_weights(search.best_estimator_, layer.outputs))
    return search


def _gathered(
    model: nn.Module, head: nn.Module, batches: LabelledBatches, layer: LastLayer | None = None
) -> tuple[LastLayer, HeadRows]:
    stream = iter(batches)
    if (first := next(stream, None)) is None:
        raise ValueError("the loader gave no samples")
    layer = layer or LastLayer(model, head, first)
    parts = [(layer.features(batch), _classes(batch[1], layer.outputs)) for batch in chain([first], stream)]
    features, labels = (torch.cat(column) for column in zip(*parts, strict=True))
    groups, counted = batches.groups(len(labels)), labels != IGNORE_INDEX
    if not counted.any():
        raise ValueError(f"every target is {IGNORE_INDEX}, which marks a sample without a label")
    if not counted.all():
        features, labels = features[counted], labels[counted]
        groups = groups and [group for group, kept in zip(groups, counted.tolist(), strict=True) if kept]
    logits = layer.logits(features)
    predicted = logits.argmax(1) if layer.outputs > 1 else (logits[:, 0] > 0).long()
    return layer, HeadRows(features.numpy(), labels.numpy(), groups, (predicted == labels).numpy())


def _classes(targets: Any, outputs: int) -> Tensor:
    """Each sample's class number. With one output, −1 stands for class 0."""
    if not isinstance(targets, Tensor):
        raise ValueError(f"the targets must be class numbers, but a batch holds a {type(targets).__name__}")
    targets = targets.detach().cpu().double().reshape(len(targets), -1)
    if targets.shape[1] == outputs > 1 and ((targets.sum(1) - 1).abs() < 1e-2).all():
        return targets.argmax(1)
    if targets.shape[1] != 1:
        raise ValueError(f"each sample must have one class, but has {targets.shape[1]} targets")
    labels, count = targets[:, 0], max(outputs, 2)
    labels = labels.masked_fill(labels == -1, 0) if outputs == 1 else labels
    valid = (labels == labels.round()) & (labels >= 0) & (labels < count) | (labels == IGNORE_INDEX)
    if not valid.all():
        raise ValueError(
            f"the targets must be classes from 0 to {count - 1}, got {float(labels[~valid][0]):g}"
        )
    return labels.long()


def _check_every_class(labels: np.ndarray, count: int) -> None:
    if absent := sorted(set(range(count)) - set(labels.tolist())):
        raise ValueError(
            f"dataset lacks {len(absent)} of the head's {count} classes, such as {absent[0]}, and a new head "
            "would never predict those. Add samples of every class, or use a head with fewer outputs"
        )


def _warn_if_memorised(rows: HeadRows, held_out: HeadRows | None) -> None:
    if len(rows.labels) < FEWEST_MEMORISED or rows.worst_accuracy() < MEMORISED_ACCURACY:
        return
    evidence = f"the model already classifies {rows.correct.mean():.1%} of dataset correctly"
    if held_out is not None:
        if (accuracy := held_out.worst_accuracy()) >= EASY_ACCURACY:
            return
        evidence += f", but {accuracy:.1%} of the worst validation group"
    warnings.warn(
        f"{evidence}. If it was trained on these samples, it has memorised them, which hides its weak "
        "groups: refit the head on samples that it has not seen",
        stacklevel=3,
    )


def _weights(estimator: Any, outputs: int) -> tuple[Tensor, Tensor]:
    """The head's weight and bias, with a row for each output."""
    rows = torch.from_numpy(estimator.stacked_models())
    if outputs == 2:
        rows = torch.cat([-rows / 2, rows / 2])
    return rows[:, :-1], rows[:, -1]
