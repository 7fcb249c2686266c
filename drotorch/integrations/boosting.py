"""Boosted trees against the worst sample weights. LightGBM and XGBoost call this, so it imports neither."""

import warnings
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import special

from drotorch.common import checks
from drotorch.reweighting import Risk
from drotorch.reweighting.base import as_risk
from drotorch.reweighting.population import Population, masses_of, population_of, sample_weights

__all__ = ["ReweightedObjective"]

LOSSES = ("logistic", "softmax", "squared")
# Both libraries divide by sums of Hessians, which rounding could make zero.
LEAST_CURVATURE = 1e-16
# A group keeps this fraction of the greatest weight, so that it recovers soon once its loss is the worst.
LEAST_GROUP_WEIGHT = 1e-3
# Trees answer a change of weights over many rounds. Weights that look this many steps ahead do not overshoot.
LOOKAHEAD = 10
# With step 1, the share of the way to the worst weights that a risk without groups goes in one round.
AVERAGING_RATE = 0.1
# The targets are far from the scores if their means differ by this many of the targets' deviations.
FAR = 3.0
LEAST_LEARNING_RATE = 1e-3


class ReweightedObjective:
    """An objective for LightGBM and XGBoost that minimises a risk of the rows' losses, and not their mean.

    Each round moves the rows' weights towards the worst ones, and the next tree fits the weighted loss. The
    weights keep their sum, so settings such as `min_child_weight` keep their meaning. Each run starts anew.

    Args:
        risk: An ambiguity set from `drotorch.reweighting`.
        groups: A label for each training row. Only `WorstGroup` uses them. The default is the classes.
        loss: "logistic" for labels 0 and 1, "softmax" for labels from 0 to `num_class` − 1, or "squared"
            for half the squared error.
        step: How fast the weights move. Lower it if the risk swings from round to round.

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
        self._runs: WeakKeyDictionary[Any, RowWeights] = WeakKeyDictionary()

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Update the weights for one round. The libraries call this.

        Args:
            first: The raw scores from `train`, or the labels from a scikit-learn wrapper.
            second: The Dataset or DMatrix from `train`, or the raw scores from a wrapper.
            sample_weight: The rows' own weights, from a wrapper.

        Returns:
            The weighted loss's gradient and the diagonal of its Hessian, each in the shape of the scores.
        """
        rows = _scored_rows(self.loss, first, second, sample_weight)
        _check_row_count(self._groups, rows, "the training data")
        owner = self if rows.dataset is None else rows.dataset
        run = self._runs.get(owner)
        if run is None or not run.continues_with(rows):
            groups = rows.labels.astype(np.int64) if self._groups is None else self._groups
            run = RowWeights(self.risk, groups if self.risk.needs_groups else None, self.step, rows)
            self._runs[owner] = run
        gradient, hessian = _derivatives(self.loss, rows)
        if self.loss == "squared":
            gradient = run.update_by_residuals(gradient)
        else:
            run.update(_losses(self.loss, rows), 1.0)
        weights = run.weights() if gradient.ndim == 1 else run.weights()[:, None]
        return weights * gradient, weights * hessian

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

    def predict(self, model: Any, X: Any) -> np.ndarray:
        """Predict from a model's raw scores, at its best round if it stopped early.

        Args:
            model: A booster or a scikit-learn wrapper that this objective trained.
            X: Rows of features.

        Returns:
            Each row's class, or its value for the squared loss, of shape (N,).
        """
        scores = _raw_scores(model, X)
        if self.loss == "squared":
            return scores
        classes = _classes(scores)
        return model.classes_[classes] if hasattr(model, "classes_") else classes

    def predict_proba(self, model: Any, X: Any) -> np.ndarray:
        """Turn a model's raw scores into probabilities, which are those of the reweighted data.

        Args:
            model: A booster or a scikit-learn wrapper that this objective trained.
            X: Rows of features.

        Returns:
            Each class's probability, of shape (N, classes).
        """
        if self.loss == "squared":
            raise ValueError("the squared loss has no probabilities: call predict")
        scores = _raw_scores(model, X)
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


class ScoredRows(NamedTuple):
    """What a library passes in one round, in float64. A scikit-learn wrapper passes no `dataset`."""

    labels: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    dataset: Any
    from_xgboost: bool


