"""A search on validation rows. Each setting is fitted on all training rows, so the best needs no refit."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning

from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator
from drotorch.linear.folds import (
    Fold,
    FoldScores,
    Settings,
    held_out_score,
    rows_at,
    scorable_folds,
    warm_fits,
)
from drotorch.linear.solution import constant_model_message


class ValidationRows:
    """`train` and `test` are X, y, weights and groups. `fold` numbers the test rows after the others."""

    def __init__(
        self, estimator: LinearEstimator, train: Sequence[Any], test: Sequence[Any], scorer: Any
    ) -> None:
        self.estimator, self.train, self.scorer = estimator, train, scorer
        self.test = [_with_columns_of(train[0], test[0]), *test[1:]]
        self.models: list[Any] = []
        count, more = np.shape(train[0])[0], np.shape(test[0])[0]
        self.fold: Fold = np.arange(count), np.arange(count, count + more)
        if is_classifier(estimator):
            labels = np.concatenate([np.ravel(train[1]), np.ravel(test[1])])
            weights = np.append(inputs.sample_weights(train[2], count), np.ones(more))
            (self.fold,) = scorable_folds([self.fold], labels, weights)
            self.test[1] = np.ravel(test[1])
        self.test = rows_at(self.test, self.fold[1] - count)

    def scores(self, settings: Settings, fold: Fold) -> FoldScores:
        for setting, model in zip(settings, warm_fits(self.estimator, settings, self.train), strict=True):
            kept = clone(self.estimator).set_params(**setting)
            # A warm start holds a value for each training row, which a saved model should not.
            left_out = {*vars(kept), "_warm_starts"}
            vars(kept).update({name: value for name, value in vars(model).items() if name not in left_out})
            self.models.append(kept)
            yield held_out_score(model, self.scorer, self.test), model.converged_

    def fitted(self, place: int) -> Any:
        """The model of this setting, with the warning that its own `fit` would give."""
        model = self.models[place]
        if not model.converged_:
            warnings.warn(model.message_, ConvergenceWarning, stacklevel=3)
        elif model.is_constant_ and (model.radius or model.reweighting):
            causes = [f"radius={model.radius:g}"] + ([repr(model.reweighting)] if model.reweighting else [])
            warnings.warn(constant_model_message(causes, "Try smaller radii."), stacklevel=3)
        return model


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
