"""The search over settings and folds that Python and the command line share."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing
from tqdm.auto import tqdm

from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator

# A search shows its progress once it has run for this many seconds.
PROGRESS_DELAY = 2.0
Fold = tuple[np.ndarray, np.ndarray]
Settings = Sequence[dict[str, Any]]
# For each setting in turn, its held-out score and whether its fit converged.
FoldScores = Iterator[tuple[float, bool]]


def grouped(estimator: Any, groups: Any) -> dict[str, Any]:
    """The `groups` argument, for an estimator that needs it."""
    return {"groups": groups} if getattr(estimator.reweighting, "needs_groups", False) else {}


def minus_loss(model: LinearEstimator, X: Any, y: Any, **rows: Any) -> float:
    return -model.worst_case_loss(X, y, radius=0.0, **rows)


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


class SearchResult(NamedTuple):
    """`scores` and `converged` have a row for each setting that was tried, and a column for each fold."""

    scores: np.ndarray
    converged: np.ndarray
    means: np.ndarray
    best: int


def fold_scores(
    estimator: LinearEstimator, rows: Sequence[Any], scorer: Any, settings: Settings, fold: Fold
) -> FoldScores:
    """`rows` are X, y, weights and groups. The fits share one Gram matrix, and warm-start each other."""
    train, test = ([None if part is None else _safe_indexing(part, side) for part in rows] for side in fold)
    model = clone(estimator).set_params(warm_start=True)
    extra = {} if test[2] is None else {"sample_weight": test[2]}
    extra |= grouped(estimator, test[3]) if scorer is minus_loss else {}
    for _ in model.fit_each(settings, *train):
        yield scorer(model, *test[:2], **extra), model.converged_


def run_search(
    score_fold: Callable[[Settings, Fold], FoldScores],
    settings: Settings,
    folds: Sequence[Fold],
    *,
    fold_weights: Sequence[float] | None = None,
    patience: int | None = None,
    progress: bool = True,
) -> SearchResult:
    """The greatest mean score wins, and in a tie the earlier setting.

    With `patience`, the settings that follow so many in a row without a gain in the first fold are left out.
    """
    scores = np.full((len(settings), len(folds)), np.nan)
    converged = np.zeros(scores.shape, bool)
    hidden = None if progress else True  # None shows the bar on a terminal only.
    with tqdm(None, "Searching", scores.size, False, unit="fit", delay=PROGRESS_DELAY, disable=hidden) as bar:
        for column, fold in enumerate(folds):
            for place, result in enumerate(score_fold(settings, fold)):
                scores[place, column], converged[place, column] = result
                bar.update()
                if column == 0 and patience and place - np.argmax(scores[: place + 1, 0]) >= patience:
                    settings = settings[: place + 1]
                    break
    scores, converged = scores[: len(settings)], converged[: len(settings)]
    means = np.average(scores, 1, fold_weights)
    return SearchResult(scores, converged, means, int(np.where(np.isnan(means), -np.inf, means).argmax()))
