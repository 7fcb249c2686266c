"""A search on validation rows. Every setting is fitted on all training rows, so no refit follows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_classifier

from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator
from drotorch.linear.folds import (
    Settings,
    grouped,
    held_out_score,
    ranks_of,
    scorable_folds,
    warm_fits,
)
from drotorch.linear.group_scores import GroupScorer
from drotorch.linear.shared_rows import Fold, own_folds, pooled, rows_at


class ValidationRows:
    """`train` and `test` are X, y, weights and groups. `fold` numbers the test rows after the others."""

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

    def scores(self, settings: Settings, fold: Fold) -> Iterator[tuple[float, bool]]:
        for model in warm_fits(self.estimator, settings, self.train):
            self.models.append(model.fitted_copy(warm_start=isinstance(self.scorer, GroupScorer)))
            yield held_out_score(model, self.scorer, self.test), model.converged_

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
