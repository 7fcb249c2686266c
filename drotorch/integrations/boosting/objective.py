"""The objective and the metric that a user hands to LightGBM or XGBoost."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import special

from drotorch.common import checks
from drotorch.integrations.boosting.adversary import (
    ASSUMED_LEARNING_RATE,
    GroupAdversary,
    RowAdversary,
    TreeAdversary,
)
from drotorch.integrations.boosting.boosters import calling_booster, raw_scores
from drotorch.integrations.boosting.rows import LOSSES, ScoredRows, classes_of, losses_of, scored_rows
from drotorch.reweighting import Risk
from drotorch.reweighting.base import as_risk
from drotorch.reweighting.population import population_of


class ReweightedObjective:
    """An objective for LightGBM and XGBoost that minimises a risk of the rows' losses, and not their mean.

    Each round moves the rows' weights towards the worst ones, and the next tree fits the weighted loss. The
    weights keep their sum, so settings such as `min_child_weight` keep their meaning. Each run starts anew.

    Args:
        risk: An ambiguity set from `drotorch.reweighting`.
        groups: A label for each training row. Only `WorstGroup` uses them. The default is the classes.
        loss: "logistic" for labels 0 and 1, "softmax" for labels from 0 to `num_class` − 1, or "squared"
            for half the squared error.
        step: How fast the weights move, relative to a pace that suits the booster's learning rate.

    Example:
        >>> import lightgbm
        >>> from drotorch.reweighting import WorstGroup
        >>> X = np.arange(200.0)[:, None]
        >>> objective = ReweightedObjective(WorstGroup())
        >>> data = lightgbm.Dataset(X, X[:, 0] > 170)
        >>> model = lightgbm.train({"objective": objective, "verbose": -1}, data)
        >>> objective.predict(model, [[20.0], [190.0]]).tolist()
        [0, 1]
    """

    def __init__(self, risk: Risk, groups: Any = None, *, loss: str = "logistic", step: float = 1.0) -> None:
        checks.choice("loss", loss, LOSSES)
        self.risk, self.loss = as_risk("risk", risk), loss
        self.step = checks.number("step", step, strict=True)
        self._groups = _group_codes(groups)
        if risk.needs_groups and groups is None and loss == "squared":
            raise ValueError(f"{type(risk).__name__} needs groups for the squared loss: a label for each row")
        # `cv` calls one objective on each fold's dataset in turn.
        self._runs: WeakKeyDictionary[Any, TreeAdversary] = WeakKeyDictionary()

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Update the weights for one round. The libraries call this.

        Args:
            first: The raw scores from `train`, or the labels from a scikit-learn wrapper.
            second: The Dataset or DMatrix from `train`, or the raw scores from a wrapper.
            sample_weight: The rows' own weights, from a wrapper.

        Returns:
            The weighted loss's gradient and the diagonal of its Hessian, each in the shape of the scores.
        """
        rows = scored_rows(self.loss, first, second, sample_weight)
        _check_row_count(self._groups, rows, "the training data")
        booster = calling_booster(trains=True)
        rounds = None if booster is None else booster.rounds
        owner = self if rows.dataset is None else rows.dataset
        run = self._runs.get(owner)
        is_new = run is None or not run.continues_with(rows, rounds)
        if run is None or is_new:
            run = self._runs[owner] = self._adversary(rows)
        run.rounds = rounds
        if booster is None:
            return run.answer(rows, ASSUMED_LEARNING_RATE)
        if is_new:
            booster.prepare(self.loss, run.is_neutral)
            if booster.wants_intercept(rows):
                return booster.first_round(self.loss, rows, run.starting_weights())
        return run.answer(rows, booster.learning_rate or ASSUMED_LEARNING_RATE)

    def _adversary(self, rows: ScoredRows) -> TreeAdversary:
        if not self.risk.needs_groups:
            return RowAdversary(self.risk, self.step, self.loss, rows)
        groups = rows.labels.astype(np.int64) if self._groups is None else self._groups
        return GroupAdversary(self.risk, groups, self.step, self.loss, rows)

    def metric(self, groups: Any = None, *, score: str | None = None) -> "WorstGroupMetric":
        """The worst group's score on validation rows, for early stopping. Lower is better.

        Args:
            groups: A label for each validation row. The default is the classes.
            score: "error", which is 1 − accuracy, or "loss". The default is the error if there are classes.

        Returns:
            A function for `feval`, `custom_metric` or `eval_metric`, named `worst_group_` and the score.
        """
        scores = ("loss",) if self.loss == "squared" else ("error", "loss")
        score = scores[0] if score is None else score
        checks.choice("score", score, scores)
        if groups is None and self.loss == "squared":
            raise ValueError("the metric needs groups for the squared loss: a label for each validation row")
        return WorstGroupMetric(_group_codes(groups), self.loss, score)

    def predict(self, model: Any, X: Any, *, offset: Any = None) -> np.ndarray:
        """Predict from a model's raw scores, at its best round if it stopped early.

        Args:
            model: A booster or a scikit-learn wrapper that this objective trained.
            X: Rows of features.
            offset: These rows' `init_score` or `base_margin`. The default is the training rows', if they
                all had the same.

        Returns:
            Each row's class, or its value for the squared loss, of shape (N,).
        """
        scores = raw_scores(model, X, offset)
        if self.loss == "squared":
            return scores
        classes = classes_of(scores)
        return model.classes_[classes] if hasattr(model, "classes_") else classes

    def predict_proba(self, model: Any, X: Any, *, offset: Any = None) -> np.ndarray:
        """Turn a model's raw scores into probabilities, which are those of the reweighted data.

        Args:
            model: A booster or a scikit-learn wrapper that this objective trained.
            X: Rows of features.
            offset: As in `predict`.

        Returns:
            Each class's probability, of shape (N, classes).
        """
        if self.loss == "squared":
            raise ValueError("the squared loss has no probabilities: call predict")
        scores = raw_scores(model, X, offset)
        if self.loss == "softmax":
            return special.softmax(scores, axis=1)
        return special.expit(np.column_stack([-scores, scores]))

    def __getstate__(self) -> dict[str, Any]:
        # A copy or a saved model has no use for the weights of a run.
        return {name: value for name, value in vars(self).items() if name != "_runs"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _runs=WeakKeyDictionary())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.risk!r}, loss={self.loss!r}, step={self.step!r})"


