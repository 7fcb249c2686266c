"""The certified classifier."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from drotorch.common import checks
from drotorch.linear.base import Data, LinearEstimator
from drotorch.linear.losses.base import Loss
from drotorch.linear.losses.custom import GLMLoss, Tabulated
from drotorch.linear.losses.margin import Hinge, Logistic
from drotorch.linear.matrix import as_tensor
from drotorch.reweighting import Risk

LOSSES = {"logistic": Logistic, "hinge": Hinge}


class WassersteinClassifier(ClassifierMixin, LinearEstimator):
    """Minimises the worst-case mean loss over an order-1 Wasserstein ball, with a proven lower bound.

    Moving a sample by δ costs ‖feature_cost·δ‖, flipping its label costs `label_cost`, and the mean cost is
    at most `radius`. X is never rescaled. More than two classes are fitted one-vs-rest: each class has its
    own model and adversary, and `objective_` and `lower_bound_` are means over the classes.

    Args:
        loss: "logistic", "hinge" or a `GLMLoss`.
        radius: The Wasserstein distance, in the units of X.
        norm: The ground norm: 1, 2 or infinity.
        label_cost: The cost of one flipped label. Infinity trusts the labels.
        tol: The bound on (objective_ − lower_bound_) / |objective_|.
        feature_cost: A positive factor for each feature, or a dict or Series of factors by column name.
            Infinity means that the feature cannot move.
        ridge: Adds ridge·‖w‖²/2 to the objective.
        constraint: A projection onto the allowed coefficients (the paper's Γ). It may be inexact.
        fit_intercept: The intercept is free of the penalty and the constraint.
        max_iter: The most steps for each model.
        warm_start: Start each fit from the last one's primal and dual solution.
        reweighting: A set from `drotorch.reweighting`. The adversary reweights the samples within it, and
            then moves and flips them. With `radius=0` it only reweights.

    Attributes:
        coef_: Shape (1, features) for two classes, and otherwise (classes, features).
        intercept_: One entry for each row of `coef_`.
        objective_: The exact objective of the returned model.
        lower_bound_: A proven bound on the optimum, whether or not the fit converged.
        converged_: Whether `tol` holds. If not, `fit` warns, and `message_` says why.
        history_: For each model, the objective and the bound along the run.

    Example:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> model = WassersteinClassifier(radius=0.1, label_cost=1.0).fit(X, y)
        >>> model.objective_ - model.lower_bound_ <= 1e-4 * model.objective_
        True
    """

    # Requested by default, so that routing groups to a splitter needs no word about this estimator.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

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
    ) -> None:
        self.loss, self.radius, self.norm, self.label_cost, self.tol = loss, radius, norm, label_cost, tol
        self.feature_cost, self.ridge, self.constraint = feature_cost, ridge, constraint
        self.fit_intercept, self.max_iter, self.warm_start = fit_intercept, max_iter, warm_start
        self.reweighting = reweighting

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> "WassersteinClassifier":
        """`groups` label the rows for `WorstGroup`, and are otherwise ignored."""
        self._fit(X, y, sample_weight, groups)
        return self

    def _data(self, X: Any, y: Any, sample_weight: Any, groups: Any = None, *, reset: bool) -> Data:
        data = super()._data(X, y, sample_weight, groups, reset=reset)
        check_classification_targets(data.targets)
        labels = np.unique(data.targets)
        if reset:
            if len(labels) < 2:
                raise ValueError(
                    f"y needs two classes of positive weight, but has only one class: {labels[0]}"
                )
            self.classes_ = labels
        elif unknown := set(labels.tolist()) - set(self.classes_.tolist()):
            raise ValueError(f"y has the label {unknown.pop()!r}, which the fit did not see")
        return data

    def _losses(self, data: Data, radius: float) -> list[Loss]:
        cost = checks.number("label_cost", self.label_cost, strict=True, finite=False)
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        weights, device = data.design.weights, data.design.matrix.device
        signs = [as_tensor(np.where(data.targets == label, 1.0, -1.0), device) for label in positives]
        if isinstance(self.loss, GLMLoss):
            return [Tabulated(self.loss, targets, weights, radius, cost) for targets in signs]
        checks.choice("loss", self.loss, LOSSES)
        return [LOSSES[self.loss](targets, weights, radius, cost) for targets in signs]

    def _decoded(self, targets: Any, originals: Any = None) -> Any:
        return self.classes_[(targets > 0).astype(int)]

    def decision_function(self, X: Any) -> np.ndarray:
        outputs = self._outputs(X)
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self._decoded(scores) if scores.ndim == 1 else self.classes_[scores.argmax(1)]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> np.ndarray:
        """For the logistic loss only. One-vs-rest probabilities are rescaled to sum to 1."""
        scores = self.decision_function(X)
        return (
            expit(np.column_stack([-scores, scores])) if scores.ndim == 1 else softmax(log_expit(scores), 1)
        )
