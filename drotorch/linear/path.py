"""Choosing the radius by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drotorch.common import checks
from drotorch.linear.base import LinearEstimator
from drotorch.linear.search import WassersteinSearchCV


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
    search = WassersteinSearchCV(estimator, radii=grid, cv=cv, scoring=scoring, progress=False)
    results = search.fit(X, y, sample_weight, groups=groups).cv_results_
    scores, converged = (
        np.column_stack(
            [column for name, column in results.items() if name.startswith("split") and name.endswith(kind)]
        )
        for kind in ("score", "converged")
    )
    places = [results["params"].index({"radius": radius}) for radius in grid]
    return RadiusPath(
        grid,
        scores[places],
        converged[places],
        search.best_params_["radius"],
        search.best_estimator_,
    )
