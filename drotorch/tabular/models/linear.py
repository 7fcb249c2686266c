"""The linear models, on one rank or on rows that the ranks share."""

import copy
import math
import time
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from torch.nn import functional

from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.linear import WassersteinClassifier, WassersteinPortfolio, WassersteinRegressor
from drotorch.linear.classifier import worst_case_accuracy
from drotorch.linear.model_selection.baseline import is_constant
from drotorch.linear.model_selection.grid import RADII
from drotorch.linear.model_selection.splits import Fold
from drotorch.linear.model_selection.trials import FoldScores, Settings, fold_score, grouped, warm_fits
from drotorch.reweighting import Risk
from drotorch.tabular.failures import OptionalSteps
from drotorch.tabular.models.base import (
    Examples,
    Model,
    Point,
    Spec,
    ToImages,
    Training,
    WorstCaseSummary,
    balancing_weights,
)
from drotorch.tabular.models.catalogue import MODELS
from drotorch.tabular.models.recalibration import Recalibration, cross_entropy, for_classes, for_numbers
from drotorch.training.board import Board

ESTIMATORS = {
    "classification": WassersteinClassifier,
    "regression": WassersteinRegressor,
    "portfolio": WassersteinPortfolio,
}
RENAMED = {"min_weight": "lower", "max_weight": "upper"}
# Options that are no settings of the estimator.
OWN_OPTIONS = ("reweight", "balanced_groups")
# Choosing between radii a factor of three apart needs no tight certificate. But stopping early
# regularises, so a looser gap or fewer steps would flatter the small radii.
SEARCH_SETTINGS = {"tol": 5e-3, "max_iter": 1000}
RIDGES = (10.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6)
# The solver needs a row on every rank. One of this weight changes no loss.
NEGLIGIBLE_WEIGHT = 1e-30