class RowWeights:
    """The adversary of one training run. `density` is over the rows whose own weight is positive."""

    def __init__(self, risk: Risk, groups: np.ndarray | None, step: float, rows: ScoredRows) -> None:
        self.risk, self.step = risk, step
        self.first = rows._replace(dataset=None)
        self.scores_varied = False
        masses = masses_of(rows.weights, len(rows.weights))
        self.kept = (masses > 0).numpy()
        self.population = population_of(masses[self.kept], groups, len(masses), self.kept)
        self.adjustments = risk.adjustments(self.population)
        self.density = torch.ones_like(self.population.masses)
        self.logits = self.density.new_zeros(len(self.population.names))
        if groups is not None:
            self.density = _group_density(self.logits, self.population)
        self.deviation = float(rows.labels[self.kept].std())
        # The last round's mean residual and the mean gradient that it was given, while the targets are far.
        self.far_round: tuple[float, float] | None = None

    def continues_with(self, rows: ScoredRows) -> bool:
        """Neither library says when a run starts. Other data show it, and so do scores back at a start."""
        first = self.first
        if not (np.array_equal(rows.labels, first.labels) and np.array_equal(rows.weights, first.weights)):
            return False
        if rows.scores.shape != first.scores.shape:
            return False
        is_constant = bool((rows.scores == rows.scores[0]).all())
        if np.array_equal(rows.scores, first.scores):
            self._warn_if_stuck(rows)
            return False
        if is_constant and self.scores_varied:
            return False
        self.scores_varied = not is_constant
        return True

    def _warn_if_stuck(self, rows: ScoredRows) -> None:
        if self.far_round is not None and not rows.from_xgboost:
            warnings.warn(
                "the targets are far from 0 and the last tree changed no score. LightGBM drops a tree "
                "without a split, and lambda_l2 forbids splits here: subtract the targets' mean",
                stacklevel=4,
            )

    def weights(self) -> np.ndarray:
        weights = self.first.weights.copy()
        weights[self.kept] *= self.density.numpy()
        return weights

    def update(self, losses: np.ndarray, unit: float) -> None:
        """`unit` is the difference between two groups' losses that changes their weights' ratio by e^step."""
        population = self.population
        adjusted = torch.from_numpy(losses[self.kept]) + self.adjustments
        if population.groups is None:
            # The worst weights themselves jump between rows, and trees that follow them undo one another.
            rate = 1 - (1 - AVERAGING_RATE) ** self.step
            self.density = self.density.lerp(self.risk.maximiser(adjusted, population), rate)
            return
        ascent = self.step * population.group_means(adjusted) / unit
        self.logits = _floored(self.logits + ascent)
        self.density = _group_density(_floored(self.logits + LOOKAHEAD * ascent), population)

    def update_by_residuals(self, residuals: np.ndarray) -> np.ndarray:
        """Update for the squared loss, whatever the targets' units and mean. Returns the rows' gradients."""
        weights = self.weights()
        mean = float(np.average(residuals, weights=weights))
        if abs(mean) > FAR * self.deviation > 0:
            return residuals - mean + self._mean_gradient(mean)
        self.far_round = None
        # A custom objective starts from no intercept. Until the trees have one, it would decide the weights.
        losses = (residuals - mean) ** 2 / 2
        # In units of the mean squared error, they are a Gaussian's log losses, and comparable to a class's.
        self.update(losses, float(np.average(2 * losses, weights=weights)) or 1.0)
        return residuals

    def _mean_gradient(self, mean: float) -> float:
        """The mean residual over the learning rate that the last round showed, so one tree removes it."""
        rate = 1.0
        if self.far_round is not None:
            last_mean, last_gradient = self.far_round
            rate = (last_mean - mean) / last_gradient
        gradient = mean / max(rate, LEAST_LEARNING_RATE) if 0 < rate < 1 else mean
        self.far_round = mean, gradient
        return gradient


class WorstGroupMetric:
    """See `ReweightedObjective.metric`. It answers each caller in the form that the caller expects."""

    def __init__(self, groups: np.ndarray | None, loss: str, score: str) -> None:
        self.groups, self.loss, self.score = groups, loss, score
        self.__name__ = f"worst_group_{score}"

    def __call__(self, first: Any, second: Any, sample_weight: Any = None) -> Any:
        rows = _scored_rows(self.loss, first, second, sample_weight)
        _check_row_count(self.groups, rows, "the metric's validation data")
        values = _losses(self.loss, rows) if self.score == "loss" else _classes(rows.scores) != rows.labels
        groups = rows.labels.astype(np.int64) if self.groups is None else self.groups
        sums, totals = np.bincount(groups, rows.weights * values), np.bincount(groups, rows.weights)
        worst = float((sums[totals > 0] / totals[totals > 0]).max())
        if not rows.from_xgboost:
            return self.__name__, worst, False
        return worst if rows.dataset is None else (self.__name__, worst)


