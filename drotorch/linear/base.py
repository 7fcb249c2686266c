"""What the scikit-learn estimators share."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data

from drotorch.common import checks, names
from drotorch.linear import inputs
from drotorch.linear.design import Design
from drotorch.linear.losses.base import Loss
from drotorch.linear.losses.reweighted import Reweighted
from drotorch.linear.matrix import as_matrix, as_tensor
from drotorch.linear.problem import Problem
from drotorch.linear.solution import verdict
from drotorch.linear.solver import solve
from drotorch.linear.weights import Weights
from drotorch.linear.worst_case import WorstCaseDistribution, displacements, worst_case
from drotorch.projections import Projection
from drotorch.projections.proximal import as_set
from drotorch.reweighting.base import Risk, as_risk
from drotorch.reweighting.population import Population, population_of


@dataclass(frozen=True)
class Data:
    """Checked data. `targets` and `design` hold only the `rows` of `features` that have weight."""

    features: Any
    targets: Any
    rows: np.ndarray
    design: Design
    population: Population


class LinearEstimator(BaseEstimator):
    """A subclass supplies its losses, one for each model that it fits, and stores the result."""

    # Estimators that were pickled before this setting existed lack it.
    reweighting: Risk | None = None
    radius: float
    norm: float
    feature_cost: Any
    tol: float
    max_iter: int
    warm_start: bool
    coef_: np.ndarray
    intercept_: Any

    def _losses(self, data: Data, radius: float) -> list[Loss]:
        raise NotImplementedError

    def _penalty(self, features: int) -> tuple[float, Projection | None]:
        settings = self.get_params(deep=False)
        constraint = settings["constraint"]
        ridge = checks.number("ridge", settings["ridge"])
        return ridge, None if constraint is None else as_set("constraint", constraint)

    def adopt_models(self, models: np.ndarray) -> None:
        """Not public. The inverse of `stacked_models`."""
        self.coef_, self.intercept_ = models[:, :-1].copy(), models[:, -1].copy()

    def stacked_models(self) -> np.ndarray:
        """Not public. One row for each model: the coefficients, then the intercept."""
        return np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)])

    def _checked(self, X: Any, y: Any, reset: bool) -> tuple[Any, Any]:
        return validate_data(self, X, y, reset=reset, **inputs.ARRAY_RULES)

    def _labels(self) -> list[Any] | None:
        """The columns' labels in the fit, of any type."""
        known = getattr(self, "feature_names_in_", getattr(self, "_columns", None))
        return None if known is None else list(known)

    def mobility(self, features: int) -> np.ndarray:
        """Not public. One over each feature's cost."""
        return inputs.mobility(self.feature_cost, features, self._labels())

    def _risk(self) -> Risk | None:
        return None if self.reweighting is None else as_risk("reweighting", self.reweighting)

    def _design(self, design: Design) -> Design:
        return design.without_offsets()

    def _data(self, X: Any, y: Any, sample_weight: Any, groups: Any = None, *, reset: bool) -> Data:
        device = inputs.device_of(X)
        inputs.check_row_order(X, y)
        index, grouped = inputs.row_labels(X, y), getattr(self._risk(), "needs_groups", False)
        sample_weight = inputs.per_row("sample_weight", sample_weight, index)
        groups = inputs.per_row("groups", groups, index) if grouped else None
        if reset:
            self._columns = names.labels_of(X)
        X = inputs.in_column_order(X, self._labels()) if not reset else X
        X, y = self._checked(inputs.from_torch(X), inputs.from_torch(y), reset)
        weights = inputs.sample_weights(sample_weight, X.shape[0])
        rows = np.flatnonzero(weights)
        matrix = as_matrix(X, device, rows if len(rows) < len(weights) else None)
        intercept = bool(getattr(self, "fit_intercept", True))
        masses = Weights(as_tensor(weights[rows], device))
        population = population_of(masses.values, groups, len(weights), rows)
        if grouped and groups is not None:
            # The groups' own sizes do not matter, and equal ones give the solver its best metric.
            masses = Weights(masses.values / population.group_masses[population.groups])
            population = replace(population, masses=masses.values)
        design = Design(matrix, masses, intercept)
        return Data(X, None if y is None else y[rows], rows, self._design(design), population)

    def _problems(self, data: Data, radius: float | None = None) -> list[Problem]:
        radius = checks.number("radius", self.radius if radius is None else radius)
        matrix = data.design.matrix
        mobility = as_tensor(self.mobility(matrix.columns) * (radius > 0), matrix.device)
        norm, penalty = checks.ground_norm(self.norm), self._penalty(matrix.columns)
        losses = self._losses(data, radius)
        if (risk := self._risk()) is not None:
            losses = [Reweighted(loss, risk, risk.checked(data.population)) for loss in losses]
        return [Problem(data.design, loss, norm, mobility, *penalty) for loss in losses]

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> None:
        before = dict(vars(self))
        try:
            message = self._solve(self._data(X, y, sample_weight, groups, reset=True))
        except BaseException:
            # A refused refit must leave the earlier model whole.
            self.__dict__ = before
            raise
        if message:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def fit_each(
        self, settings: Iterable[dict[str, Any]], X: Any, y: Any, sample_weight: Any, groups: Any = None
    ) -> Iterator[Any]:
        """Not public. Yields this estimator, fitted quietly with each of `settings` on one Gram matrix."""
        data = self._data(X, y, sample_weight, groups, reset=True)
        for setting in settings:
            self.set_params(**setting)
            self._solve(data)
            yield self

    @torch.no_grad()
    def _solve(self, data: Data) -> str | None:
        """Fit, and return a warning if one is due."""
        tol, max_iter = checks.number("tol", self.tol), checks.count("max_iter", self.max_iter)
        problems = self._problems(data)
        starts = getattr(self, "_warm_starts", []) if self.warm_start else []
        width = data.design.matrix.columns + 1
        if len(starts) != len(problems) or any(start and len(start[0].model) != width for start in starts):
            starts = [None] * len(problems)
        solutions = [
            solve(problem, tol, max_iter, start) for problem, start in zip(problems, starts, strict=True)
        ]
        self._warm_starts = [solution.warm_start for solution in solutions] if self.warm_start else []
        self.objective_ = float(np.mean([solution.objective for solution in solutions]))
        self.lower_bound_ = float(np.mean([solution.lower_bound for solution in solutions]))
        self.converged_ = all(solution.is_within(tol) for solution in solutions)
        self.n_iter_ = max(solution.steps for solution in solutions)
        self.history_ = [solution.history for solution in solutions]
        self.adopt_models(np.stack([solution.model.cpu().numpy() for solution in solutions]))
        self.message_ = verdict(solutions, tol)
        return None if self.converged_ else self.message_

    def _outputs(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = inputs.in_column_order(X, self._labels())
        X = validate_data(self, inputs.from_torch(X), reset=False, **inputs.ARRAY_RULES)
        models = self.stacked_models()
        return safe_sparse_dot(X, models[:, :-1].T, dense_output=True) + models[:, -1]

    def _fitted_problems(self, data: Data, radius: float | None) -> list[tuple[Problem, torch.Tensor]]:
        models = as_tensor(self.stacked_models(), data.design.matrix.device)
        pairs = zip(self._problems(data, radius), models, strict=True)
        return [(problem, problem.imported(model)) for problem, model in pairs]

    def worst_case_loss(
        self,
        X: Any,
        y: Any = None,
        *,
        radius: float | None = None,
        sample_weight: Any = None,
        groups: Any = None,
    ) -> float:
        """The fitted model's exact worst-case mean loss around any data, without the ridge term.

        `radius` defaults to the estimator's. At radius 0 this is the ordinary loss, or with
        `reweighting` its risk.
        """
        check_is_fitted(self)
        pairs = self._fitted_problems(self._data(X, y, sample_weight, groups, reset=False), radius)
        losses = [
            item.objective(model, item.design.outputs(model)) - item.penalty(model[:-1])
            for item, model in pairs
        ]
        return float(np.mean(losses))

    def worst_case(
        self,
        X: Any,
        y: Any = None,
        *,
        radius: float | None = None,
        sample_weight: Any = None,
        groups: Any = None,
        tol: float = 1e-6,
    ) -> WorstCaseDistribution:
        """A distribution in the ball around the data, with a loss within the share `tol` of the worst."""
        check_is_fitted(self)
        data = self._data(X, y, sample_weight, groups, reset=False)
        (problem, model), *others = self._fitted_problems(data, radius)
        if others:
            raise ValueError(
                "one-vs-rest has a separate worst case for each class: fit two classes at a time"
            )
        found = worst_case(problem, model, data.features, data.rows, checks.number("tol", tol, strict=True))
        originals = None if data.targets is None else data.targets[found.sources]
        return replace(
            found, sources=data.rows[found.sources], targets=self._decoded(found.targets, originals)
        )

    def worst_case_moves(self, X: Any, y: Any, groups: Any = None) -> tuple[torch.Tensor, float]:
        """Not public. How far the worst cases move their points, and the mean distance that they spend."""
        pairs = self._fitted_problems(self._data(X, y, None, groups, reset=False), None)
        lengths, distances = zip(*(displacements(*pair) for pair in pairs), strict=True)
        return torch.cat(lengths), float(np.mean(distances))

    def _decoded(self, targets: Any, originals: Any) -> Any:
        """The worst case's targets in the user's terms. `originals` are those of its source rows."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
