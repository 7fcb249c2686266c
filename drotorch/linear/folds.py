"""The search over settings and folds that Python and the command line share."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import clone, is_classifier
from tqdm.auto import tqdm

from drotorch.common import checks
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator
from drotorch.linear.baseline import Evidence, Skill, is_constant, ranked
from drotorch.linear.group_scores import GroupScorer
from drotorch.linear.shared_rows import Fold, pooled, rows_at, training_rows
from drotorch.reweighting.population import population_of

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


def group_folds(groups: Any, count: int = 5, labels: Any = None, weights: Any = None) -> list[Fold]:
    """`count` folds that each hold out an equal share of every group, and of every class within it.

    Every row is held out once. A group of fewer rows than folds is held out of some folds only. As in
    `StratifiedKFold`, nothing is shuffled, and neighbouring rows of a group stay together.
    """
    count, rows = checks.count("cv", count, minimum=2), len(groups)
    unweighted = inputs.sample_weights(weights, rows) == 0
    if (counted := rows - int(unweighted.sum())) < count:
        raise ValueError(f"{count} folds need as many rows, but n_samples={counted}")
    keys = [unweighted, _codes(groups, rows)] + ([] if labels is None else [_codes(labels, rows)])
    strata = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    order, dealt = np.argsort(strata, kind="stable"), np.arange(rows) % count
    places = np.empty(rows, int)
    places[order] = dealt[np.lexsort([dealt, strata[order]])]
    return [(np.flatnonzero(places != fold), np.flatnonzero(places == fold)) for fold in range(count)]


def _codes(labels: Any, rows: int) -> np.ndarray:
    return np.asarray(population_of(torch.ones(rows), labels, rows).groups)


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
    skills: list[Skill]


def fold_scores(
    estimator: LinearEstimator, rows: Sequence[Any], scorer: Any, settings: Settings, fold: Fold
) -> FoldScores:
    """`rows` are X, y, weights and groups. Every rank scores the held-out rows of all."""
    ranks = ranks_of(estimator)
    train, test = training_rows(ranks, rows, fold[0]), pooled(ranks, rows_at(rows, fold[1]))
    for model in warm_fits(estimator, settings, train):
        yield fold_score(model, held_out_score(model, scorer, test), *test[:3])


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


def held_out_score(model: LinearEstimator, scorer: Any, rows: Sequence[Any]) -> float:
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
    return ranks.gather(score)[0]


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
    fold_weights: Sequence[float] | None = None,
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
    means = np.average(scores, 1, fold_weights)
    return SearchResult(scores, converged, means, next(iter(ranking(means, skills, strict)), 0), skills)


def _since_best(scores: np.ndarray) -> int:
    return len(scores) - 1 - int(scores.argmax()) if scores.max() > -np.inf else 0


def ranking(means: np.ndarray, skills: Sequence[Skill], strict: bool, *ties: np.ndarray) -> list[int]:
    """The scored settings that may win, from the best. A tie goes by `ties`, and then to the earlier one.

    A constant loses a tie.
    """
    order = np.lexsort([np.equal(skills, Skill.CONSTANT), *(-key for key in ties), -means])
    scored = [int(place) for place in order if not np.isnan(means[place])]
    return ranked(scored, skills, strict) if scored else []
