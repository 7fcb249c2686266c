"""Fits and scores each setting on held-out rows. Python and the command line share this search."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone, is_classifier
from tqdm.auto import tqdm

from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator
from drotorch.linear.model_selection.baseline import Evidence, Skill, is_constant, ranking
from drotorch.linear.model_selection.scoring import GroupScorer
from drotorch.linear.model_selection.splits import (
    Fold,
    own_folds,
    pooled,
    rows_at,
    scorable_folds,
    training_rows,
)

# A search shows its progress once it has run for this many seconds.
PROGRESS_DELAY = 2.0
Settings = Iterable[dict[str, Any]]


class FoldScore(NamedTuple):
    """One setting in one fold."""

    score: float
    converged: bool
    evidence: Evidence = Evidence()


FoldScores = Iterator[FoldScore]


def ranks_of(estimator: LinearEstimator) -> Ranks:
    return Ranks.current() if estimator.distributed else ONE_RANK


def grouped(estimator: Any, groups: Any) -> dict[str, Any]:
    """The `groups` argument, for an estimator that needs it."""
    return {"groups": groups} if getattr(estimator.reweighting, "needs_groups", False) else {}


def minus_loss(model: LinearEstimator, X: Any, y: Any, **rows: Any) -> float:
    return -model.worst_case_loss(X, y, radius=0.0, **rows)


class SearchResult(NamedTuple):
    """`scores` and `converged` have a row for each setting that was tried, and a column for each fold."""

    scores: np.ndarray
    converged: np.ndarray
    means: np.ndarray
    best: int
    skills: list[Skill]


def fold_scores(
    estimator: LinearEstimator, rows: Sequence[Any], scorer: Any, settings: Settings, fold: Fold
) -> FoldScores:
    """`rows` are X, y, weights and groups. Every rank scores the held-out rows of all."""
    ranks = ranks_of(estimator)
    train, test = training_rows(ranks, rows, fold[0]), pooled(ranks, rows_at(rows, fold[1]))
    for model in warm_fits(estimator, settings, train):
        yield _scored(model, scorer, test)


def fold_score(model: Any, score: float, X: Any, y: Any, weights: Any = None) -> FoldScore:
    """From a fitted model, and its score on these held-out rows."""
    if y is None or not hasattr(model, "loss"):  # A portfolio predicts nothing.
        return FoldScore(score, model.converged_)
    weights = inputs.sample_weights(weights, np.shape(X)[0])
    evidence = Evidence.of(is_constant(model), is_classifier(model), model.predict(X), y, weights)
    return FoldScore(score, model.converged_, evidence)


def warm_fits(estimator: LinearEstimator, settings: Settings, rows: Sequence[Any]) -> Iterator[Any]:
    """One model, fitted with each setting in turn. The fits share a Gram matrix and warm-start each other."""
    return clone(estimator).set_params(warm_start=True).fit_each(settings, *rows)


def _scored(model: LinearEstimator, scorer: Any, rows: Sequence[Any]) -> FoldScore:
    X, y, weights, groups = rows
    extra = {} if weights is None else {"sample_weight": weights}
    if isinstance(scorer, GroupScorer):
        extra["groups"] = groups
    elif scorer is minus_loss:
        extra |= grouped(model, groups)
    ranks = ranks_of(model)
    with ranks.agreeing():
        score = scorer(model, X, y, **extra)
        if isinstance(score, Mapping) or np.size(inputs.from_torch(score)) != 1 or score is None:
            raise ValueError(f"scoring must give one number to choose by, got {score!r}")
    # A scorer that draws random numbers must not part the ranks.
    return fold_score(model, ranks.gather(score)[0], X, y, weights)


def contenders(scores: np.ndarray, _: np.ndarray, fold: int) -> Iterable[int]:
    """All settings at first, and then the leading 6, 4, 3, 2."""
    if fold == 0:
        return range(len(scores))
    losses = np.nan_to_num(-scores[:, :fold].mean(1), nan=np.inf, posinf=np.inf)
    best, *others = np.argsort(losses, kind="stable")[: max(12 // (fold + 1), 2)]
    return sorted([best, *(place for place in others if losses[place] < np.inf)])


def run_search(
    score_fold: Callable[[Settings, Fold], FoldScores],
    settings: Sequence[dict[str, Any]],
    folds: Sequence[Fold],
    *,
    patience: int | None = None,
    pruning: Callable[[np.ndarray, np.ndarray, int], Iterable[int]] | None = None,
    strict: bool = False,
    progress: bool = True,
) -> SearchResult:
    """The greatest mean score wins, among the settings that `ranked` allows under `strict`.

    With `patience`, the settings that follow so many in a row without a gain in the first fold are left out.
    `pruning` names the settings to fit in a fold, from the results so far. The others score NaN.
    """
    scores = np.full((len(settings), len(folds)), np.nan)
    converged, evidence = np.ones(scores.shape, bool), [Evidence()] * len(settings)
    # What pruning and patience see. A setting that may not win must not rule out the others.
    seen, needed = scores.copy(), Skill.GAIN if strict else Skill.NO_GAIN
    hidden = None if progress else True  # None shows the bar on a terminal only.
    total = None if pruning else scores.size
    with tqdm(None, "Searching", total, False, unit="fit", delay=PROGRESS_DELAY, disable=hidden) as bar:
        for column, fold in enumerate(folds):
            order = pruning(seen, converged, column) if pruning else range(len(settings))
            places, asked = itertools.tee(order)
            results = score_fold((settings[place] for place in asked), fold)
            for place, result in zip(places, results, strict=False):
                score, converged[place, column], more = FoldScore(*result)
                evidence[place] += more
                scores[place, column] = score
                seen[place, column] = score if column or more.skill >= needed else -np.inf
                bar.update()
                if column == 0 and patience and _since_best(seen[: place + 1, 0]) >= patience:
                    settings = settings[: place + 1]
                    break
            skills = [part.skill for part in evidence[: len(settings)]]
            allowed = ranking(scores[: len(settings), : column + 1].mean(1), skills, strict)
            seen[:] = np.where(np.isnan(scores), np.nan, -np.inf)
            seen[allowed] = scores[allowed]
    scores, converged = scores[: len(settings)], converged[: len(settings)]
    means = scores.mean(1)
    return SearchResult(scores, converged, means, next(iter(ranking(means, skills, strict)), 0), skills)


def _since_best(scores: np.ndarray) -> int:
    return len(scores) - 1 - int(scores.argmax()) if scores.max() > -np.inf else 0


class ValidationRows:
    """Every setting is fitted on all training rows, so no refit follows.

    `train` and `test` are X, y, weights and groups. `fold` numbers the test rows after the others.
    """

    def __init__(
        self, estimator: LinearEstimator, train: Sequence[Any], test: Sequence[Any], scorer: Any
    ) -> None:
        self.estimator, self.train, self.scorer = estimator, train, scorer
        ranks = ranks_of(estimator)
        with ranks.agreeing():
            own = [_with_columns_of(train[0], test[0]), *test[1:]]
        self.test = pooled(ranks, own)
        self.models: list[Any] = []
        count, more = sum(ranks.gather(np.shape(train[0])[0])), np.shape(self.test[0])[0]
        self.fold: Fold = np.arange(count), np.arange(count, count + more)
        if is_classifier(estimator):
            labels, weights = pooled(ranks, [np.ravel(train[1]), train[2]])
            self.test[1] = np.ravel(self.test[1])
            labels = np.concatenate([labels, self.test[1]])
            weights = np.append(inputs.sample_weights(weights, count), np.ones(more))
            (self.fold,) = scorable_folds([self.fold], labels, weights)
        self.test = rows_at(self.test, self.fold[1] - count)
        # Of this rank's validation rows, those that are scored.
        scored = self.fold[1] - count
        self.own_places = own_folds(ranks, [(scored, scored)], np.shape(own[0])[0])[0][1]

    def scores(self, settings: Settings, fold: Fold) -> FoldScores:
        self.models.clear()
        for model in warm_fits(self.estimator, settings, self.train):
            self.models.append(model.fitted_copy(warm_start=isinstance(self.scorer, GroupScorer)))
            yield _scored(model, self.scorer, self.test)

    def fitted(self, place: int, tol: float) -> Any:
        """The model of this setting, solved on to `tol`, with the warning that its own `fit` would give."""
        model = self.models[place]
        if model.tol == tol:
            model.warn_of_status()
        else:
            model.set_params(tol=tol).fit(*self.train[:3], **grouped(model, self.train[3]))
        return model.fitted_copy(self.estimator.warm_start)


def _with_columns_of(X: Any, later: Any) -> Any:
    """The validation rows, with the names and the order of X's columns."""
    frames = hasattr(X, "iloc") and hasattr(later, "iloc")
    if np.shape(X)[1:] != np.shape(later)[1:] or (frames and set(X.columns) != set(later.columns)):
        raise ValueError("the validation rows must have the columns of X")
    if frames:
        return later if later.columns.equals(X.columns) else later[X.columns]
    if hasattr(X, "iloc"):
        return pd.DataFrame(later.toarray() if sparse.issparse(later) else later, columns=X.columns)
    return later.to_numpy() if hasattr(later, "iloc") else later
