"""Scoring a linear model by its worst group."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import is_classifier
from sklearn.utils import _safe_indexing, check_consistent_length
from sklearn.utils.multiclass import unique_labels

from drotorch.linear import inputs
from drotorch.reweighting.population import population_of

GROUP_SCORINGS = ("worst_group_accuracy", "worst_group_loss")
# By each group's label, the weighted sum of its rows' scores and the sum of their weights.
GroupSums = dict[Any, np.ndarray]


def is_by_group(scoring: Any) -> bool:
    return isinstance(scoring, str) and scoring in GROUP_SCORINGS


def groups_or_classes(estimator: Any, y: Any, groups: Any, name: str = "groups") -> Any:
    if groups is not None:
        return groups
    if not is_classifier(estimator):
        raise ValueError(
            f"{type(estimator).__name__} has no classes to serve as groups: pass {name}, with a label for "
            "each row"
        )
    if y is None:
        raise ValueError("a classifier requires y to be passed, but the target y is None")
    return np.ravel(y)


class GroupScorer:
    """The worst group's accuracy, or minus its loss. It keeps each call's sums, to pool them over folds."""

    def __init__(self, scoring: str, estimator: Any) -> None:
        self.by_accuracy = scoring == "worst_group_accuracy"
        if self.by_accuracy and not is_classifier(estimator):
            raise ValueError(f"{type(estimator).__name__} has no accuracy: use scoring='worst_group_loss'")
        self.calls: list[GroupSums] = []

    def __call__(self, model: Any, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        check_consistent_length(X, y)
        count = np.shape(X)[0]
        weights = inputs.sample_weights(sample_weight, count)
        kept = np.flatnonzero(weights)
        masses = torch.from_numpy(weights[kept])
        population = population_of(masses, groups_or_classes(model, y, groups), count, kept)
        if len(kept) < count:
            X, y = (None if part is None else _safe_indexing(part, kept) for part in (X, y))
        if self.by_accuracy:
            unique_labels(model.classes_, np.ravel(y))  # Refuses text beside numbers, which never match.
        scores = model.predict(X) == np.ravel(y) if self.by_accuracy else -_losses(model, X, y)
        sums = population.group_sums(masses * torch.from_numpy(scores))
        pairs = torch.stack([sums, population.group_masses], 1).numpy()
        self.calls.append(dict(zip(population.names, pairs, strict=True)))
        return float(_pooled(self.calls[-1:]).min())

    def worst_and_mean(self, settings: int) -> tuple[np.ndarray, np.ndarray]:
        """After a call for each setting in each fold: each setting's worst and mean group score.

        A group's rows are pooled over the folds first. A minimum within each fold would rest on a few rows.
        """
        scores = np.array([_pooled(self.calls[place::settings]) for place in range(settings)])
        return scores.min(1), scores.mean(1)


def _pooled(parts: Sequence[GroupSums]) -> np.ndarray:
    totals: GroupSums = defaultdict(lambda: np.zeros(2))
    for part in parts:
        for label, pair in part.items():
            totals[label] += pair
    return np.array([score / weight for score, weight in totals.values()])


def _losses(model: Any, X: Any, y: Any) -> np.ndarray:
    """Each row's plain loss. How training weighs the rows has no part in it."""
    plain = copy.copy(model)
    plain.reweighting = plain.class_weight = plain.radius_by_group = None
    return plain.sample_losses(X, y)
