"""Reweighted linear models against other solvers, and whole-dataset risks against batch-wise ones."""

import math
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit, logsumexp
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import ReweightedDRO, fit, reweighting
from drotorch.linear import WassersteinClassifier
from scripts.benchmarks import shift_data
from scripts.benchmarks.linear import compared
from scripts.benchmarks.linear_solvers import Model
from scripts.benchmarks.measure import header, row
from scripts.checks.risk_reference import ReferenceRisk

SETS = (("CVaR", 0.2), ("CVaR", 0.8), ("ChiSquare", 0.1), ("KL", 0.1), ("WorstGroup", None))


def _ours(risk: ReferenceRisk) -> reweighting.Risk:
    return getattr(reweighting, risk.kind)(*([] if risk.setting is None else [risk.setting]))


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    y: np.ndarray
    risk: ReferenceRisk

    def score(self, model: Model) -> float:
        losses = np.logaddexp(0, -self.y * (self.X @ np.ravel(model[0]) + np.ravel(model[1])))
        if self.risk.kind != "CVaR":
            return self.risk(losses)
        level = np.quantile(losses, 1 - self.risk.setting, method="inverted_cdf")
        return float(level + np.maximum(losses - level, 0).mean() / self.risk.setting)


def certified(case: Case) -> Model:
    model = WassersteinClassifier(radius=0, reweighting=_ours(case.risk)).fit(
        case.X, case.y, groups=case.risk.groups
    )
    if not model.converged_:
        raise RuntimeError(model.message_)
    return model.coef_, model.intercept_


def clarabel(case: Case) -> Model:
    w, b = cp.Variable(case.X.shape[1]), cp.Variable()
    objective, conditions = case.risk.expression(
        cp.logistic(-cp.multiply(case.y, sparse.csr_array(case.X) @ w + b))
    )
    cp.Problem(cp.Minimize(objective), conditions).solve(solver="CLARABEL")
    if w.value is None:
        raise RuntimeError("no solution")
    return w.value, b.value


def lbfgs(case: Case) -> Model:
    """On the dual form, whose scalar is the last variable. It proves nothing."""
    X, y, risk = case.X, case.y, case.risk
    if risk.kind not in ("ChiSquare", "KL"):
        raise NotImplementedError

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        margins = y * (X @ point[:-2] + point[-2])
        losses = np.logaddexp(0, -margins)
        if risk.kind == "KL":
            price = math.exp(point[-1])
            value = price * (risk.setting + (total := logsumexp(losses / price, b=risk.base)))
            weights = risk.base * np.exp(losses / price - total)
            slope = value - weights @ losses
        else:
            excess = np.maximum(losses - point[-1], 0)
            root = math.sqrt((1 + risk.setting) * risk.base @ excess**2) or 1e-300
            value, weights = point[-1] + root, (1 + risk.setting) * risk.base * excess / root
            slope = 1 - weights.sum()
        slopes = -weights * y * expit(-margins)
        return value, np.append(X.T @ slopes, [slopes.sum(), slope])

    found = minimize(
        objective, np.zeros(X.shape[1] + 2), jac=True, method="L-BFGS-B", options={"ftol": 1e-7}
    ).x
    return found[:-2], found[-2]


def python_dro(modules: dict[str, Any], case: Case) -> Model:
    if case.risk.kind not in modules:
        raise NotImplementedError
    name, setting = {"CVaR": ("CVaRDRO", "alpha"), "ChiSquare": ("Chi2DRO", "eps"), "KL": ("KLDRO", "eps")}[
        case.risk.kind
    ]
    model = getattr(modules[case.risk.kind], name)(case.X.shape[1], "logistic", solver="CLARABEL")
    model.update({setting: case.risk.setting})
    found = model.fit(case.X, case.y)
    return found["theta"], found["b"]


def ordinary(case: Case) -> Model:
    model = LogisticRegression(max_iter=1000).fit(case.X, case.y)
    return model.coef_, model.intercept_


def risks(options: Namespace) -> None:
    if (found := shift_data.census(options)) is None:
        return
    X, y, groups = found
    solvers: dict[str, Any] = {
        "drotorch": certified,
        "Clarabel": clarabel,
        "L-BFGS": lbfgs,
        "scikit-learn, not robust": ordinary,
    }
    if find_spec("dro"):
        files = {"CVaR": "cvar_dro", "ChiSquare": "chi2_dro", "KL": "kl_dro"}
        solvers["python-dro"] = partial(
            python_dro, {kind: import_module(f"dro.linear_model.{file}") for kind, file in files.items()}
        )
    header("Set", *solvers, "Speed-up")
    for kind, setting in SETS[:: 2 if options.quick else 1]:
        case = Case(X, 2.0 * y - 1, ReferenceRisk(kind, setting, np.full(len(y), 1 / len(y)), groups))
        row(f"{kind}({setting or ''})", *compared(case, solvers, options.timeout))


def _batchwise(
    model: nn.Module, data: TensorDataset, risk: reweighting.Risk, passes: int, step: float
) -> None:
    optimizer = torch.optim.Adam(model.parameters(), step)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, passes)
    for _ in range(passes):
        for rows in torch.randperm(len(data)).split(16):
            optimizer.zero_grad()
            risk((model(data[rows][0]) - data[rows][1]).square()).backward()
            optimizer.step()
        scheduler.step()


def batches(options: Namespace) -> None:
    """Least squares with skewed noise, in batches of 16. Cells are the excess over CVXPY's optimum."""
    rng, rows, budgets = (
        np.random.default_rng(0),
        32 if options.quick else 320,
        (2, 4) if options.quick else (300, 600),
    )
    X = rng.normal(size=(rows, 8))
    y = X @ rng.normal(size=8) + (0.5 + np.abs(X[:, 0])) * rng.exponential(size=rows)
    data = TensorDataset(torch.tensor(X), torch.tensor(y)[:, None])
    header(
        "Set",
        *(f"{name}, {passes} passes" for name in ("PAGE", "Minibatch", "Batch-wise") for passes in budgets),
    )
    for kind, setting in (("CVaR", 0.1), ("ChiSquare", 1.0), ("KL", 0.5)):
        reference, w, b = ReferenceRisk(kind, setting, np.full(rows, 1 / rows)), cp.Variable(8), cp.Variable()
        objective, conditions = reference.expression(cp.square(X @ w + b - y))
        cp.Problem(cp.Minimize(objective), conditions).solve(solver="CLARABEL")
        best, cells = reference(np.square((X @ w + b - y).value)), []
        for method in ("page", "minibatch", "batch-wise"):
            for passes in budgets:
                torch.manual_seed(0)
                model = nn.Linear(8, 1).double()
                if method == "batch-wise":
                    _batchwise(model, data, _ours(reference), passes, 0.03)
                else:
                    dro = ReweightedDRO(model, nn.MSELoss(reduction="none"), data, _ours(reference))
                    fit(dro, passes=passes, batch_size=16, estimator=method, progress=False)
                errors = (model(data.tensors[0]) - data.tensors[1]).detach().numpy()[:, 0]
                cells.append(f"{max(reference(errors**2) / best - 1, 1e-9):.0e}")
        row(f"{kind}({setting})", *cells)
