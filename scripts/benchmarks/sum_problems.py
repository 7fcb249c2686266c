"""Finite sums on real tables, each with a solution that drotorch had no part in.

A sum in tidy units has standardised columns. In wild units it has the table's own, and a loss a thousand
times as large. Both describe the same problem, and errors are measured on the rows' scores.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

RIDGE = 1e-3
WILD_LOSS = 1e3
ALL = slice(None)
Array = np.ndarray
Gradients = Callable[[Array, Array, Any], tuple[Array, Array]]


@dataclass
class Table:
    features: Array
    target: Array
    group: Array

    def design(self, wild: bool, dtype: Any) -> tuple[Array, Array]:
        """The columns with an intercept, and the ridge on each."""
        mean, deviation = self.features.mean(0), self.features.std(0)
        columns = self.features if wild else (self.features - mean) / deviation
        ridge = np.r_[RIDGE * columns.var(0), 0]
        return np.c_[columns, np.ones(len(columns))].astype(dtype), ridge.astype(dtype)


@dataclass
class Sum:
    """`gradients(x, y, rows)` are the mean loss's. A set is None, "simplex" or a box's two ends."""

    design: Array
    gradients: Gradients
    x: Array
    y: Array
    x_set: Any = None
    y_set: Any = None
    solve: Callable[[], Array] | None = None

    def scores(self, x: Array) -> Array:
        return self.design.astype(float) @ x[: self.design.shape[1]]


def project(point: Array, onto: Any) -> Array:
    if onto != "simplex":
        return point if onto is None else point.clip(*onto)
    shifts = (np.sort(point)[::-1].cumsum() - 1) / np.arange(1, len(point) + 1, dtype=point.dtype)
    return (point - shifts.max()).clip(0)


def solution(problem: Sum) -> Array:
    """The scores at a root of the projected gradient step, unless the sum has a solver of its own."""
    if problem.solve is not None:
        return problem.scores(problem.solve())

    def residual(point: Array) -> Array:
        x, y = np.split(point, [len(problem.x)])
        down, up = problem.gradients(x, y, ALL)
        return point - np.r_[project(x - down, problem.x_set), project(y + up, problem.y_set)]

    point = np.r_[problem.x, problem.y]
    for _ in range(200):  # A root finder needs a start near the right face of the sets.
        point = point - 0.1 * residual(point)
    found = optimize.root(residual, point, tol=1e-13)
    if np.abs(found.fun).max() > 1e-10:
        raise RuntimeError(f"no reference solution: {found.message}")
    return problem.scores(found.x)


def read_table(folder: Path | None, name: str) -> Table:
    """Without a folder, a small generated table."""
    if folder is None:
        random = np.random.default_rng(0)
        features = random.normal(size=(256, 3)) * [1, 10, 0.1] + 1
        return Table(features, 1.0 * (features[:, 0] + random.normal(size=256) > 1), np.arange(256) % 2)
    if name == "adult":
        frame = pd.read_csv(folder / "adult-train.csv", header=None).dropna()[:32000]
        target, group = frame.pop(14).str.contains(">"), frame[9]
    elif name == "visits":
        frame = pd.read_csv(folder / "real" / "NMES1988.csv", index_col=0)
        target, group = frame.pop("visits"), frame["region"]
    else:
        frame = pd.read_csv(folder / "shift" / f"{name}.csv{'.gz' * (name == 'gas')}").dropna()
        rows = {"acs": 12000, "bank": 8000, "gas": 2000}.get(name)
        frame = frame.sample(rows, random_state=0) if rows else frame
        target, group = frame.pop("y"), frame.pop("domain")
    features = pd.get_dummies(frame, drop_first=True).to_numpy(float)
    return Table(features[:, features.std(0) > 0], target.to_numpy(float), pd.factorize(group)[0])


def auc(table: Table, wild: bool, dtype: Any) -> Sum:
    """The square surrogate of the area under the ROC curve (Ying, Wen and Lyu 2016)."""
    design, ridge = table.design(wild, dtype)
    design, ridge = np.ascontiguousarray(design[:, :-1]), ridge[:-1]
    design -= design.mean(0)  # The area ignores a shift of the scores.
    positive, share = (table.target == 1).astype(dtype), float((table.target == 1).mean())

    def gradients(x: Array, y: Array, rows: Any) -> tuple[Array, Array]:
        part, up, down = design[rows], (1 - share) * positive[rows], share * (1 - positive[rows])
        scores = part @ x[:-2]
        above, below = up * (scores - x[-2]), down * (scores - x[-1])
        weights = part.T @ (above + below + (1 + y) * (down - up)) / len(part) + ridge * x[:-2]
        dual = scores @ (down - up) / len(part) - share * (1 - share) * y
        return np.append(weights, [-above.mean(), -below.mean()]), dual

    return Sum(design, gradients, np.zeros(len(ridge) + 2, dtype), np.zeros(1, dtype))


def policy(table: Table, wild: bool, dtype: Any) -> Sum:
    """The projected Bellman error of a value function, with successive rows as transitions."""
    design, _ = table.design(wild, dtype)
    change, reward = design - 0.9 * np.roll(design, -1, 0), table.target.astype(dtype)

    def gradients(x: Array, y: Array, rows: Any) -> tuple[Array, Array]:
        part, moves = design[rows], change[rows]
        dual = part @ y
        return -moves.T @ dual / len(part), part.T @ (reward[rows] - moves @ x - dual) / len(part)

    def solve() -> Array:
        return np.linalg.solve(design.T @ change, design.T @ reward)

    x, y = np.zeros((2, design.shape[1]), dtype)
    return Sum(design, gradients, x, y, solve=solve)


def parity(table: Table, wild: bool, dtype: Any) -> Sum:
    """Logistic regression whose mean scores in two groups differ by at most 0.1."""
    (design, ridge), labels = table.design(wild, dtype), table.target.astype(dtype)
    member = table.group == 0
    contrast = np.where(member, 1 / member.mean(), -1 / (~member).mean()).astype(dtype)

    def gradients(x: Array, y: Array, rows: Any) -> tuple[Array, Array]:
        part = design[rows]
        scores = part @ x
        gap = scores @ contrast[rows] / len(part)
        slopes = expit(scores) - labels[rows] + (y[0] - y[1]) * contrast[rows]
        return part.T @ slopes / len(part) + ridge * x, np.array([gap - 0.1, -gap - 0.1])

    return Sum(design, gradients, np.zeros(len(ridge), dtype), np.zeros(2, dtype), y_set=(0, np.inf))


def worst_group(table: Table, wild: bool, dtype: Any) -> Sum:
    """Logistic regression for the worst pair of group and label."""
    (design, ridge), labels = table.design(wild, dtype), table.target.astype(dtype)
    group = 2 * table.group + table.target.astype(int)
    sizes = np.bincount(group)
    weight = (len(group) / sizes[group]).astype(dtype)

    def gradients(x: Array, y: Array, rows: Any) -> tuple[Array, Array]:
        part = design[rows]
        scores, shares = part @ x, weight[rows] / len(part)
        losses = np.logaddexp(0, scores) - labels[rows] * scores
        down = part.T @ (shares * y[group[rows]] * (expit(scores) - labels[rows])) + ridge * x
        return down, np.bincount(group[rows], shares * losses, len(y))

    uniform = np.full(len(sizes), 1 / len(sizes), dtype)
    return Sum(design, gradients, np.zeros(len(ridge), dtype), uniform, y_set="simplex")


def bilinear(table: Table, wild: bool, dtype: Any) -> Sum:
    """Nonnegative weights that leave the residual least correlated with the columns, in the 1-norm."""
    tests, _ = table.design(False, dtype)
    design = tests * np.r_[table.features.std(0) if wild else np.ones(tests.shape[1] - 1), 1].astype(dtype)
    target = table.target.astype(dtype)

    def gradients(x: Array, y: Array, rows: Any) -> tuple[Array, Array]:
        part, against = design[rows], tests[rows]
        return part.T @ (against @ y) / len(part), against.T @ (part @ x - target[rows]) / len(part)

    def solve() -> Array:
        import cvxpy

        x, moments = cvxpy.Variable(design.shape[1], nonneg=True), tests.T / len(tests)
        cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(moments @ design @ x - moments @ target))).solve("HIGHS")
        return np.asarray(x.value)

    x, y = np.zeros((2, design.shape[1]), dtype)
    return Sum(design, gradients, x, y, (0, np.inf), (-1, 1), solve)


def logistic(table: Table, wild: bool, dtype: Any) -> Sum:
    (design, ridge), labels = table.design(wild, dtype), table.target.astype(dtype)

    def gradients(x: Array, y: Array, rows: Any) -> tuple[Array, Array]:
        part = design[rows]
        return part.T @ (expit(part @ x) - labels[rows]) / len(part) + ridge * x, y

    return Sum(design, gradients, np.zeros(len(ridge), dtype), np.zeros(0, dtype))


def in_units(kind: Callable[..., Sum], table: Table, wild: bool, dtype: Any) -> Sum:
    problem = kind(table, wild, dtype)
    if wild:
        plain = problem.gradients
        problem.gradients = lambda *at: tuple(WILD_LOSS * part for part in plain(*at))  # type: ignore[assignment,return-value]
    return problem


SUMS: dict[str, tuple[Callable[..., Sum], str, Any]] = {
    "AUC, bank": (auc, "bank", np.float64),
    "Policy evaluation, bike": (policy, "bike", np.float64),
    "Parity, Adult": (parity, "adult", np.float32),
    "Worst group, wine": (worst_group, "wine", np.float64),
    "Bilinear, visits": (bilinear, "visits", np.float64),
    "Logistic, ACS": (logistic, "acs", np.float32),
    "AUC, gas": (auc, "gas", np.float64),
}
