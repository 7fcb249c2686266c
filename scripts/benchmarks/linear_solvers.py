"""Each way to fit a linear model, and the one function that scores them all."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from sklearn import linear_model, svm

from drotorch.linear import WassersteinClassifier, WassersteinRegressor

QUANTILE = 0.8
DUAL_NORM: dict[float, Any] = {1: np.inf, 2: 2, math.inf: 1}
Model = tuple[Any, Any]


@dataclass(frozen=True)
class Case:
    X: Any
    y: np.ndarray
    loss: str
    radius: float
    norm: float = 2
    label_cost: float = math.inf

    @property
    def lipschitz(self) -> float:
        return QUANTILE if self.loss == "quantile" else 1.0

    def losses(self, outputs: np.ndarray, y: np.ndarray) -> np.ndarray:
        errors = y - outputs
        return {
            "logistic": np.logaddexp(0, -y * outputs),
            "hinge": np.maximum(1 - y * outputs, 0),
            "absolute": np.abs(errors),
            "huber": np.where(np.abs(errors) < 1, errors**2 / 2, np.abs(errors) - 0.5),
            "quantile": np.maximum(QUANTILE * errors, (QUANTILE - 1) * errors),
            "squared": errors**2,
        }[self.loss]

    def score(self, model: Model) -> float:
        """The exact worst-case loss, written without drotorch."""
        coefficients = np.ravel(model[0])
        outputs = self.X @ coefficients + np.ravel(model[1])
        price = self.lipschitz * np.linalg.norm(coefficients, DUAL_NORM[self.norm])
        losses = self.losses(outputs, self.y)
        if self.loss == "squared":
            return float((np.sqrt(losses.mean()) + self.radius * price) ** 2)
        if self.label_cost < math.inf:
            gains = (self.losses(outputs, -self.y) - losses) / self.label_cost
            price = max(price, np.quantile(gains, 1 - self.radius / self.label_cost, method="inverted_cdf"))
            losses = losses + self.label_cost * np.maximum(gains - price, 0)
        return float(losses.mean() + self.radius * price)


def estimator(case: Case) -> Any:
    if case.loss in ("logistic", "hinge"):
        return WassersteinClassifier(case.loss, case.radius, case.norm, case.label_cost)
    return WassersteinRegressor(case.loss, case.radius, case.norm, quantile=QUANTILE)


def ours(case: Case) -> Model:
    model = estimator(case).fit(case.X, case.y)
    if not model.converged_:
        raise RuntimeError(model.message_)
    return model.coef_, model.intercept_


def conic(solver: str, case: Case) -> Model:
    """X enters once, and the logistic flip needs no second exponential cone."""
    rows, columns = case.X.shape
    w, b, bound, outputs = cp.Variable(columns), cp.Variable(), cp.Variable(), cp.Variable(rows)
    margins, errors, flips = cp.multiply(case.y, outputs), case.y - outputs, case.label_cost < math.inf
    values: Any
    if case.loss == "logistic":
        values = cp.logistic(-margins) + (cp.pos(margins - case.label_cost * bound) if flips else 0)
    elif case.loss == "hinge":
        values = cp.maximum(1 - margins, 0, *([1 + margins - case.label_cost * bound] if flips else []))
    else:
        values = {
            "absolute": cp.abs(errors),
            "huber": cp.huber(errors) / 2,
            "quantile": cp.maximum(QUANTILE * errors, (QUANTILE - 1) * errors),
            "squared": cp.norm2(errors) * math.sqrt(rows),
        }[case.loss]
    objective = cp.Minimize(cp.sum(values) / rows + case.radius * case.lipschitz * bound)
    conditions = [outputs == case.X @ w + b, cp.norm(w, DUAL_NORM[case.norm]) <= bound]
    cp.Problem(objective, conditions).solve(solver=solver)
    if w.value is None:
        raise RuntimeError("no solution")
    return w.value, b.value


def ordinary(case: Case) -> Model:
    model = {
        "logistic": linear_model.LogisticRegression(max_iter=1000),
        "hinge": svm.LinearSVC(loss="hinge"),
        "absolute": linear_model.QuantileRegressor(alpha=0),
        "huber": linear_model.HuberRegressor(),
        "quantile": linear_model.QuantileRegressor(quantile=QUANTILE, alpha=0),
        "squared": linear_model.LinearRegression(),
    }[case.loss].fit(case.X, case.y)
    return model.coef_, model.intercept_


def _dense(X: Any) -> np.ndarray:
    return X.toarray() if sparse.issparse(X) else X


def python_dro(module: Any, case: Case) -> Model:
    model = module.WassersteinDRO(case.X.shape[1], "logistic", solver="CLARABEL")
    model.update({"eps": case.radius, "p": 2, "kappa": case.label_cost})
    found = model.fit(_dense(case.X), case.y)
    return found["theta"], found["b"]


def skwdro(module: Any, case: Case) -> Model:
    solve = module.WDROLogisticSpecificSolver
    w, b, *_ = solve(rho=case.radius, kappa=case.label_cost, X=_dense(case.X), y=case.y, fit_intercept=True)
    return w, b


SOLVERS: dict[str, Callable[[Case], Model]] = {
    "drotorch": ours,
    "Clarabel": partial(conic, "CLARABEL"),
    "SCS": partial(conic, "SCS"),
    "scikit-learn, not robust": ordinary,
}


def installed_peers() -> dict[str, Callable[[Case], Model]]:
    """They are imported here, so that their times leave the import out as ours do."""
    peers = {
        "python-dro": ("dro.linear_model.wasserstein_dro", python_dro),
        "skwdro": ("skwdro.solvers.specific_solvers", skwdro),
    }
    return {
        name: partial(solve, import_module(module))
        for name, (module, solve) in peers.items()
        if find_spec(module.split(".")[0])
    }
