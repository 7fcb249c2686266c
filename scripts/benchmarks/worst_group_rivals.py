"""Linear classifiers for data in groups, none of which uses drotorch.

Each minimises a weighted mean of the cross-entropy plus ridge/2·‖W‖², and leaves the intercepts free.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.utils.class_weight import compute_sample_weight

from scripts.benchmarks.worst_group_tasks import Part

SUBSAMPLES = 10
# The smoothed maximum exceeds the maximum by at most the last of these times log(groups).
TEMPERATURES = (0.1, 0.01, 0.001)


@dataclass(frozen=True)
class Linear:
    """Weights (d, columns) and intercepts (columns,). Two classes share one column, as in scikit-learn."""

    weights: np.ndarray
    intercepts: np.ndarray

    def logits(self, X: np.ndarray) -> np.ndarray:
        scores = X @ self.weights + self.intercepts
        return np.column_stack([np.zeros(len(X)), scores]) if scores.shape[1] == 1 else scores

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.logits(X).argmax(1)


def _logistic(X: np.ndarray, y: np.ndarray, ridge: float, weights: np.ndarray | None = None) -> Linear:
    model = LogisticRegression(C=1 / (ridge * len(y)), tol=1e-6, max_iter=2000).fit(X, y, weights)
    return Linear(model.coef_.T, model.intercept_)


def ordinary(train: Part, ridge: float) -> Linear:
    return _logistic(train.X, train.y, ridge)


def class_balanced(train: Part, ridge: float) -> Linear:
    return _logistic(train.X, train.y, ridge, compute_sample_weight("balanced", train.y))


def group_balanced(train: Part, ridge: float) -> Linear:
    return _logistic(train.X, train.y, ridge, compute_sample_weight("balanced", train.groups))


def subsampled(train: Part, ridge: float, count: int = SUBSAMPLES) -> Linear:
    """The mean of models on `count` subsamples, in which every group is as small as the smallest."""
    random, models = np.random.default_rng(0), []
    members = [np.flatnonzero(train.groups == group) for group in np.unique(train.groups)]
    size = min(map(len, members))
    for _ in range(count):
        rows = np.concatenate([random.choice(group, size, replace=False) for group in members])
        models.append(_logistic(train.X[rows], train.y[rows], ridge))
    weights = np.mean([model.weights for model in models], 0)
    return Linear(weights, np.mean([model.intercepts for model in models], 0))


def group_dro(train: Part, ridge: float, adjustment: float) -> Linear:
    """Minimises the largest of a group's loss plus adjustment/√size (Sagawa, Koh, Hashimoto and Liang)."""
    _, groups, sizes = np.unique(train.groups, return_inverse=True, return_counts=True)
    targets = np.eye(train.y.max() + 1)[train.y]
    columns = 1 if targets.shape[1] == 2 else targets.shape[1]
    # In this basis the Hessian is near a multiple of the identity, so L-BFGS needs few steps.
    variances, axes = np.linalg.eigh(train.X.T @ train.X / len(train.X))
    basis = axes / np.sqrt(variances + 8 * ridge)
    X, penalties = train.X @ basis, ridge / (variances[:, None] + 8 * ridge)

    def unpacked(point: np.ndarray) -> Linear:
        return Linear(point[columns:].reshape(-1, columns), point[:columns])

    def objective(point: np.ndarray, temperature: float) -> tuple[float, np.ndarray]:
        model = unpacked(point)
        logits = np.asfortranarray(model.logits(X))  # Reductions over the classes are then faster.
        logits -= logits.max(1, keepdims=True)
        logits -= np.log(np.exp(logits).sum(1, keepdims=True))
        losses = -logits[np.arange(len(X)), train.y]
        scaled = (np.bincount(groups, losses) / sizes + adjustment / np.sqrt(sizes)) / temperature
        residuals = (np.exp(logits) - targets)[:, -columns:] * (softmax(scaled) / sizes)[groups, None]
        value = temperature * logsumexp(scaled) + (penalties * model.weights**2).sum() / 2
        return value, np.append(residuals.sum(0), X.T @ residuals + penalties * model.weights)

    point = np.zeros((X.shape[1] + 1) * columns)
    for temperature in TEMPERATURES:
        point = minimize(objective, point, (temperature,), "L-BFGS-B", jac=True, options={"maxcor": 20}).x
    model = unpacked(point)
    return Linear(basis @ model.weights, model.intercepts)
