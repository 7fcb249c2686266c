"""The certified regressor."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_array
from torch import Tensor

from drotorch.common import checks
from drotorch.linear.base import SupervisedEstimator
from drotorch.linear.design.design import FAR
from drotorch.linear.design.matrix import as_tensor
from drotorch.linear.design.weights import Weights
from drotorch.linear.inputs import Data
from drotorch.linear.losses.base import Loss
from drotorch.linear.losses.regression import Squared, TwoSlopes
from drotorch.reweighting import Risk


class WassersteinRegressor(RegressorMixin, SupervisedEstimator):
    """Minimises the worst-case mean loss over a Wasserstein ball, with a certified lower bound.

    The adversary perturbs features and never targets. With e = y − x·w − b, and s = radius·‖w/feature_cost‖
    in the dual norm, it minimises mean loss(e) + L·s for an L-Lipschitz loss, and (√(mean e²) + s)² for the
    squared one. Attributes are as in `WassersteinClassifier`, with a vector `coef_` and one `intercept_`.

    Args:
        loss: "absolute", "huber" or "quantile", at order 1; or "squared", at order 2.
        radius: The Wasserstein distance, in the units of X, which is never rescaled.
        norm: The ground norm: 1, 2 or infinity.
        tol: The bound on the relative duality gap.
        quantile: The level q of the loss max(q·e, (q − 1)·e). For a newsvendor it is
            underage cost / (underage cost + overage cost).
        delta: Huber's loss is e²/2 up to |e| = delta, and delta·(|e| − delta/2) beyond.
        feature_cost: Each feature's cost of perturbation, by position or name. Infinity forbids any.
        ridge: Adds ridge·‖w‖²/2 to the objective.
        constraint: A projection onto the allowed coefficients. It may be inexact.
        fit_intercept: Whether to fit b, which is free of the penalty and the constraint.
        max_iter: The most steps.
        warm_start: Start each fit from the last one's primal and dual solution.
        reweighting: A risk from `drotorch.reweighting`, which replaces the mean.
        distributed: Every rank of the default process group fits its own rows, and gets the model of all.
        radius_by_group: With `WorstGroup`, gives each group a ball of its own. "size" gives a group of n rows
            radius·√(n_min/n). A dict by group label holds factors of `radius`, which are 1 by default.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> WassersteinRegressor(radius=0.001).fit(*load_diabetes(return_X_y=True)).converged_
        True
    """

    def __init__(
        self,
        loss: str = "absolute",
        radius: float = 0.1,
        norm: float = 2,
        tol: float = 1e-4,
        *,
        quantile: float = 0.5,
        delta: float = 1.0,
        feature_cost: Any = None,
        ridge: float = 0.0,
        constraint: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 50_000,
        warm_start: bool = False,
        reweighting: Risk | None = None,
        distributed: bool = False,
        radius_by_group: Any = None,
    ) -> None:
        self.loss, self.radius, self.norm, self.tol = loss, radius, norm, tol
        self.quantile, self.delta = quantile, delta
        self.feature_cost, self.ridge, self.constraint = feature_cost, ridge, constraint
        self.fit_intercept, self.max_iter, self.warm_start = fit_intercept, max_iter, warm_start
        self.distributed = distributed
        self.reweighting, self.radius_by_group = reweighting, radius_by_group

    def _losses(self, data: Data, radius: float) -> list[Loss]:
        with data.design.ranks.agreeing():
            values = check_array(data.targets, ensure_2d=False, dtype=np.float64, input_name="y")
        targets, weights = as_tensor(values, data.design.matrix.device), data.design.weights
        level = float(weights.heaviest(targets.__getitem__))
        far = data.design.intercept and abs(level) > FAR * weights.mean((targets - level).abs())
        loss = self._loss(targets - level if far else targets, weights, radius)
        loss.level = level * far
        return [loss]

    def _loss(self, targets: Tensor, weights: Weights, radius: float) -> Loss:
        checks.choice("loss", self.loss, ("absolute", "huber", "quantile", "squared"))
        shared = targets, weights, radius
        if self.loss == "squared":
            return Squared(*shared)
        if self.loss == "quantile":
            level = checks.fraction("quantile", self.quantile)
            return TwoSlopes(*shared, -level, 1 - level)
        if self.loss == "huber":
            delta = checks.number("delta", self.delta, strict=True)
            return TwoSlopes(*shared, -delta, delta, smoothing=1.0)
        return TwoSlopes(*shared, -1.0, 1.0)

    def adopt_models(self, models: np.ndarray) -> None:
        self.coef_, self.intercept_ = models[0, :-1].copy(), float(models[0, -1])

    def predict(self, X: Any) -> np.ndarray:
        """The outputs x·w + b.

        Args:
            X: Features of shape (rows, features).

        Returns:
            Predictions of shape (rows,).
        """
        return self._outputs(X)[:, 0]
