"""Choosing the radius, the label cost and the ridge on held-out rows."""

import itertools
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags, indexable
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from drotorch.common import checks
from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator
from drotorch.linear.folds import fold_scores, grouped, minus_loss, run_search, scorable_folds

RADII = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0)
# The shares of the labels that the whole budget could flip. At one half, no model beats a constant.
FLIP_SHARES = (0.0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3)


def candidates(radii: Sequence[float], label_costs: Any = None, ridges: Any = None) -> list[dict[str, float]]:
    """The most robust come first. Each sweep of the label costs turns back, so that warm starts are near."""
    settings = []
    others: list[dict[str, float]] = [{}]
    if ridges is not None:
        others = [{"ridge": checks.number("ridge", ridge)} for ridge in sorted(ridges, reverse=True)]
    for turn, (radius, other) in enumerate(itertools.product(sorted(set(radii))[::-1], others)):
        if isinstance(label_costs, str):
            checks.choice("label_costs", label_costs, ["auto"])
            costs = [
                float(f"{radius / share:.3g}") if share and radius else math.inf for share in FLIP_SHARES
            ]
        else:
            given = [] if label_costs is None else label_costs
            costs = [checks.number("label_cost", cost, strict=True, finite=False) for cost in given]
        sweep = [{"label_cost": cost} for cost in sorted(set(costs), reverse=turn % 2 == 1)] or [{}]
        settings += [{"radius": radius, **flips, **other} for flips in sweep]
    if not settings:
        raise ValueError("ridges is empty")
    return settings


def _has(name: str) -> Any:
    return lambda search: hasattr(getattr(search, "best_estimator_", search.estimator), name)


