"""The certified classifier, and its exact worst-case accuracy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from drotorch.common import checks
from drotorch.common.ranks import Ranks
from drotorch.linear.base import SupervisedEstimator
from drotorch.linear.design.matrix import as_tensor
from drotorch.linear.inputs import Data, factors_by_label
from drotorch.linear.losses.base import Loss
from drotorch.linear.losses.custom import GLMLoss, Tabulated
from drotorch.linear.losses.margin import Hinge, Logistic
from drotorch.linear.losses.multinomial import Multinomial
from drotorch.reweighting import Risk

LOSSES = {"logistic": Logistic, "hinge": Hinge}
MOST_PAIR_ENTRIES = 2**26


class WassersteinClassifier(ClassifierMixin, SupervisedEstimator):
    """Minimises the worst-case mean loss over an order-1 Wasserstein ball, with a certified lower bound.

    Perturbing a sample by δ costs ‖feature_cost·δ‖, flipping its label costs `label_cost`, and the ambiguity
    set allows a mean cost of `radius`. For a loss φ of the margin u = y·(x·w + b), the problem is to minimise
    λ·radius + mean max(φ(u), φ(−u) − λ·label_cost), with ‖w/feature_cost‖ ≤ λ in the dual norm.

    Args:
        loss: "logistic", "hinge" or a `GLMLoss`.
        radius: The Wasserstein distance, in the units of X, which is never rescaled.
        norm: The ground norm: 1, 2 or infinity.
        label_cost: The cost of one flipped label. Infinity trusts the labels.
        tol: The bound on the relative duality gap, (objective_ − lower_bound_) / |objective_|.
        feature_cost: A positive factor for each feature, or a dict or Series of factors by column name.
            Infinity means that the feature cannot be perturbed.
        ridge: Adds ridge·‖w‖²/2 to the objective.
        constraint: A projection onto the allowed coefficients (the paper's Γ). It may be inexact.
        fit_intercept: Whether to fit b, which is free of the penalty and the constraint.
        max_iter: The most steps for each model.
        warm_start: Start each fit from the last one's primal and dual solution.
        reweighting: A risk from `drotorch.reweighting`. The adversary reweights the samples within its set,
            and then perturbs and flips them. With `radius=0` it only reweights.
        distributed: Every rank of the default process group fits its own rows, and gets the model of all.
        multi_class: For more than two classes. "multinomial" is the exact robust model for the logistic
            loss. With "ovr", each class has its own model and adversary, and `objective_` and
            `lower_bound_` are means over the classes.
        class_weight: "balanced", or a dict of factors by class. It multiplies the sample weights, also in
            `worst_case_loss` and `worst_case`.
        radius_by_group: With `WorstGroup`, gives each group a ball of its own. "size" gives a group of n rows
            radius·√(n_min/n). A dict by group label holds factors of `radius`, which are 1 by default.
            Without `groups`, the classes are the groups.

    Attributes:
        coef_: Shape (1, features) for two classes, and otherwise (classes, features).
        intercept_: One entry for each row of `coef_`.
        objective_: The exact objective of the returned model.
        lower_bound_: A certified bound on the optimum, whether or not the fit converged.
        converged_: Whether `tol` holds. If not, `fit` warns, and `message_` says why.
        is_constant_: Whether the model is no better than a constant. If so, `fit` warns.
        group_radii_: With `radius_by_group`, each group's radius by its label.
        history_: For each model, the objective and the bound along the run.

    Example:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> model = WassersteinClassifier(radius=0.1, label_cost=1.0).fit(X, y)
        >>> model.objective_ - model.lower_bound_ <= 1e-4 * model.objective_
        True
    """

    multi_class = "ovr"
    class_weight: Any = None

    def __init__(
        self,
        loss: str | GLMLoss = "logistic",
        radius: float = 0.1,
        norm: float = 2,
        label_cost: float = math.inf,
        tol: float = 1e-4,
        *,
        feature_cost: Any = None,
        ridge: float = 0.0,
        constraint: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 50_000,
        warm_start: bool = False,
        reweighting: Risk | None = None,
        distributed: bool = False,
        multi_class: str = "ovr",
        class_weight: Any = None,
        radius_by_group: Any = None,
    ) -> None:
        self.loss, self.radius, self.norm, self.label_cost, self.tol = loss, radius, norm, label_cost, tol
        self.feature_cost, self.ridge, self.constraint = feature_cost, ridge, constraint
        self.fit_intercept, self.max_iter, self.warm_start = fit_intercept, max_iter, warm_start
        self.distributed, self.radius_by_group = distributed, radius_by_group
        self.reweighting, self.multi_class, self.class_weight = reweighting, multi_class, class_weight

    def _final_weights(self, y: Any, weights: np.ndarray, ranks: Ranks, reset: bool) -> np.ndarray:
        counted = slice(None) if weights.all() else weights > 0
        with ranks.agreeing():
            check_classification_targets(y[counted])
        own = np.unique(y[counted])
        codes = own.searchsorted(y[counted])  # Quicker than return_inverse, which sorts the rows' indices.
        largest = ranks.greatest(float(weights.max()))
        parts = ranks.gather((own, np.bincount(codes, weights[counted] / largest)))
        labels, places = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
        totals = np.bincount(places, np.concatenate([part[1] for part in parts]))
        factors = self._class_factors(labels, totals, reset)
        weights = weights.copy()
        weights[counted] *= factors[np.searchsorted(labels, own)][codes]
        labels = labels[factors > 0]
        if reset:
            if len(labels) < 2:
                found = labels.tolist()
                raise ValueError(f"y needs two classes of positive weight, but has only one class: {found}")
            self.classes_ = labels
        elif unknown := set(labels.tolist()) - set(self.classes_.tolist()):
            raise ValueError(f"y has the label {unknown.pop()!r}, which the fit did not see")
        return weights

    def _class_factors(self, labels: np.ndarray, totals: np.ndarray, reset: bool) -> np.ndarray:
        if self.class_weight is None:
            return np.ones(len(labels))
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return totals.max() / np.where(totals > 0, totals, np.inf)
        if checks.labels_of(self.class_weight) is None:
            raise ValueError(f"class_weight must be 'balanced' or a dict by class, got {self.class_weight!r}")
        factors = factors_by_label("class_weight", self.class_weight, labels.tolist(), "a class of y", reset)
        return np.array(factors)

    def _losses(self, data: Data, radius: float) -> list[Loss]:
        cost = checks.number("label_cost", self.label_cost, strict=True, finite=False)
        if self._is_multinomial():
            return [self._multinomial(data, radius, cost)]
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        weights, device = data.design.weights, data.design.matrix.device
        signs = [as_tensor(np.where(data.targets == label, 1.0, -1.0), device) for label in positives]
        if isinstance(self.loss, GLMLoss):
            return [Tabulated(self.loss, targets, weights, radius, cost) for targets in signs]
        checks.choice("loss", self.loss, LOSSES)
        return [LOSSES[self.loss](targets, weights, radius, cost) for targets in signs]

    def _is_multinomial(self) -> bool:
        checks.choice("multi_class", self.multi_class, ("ovr", "multinomial"))
        if self.multi_class == "multinomial" and self.loss != "logistic":
            raise ValueError(f"multi_class='multinomial' needs the logistic loss, got {self.loss!r}")
        return self.multi_class == "multinomial" and len(self.classes_) > 2

    def _multinomial(self, data: Data, radius: float, cost: float) -> Loss:
        classes, matrix = len(self.classes_), data.design.matrix
        if self.constraint is not None:
            raise ValueError("the multinomial model takes no constraint: use a ridge, or multi_class='ovr'")
        if classes**2 * matrix.columns > 2 * MOST_PAIR_ENTRIES:
            size = f"the pairs of {classes} classes are too many for {matrix.columns} features"
            raise MemoryError(f"{size}: use multi_class='ovr'")
        targets = as_tensor(1.0 * (data.targets == self.classes_[:, None]), matrix.device)
        return Multinomial(targets, data.design.weights, radius, cost)

    def _decoded(self, targets: Any, originals: Any = None) -> Any:
        return self.classes_[targets if self._is_multinomial() else (targets > 0).astype(int)]

    def decision_function(self, X: Any) -> np.ndarray:
        """The scores x·w + b.

        Args:
            X: Features of shape (rows, features).

        Returns:
            Shape (rows,) for two classes, positive for `classes_[1]`. Otherwise (rows, classes).
        """
        outputs = self._outputs(X)
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def predict(self, X: Any) -> np.ndarray:
        """The class of greatest score.

        Args:
            X: Features of shape (rows, features).

        Returns:
            Labels from `classes_`, of shape (rows,).
        """
        scores = self.decision_function(X)
        return self._decoded(scores) if scores.ndim == 1 else self.classes_[scores.argmax(1)]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> np.ndarray:
        """Class probabilities, for the logistic loss only. Those of one-vs-rest are rescaled to sum to 1.

        Args:
            X: Features of shape (rows, features).

        Returns:
            Shape (rows, classes), in the order of `classes_`.
        """
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return expit(np.column_stack([-scores, scores]))
        return softmax(scores if self._is_multinomial() else log_expit(scores), 1)


def worst_case_accuracy(model: WassersteinClassifier, X: Any, y: Any, radii: Sequence[float]) -> list[float]:
    """At each radius. A sample's nearest error is the decision boundary, or a flipped label."""
    from drotorch.evaluation.attacks.allocation import least_accuracy  # Its package is slow to import.

    scores, coefficients = model.decision_function(X), model.coef_
    if scores.ndim == 1:
        scores = np.column_stack([0 * scores, scores])
        coefficients = np.vstack([0 * coefficients, coefficients])
    coefficients = coefficients * model.mobility(coefficients.shape[1])
    dual_norm, predicted = checks.dual_exponent(checks.ground_norm(model.norm)), scores.argmax(1)
    norms = np.array([np.linalg.norm(row - coefficients, dual_norm, 1) for row in coefficients])[predicted]
    margins = scores.max(1, keepdims=True) - scores
    to_boundaries = np.divide(margins, norms, np.full_like(margins, np.inf), where=norms > 0)
    distances = torch.from_numpy(np.minimum(to_boundaries.min(1), model.label_cost))
    right = torch.from_numpy(model.classes_[predicted] == np.asarray(y))
    return [least_accuracy(distances, right, len(right), radius, 1) for radius in radii]
