"""Choosing the radius by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drotorch.common import checks
from drotorch.linear.base import LinearEstimator
from drotorch.linear.folds import ranks_of
from drotorch.linear.search import WassersteinSearchCV


@dataclass(frozen=True)
class RadiusPath:
    """The result of `radius_path`.

    Attributes:
        radii: As given, of shape (radii,).
        scores: Held-out scores, of shape (radii, folds). More is better.
        converged: Whether each of those fits converged.
        best_radius: The radius with the best score over all folds. A tie goes to the larger.
        best_estimator: Fitted on all the data at `best_radius`.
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

    Args:
        estimator: An estimator from `drotorch.linear`.
        X: Features, of shape (rows, features).
        y: Targets, of shape (rows,), or None for a portfolio.
        radii: The radii to try.
        cv: A number of folds, a splitter or a list of folds, as in scikit-learn.
        scoring: As in `WassersteinSearchCV`. The default score is minus the estimator's own loss.
        sample_weight: Weights, of shape (rows,).
        groups: Labels, of shape (rows,), for the splitter, a `WorstGroup` and a worst-group scoring.

    Returns:
        Each radius's scores, and the best estimator.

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
    with ranks_of(estimator).agreeing():
        grid = np.array(checks.radii(radii))
    search = WassersteinSearchCV(estimator, radii=grid, cv=cv, scoring=scoring, progress=False)
    results = search.fit(X, y, sample_weight, groups=groups).cv_results_
    scores, converged = (
        np.column_stack(
            [column for name, column in results.items() if name.startswith("split") and name.endswith(kind)]
        )
        for kind in ("score", "converged")
    )
    places = [results["params"].index({"radius": radius}) for radius in grid]
    best_radius = search.best_params_["radius"]
    return RadiusPath(grid, scores[places], converged[places], best_radius, search.best_estimator_)
