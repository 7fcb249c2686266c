"""What the scikit-learn estimators share."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from inspect import signature
from typing import Any, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted, validate_data

from drotorch.common import checks
from drotorch.common.agreement import refuse_differing
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.linear import inputs
from drotorch.linear.design.design import Design
from drotorch.linear.design.matrix import as_matrix, as_tensor, is_mapped
from drotorch.linear.inputs import Data, weighted_data, with_population
from drotorch.linear.losses.base import Loss
from drotorch.linear.losses.group_radii import reweighted
from drotorch.linear.losses.reweighted import Reweighted
from drotorch.linear.problem import Problem, Solution, constant_model_message, status_message
from drotorch.linear.solvers.halpern import solve
from drotorch.linear.withheld import withheld_groups
from drotorch.linear.worst_case import PerturbationSummary, WorstCaseDistribution, summarise, worst_case
from drotorch.projections import Projection
from drotorch.projections.proximal import as_set
from drotorch.reweighting.base import Risk, as_risk

Self = TypeVar("Self", bound="SupervisedEstimator")


def _takes_groups(estimator: type) -> bool:
    return "fit" in vars(estimator) and "groups" in signature(vars(estimator)["fit"]).parameters


class LinearEstimator(BaseEstimator):
    """A subclass supplies its losses, one for each model that it fits, and stores the result."""

    # Estimators that were pickled before these settings existed lack them.
    reweighting: Risk | None = None
    radius_by_group: Any = None
    distributed = False
    radius: float
    norm: float
    feature_cost: Any
    tol: float
    max_iter: int
    warm_start: bool
    coef_: np.ndarray
    intercept_: Any

    def __init_subclass__(cls, **settings: Any) -> None:
        """Groups are requested by default, so that routing them to a splitter needs no word about the
        estimator. A subclass whose `fit` takes none must not inherit that.
        """
        if "fit" in vars(cls) and any(_takes_groups(base) for base in cls.__mro__):
            request = {"groups": True if _takes_groups(cls) else UNUSED}
            setattr(cls, f"_{cls.__name__}__metadata_request__fit", request)
        super().__init_subclass__(**settings)

    def _losses(self, data: Data, radius: float) -> list[Loss]:
        raise NotImplementedError

    def _penalty(self, features: int) -> tuple[float, Projection | None]:
        constraint, ridge = vars(self)["constraint"], checks.number("ridge", vars(self)["ridge"])
        return ridge, None if constraint is None else as_set("constraint", constraint)

    def adopt_models(self, models: np.ndarray) -> None:
        """Not public. The inverse of `stacked_models`."""
        self.coef_, self.intercept_ = models[:, :-1].copy(), models[:, -1].copy()

    def stacked_models(self) -> np.ndarray:
        """Not public. One row for each model: the coefficients, then the intercept."""
        return np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)])

    def _checked(self, X: Any, y: Any, reset: bool) -> tuple[Any, Any]:
        return validate_data(self, X, y, reset=reset, **inputs.array_rules(X))

    def _labels(self) -> list[Any] | None:
        """The columns' labels in the fit, of any type."""
        known = getattr(self, "feature_names_in_", getattr(self, "_columns", None))
        return None if known is None else list(known)

    def mobility(self, features: int) -> np.ndarray:
        """Not public. One over each feature's cost."""
        return inputs.mobility(self.feature_cost, features, self._labels())

    def _risk(self) -> Risk | None:
        risk = None if self.reweighting is None else as_risk("reweighting", self.reweighting)
        if self.radius_by_group is not None and not (risk and risk.needs_groups):
            raise ValueError(f"radius_by_group needs reweighting=WorstGroup(), got {risk!r}")
        return risk

    def _design(self, design: Design, fitting: bool) -> Design:
        return design.without_offsets(fitting)

    def _final_weights(self, y: Any, weights: np.ndarray, ranks: Ranks, reset: bool) -> np.ndarray:
        """The rows' final weights. A classifier finds its classes here."""
        return weights

    def _data(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, *, reset: bool, shared: bool = False
    ) -> Data:
        """`shared` says that the ranks of the default process group each pass their own rows."""
        device, ranks = inputs.device_of(X), Ranks.current() if shared else ONE_RANK
        with ranks.agreeing():
            risk = self._risk()
            inputs.check_row_order(X, y)
            index = inputs.row_labels(X, y)
            sample_weight = inputs.per_row("sample_weight", sample_weight, index)
            needs_groups = risk is not None and risk.needs_groups
            groups = withheld_groups(y) if needs_groups and groups is None else groups
            groups = inputs.per_row("groups", groups, index) if needs_groups else None
            if reset:
                self._columns = checks.labels_of(X)
            X = X if reset else inputs.in_column_order(X, self._labels())
            X, y = self._checked(inputs.from_torch(X), inputs.from_torch(y), reset)
            weights = inputs.sample_weights(sample_weight, X.shape[0])
        if ranks.size > 1:
            columns = {"number of columns": X.shape[1], "column labels": self._labels()}
            refuse_differing(ranks, {**columns, **self.shared_settings()})
        intercept = bool(getattr(self, "fit_intercept", True))
        data = weighted_data(X, y, self._final_weights(y, weights, ranks, reset), intercept, device, ranks)
        if self.radius_by_group is not None:
            refuse_differing(ranks, {"use of groups": groups is None})
        if groups is None and self.radius_by_group is not None and is_classifier(self):
            groups = y
        data = data if risk is None else with_population(data, risk, groups)
        if self.radius_by_group is not None and data.population is not None:
            factors = inputs.radius_factors(self.radius_by_group, data.population, reset)
            data = replace(data, radius_factors=factors)
        return replace(data, design=self._design(data.design, reset))

    def shared_settings(self) -> dict[str, Any]:
        """Not public. What all ranks must agree on."""
        return {"estimator": type(self).__name__, **self.get_params(deep=False)}

    def _problems(self, data: Data, radius: float | None = None) -> list[Problem]:
        radius = checks.number("radius", self.radius if radius is None else radius)
        matrix, factors = data.design.matrix, data.radius_factors
        if factors is not None:
            radius, factors = radius * float(factors.max()), factors / (float(factors.max()) or 1.0)
        mobility = as_tensor(self.mobility(matrix.columns) * (radius > 0), matrix.device)
        norm, penalty = checks.ground_norm(self.norm), self._penalty(matrix.columns)
        losses = self._losses(data, radius)
        if (risk := self._risk()) is not None and data.population is not None:
            losses = [reweighted(loss, risk, data.population, factors) for loss in losses]
        return [Problem(data.design, loss, norm, mobility, *penalty) for loss in losses]

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> None:
        before = dict(vars(self))
        try:
            data = self._data(X, y, sample_weight, groups, reset=True, shared=self.distributed)
            self._solve(data)
        except BaseException:
            # A refused refit must leave the earlier model whole.
            self.__dict__ = before
            raise
        self.warn_of_status()

    def warn_of_status(self) -> None:
        """Not public. Warns if the last fit did not converge, or gave a constant model."""
        if not self.converged_:
            warnings.warn(self.message_, ConvergenceWarning, stacklevel=4)
        elif self.is_constant_ and (self.radius or self.reweighting):
            causes = [f"radius={self.radius:g}"] if self.radius else []
            if self.reweighting:
                causes.append(repr(self.reweighting))
            advice = "Try less robustness, such as a smaller radius or a larger tail."
            warnings.warn(constant_model_message(causes, advice), stacklevel=4)

    def fitted_copy(self, warm_start: bool) -> Any:
        """Not public. A warm start holds values for each training row, which a saved model should not."""
        other = copy.copy(self)
        other.__dict__.update(warm_start=warm_start, _warm_starts=self._warm_starts if warm_start else [])
        return other

    def fit_each(
        self, settings: Iterable[dict[str, Any]], X: Any, y: Any, sample_weight: Any, groups: Any = None
    ) -> Iterator[Any]:
        """Not public. Yields this estimator, fitted quietly with each of `settings` on one Gram matrix."""
        data = self._data(X, y, sample_weight, groups, reset=True, shared=self.distributed)
        for setting in settings:
            self.set_params(**setting)
            self._solve(data)
            yield self

    @torch.no_grad()
    def _solve(self, data: Data) -> None:
        tol, max_iter = checks.number("tol", self.tol), checks.count("max_iter", self.max_iter)
        problems = self._problems(data)
        starts = getattr(self, "_warm_starts", []) if self.warm_start else []
        shape = (*problems[0].loss.targets.shape[:-1], data.design.matrix.columns + 1)
        if len(starts) != len(problems) or any(start and start[0].model.shape != shape for start in starts):
            starts = [None] * len(problems)
        pairs = zip(problems, starts, strict=True)
        solutions = [self._solution(problem, tol, max_iter, start) for problem, start in pairs]
        self._warm_starts = [solution.warm_start for solution in solutions] if self.warm_start else []
        self.objective_ = float(np.mean([solution.objective for solution in solutions]))
        self.lower_bound_ = float(np.mean([solution.lower_bound for solution in solutions]))
        self.converged_ = all(solution.is_within(tol) for solution in solutions)
        self.is_constant_ = all(solution.is_constant for solution in solutions)
        reached = [item.loss.reached_weights for item in problems if isinstance(item.loss, Reweighted)]
        self._reached_weights = torch.stack(reached).mean(0).cpu().numpy() if reached else None
        self.__dict__.pop("group_radii_", None)
        if data.population is not None and data.radius_factors is not None:
            radii = (self.radius * data.radius_factors).tolist()
            self.group_radii_ = dict(zip(data.population.names, radii, strict=True))
        self.n_iter_ = max(solution.steps for solution in solutions)
        self.history_ = [solution.history for solution in solutions]
        self.adopt_models(np.vstack([solution.model.cpu().numpy() for solution in solutions]))
        self.message_ = status_message(solutions, tol)

    def _solution(self, problem: Problem, tol: float, max_iter: int, start: Any) -> Solution:
        return solve(problem, tol, max_iter, start)

    def _loss_of(self, problem: Problem, model: torch.Tensor) -> float:
        return problem.objective(model, problem.design.outputs(model)) - problem.penalty(model[..., :-1])

    def _worst_case(
        self, problem: Problem, model: torch.Tensor, data: Data, tol: float
    ) -> WorstCaseDistribution:
        return worst_case(problem, model, data.features, data.rows, tol)

    def _outputs(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = inputs.in_column_order(X, self._labels())
        X = validate_data(self, inputs.from_torch(X), reset=False, **inputs.array_rules(X))
        models = self.stacked_models()
        if is_mapped(X):
            cpu = torch.device("cpu")
            return as_matrix(X, cpu).times(as_tensor(models[:, :-1].T, cpu)).numpy() + models[:, -1]
        return safe_sparse_dot(X, models[:, :-1].T, dense_output=True) + models[:, -1]

    def _fitted_problems(self, data: Data, radius: float | None) -> list[tuple[Problem, torch.Tensor]]:
        models = as_tensor(self.stacked_models(), data.design.matrix.device)
        problems = self._problems(data, radius)
        pairs = zip(problems, models if problems[0].loss.targets.ndim == 1 else [models], strict=True)
        return [(problem, problem.imported(model)) for problem, model in pairs]

    def worst_case_loss(
        self,
        X: Any,
        y: Any = None,
        *,
        radius: float | None = None,
        sample_weight: Any = None,
        groups: Any = None,
        distributed: bool = False,
    ) -> float:
        """The fitted model's exact worst-case mean loss around any data, without the ridge term.

        Args:
            X: Features of shape (rows, features).
            y: Targets of shape (rows,). A portfolio has none.
            radius: By default the estimator's. At 0 it is the ordinary loss, or with `reweighting` its risk.
            sample_weight: Weights of shape (rows,), not negative. The default is equal weights.
            groups: A label for each row. Only `WorstGroup` reads them.
            distributed: Every rank calls this on its own rows, and gets the loss of all.

        Returns:
            The supremum over the ambiguity set. For one-vs-rest, its mean over the classes.
        """
        check_is_fitted(self)
        if distributed:
            refuse_differing(Ranks.current(), {"radius": radius, "fitted model": self.stacked_models()})
        data = self._data(X, y, sample_weight, groups, reset=False, shared=distributed)
        return float(np.mean([self._loss_of(*pair) for pair in self._fitted_problems(data, radius)]))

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
        """A distribution in the ambiguity set around the data that nearly attains `worst_case_loss`.

        Args:
            X: Features of shape (rows, features).
            y: Targets of shape (rows,). A portfolio has none.
            radius: By default the estimator's.
            sample_weight: Weights of shape (rows,), not negative. The default is equal weights.
            groups: A label for each row. Only `WorstGroup` reads them.
            tol: The share of the worst-case loss by which the result may fall short.

        Returns:
            The distribution, as weighted points. One-vs-rest has no single one, and is refused.
        """
        check_is_fitted(self)
        data = self._data(X, y, sample_weight, groups, reset=False)
        (problem, model), *others = self._fitted_problems(data, radius)
        if others:
            advice = "use multi_class='multinomial'"
            raise ValueError(f"one-vs-rest has a separate worst case for each class: {advice}")
        found = self._worst_case(problem, model, data, checks.number("tol", tol, strict=True))
        originals = None if data.targets is None else data.targets[found.sources]
        targets = self._decoded(found.targets, originals)
        return replace(found, sources=data.rows[found.sources], targets=targets)

    def _summary(self, problem: Problem, model: torch.Tensor, data: Data) -> PerturbationSummary:
        return summarise(problem, model)

    def worst_case_moves(self, X: Any, y: Any, groups: Any = None) -> PerturbationSummary:
        """Not public. A summary of the worst case on the training rows, as the mean over the models."""
        data = self._data(X, y, None, groups, reset=False)
        parts = [self._summary(*pair, data) for pair in self._fitted_problems(data, None)]
        distance, columns, flipped = (np.mean(column, 0) for column in list(zip(*parts, strict=True))[1:4])
        lengths = np.concatenate([part.lengths for part in parts])
        return PerturbationSummary(lengths, float(distance), columns, float(flipped), self._reached_weights)

    def sample_losses(self, X: Any, y: Any) -> np.ndarray:
        """Not public. Each row's loss, as the mean over the models."""
        pairs = self._fitted_problems(self._data(X, y, None, None, reset=False), 0.0)
        losses = [
            item.loss.plain.values(item.design.outputs(model), item.loss.targets) for item, model in pairs
        ]
        return torch.stack(losses).mean(0).cpu().numpy()

    def _decoded(self, targets: Any, originals: Any) -> Any:
        """The worst case's targets in the user's terms. `originals` are those of its source rows."""
        return None if originals is None else np.asarray(originals, np.float64)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class SupervisedEstimator(LinearEstimator):
    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Solve the problem until the duality gap is within `tol`.

        Args:
            X: Features of shape (rows, features): an array, a DataFrame, a sparse matrix or a tensor.
            y: Class labels or targets, of shape (rows,).
            sample_weight: Weights of shape (rows,), not negative. The default is equal weights.
            groups: A label for each row. Only `WorstGroup` reads them.

        Returns:
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, groups)
        return self