class LinearModel(Model):
    exact, folds, penalty = True, 5, "ridge"
    radius_grid = np.array(RADII)
    _ranks = ONE_RANK
    _trained: np.ndarray  # The coefficients before recalibration.

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        loss = MODELS[spec.name].loss
        self.order, self.loss_name = 2 if loss == "squared" else 1, f"{loss or 'mean-CVaR'} loss"
        settings = {
            RENAMED.get(name, name): value for name, value in spec.options.items() if name not in OWN_OPTIONS
        }
        settings |= {} if loss is None else {"loss": loss, "reweighting": spec.risk}
        settings |= {"multi_class": spec.name} if spec.name == "multinomial" else {}
        self.loss_name += ", with balanced classes" * bool(settings.get("class_weight"))
        self.estimator: Any = ESTIMATORS[spec.task](
            radius=spec.radius, norm=spec.norm, feature_cost=spec.feature_cost, **settings
        )

    def check(self, rows: Examples) -> None:
        options, assets = self.spec.options, rows.X.shape[1]
        if (floor := options.get("lowest_return")) is not None and (
            self.spec.norm != 1 or rows.X.min() < floor
        ):
            raise ValueError(
                f"--lowest-return needs --norm 1, and must not exceed the least return, {rows.X.min():g}"
            )
        if self.spec.task == "portfolio" and not options["min_weight"] <= 1 / assets <= options["max_weight"]:
            raise ValueError(f"no {assets} weights between --min-weight and --max-weight sum to 1")

    def train(self, rows: Examples, events: Path | None = None, checkpoint: Path | None = None) -> Training:
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The result says so.
            warnings.filterwarnings("ignore", "the model is constant")  # A note does.
            fitted = self.estimator.fit(
                rows.X, rows.y, self._weights(rows), **grouped(self.estimator, rows.groups)
            )
        seconds = time.perf_counter() - started
        if events is not None:
            self._log(rows, events, rows.X.shape[0])
        bound = fitted.lower_bound_ if math.isfinite(fitted.lower_bound_) else None
        return Training(fitted.objective_, bound, fitted.converged_, fitted.message_, seconds)

    def _weights(self, rows: Examples) -> np.ndarray | None:
        return (
            balancing_weights(rows.groups, self._ranks) if self.spec.options.get("balanced_groups") else None
        )

    def group_radii(self) -> dict[str, float] | None:
        if not self.spec.options.get("radius_by_group"):
            return None
        return {str(label): float(radius) for label, radius in self.estimator.group_radii_.items()}

    def _log(self, rows: Examples, events: Path, samples: int) -> None:
        spec, histories = self.spec, self.estimator.history_
        settings = {"model": spec.name, "radius": spec.radius, "order": self.order, "norm": spec.norm}
        settings |= {**spec.options, "samples": samples}
        incomplete = "The log of the training and its worst case is incomplete"
        with OptionalSteps(self.notes.append).attempt(incomplete), closing(Board(events)) as board:
            board.table("settings", ("setting", "value"), list(settings.items()))
            # One-vs-rest shows the mean over the classes. All check at the same steps, until they are done.
            for place, entry in enumerate(max(histories, key=len)):
                entries = [_scalars(history[min(place, len(history) - 1)]) for history in histories]
                board.scalars(
                    {tag: np.mean([row[tag] for row in entries]) for tag in entries[0]}, entry["step"]
                )
            if spec.radius == 0 and spec.risk is None:
                return
            worst = self.estimator.worst_case_moves(*rows)
            weights = worst.weights if spec.risk else None
            self.worst_case = WorstCaseSummary(worst.columns, float(worst.flipped), weights)
            share = (worst.distance / spec.radius) ** self.order if spec.radius else 0.0
            board.scalars({"adversary/budget_used": share}, self.estimator.n_iter_)
            board.histogram(
                "adversary/perturbation_norm", torch.from_numpy(worst.lengths), self.estimator.n_iter_
            )

    def fold_scores(
        self, rows: Examples, settings: Settings, fold: Fold, risk: Risk | None = None
    ) -> FoldScores:
        train, test = map(rows.taken, fold)
        trial = LinearModel(self.spec)
        estimator = trial.estimator.set_params(**SEARCH_SETTINGS)
        for fitted in warm_fits(estimator, settings, (train.X, train.y, self._weights(train), train.groups)):
            trial.estimator = fitted
            yield fold_score(fitted, -trial.held_out_loss(test, risk), test.X, test.y)

    def penalties(self, rows: Examples, unit: float) -> list[float]:
        scale = 1.0
        if self.spec.task == "regression":
            # A ridge is measured against the loss, and the coefficients grow with the targets.
            spread = float(np.abs(rows.y - np.median(rows.y)).mean())
            scale = self.constant_loss(rows.y) / spread**2 if spread else 1.0
        return [float(f"{ridge * scale * unit**2:.2g}") for ridge in RIDGES]

    def _plain(self) -> Any:
        """The fitted model, scored by its mean loss."""
        plain = copy.copy(self.estimator)
        plain.reweighting = plain.radius_by_group = None
        return plain

    def losses(self, X: Any, y: Any) -> np.ndarray:
        return self._plain().sample_losses(X, y)

    def mean_loss(self, X: Any, y: Any) -> float:
        return self._plain().worst_case_loss(X, y, radius=0.0)

    def is_constant(self, X: Any) -> bool:
        return is_constant(self.estimator)

    def constant_loss(self, y: Any) -> float:
        values, counts = np.unique(y, return_counts=True)
        plain = clone(self._plain()).set_params(radius=0.0, feature_cost=None, tol=1e-3, max_iter=1000)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return plain.fit(np.zeros((len(values), 1)), values, counts).objective_

    def predict(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        probabilities = self.estimator.predict_proba(X) if hasattr(self.estimator, "predict_proba") else None
        return self.estimator.predict(X), probabilities

    def _worst_case_losses(self, X: Any, y: Any, radii: Sequence[float]) -> list[float]:
        plain, options, ends = self._plain(), self.spec.options, sorted({min(radii), max(radii)})
        # Without label flips or a bounded support, a Lipschitz loss's worst case is affine in the radius.
        flips = math.isfinite(options.get("label_cost", math.inf))
        affine = self.order == 1 and not flips and options.get("lowest_return") is None
        knots = ends if affine else sorted(set(radii))
        return np.interp(radii, knots, [plain.worst_case_loss(X, y, radius=knot) for knot in knots]).tolist()

    def curve(
        self, X: Any, y: Any, radii: Sequence[float], events: Path | None = None, to_images: ToImages = None
    ) -> list[Point]:
        losses = self._worst_case_losses(X, y, radii)
        classifies = self.spec.task == "classification"
        accuracies: list[Any] = (
            worst_case_accuracy(self.estimator, X, y, radii) if classifies else [None] * len(radii)
        )
        with closing(Board(events)) as board:
            columns = ("worst_case_loss", "worst_case_accuracy")
            board.curve("robustness", columns, list(zip(radii, losses, accuracies, strict=True)))
        return list(map(Point, radii, losses, accuracies))

    def recalibration_on(self, rows: Examples) -> Recalibration:
        if self.spec.task == "regression":
            return for_numbers(self.estimator.predict(rows.X), rows.y, self._regression_losses, self.order)
        scores = self.estimator.decision_function(rows.X).reshape(len(rows.y), -1)
        multinomial = self.spec.name == "multinomial" and self.spec.outputs > 2
        loss = cross_entropy if multinomial else self._margin_losses
        return for_classes(scores, rows.y, loss, self.spec.class_weights(rows.y))

    def _margin_losses(self, scores: Tensor, y: Tensor) -> Tensor:
        """Summed over one-vs-rest models. Of two classes, only the second has a model."""
        signs = 2 * functional.one_hot(y, self.spec.outputs)[:, -scores.shape[1] :] - 1
        margins = signs * scores
        losses = (1 - margins).relu() if self.spec.name == "svm" else functional.softplus(-margins)
        return losses.sum(1)

    def _regression_losses(self, outputs: Tensor, y: Tensor) -> Tensor:
        errors, options = y - outputs[:, 0], self.spec.options
        if self.spec.name == "huber":
            return functional.huber_loss(outputs[:, 0], y, reduction="none", delta=options["delta"])
        if self.spec.name == "quantile":
            return torch.maximum(options["quantile"] * errors, (options["quantile"] - 1) * errors)
        return errors.abs() ** self.order

    def recalibrate(self, recalibration: Recalibration) -> None:
        """The result is again a linear model, so its worst case stays exact."""
        self._trained = self.arrays()["coefficients"]
        models = recalibration.scale * self._trained
        models[:, -1] += recalibration.biases
        self.estimator.adopt_models(models)
        self.recalibration = recalibration

    def arrays(self) -> dict[str, np.ndarray]:
        return {"coefficients": self._trained if self.recalibration else self.estimator.stacked_models()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        models, spec = arrays["coefficients"], self.spec
        if models.shape != (spec.outputs if spec.outputs > 2 else 1, len(spec.movable) + 1):
            raise ValueError(f"the saved coefficients have the wrong shape, {models.shape}")
        self.estimator.adopt_models(models)
        self.estimator.n_features_in_ = len(spec.movable)
        if spec.task == "classification":
            self.estimator.classes_ = np.arange(spec.outputs)


def _scalars(entry: dict[str, Any]) -> dict[str, float]:
    return {
        "progress/objective": entry["objective"],
        "progress/lower_bound": entry["lower_bound"],
        "progress/gap": entry["objective"] - entry["lower_bound"],
        "progress/residual": entry["residual"],
        "effort/passes": entry["step"],
        "effort/restarts": entry["restarts"],
        "effort/projection_iterations": entry["projection_iterations"],
        **{f"step_size/{name}": size for name, size in entry["step_sizes"].items()},
    }


class SharedLinearModel(LinearModel):
    """All ranks call `train` and `shared_loss`, each on its own rows. The other methods are local.

    `sample` has training rows from all ranks, on which the worst case is summarised.
    """

    def __init__(self, spec: Spec, ranks: Ranks, sample: Examples) -> None:
        super().__init__(spec)
        self._ranks, self._sample = ranks, sample

    def train(self, rows: Examples, events: Path | None = None, checkpoint: Path | None = None) -> Training:
        self.estimator.set_params(distributed=True)
        training = super().train(rows)
        self.estimator.set_params(distributed=False)
        count = int(self._ranks.sum(rows.X.shape[0]))
        with self._ranks.agreeing():
            if events is not None and self._ranks.rank == 0:
                self._log(self._sample, events, count)
        # The solver's weights are not those of the sample's rows.
        self.worst_case = self.worst_case and replace(self.worst_case, weights=None)
        return training

    def shared_loss(self, rows: Examples, radius: float, placeholder: Examples) -> float:
        """The worst-case loss on all ranks' rows. `placeholder` is one of them, for a rank that has none."""
        own, weight = (rows, 1.0) if len(rows.y) else (placeholder, NEGLIGIBLE_WEIGHT)
        return self._plain().worst_case_loss(
            own.X, own.y, radius=radius, sample_weight=np.full(len(own.y), weight), distributed=True
        )