class WorstGroupMetric:
    """See `ReweightedObjective.metric`. It answers each caller in the form that the caller expects."""

    def __init__(self, groups: np.ndarray | None, loss: str, score: str) -> None:
        self.groups, self.loss, self.score = groups, loss, score
        self.__name__ = f"worst_group_{score}"

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> Any:
        booster = calling_booster(trains=False)
        to_raw = None if booster is None else partial(booster.evaluated_scores, self.loss)
        rows = scored_rows(self.loss, first, second, sample_weight, to_raw)
        _check_row_count(self.groups, rows, "the metric's validation data")
        values = (
            losses_of(self.loss, rows) if self.score == "loss" else classes_of(rows.scores) != rows.labels
        )
        groups = rows.labels.astype(np.int64) if self.groups is None else self.groups
        sums, totals = np.bincount(groups, rows.weights * values), np.bincount(groups, rows.weights)
        worst = float((sums[totals > 0] / totals[totals > 0]).max())
        if not rows.from_xgboost:
            return self.__name__, worst, False
        return worst if rows.dataset is None else (self.__name__, worst)


def _group_codes(groups: Any) -> np.ndarray | None:
    count = len(groups) if hasattr(groups, "__len__") else 0
    codes = population_of(torch.ones(count), groups, count).groups
    return None if codes is None else codes.numpy()


def _check_row_count(groups: np.ndarray | None, rows: ScoredRows, data: str) -> None:
    if groups is not None and len(groups) != len(rows.labels):
        raise ValueError(
            f"groups has {len(groups)} labels, but {data} has {len(rows.labels)} rows. The labels belong to "
            "one dataset: for cross-validation, loop over the folds and pass each its own groups"
        )
