"""The certified mean-CVaR portfolio."""

from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import validate_data
from torch import Tensor

from drotorch.common import checks
from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator
from drotorch.linear.design.design import Design
from drotorch.linear.inputs import Data
from drotorch.linear.losses.base import Loss
from drotorch.linear.losses.regression import MeanCVaR
from drotorch.linear.problem import Problem, Solution
from drotorch.linear.solvers.interior_point.bounded_portfolio import BoundedPortfolio
from drotorch.linear.worst_case import PerturbationSummary, WorstCaseDistribution
from drotorch.projections import BoxedSimplex, Projection


class WassersteinPortfolio(LinearEstimator):
    """Minimises the worst case of mean loss + risk_aversion·CVaR over an order-1 Wasserstein ball.

    The loss is −x·w for returns x and weights w that sum to 1. Without `lowest_return`, the worst case adds
    (1 + risk_aversion/tail)·radius·‖w/feature_cost‖, in the dual norm, to the ordinary mean-CVaR.

    Args:
        radius: The Wasserstein distance, in the units of the returns.
        norm: The ground norm: 1, 2 or infinity.
        risk_aversion: The weight of the CVaR.
        tail: The CVaR is the mean loss over this share of the worst outcomes.
        lower: The least weight: a number, one for each asset, or a dict or Series by asset.
        upper: The greatest weight, in the same forms.
        feature_cost: Each asset's cost of perturbation, by position or name. Infinity forbids any.
        tol: The bound on the relative duality gap.
        max_iter: The most steps.
        warm_start: Start each fit from the last one's primal and dual solution.
        lowest_return: No perturbation takes a return below this, as −1 for a total loss. It may be given by
            asset, where the others get −1. It needs `norm=1`.
        distributed: Every rank of the default process group fits its own rows, and gets the model of all.

    Attributes:
        weights_: The portfolio, of shape (assets,).
        value_at_risk_: The threshold τ in the CVaR's formula.
        objective_: With `lower_bound_`, `converged_` and `history_`, as in `WassersteinClassifier`.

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
        """Solve the problem until the duality gap is within `tol`.

        Args:
            X: Returns of shape (periods, assets).
            y: Ignored.
            sample_weight: Weights of shape (periods,), not negative. The default is equal weights.

        Returns:
            The fitted estimator.
        """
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

    def _bounded(self, problem: Problem) -> BoundedPortfolio | None:
        if self.lowest_return is None or problem.loss.radius == 0:
            return None
        matrix = problem.design.matrix
        limits = inputs.per_column("lowest_return", self.lowest_return, matrix.columns, self._labels(), -1.0)
        if problem.norm != 1:
            raise ValueError(f"lowest_return needs norm=1, got norm={self.norm}")
        if not np.isfinite(limits).all():
            raise ValueError("lowest_return must be finite, or None for no limit")
        lowest = np.min(problem.design.ranks.gather(matrix.lowest().cpu().numpy()), 0)
        if (below := np.flatnonzero(lowest < limits)).size:
            name = (self._labels() or range(matrix.columns))[below[0]]
            raise ValueError(f"asset {name!r} has a return of {lowest[below[0]]:g}, below lowest_return")
        return BoundedPortfolio(problem, limits + 0 * lowest, float(self.risk_aversion), float(self.tail))

    def _solution(self, problem: Problem, tol: float, max_iter: int, start: Any) -> Solution:
        if (bounded := self._bounded(problem)) is None:
            return super()._solution(problem, tol, max_iter, start)
        return bounded.solve(tol, max_iter)

    def _loss_of(self, problem: Problem, model: Tensor) -> float:
        if (bounded := self._bounded(problem)) is None:
            return super()._loss_of(problem, model)
        return bounded.worst_case_loss(self.weights_)[0]

    def _worst_case(self, problem: Problem, model: Tensor, data: Data, tol: float) -> WorstCaseDistribution:
        if (bounded := self._bounded(problem)) is None:
            return super()._worst_case(problem, model, data, tol)
        returns = problem.design.matrix.taken(torch.arange(len(data.rows), device=model.device))
        return bounded.worst_case(self.weights_, returns.cpu().numpy(), tol)

    def _summary(self, problem: Problem, model: Tensor, data: Data) -> PerturbationSummary:
        if self._bounded(problem) is None:
            return super()._summary(problem, model, data)
        worst = self._worst_case(problem, model, data, 0.01)
        returns = problem.design.matrix.taken(torch.from_numpy(worst.sources)).cpu().numpy()
        sizes = np.abs(worst.points - returns)
        return PerturbationSummary(sizes.sum(1), worst.distance, worst.weights @ sizes, 0.0)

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

    def predict(self, X: Any) -> np.ndarray:
        """The portfolio's return in each period.

        Args:
            X: Returns of shape (periods, assets).

        Returns:
            X·w, of shape (periods,).
        """
        return self._outputs(X)[:, 0] - self.value_at_risk_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Evaluate the portfolio without an adversary.

        Args:
            X: Returns of shape (periods, assets).
            y: Ignored.
            sample_weight: Weights of shape (periods,), not negative. The default is equal weights.

        Returns:
            Minus the mean-CVaR on X, so that more is better.
        """
        return -self.worst_case_loss(X, radius=0.0, sample_weight=sample_weight)
