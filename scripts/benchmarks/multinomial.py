"""The multinomial model against conic solvers and scikit-learn's ordinary fit."""

import itertools
import time
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression

from drotorch.linear import WassersteinClassifier
from scripts.benchmarks import fashion_data
from scripts.benchmarks.linear import compared
from scripts.benchmarks.linear_solvers import Model
from scripts.benchmarks.measure import header, row


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    y: np.ndarray
    radius: float
    label_cost: float

    def score(self, model: Model) -> float:
        outputs = self.X @ model[0].T + model[1]
        own = outputs[np.arange(len(self.y)), self.y]
        price = max(np.linalg.norm(a - b) for a, b in itertools.combinations(model[0], 2))
        losses = logsumexp(outputs, 1) - own
        if self.label_cost < np.inf:
            gains = (own - outputs.min(1)) / self.label_cost
            price = max(price, np.quantile(gains, 1 - self.radius / self.label_cost, method="inverted_cdf"))
            losses += self.label_cost * np.maximum(gains - price, 0)
        return float(losses.mean() + self.radius * price)


def ours(case: Case) -> Model:
    model = WassersteinClassifier(radius=case.radius, label_cost=case.label_cost, multi_class="multinomial")
    if not model.fit(case.X, case.y).converged_:
        raise RuntimeError(model.message_)
    return model.coef_, model.intercept_


def conic(solver: str, case: Case) -> Model:
    (rows, columns), labels = case.X.shape, np.eye(case.y.max() + 1)[case.y]
    w, b, price = cp.Variable((labels.shape[1], columns)), cp.Variable((1, labels.shape[1])), cp.Variable()
    outputs = cp.Variable(labels.shape)
    chosen = cp.sum(cp.multiply(labels, outputs), axis=1)
    if case.label_cost < np.inf:
        chosen = cp.min(outputs + case.label_cost * price * (1 - labels), axis=1)
    conditions = [
        cp.norm2(w[j] - w[k]) <= price for j, k in itertools.combinations(range(labels.shape[1]), 2)
    ]
    objective = cp.sum(cp.log_sum_exp(outputs, axis=1) - chosen) / rows + case.radius * price
    cp.Problem(cp.Minimize(objective), [outputs == case.X @ w.T + np.ones((rows, 1)) @ b, *conditions]).solve(
        solver=solver
    )
    if w.value is None:
        raise RuntimeError("no solution")
    return w.value, b.value


def ordinary(case: Case) -> Model:
    model = LogisticRegression(max_iter=10_000).fit(case.X, case.y)
    return model.coef_, model.intercept_


def multinomial(options: Namespace) -> None:
    rng, (rows, columns, classes) = np.random.default_rng(0), (60, 3, 3) if options.quick else (5_000, 50, 10)
    X = rng.normal(size=(rows, columns)) + 0.3 * rng.normal(size=(rows, 1))
    y = (
        2 * X @ rng.normal(size=(columns, classes)) / columns**0.5 + rng.gumbel(size=(rows, classes))
    ).argmax(1)
    solvers: dict[str, Any] = {
        "drotorch": ours,
        "Clarabel": partial(conic, "CLARABEL"),
        "SCS": partial(conic, "SCS"),
    }
    header("Flip cost", *solvers, "scikit-learn, not robust", "Speed-up")
    for cost in (np.inf, 1.0):
        row(cost, *compared(Case(X, y, 0.02, cost), {**solvers, "ordinary": ordinary}, options.timeout))


def pixels(options: Namespace) -> None:
    """All of Fashion-MNIST's training images. The first row is scikit-learn's ordinary fit, run to
    convergence.
    """
    if (sets := fashion_data.both(options, 60_000, 1)) is None:
        return
    images, labels = sets[0].tensors
    X, y = images.flatten(1)[:, : 4 if options.quick else None].double().numpy(), labels.numpy()
    header("Radius", "Flip cost", "Seconds")
    for radius, cost, solve in (
        (0, np.inf, ordinary),
        (0.1, np.inf, ours),
        (0.01, np.inf, ours),
        (0.01, 1, ours),
    ):
        start = time.process_time()
        solve(Case(X, y, radius, cost))
        row(radius, cost, time.process_time() - start)
