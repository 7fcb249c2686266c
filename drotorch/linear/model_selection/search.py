"""Choosing the radius, the label cost and the ridge on held-out rows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from drotorch.common import checks
from drotorch.common.agreement import refuse_differing
from drotorch.common.ranks import Ranks
from drotorch.linear import inputs
from drotorch.linear.base import LinearEstimator
from drotorch.linear.model_selection import splits, trials
from drotorch.linear.model_selection.baseline import Skill, constant_advice, ranking, reserves
from drotorch.linear.model_selection.grid import RADII, candidates, scaled_radii, smaller_radii
from drotorch.linear.model_selection.routing import Metadata, router_of
from drotorch.linear.model_selection.scoring import GroupScorer, groups_or_classes, is_by_group
from drotorch.linear.model_selection.splits import Fold
from drotorch.linear.model_selection.trials import SearchResult, ValidationRows, grouped, ranks_of
from drotorch.linear.problem import constant_model_message
from drotorch.linear.withheld import withheld_groups
from drotorch.reweighting.population import population_of

# The last digit of the objective changes few predictions, so trials of an accuracy stop at this many `tol`.
ACCURACY_SLACK = 10


def _has(name: str) -> Any:
    return lambda search: hasattr(getattr(search, "best_estimator_", search.estimator), name)


class WassersteinSearchCV(MetaEstimatorMixin, BaseEstimator):
    """Fits `estimator` with the settings that score best on held-out rows. Fits warm-start each other.

    Folds that mimic the expected shift choose best: `LeaveOneGroupOut`, `TimeSeriesSplit`, or labelled rows
    from after the shift, as `X_val` and `y_val`. A tie goes to the larger radius. A constant model never wins
    over one whose held-out predictions beat a constant, even with the better score.

    A worst-group scoring pools each group's held-out rows over the folds, and then takes the worst group.
    Its ties go first to the better mean over the groups. Without group labels, the classes are the groups.

    With a distributed estimator, every rank passes its own rows, and all get the same scores and model.

    Args:
        estimator: An estimator from `drotorch.linear`.
        radii: By default nine from 1e-4 to 1, which suit standardised features. With a worst-group scoring
            or `radius_by_group`, eight from 0.003 to 0.1 times the centred rows' root mean square length.
            If all of these give constants, smaller ones are added.
        label_costs: A list, or "auto": at each radius, the costs at which the budget flips 0 to 30% of the
            labels. None keeps the estimator's. With "auto", a number as `cv`, and no radii, ridges or
            scoring, only the leading settings go on to the next fold. The others score NaN.
        ridges: A list. None keeps the estimator's.
        cv: A number of folds, a splitter or a list of folds, as in scikit-learn. With a worst-group scoring
            or `radius_by_group`, a number gives folds that keep each group's share.
        scoring: "worst_group_accuracy", "worst_group_loss" (the score is minus that loss), or one name or
            scorer as in scikit-learn. The default score is minus the estimator's own loss.
        progress: Show a progress bar during a long search, if standard error is a terminal.

    Attributes:
        best_index_, best_params_, best_score_, best_estimator_: As in scikit-learn's `GridSearchCV`.
        cv_results_: Columns with a row for each setting, as there. They also say which fits `converged`.
            With a worst-group scoring, `mean_test_score` is the pooled score of the worst group, and
            `mean_group_score` the mean over the groups.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> from drotorch.linear import WassersteinRegressor
        >>> search = WassersteinSearchCV(WassersteinRegressor(), radii=[0.001, 0.1])
        >>> search.fit(*load_diabetes(return_X_y=True)).best_params_
        {'radius': 0.001}
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = dict.fromkeys(
        ("groups", "X_val", "y_val", "groups_val"), True
    )
    __metadata_request__score: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        estimator: Any,
        *,
        radii: Any = None,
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
        groups_val: Any = None,
        **params: Any,
    ) -> "WassersteinSearchCV":
        """Score every setting, and fit the best on all of `X`.

        Args:
            X: Features, of shape (rows, features).
            y: Targets, of shape (rows,), or None for a portfolio.
            sample_weight: Weights, of shape (rows,).
            groups: Labels, of shape (rows,), for the splitter, a `WorstGroup` and a worst-group scoring.
            X_val: Validation rows, which replace the folds and are never trained on. A pipeline
                transforms them only with `transform_input`.
            y_val: Their targets.
            groups_val: Their groups, which need not be those of `X`.
            **params: With metadata routing, what the scorer, the splitter or the estimator requests.

        Returns:
            This search, fitted.
        """
        estimator = self.estimator
        if not isinstance(estimator, LinearEstimator):
            raise TypeError(
                f"the search needs an estimator from drotorch.linear, got {type(estimator).__name__}. "
                "Put the search inside a pipeline, not around it"
            )
        ranks = ranks_of(estimator)
        with ranks.agreeing():
            _check_validation_rows(y, X_val, y_val, groups_val)
            scorer = self._scorer(estimator, trials.minus_loss)
            trains_on_groups = bool(grouped(estimator, None))
            needs_groups = trains_on_groups or (is_by_group(self.scoring) and X_val is None)
            given = withheld_groups(y) if groups is None and needs_groups else groups
            arguments = {"sample_weight": sample_weight, "groups": given, **params}
            metadata = Metadata(self, "fit", X, y, arguments)
            X, y = metadata.X, metadata.y
            given = metadata.for_fit("groups") if trains_on_groups else metadata.given.get("groups")
            groups = groups_or_classes(estimator, y, given) if needs_groups else given
            if X_val is not None:
                later = metadata.of_validation(X_val, y_val, groups_val)
                X_val, y_val = later.X, later.y
                groups_val = self._validation_groups(later, given)
        if ranks.size > 1:
            self._refuse_differing(ranks, X, y=y, groups=given, X_val=X_val, groups_val=groups_val)
            metadata.agree(ranks)
        weights = metadata.for_fit("sample_weight")
        rows = X, y, weights, groups
        settings = self._settings(X, y, weights, ranks)
        validation, trial = None, clone(estimator)
        if self.scoring == "worst_group_accuracy":
            trial.set_params(tol=ACCURACY_SLACK * checks.number("tol", estimator.tol))
        if X_val is None:
            score_fold, folds = self._cross_validation(trial, rows, metadata, scorer, ranks)
        else:
            validation = ValidationRows(trial, rows, (X_val, y_val, None, groups_val), scorer)
            validation.scorer = later.bound(scorer, ranks, validation.own_places)
            score_fold, folds = validation.scores, [validation.fold]
        result = self._run(score_fold, settings, folds, scorer)
        if self.radii is None and ranks.gather(set(result.skills) == {Skill.CONSTANT})[0]:
            radii = [setting["radius"] for setting in settings]
            radii += smaller_radii(min(radii), scaled_radii(estimator, X, y, weights, ranks=ranks))
            settings = candidates(radii, self.label_costs, self.ridges)
            result = self._run(score_fold, settings, folds, scorer)
        order = self._record(result, settings, scorer)
        self._fit_best(order, ranks.gather(result.skills)[0], rows, validation)
        return self

    def _cross_validation(
        self, trial: Any, rows: Sequence[Any], metadata: Metadata, scorer: Any, ranks: Ranks
    ) -> tuple[Any, list[Fold]]:
        folds, trial = self._folds(rows, metadata.for_split(), ranks), _with_every_factor(trial, rows[3])

        def score_fold(settings: Any, fold: Fold) -> Any:
            return trials.fold_scores(trial, rows, metadata.bound(scorer, ranks, fold[1]), settings, fold)

        return score_fold, folds

    def _fit_best(
        self, order: list[int], skills: list[Skill], rows: Sequence[Any], validation: ValidationRows | None
    ) -> None:
        """All the rows are harder to fit than a fold's, so the winner may be constant only now."""
        settings, estimator = self.cv_results_["params"], self.estimator
        others = [settings.index(item) for item in reserves(settings, skills, order) if item in settings]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the model is constant")
            for place in [order[0], *others]:
                if validation is None:
                    model = clone(estimator).set_params(**settings[place])
                    model.fit(*rows[:3], **grouped(estimator, rows[3]))
                else:
                    model = validation.fitted(place, estimator.tol)
                if place == order[0] or not model.is_constant_:
                    self.best_index_, self.best_params_, self.best_estimator_ = place, settings[place], model
                if not model.is_constant_:
                    break
        self.best_score_ = float(self.cv_results_["mean_test_score"][self.best_index_])
        best = self.best_estimator_
        if best.is_constant_ and (best.radius or best.reweighting):
            causes = [f"radius={best.radius:g}"] + [repr(best.reweighting)] * bool(best.reweighting)
            advice = constant_advice(skills, bool(best.reweighting))
            warnings.warn(constant_model_message(causes, advice), stacklevel=3)

    def _validation_groups(self, validation: Metadata, training_groups: Any) -> Any:
        groups = validation.given.get("groups")
        if not (is_by_group(self.scoring) or (grouped(self.estimator, None) and self.scoring is None)):
            return groups
        if groups is None and training_groups is not None:
            raise ValueError("X_val has no groups to score: pass groups_val, a label for each row")
        return groups_or_classes(self.estimator, validation.y, groups, "groups_val")

    def _refuse_differing(self, ranks: Ranks, X: Any, **arguments: Any) -> None:
        with ranks.agreeing():
            columns = {"number of columns": np.shape(X)[1:], "column labels": checks.labels_of(X)}
        uses = {f"use of {name}": value is None for name, value in arguments.items()}
        # A list of folds, or a splitter's attributes, may number this rank's own rows.
        cv = self.cv if isinstance(self.cv, Integral) else _splits_by_group(self.cv)
        own = {"scoring": self.scoring, "use of radii": self.radii is None, "cv": cv}
        refuse_differing(ranks, {**columns, **self.estimator.shared_settings(), **own, **uses})

    def _is_for_groups(self) -> bool:
        return is_by_group(self.scoring) or self.estimator.radius_by_group is not None

    def _scorer(self, estimator: Any, default: Any = None) -> Any:
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be one name or one scorer to choose by, got {self.scoring!r}")
        if is_by_group(self.scoring):
            return GroupScorer(self.scoring, estimator)
        return default if default and self.scoring is None else check_scoring(estimator, self.scoring)

    def _settings(self, X: Any, y: Any, weights: Any, ranks: Ranks) -> list[dict[str, float]]:
        radii = RADII if self.radii is None else self.radii
        if self.radii is None and self._is_for_groups():
            radii = scaled_radii(self.estimator, X, y, weights, ranks=ranks)
        with ranks.agreeing():
            settings = candidates(checks.radii(radii), self.label_costs, self.ridges)
        grids = {"radii": "radius", "ridges": "ridge", "label_costs": "label_cost"}
        refuse_differing(ranks, {name: {item.get(key) for item in settings} for name, key in grids.items()})
        if unknown := settings[0].keys() - self.estimator.get_params().keys():
            raise ValueError(f"{type(self.estimator).__name__} has no {unknown.pop()} to search")
        return settings

    def _folds(self, rows: Sequence[Any], given_groups: Any, ranks: Ranks) -> list[Fold]:
        """A group may span ranks, so folds by group divide the rows of all. Others divide each rank's."""
        X, count = rows[0], np.shape(rows[0])[0]
        y, weights, groups, all_given = splits.pooled(ranks, [*rows[1:], given_groups])
        labels = np.asarray(y).ravel() if is_classifier(self.estimator) else None
        if self._is_for_groups() and groups is not None and isinstance(self.cv, Integral | None):
            folds = splits.group_folds(groups, 5 if self.cv is None else int(self.cv), labels, weights)
        elif ranks.size > 1 and _splits_by_group(self.cv):
            placeholder = np.zeros((sum(ranks.gather(count)), 1))
            folds = ranks.gather(self._split(placeholder, y, all_given, ranks))[0]
        else:
            folds = splits.joined_folds(ranks, self._split(X, rows[1], given_groups, ranks), count)
        if not folds:
            raise ValueError("cv gives no folds. A generator of folds serves only one fit")
        folds = folds if labels is None else splits.scorable_folds(folds, labels, weights)
        return splits.own_folds(ranks, folds, count)

    def _split(self, X: Any, y: Any, groups: Any, ranks: Ranks) -> list[Fold]:
        with ranks.agreeing(), warnings.catch_warnings():
            if is_by_group(self.scoring) or grouped(self.estimator, None):
                warnings.filterwarnings("ignore", "The groups parameter is ignored")
            splitter = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
            return list(splitter.split(X, y, splits.splitter_groups(splitter, groups)))

    def _run(
        self, score_fold: Any, settings: list[dict[str, float]], folds: list[Fold], scorer: Any
    ) -> SearchResult:
        if isinstance(scorer, GroupScorer):
            scorer.calls.clear()
        # A given grid is scored in full. So are given folds, as one may say little about the next.
        given = (self.radii, self.ridges, self.scoring, None if isinstance(self.cv, Integral) else self.cv)
        prunes = isinstance(self.label_costs, str) and all(part is None for part in given)
        pruning = trials.contenders if prunes else None
        strict = self._scores_a_risk_of_rows()
        return trials.run_search(
            score_fold, settings, folds, pruning=pruning, strict=strict, progress=self.progress
        )

    def _scores_a_risk_of_rows(self) -> bool:
        risk = self.estimator.reweighting
        return self.scoring is None and risk is not None and not grouped(self.estimator, None)

    def _record(self, result: SearchResult, settings: list[dict[str, float]], scorer: Any) -> list[int]:
        """Set `cv_results_`, and return the places of the settings that may win, from the best."""
        scores, converged, means, _, skills = result
        by_group, keys = {}, [means]
        if isinstance(scorer, GroupScorer):
            means, by_group["mean_group_score"] = scorer.worst_and_mean(len(settings))
            # Rounding in a sum of weights must not decide a tie.
            keys = [key.round(12) if scorer.by_accuracy else key for key in (means, *by_group.values())]
        order = ranking(keys[0], skills, self._scores_a_risk_of_rows(), *keys[1:])
        if not converged.all():
            message = f"{(~converged).sum()} of {converged.size} cross-validation fits did not converge"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if np.isnan(means).all():
            raise ValueError("every radius has a score of NaN: check the scoring and the size of the folds")
        self.cv_results_: dict[str, Any] = {
            "params": settings,
            "mean_test_score": means,
            **by_group,
            "converged": converged.all(1),
            **{f"split{fold}_test_score": column for fold, column in enumerate(scores.T)},
            **{f"split{fold}_converged": column for fold, column in enumerate(converged.T)},
        }
        return ranks_of(self.estimator).gather(order)[0]

    @property
    def _best(self) -> Any:
        check_is_fitted(self, "best_estimator_")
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

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, groups: Any = None, **params: Any
    ) -> float:
        """By `scoring`, or without one by the best estimator's own `score`.

        Args:
            X: Features, of shape (rows, features).
            y: Targets, of shape (rows,).
            sample_weight: Weights, of shape (rows,).
            groups: Labels, of shape (rows,), for a worst-group scoring. By default the classes.
            **params: With metadata routing, what the scorer requests.

        Returns:
            The score. More is better.
        """
        scorer = self._scorer(self._best)
        by_group = isinstance(scorer, GroupScorer)
        groups = withheld_groups(y) if groups is None and by_group else groups
        rows = Metadata(self, "score", X, y, {"sample_weight": sample_weight, "groups": groups, **params})
        names = ["sample_weight", "groups"] if by_group else ["sample_weight"]
        extra = {name: rows.given[name] for name in names if name in rows.given}
        return rows.bound(scorer, ranks_of(self._best))(self._best, rows.X, rows.y, **extra)

    def get_metadata_routing(self) -> Any:
        """What `fit` and `score` take and pass on, under scikit-learn's metadata routing.

        Returns:
            A `MetadataRouter` to the estimator, the splitter and the scorer.
        """
        return router_of(self)

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimator)


