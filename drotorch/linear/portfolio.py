"""The certified mean-CVaR portfolio."""

from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import validate_data
from torch import Tensor

from drotorch.common import checks
from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator
from drotorch.linear.bounded_portfolio import FlooredPortfolio
from drotorch.linear.data import Data
from drotorch.linear.design import Design
from drotorch.linear.losses.base import Loss
from drotorch.linear.losses.regression import MeanCVaR
from drotorch.linear.problem import Problem
from drotorch.linear.solution import Solution
from drotorch.linear.worst_case import Moves, WorstCaseDistribution
from drotorch.projections import BoxedSimplex, Projection


class WassersteinPortfolio(LinearEstimator):
    """Minimises the worst case of mean loss + risk_aversion·CVaR over an order-1 Wasserstein ball.

    Rows of X are periods and columns are the assets' returns. The loss is minus the portfolio's return.
    The other arguments and attributes are those of `WassersteinClassifier`.

    Args:
        risk_aversion: The weight of the CVaR.
        tail: The CVaR is the mean loss over this share of the worst outcomes.
        lower, upper: Bounds on the weights, as numbers, one for each asset, or a dict or Series by asset.
        The weights sum to 1.
        lowest_return: No shift takes a return below this, as −1 for a total loss. It may be given by asset,
            where the others get −1. It needs `norm=1`.

    Attributes:
        weights_: The portfolio.
        value_at_risk_: The threshold τ in the CVaR's formula.

    Example:
        >>> returns = np.random.default_rng(0).normal(0.01, 0.05, (250, 8))
        >>> portfolio = WassersteinPortfolio(radius=0.01, upper=0.3).fit(returns)
        >>> float(portfolio.weights_.sum().round(6))
        1.0
    """

    lowest_return: Any = None

    def __init__(
        self,
        *,
        radius: float = 0.001,
        norm: float = 2,
        risk_aversion: float = 1.0,
        tail: float = 0.05,
        lower: Any = 0.0,
        upper: Any = 1.0,
        feature_cost: Any = None,
        tol: float = 1e-4,
        max_iter: int = 50_000,
        warm_start: bool = False,
        lowest_return: Any = None,
        distributed: bool = False,
    ) -> None:
        self.radius, self.norm, self.risk_aversion, self.tail = radius, norm, risk_aversion, tail
        self.lower, self.upper, self.feature_cost = lower, upper, feature_cost
        self.tol, self.max_iter, self.warm_start = tol, max_iter, warm_start
        self.lowest_return, self.distributed = lowest_return, distributed

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "WassersteinPortfolio":
        self._fit(X, None, sample_weight)
        return self

    def _design(self, design: Design, fitting: bool) -> Design:
        """The mean return is part of the objective, so the origin must stay."""
        return design

    def _checked(self, X: Any, y: Any, reset: bool) -> tuple[Any, Any]:
        return validate_data(self, X, reset=reset, **inputs.array_rules(X)), None

    def _losses(self, data: Data, radius: float) -> list[Loss]:
        aversion = checks.number("risk_aversion", self.risk_aversion, strict=True)
        return [MeanCVaR(data.design.weights, radius, aversion, checks.fraction("tail", self.tail))]

    def _penalty(self, features: int) -> tuple[float, Projection | None]:
        lower = inputs.per_column("lower", self.lower, features, self._labels(), 0.0)
        upper = inputs.per_column("upper", self.upper, features, self._labels(), 1.0)
        return 0.0, BoxedSimplex(lower, upper)

    def _floored(self, problem: Problem) -> FlooredPortfolio | None:
        if self.lowest_return is None or problem.loss.radius == 0:
            return None
        matrix = problem.design.matrix
        floor = inputs.per_column("lowest_return", self.lowest_return, matrix.columns, self._labels(), -1.0)
        if problem.norm != 1:
            raise ValueError(f"lowest_return needs norm=1, got norm={self.norm}")
        if not np.isfinite(floor).all():
            raise ValueError("lowest_return must be finite, or None for no limit")
        lowest = np.min(problem.design.ranks.gather(matrix.lowest().cpu().numpy()), 0)
        if (below := np.flatnonzero(lowest < floor)).size:
            name = (self._labels() or range(matrix.columns))[below[0]]
            raise ValueError(f"asset {name!r} has a return of {lowest[below[0]]:g}, below lowest_return")
        return FlooredPortfolio(problem, floor + 0 * lowest, float(self.risk_aversion), float(self.tail))

    def _solution(self, problem: Problem, tol: float, max_iter: int, start: Any) -> Solution:
        floored = self._floored(problem)
        return (
            super()._solution(problem, tol, max_iter, start)
            if floored is None
            else floored.solve(tol, max_iter)
        )

    def _loss_of(self, problem: Problem, model: Tensor) -> float:
        floored = self._floored(problem)
        return (
            super()._loss_of(problem, model) if floored is None else floored.worst_case_loss(self.weights_)[0]
        )

    def _worst_case(self, problem: Problem, model: Tensor, data: Data, tol: float) -> WorstCaseDistribution:
        if (floored := self._floored(problem)) is None:
            return super()._worst_case(problem, model, data, tol)
        returns = problem.design.matrix.taken(torch.arange(len(data.rows), device=model.device))
        return floored.worst_case(self.weights_, returns.cpu().numpy(), tol)

    def _moves(self, problem: Problem, model: Tensor, data: Data) -> Moves:
        if self._floored(problem) is None:
            return super()._moves(problem, model, data)
        worst = self._worst_case(problem, model, data, 0.01)
        moves = np.abs(
            worst.points - problem.design.matrix.taken(torch.from_numpy(worst.sources)).cpu().numpy()
        )
        return Moves(
            moves.sum(1),
            worst.distance,
            worst.weights @ moves,
            0.0,
        )

    def adopt_models(self, models: np.ndarray) -> None:
        self.weights_, self.value_at_risk_ = models[0, :-1].copy(), float(models[0, -1])

    def stacked_models(self) -> np.ndarray:
        return np.append(self.weights_, self.value_at_risk_)[None]

    def _fitted_problems(self, data: Data, radius: float | None) -> list[tuple[Problem, Tensor]]:
        """On other data, the CVaR has another threshold."""
        ((problem, model),) = super()._fitted_problems(data, radius)
        losses = -data.design.matrix.times(model[:-1])
        threshold = data.design.weights.upper_quantile(losses, self.tail, data.design.weights.least(losses))
        return [(problem, torch.cat([model[:-1], model.new_tensor([threshold])]))]

    def _decoded(self, targets: Any, originals: Any) -> None:
        return None

    def predict(self, X: Any) -> np.ndarray:
        """The portfolio's return in each period."""
        return self._outputs(X)[:, 0] - self.value_at_risk_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the ordinary mean-CVaR on X, so that more is better."""
        return -self.worst_case_loss(X, radius=0.0, sample_weight=sample_weight)