class WassersteinSearchCV(MetaEstimatorMixin, BaseEstimator):
    """Fits `estimator` with the settings that score best on held-out rows. Fits warm-start each other.

    Folds that mimic the expected shift choose best: `LeaveOneGroupOut`, `TimeSeriesSplit`, or labelled rows
    from after the shift, as `X_val` and `y_val`. A tie goes to the larger radius.

    Args:
        estimator: An estimator from `drotorch.linear`.
        radii: By default nine from 1e-4 to 1, which suit standardised features.
        label_costs: A list, or "auto": at each radius, the costs at which the budget flips 0 to 30% of the
            labels. None keeps the estimator's.
        ridges: A list. None keeps the estimator's.
        cv: A number of folds, a splitter or a list of folds, as in scikit-learn.
        scoring: As in scikit-learn. The default score is minus the estimator's own loss.
        progress: Show a progress bar during a long search, if standard error is a terminal.

    Attributes:
        best_index_, best_params_, best_score_, best_estimator_: As in scikit-learn's `GridSearchCV`.
        cv_results_: Columns with a row for each setting, as there. They also say which fits `converged`.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> from drotorch.linear import WassersteinRegressor
        >>> search = WassersteinSearchCV(WassersteinRegressor(), radii=[0.001, 0.1])
        >>> search.fit(*load_diabetes(return_X_y=True)).best_params_
        {'radius': 0.001}
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True, "X_val": True, "y_val": True}

    def __init__(
        self,
        estimator: Any,
        *,
        radii: Any = RADII,
        label_costs: Any = None,
        ridges: Any = None,
        cv: Any = 5,
        scoring: Any = None,
        progress: bool = True,
    ) -> None:
        self.estimator, self.radii, self.label_costs, self.ridges = estimator, radii, label_costs, ridges
        self.cv, self.scoring, self.progress = cv, scoring, progress

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        X_val: Any = None,
        y_val: Any = None,
    ) -> "WassersteinSearchCV":
        """Score every setting, and fit the best on all of `X`.

        Args:
            X: Features, of shape (rows, features).
            y: Targets, of shape (rows,), or None for a portfolio.
            sample_weight: Weights, of shape (rows,).
            groups: Labels, of shape (rows,), for the splitter and for a `WorstGroup`.
            X_val: Validation rows, which replace the folds and are never trained on. A pipeline
                transforms them only with `transform_input`.
            y_val: Their targets.

        Returns:
            This search, fitted.
        """
        estimator = self.estimator
        if not isinstance(estimator, LinearEstimator):
            raise TypeError(
                f"the search needs an estimator from drotorch.linear, got {type(estimator).__name__}. "
                "Put the search inside a pipeline, not around it"
            )
        settings = candidates(checks.radii(self.radii), self.label_costs, self.ridges)
        if unknown := settings[0].keys() - estimator.get_params().keys():
            raise ValueError(f"{type(estimator).__name__} has no {unknown.pop()} to search")
        index = inputs.row_labels(X, y)
        named = inputs.per_row("sample_weight", sample_weight, index), inputs.per_row("groups", groups, index)
        rows = X, y, weights, groups = indexable(*map(inputs.from_torch, (X, y, *named)))
        if (X_val is None) != (y_val is None) and y is not None:
            raise ValueError("X_val and y_val go together")
        if X_val is None:
            folds = list(check_cv(self.cv, y, classifier=is_classifier(estimator)).split(X, y, groups))
        elif grouped(estimator, groups):
            raise ValueError("X_val has no groups for WorstGroup: join the rows, and pass a PredefinedSplit")
        else:
            rows, folds = _joined(X, y, weights, X_val, y_val)
        if is_classifier(estimator):
            folds = scorable_folds(folds, np.asarray(rows[1]).ravel(), rows[2])
        scorer = minus_loss if self.scoring is None else check_scoring(estimator, self.scoring)
        score_fold = partial(fold_scores, estimator, rows, scorer)
        scores, converged, means, best = run_search(score_fold, settings, folds, progress=self.progress)
        if not converged.all():
            message = f"{(~converged).sum()} of {converged.size} cross-validation fits did not converge"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if np.isnan(means).all():
            raise ValueError("every radius has a score of NaN: check the scoring and the size of the folds")
        chosen = clone(estimator).set_params(**settings[best])
        self.best_estimator_ = chosen.fit(X, y, weights, **grouped(estimator, groups))
        self.best_index_, self.best_params_, self.best_score_ = best, settings[best], float(means[best])
        self.cv_results_: dict[str, Any] = {
            "params": settings,
            "mean_test_score": means,
            "converged": converged.all(1),
            **{f"split{fold}_test_score": column for fold, column in enumerate(scores.T)},
            **{f"split{fold}_converged": column for fold, column in enumerate(converged.T)},
        }
        return self

    @property
    def _best(self) -> Any:
        check_is_fitted(self)
        return self.best_estimator_

    @property
    def classes_(self) -> np.ndarray:
        """The best classifier's labels, of shape (classes,)."""
        return self.best_estimator_.classes_

    @property
    def n_features_in_(self) -> int:
        """The number of features in the fit."""
        return self.best_estimator_.n_features_in_

    def predict(self, X: Any) -> np.ndarray:
        """Predict with the best estimator.

        Args:
            X: Features, of shape (rows, features).

        Returns:
            Labels or values, of shape (rows,).
        """
        return self._best.predict(X)

    @available_if(_has("predict_proba"))
    def predict_proba(self, X: Any) -> np.ndarray:
        """The best estimator's class probabilities.

        Args:
            X: Features, of shape (rows, features).

        Returns:
            Probabilities, of shape (rows, classes).
        """
        return self._best.predict_proba(X)

    @available_if(_has("decision_function"))
    def decision_function(self, X: Any) -> np.ndarray:
        """The best estimator's class scores.

        Args:
            X: Features, of shape (rows, features).

        Returns:
            Scores, of shape (rows,) for two classes, and otherwise (rows, classes).
        """
        return self._best.decision_function(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """By `scoring`, or without one by the best estimator's own `score`.

        Args:
            X: Features, of shape (rows, features).
            y: Targets, of shape (rows,).
            sample_weight: Weights, of shape (rows,).

        Returns:
            The score. More is better.
        """
        extra = {} if sample_weight is None else {"sample_weight": sample_weight}
        return check_scoring(self._best, self.scoring)(self._best, X, y, **extra)

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimator)


def _joined(X: Any, y: Any, weights: Any, X_val: Any, y_val: Any) -> tuple[Any, list[Any]]:
    """The training rows and then the validation rows, and the one fold that separates them."""
    later, labels = indexable(*map(inputs.from_torch, (X_val, y_val)))
    (count, width), (more, other_width) = np.shape(X), np.shape(later)
    frames = hasattr(X, "iloc") and hasattr(later, "iloc")
    if width != other_width or (frames and set(X.columns) != set(later.columns)):
        raise ValueError("the validation rows must have the columns of X")
    if sparse.issparse(X) or sparse.issparse(later):
        features = sparse.vstack([sparse.csr_array(X), sparse.csr_array(later)], "csr")
    elif hasattr(X, "iloc"):
        features = pd.concat(
            [X, later if frames else pd.DataFrame(later, columns=X.columns)], ignore_index=True
        )
    else:
        features = np.vstack([X, later])
    targets = None if y is None else np.concatenate([np.ravel(y), np.ravel(labels)])
    weights = None if weights is None else np.append(weights, np.ones(more))
    return (features, targets, weights, None), [(np.arange(count), np.arange(count, count + more))]