def _check_validation_rows(y: Any, X_val: Any, y_val: Any, groups_val: Any) -> None:
    if (X_val is None) != (y_val is None) and y is not None:
        raise ValueError("X_val and y_val go together")
    if X_val is None and groups_val is not None:
        raise ValueError("groups_val labels the rows of X_val, which is missing")


def _splits_by_group(cv: Any) -> bool:
    routes = hasattr(cv, "get_metadata_routing")
    return routes and bool(cv.get_metadata_routing().consumes("split", ["groups"]))


def _with_every_factor(estimator: Any, groups: Any) -> Any:
    """A fold may lack a group that `radius_by_group` names. That is allowed once all groups are named."""
    if groups is None or checks.labels_of(estimator.radius_by_group) is None:
        return estimator
    (groups,) = splits.pooled(ranks_of(estimator), [groups])
    population = population_of(torch.ones(len(groups), dtype=torch.float64), groups, len(groups))
    factors = inputs.radius_factors(estimator.radius_by_group, population, True).tolist()
    return clone(estimator).set_params(radius_by_group=dict(zip(population.names, factors, strict=True)))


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
    by_fold = [name for name in results if name.startswith("split")]
    scores = np.column_stack([results[name] for name in by_fold if name.endswith("score")])
    converged = np.column_stack([results[name] for name in by_fold if name.endswith("converged")])
    places = [results["params"].index({"radius": radius}) for radius in grid]
    best_radius = search.best_params_["radius"]
    return RadiusPath(grid, scores[places], converged[places], best_radius, search.best_estimator_)