def _floored(logits: torch.Tensor) -> torch.Tensor:
    return (logits - logits.max()).clamp_min(np.log(LEAST_GROUP_WEIGHT))


def _group_density(logits: torch.Tensor, population: Population) -> torch.Tensor:
    return (logits.softmax(0) / population.group_masses)[population.groups]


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


def _scored_rows(loss: str, first: Any, second: Any, weights: Any) -> ScoredRows:
    labels, scores, dataset = first, second, None
    if hasattr(second, "get_label"):
        labels, scores, dataset, weights = second.get_label(), first, second, second.get_weight()
    # Only the scores' precision tells the two libraries' wrappers apart.
    from_xgboost = np.asarray(scores).dtype == np.float32
    labels, scores = np.array(labels, np.float64), np.array(scores, np.float64)
    _check_labels(loss, labels, scores)
    if not np.isfinite(scores).all():
        raise FloatingPointError("a raw score is not finite: lower the learning rate, or set max_delta_step")
    if weights is not None and np.size(weights) == 0:
        weights = None  # As a DMatrix without weights gives.
    return ScoredRows(labels, scores, sample_weights(weights, len(labels)), dataset, from_xgboost)


def _check_labels(loss: str, labels: np.ndarray, scores: np.ndarray) -> None:
    if labels.shape != scores.shape[:1]:
        raise ValueError(
            f"each of the {len(scores)} rows needs one label, got labels of shape {labels.shape}"
        )
    if loss == "softmax" and scores.ndim == 1:
        raise ValueError(
            'loss="softmax" needs a score for each class: set num_class, or for two classes use "logistic"'
        )
    if loss != "softmax" and scores.ndim != 1:
        raise ValueError(f'each row has {scores.shape[1]} scores, but loss={loss!r} takes one: use "softmax"')
    if loss == "squared":
        valid, expected = np.isfinite(labels), "finite labels"
    elif loss == "logistic":
        valid, expected = (labels == 0) | (labels == 1), 'labels 0 and 1 (see "softmax" and "squared")'
    else:
        valid = np.isin(labels, np.arange(scores.shape[1]))
        expected = f"whole labels from 0 to {scores.shape[1] - 1}"
    if not valid.all():
        row = int(valid.argmin())
        raise ValueError(f"loss={loss!r} needs {expected}, but row {row} has {labels[row]:g}")


def _losses(loss: str, rows: ScoredRows) -> np.ndarray:
    labels, scores = rows.labels, rows.scores
    if loss == "squared":
        return (scores - labels) ** 2 / 2
    if loss == "logistic":
        return np.logaddexp(0, (1 - 2 * labels) * scores)
    return -special.log_softmax(scores, axis=1)[np.arange(len(labels)), labels.astype(np.int64)]


def _derivatives(loss: str, rows: ScoredRows) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives of each row's loss in its scores."""
    labels, scores = rows.labels, rows.scores
    if loss == "squared":
        return scores - labels, np.ones_like(scores)
    if loss == "logistic":
        probabilities, targets, factor = special.expit(scores), labels, 1.0
    else:
        classes = scores.shape[1]
        probabilities, targets = special.softmax(scores, axis=1), labels[:, None] == np.arange(classes)
        # All classes' trees step at once. Each library allows for that by its own factor.
        factor = 2.0 if rows.from_xgboost else classes / (classes - 1)
    return probabilities - targets, (factor * probabilities * (1 - probabilities)).clip(min=LEAST_CURVATURE)


def _classes(scores: np.ndarray) -> np.ndarray:
    return (scores > 0).astype(np.int64) if scores.ndim == 1 else scores.argmax(1)


def _raw_scores(model: Any, X: Any) -> np.ndarray:
    libraries = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    if "lightgbm" in libraries:
        return model.predict(X, raw_score=True)
    if "xgboost" not in libraries:
        raise TypeError(f"model must be one of LightGBM's or XGBoost's, got {type(model).__name__}")
    if hasattr(model, "get_booster"):
        return model.predict(X, output_margin=True)
    # XGBoost's booster, unlike the three other kinds of model, does not stop at its best round by itself.
    rounds = (0, getattr(model, "best_iteration", -1) + 1)
    if hasattr(X, "get_label"):
        return model.predict(X, output_margin=True, iteration_range=rounds)
    return model.inplace_predict(X, predict_type="margin", iteration_range=rounds)
