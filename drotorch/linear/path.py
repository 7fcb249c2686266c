"""Choosing the radius by cross-validation."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, indexable

from drotorch.common import checks
from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator


@dataclass(frozen=True)
class RadiusPath:
    """`scores` and `converged` have a row for each radius and a column for each fold. More is better.

    `best_estimator` is fitted on all the data at `best_radius`.
    """

    radii: np.ndarray
    scores: np.ndarray
    converged: np.ndarray
    best_radius: float
    best_estimator: Any


def radius_path(
    estimator: LinearEstimator,
    X: Any,
    y: Any = None,
    *,
    radii: Sequence[float],
    cv: Any = 5,
    scoring: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
) -> RadiusPath:
    """Cross-validate `estimator` over `radii`. Each fold builds one Gram matrix and warm-starts its fits.

    `cv`, `groups` and `scoring` are as in scikit-learn. The default score is minus the estimator's own loss
    on the held-out rows. A tie goes to the larger radius.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> from drotorch.linear import WassersteinRegressor
        >>> X, y = load_diabetes(return_X_y=True)
        >>> radius_path(WassersteinRegressor(), X, y, radii=[0.001, 0.1]).best_radius
        0.001
    """
    if not isinstance(estimator, LinearEstimator):
        raise TypeError(
            f"radius_path needs an estimator from drotorch.linear, got {type(estimator).__name__}"
        )
    grid = np.array([checks.number("radius", radius) for radius in radii])
    if len(grid) == 0:
        raise ValueError("radii is empty")
    index = inputs.row_labels(X, y)
    sample_weight, groups = (
        inputs.per_row("sample_weight", sample_weight, index),
        inputs.per_row("groups", groups, index),
    )
    X, y, weights = indexable(*map(inputs.from_torch, (X, y, sample_weight)))
    scorer = _minus_loss if scoring is None else check_scoring(estimator, scoring)
    folds = list(check_cv(cv, y, classifier=is_classifier(estimator)).split(X, y, groups))
    if is_classifier(estimator):
        folds = scorable_folds(folds, np.asarray(y).ravel(), weights)
    scores, converged = cross_validate(estimator, X, y, grid, folds, scorer, weights, groups)
    if not converged.all():
        message = f"{(~converged).sum()} of {converged.size} cross-validation fits did not converge"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    descending = np.argsort(-grid)
    means = scores.mean(1)[descending]
    if np.isnan(means).all():
        raise ValueError("every radius has a score of NaN: check the scoring and the size of the folds")
    best = float(grid[descending[np.nanargmax(means)]])
    return RadiusPath(
        grid,
        scores,
        converged,
        best,
        clone(estimator).set_params(radius=best).fit(X, y, weights, **_grouped(estimator, groups)),
    )


def scorable_folds(folds: list[Any], labels: np.ndarray, weights: Any = None) -> list[Any]:
    """A held-out row can be scored only if its class was trained on, beside another."""
    counts = inputs.sample_weights(weights, len(labels)) > 0
    kept, lost = [], 0
    for train, test in folds:
        known = np.unique(labels[train][counts[train]])
        scored = np.asarray(test)[np.isin(labels[test], known) & (len(known) > 1)]
        lost += len(test) - len(scored)
        if counts[scored].any():
            kept.append((train, scored))
    if not kept:
        raise ValueError("no fold trains on two classes and holds out a row of one: use other folds")
    if lost:
        message = (
            f"{lost} held-out rows are not scored, as a class is missing from their fold's training rows"
        )
        warnings.warn(message, stacklevel=3)
    return kept


def _grouped(estimator: Any, groups: Any) -> dict[str, Any]:
    return {"groups": groups} if getattr(estimator.reweighting, "needs_groups", False) else {}


def _minus_loss(model: LinearEstimator, X: Any, y: Any, **rows: Any) -> float:
    return -model.worst_case_loss(X, y, radius=0.0, **rows)


def cross_validate(
    estimator: LinearEstimator,
    X: Any,
    y: Any,
    grid: np.ndarray,
    folds: list[Any],
    scorer: Any = _minus_loss,
    weights: Any = None,
    groups: Any = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each radius's score in each fold, and whether that fit converged."""
    scores, converged = np.empty((len(grid), len(folds))), np.empty((len(grid), len(folds)), dtype=bool)
    for fold, split in enumerate(folds):
        train, test = (
            [None if part is None else _safe_indexing(part, rows) for part in (X, y, weights, groups)]
            for rows in split
        )
        model = clone(estimator).set_params(warm_start=True)
        extra = {} if weights is None else {"sample_weight": test[2]}
        extra |= _grouped(estimator, test[3]) if scorer is _minus_loss else {}
        places = np.argsort(-grid)
        for place, _ in zip(
            places, model.fit_each(({"radius": r} for r in grid[places]), *train), strict=True
        ):
            scores[place, fold], converged[place, fold] = scorer(model, *test[:2], **extra), model.converged_
    return scores, converged
