"""Fitting many settings on each fold, with one Gram matrix and warm starts."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing
from tqdm.auto import tqdm

from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator

# A search shows its progress once it has run for this many seconds.
PATIENCE_SECONDS = 2.0


def grouped(estimator: Any, groups: Any) -> dict[str, Any]:
    """The `groups` argument, for an estimator that needs it."""
    return {"groups": groups} if getattr(estimator.reweighting, "needs_groups", False) else {}


def minus_loss(model: LinearEstimator, X: Any, y: Any, **rows: Any) -> float:
    return -model.worst_case_loss(X, y, radius=0.0, **rows)


def progress_bar(total: int, shown: bool) -> Any:
    """It appears only on a terminal, and only if the search is long."""
    return tqdm(
        total=total,
        desc="Searching",
        unit="fit",
        delay=PATIENCE_SECONDS,
        leave=False,
        disable=None if shown else True,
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


def cross_validate(
    estimator: LinearEstimator,
    rows: Sequence[Any],
    settings: Sequence[dict[str, Any]],
    folds: Sequence[Any],
    *,
    scorer: Callable[..., float] = minus_loss,
    patience: int | None = None,
    progress: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Each setting's score in each fold, and whether that fit converged. `rows` are X, y, weights and groups.

    With `patience`, the settings that follow so many in a row without a gain in the first fold are left out.
    """
    scores, converged = (
        np.full((len(settings), len(folds)), np.nan),
        np.zeros((len(settings), len(folds)), bool),
    )
    with progress_bar(scores.size, progress) as bar:
        for fold, split in enumerate(folds):
            train, test = (
                [None if part is None else _safe_indexing(part, chosen) for part in rows] for chosen in split
            )
            model = clone(estimator).set_params(warm_start=True)
            extra = {} if test[2] is None else {"sample_weight": test[2]}
            extra |= grouped(estimator, test[3]) if scorer is minus_loss else {}
            for place, _ in enumerate(model.fit_each(settings, *train)):
                scores[place, fold], converged[place, fold] = (
                    scorer(model, *test[:2], **extra),
                    model.converged_,
                )
                bar.update()
                if fold == 0 and patience and place - np.argmax(scores[: place + 1, 0]) >= patience:
                    settings = settings[: place + 1]
                    break
    return scores[: len(settings)], converged[: len(settings)]
