"""A search's folds. Rows on several ranks are numbered through the ranks in turn."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.utils import _safe_indexing

from drotorch.common import checks
from drotorch.common.ranks import Ranks
from drotorch.linear import inputs
from drotorch.reweighting.population import population_of

Fold = tuple[np.ndarray, np.ndarray]


def rows_at(rows: Sequence[Any], places: np.ndarray) -> list[Any]:
    return [None if part is None else _safe_indexing(part, places) for part in rows]


def pooled(ranks: Ranks, rows: Sequence[Any]) -> list[Any]:
    """Each of `rows`, such as X or y, with the rows of all ranks."""
    if ranks.size == 1:
        return list(rows)
    return [_joined(parts) for parts in zip(*ranks.gather(list(rows)), strict=True)]


def _joined(parts: Sequence[Any]) -> Any:
    if parts[0] is None:
        return None
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    if all(hasattr(part, "iloc") for part in parts):
        return pd.concat(parts, ignore_index=True)
    if all(isinstance(part, list | tuple) for part in parts):
        return [row for part in parts for row in part]
    return np.concatenate([np.asarray(part) for part in parts if len(part)] or parts[:1])


def joined_folds(ranks: Ranks, folds: list[Fold], count: int) -> list[Fold]:
    """Folds of all ranks' rows, from each rank's folds of its own `count` rows."""
    if ranks.size == 1:
        return folds
    start = sum(ranks.gather(count)[: ranks.rank])
    with ranks.agreeing():
        numbers = np.arange(start, start + count)
        own = [[numbers[np.asarray(side)] if len(side) else numbers[:0] for side in fold] for fold in folds]
    parts = ranks.gather(own)
    if len(set(counts := [len(part) for part in parts])) > 1:
        raise ValueError(f"the ranks differ in their number of folds, as cv gives them {counts}")
    return [
        (np.concatenate([train for train, _ in fold]), np.concatenate([test for _, test in fold]))
        for fold in zip(*parts, strict=True)
    ]


def own_folds(ranks: Ranks, folds: list[Fold], count: int) -> list[Fold]:
    """This rank's part of folds of all ranks' rows. Either side may be empty."""
    if ranks.size == 1:
        return folds
    start = sum(ranks.gather(count)[: ranks.rank])

    def own(side: np.ndarray) -> np.ndarray:
        return side[(side >= start) & (side < start + count)] - start

    return [(own(train), own(test)) for train, test in folds]


def training_rows(ranks: Ranks, rows: Sequence[Any], places: np.ndarray) -> list[Any]:
    """A fit needs a row of positive weight on each rank. One that has none takes over a row of another's."""
    if ranks.size == 1:
        return rows_at(rows, places)
    places = places[inputs.sample_weights(rows[2], np.shape(rows[0])[0])[places] > 0]
    counts = ranks.gather(len(places))
    lacking = [rank for rank, count in enumerate(counts) if count == 0]
    if not lacking:
        return rows_at(rows, places)
    if max(counts) <= len(lacking):
        raise ValueError(f"a fold has too few training rows for the ranks, which have {counts}")
    given = len(lacking) if ranks.rank == np.argmax(counts) else 0
    moved = pooled(ranks, rows_at(rows, places[:given]))
    if ranks.rank in lacking:
        return rows_at(moved, np.array([lacking.index(ranks.rank)]))
    return rows_at(rows, places[given:])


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
        cause = "a class is missing from their fold's training rows"
        warnings.warn(f"{lost} held-out rows are not scored, as {cause}", stacklevel=3)
    return kept


def splitter_groups(splitter: Any, groups: Any) -> Any:
    """Scikit-learn's own splitters take no missing, mixed or joint labels, so they get group numbers."""
    if groups is None or not type(splitter).__module__.startswith("sklearn."):
        return groups
    return _codes(groups, len(groups))
