"""Each kind of saddle problem, in tidy units and float64. Those that take a folder read real data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, xlogy
from sklearn.datasets import load_svmlight_file

from drotorch.projections import Ball, Box, BoxedSimplex, L1Norm, Simplex
from scripts.benchmarks.saddle_types import Pair, Sets


@dataclass(frozen=True)
class Kind:
    """A problem, and the minimisation over x that judges it.

    Attributes:
        gradients: Takes x, y and then `arrays`, which are cast to a run's dtype.
        objective: Of x, without the constraints that y enforces.
        reference: Takes the `cvxpy` module and a variable. Gives the objective, and then any constraints.
        violation: The relative infeasibility of x and y, or any other error besides the objective's.
        own_units: What x is multiplied by, from the data's own units to tidy ones.
    """

    start: Pair
    sets: Sets
    gradients: Callable[..., Pair]
    arrays: tuple[Any, ...]
    objective: Callable[[np.ndarray], float] | None = None
    reference: Callable[[Any, Any], tuple[Any, ...]] | None = None
    violation: Callable[[np.ndarray, np.ndarray], float] = lambda x, y: 0.0
    own_units: np.ndarray | None = None


def _zeros(A: Any) -> Pair:
    return np.zeros(A.shape[1]), np.zeros(A.shape[0])


def _uniform(size: int) -> np.ndarray:
    return np.full(size, 1 / size)


def _relative(excess: np.ndarray, bound: np.ndarray) -> float:
    return float(np.linalg.norm(excess) / np.linalg.norm(bound))


def _standard(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    if values.ndim == 2:
        values = values[:, np.ptp(values, axis=0) > 0]
    return (values - values.mean(0)) / values.std(0)


def _intercept(columns: np.ndarray) -> np.ndarray:
    return np.column_stack([columns, np.ones(len(columns))])


@cache
def _table(path: Path, rows: int | None = None, **settings: Any) -> pd.DataFrame:
    table = pd.read_csv(path, **settings).drop(columns="rownames", errors="ignore")
    return table if rows is None else table.dropna().sample(rows, random_state=0)


def _wine(data: Path, rows: int, target: str) -> Pair:
    table = _table(data / "winequality-red.csv", rows, sep=";")
    return table.drop(columns=target).to_numpy(float), table[target].to_numpy(float)


def _ionosphere(data: Path) -> Pair:
    table = _table(data / "ionosphere.csv", header=None)
    return _intercept(_standard(table.iloc[:, :-1])), np.where(table.iloc[:, -1] == "g", 1.0, -1.0)


def _survey(data: Path, target: str) -> tuple[pd.DataFrame, np.ndarray]:
    table = _table(data / "real" / "NMES1988.csv", 1000)
    return table, _intercept(_standard(pd.get_dummies(table.drop(columns=target), drop_first=True)))


def _lagrangian(x: np.ndarray, y: np.ndarray, A: Any, transposed: Any, b: np.ndarray, c: np.ndarray) -> Pair:
    """Of c·x + y·(Ax − b)."""
    return c + transposed @ y, A @ x - b


def _mean_loss(A: np.ndarray, b: np.ndarray, ridge: float = 0.0, smooth: float = 0.0) -> Kind:
    """The mean absolute loss, or Huber's, as the greatest y·residual − smooth·y²/2 over |y| ≤ 1."""
    n = len(b)

    def objective(x: np.ndarray) -> float:
        residual = A @ x - b
        y = np.clip(residual / smooth, -1, 1) if smooth else np.sign(residual)
        return np.mean(y * residual - smooth / 2 * y * y) + ridge / 2 * x @ x

    def reference(cp: Any, x: Any) -> tuple[Any, ...]:
        losses = cp.huber(A @ x - b, smooth) / (2 * smooth) if smooth else cp.abs(A @ x - b)
        return (cp.sum(losses) / n + ridge / 2 * cp.sum_squares(x),)

    return Kind(
        _zeros(A),
        (None, Box(-1, 1)),
        lambda x, y, A, b: (y @ A / n + ridge * x, (A @ x - b - smooth * y) / n),
        (A, b),
        objective,
        reference,
    )


def _uncentred(columns: np.ndarray, target: np.ndarray, smooth: float) -> Kind:
    spread = np.append(columns.std(0), 1)
    kind = _mean_loss(_intercept(columns) / spread, target / target.std(), smooth=smooth)
    return replace(kind, own_units=spread / target.std())


def transport(data: Path) -> Kind:
    """Moves the people of the Americas onto Europe's countries, by life expectancy and income."""
    table = _table(data / "real" / "gapminder.csv").query("year == 2007")
    places = _standard(np.column_stack([table.lifeExp, np.log(table.gdpPercap)]))
    sides = [(table.continent == name).to_numpy() for name in ("Americas", "Europe")]
    c = ((places[sides[0], None] - places[sides[1]]) ** 2).sum(2).ravel()
    masses = [table["pop"].to_numpy(float)[side] for side in sides]
    m, n = map(len, masses)
    b = np.concatenate([n * mass / mass.sum() for mass in masses])
    A = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    return Kind(
        _zeros(A),
        (Box(0, np.inf), None),
        _lagrangian,
        (sparse.csr_array(A), sparse.csr_array(A.T), b, c),
        lambda x: c @ x,
        lambda cp, x: (c @ x, A @ x == b, x >= 0),
        lambda x, y: _relative(A @ x - b, b),
    )


def diet() -> Kind:
    random = np.random.default_rng(1)
    content = random.lognormal(-1, 1, (15, 60)) * (random.random((15, 60)) < 0.6)
    c, need = random.lognormal(0, 0.5, 60), random.uniform(1, 3, 15)
    return Kind(
        _zeros(content),
        (Box(0, 1), Box(0, np.inf)),
        _lagrangian,
        (-content, -content.T, -need, c),
        lambda x: c @ x,
        lambda cp, x: (c @ x, content @ x >= need, x >= 0, x <= 1),
        lambda x, y: _relative(np.maximum(need - content @ x, 0), need),
    )


def game() -> Kind:
    """Its value is near 0, so the duality gap is relative to the payoffs, whose spread is 1."""
    A = np.random.default_rng(2).normal(size=(40, 60))
    return Kind(
        (_uniform(60), _uniform(40)),
        (Simplex(), Simplex()),
        lambda x, y, A: (y @ A, A @ x),
        (A,),
        violation=lambda x, y: abs((A @ x).max() - (y @ A).min()),
    )


def absolute_loss(data: Path) -> Kind:
    columns, target = _wine(data, 400, "quality")
    return _mean_loss(_intercept(_standard(columns)), _standard(target))


def chebyshev(data: Path) -> Kind:
    columns, target = _wine(data, 200, "alcohol")
    A, b = _intercept(_standard(columns)), _standard(target)
    return Kind(
        _zeros(A),
        (None, Ball(1, norm=1)),
        lambda x, y, A, b: (y @ A, A @ x - b),
        (A, b),
        lambda x: np.abs(A @ x - b).max(),
        lambda cp, x: (cp.norm(A @ x - b, "inf"),),
    )


def collinear(data: Path) -> Kind:
    table = _table(data / "real" / "meats.csv")
    return _mean_loss(_intercept(_standard(table.filter(like="x_"))), _standard(table.fat), ridge=1e-3)


def uncentred_absolute(data: Path) -> Kind:
    table = _table(data / "shift" / "heart.csv", 300).drop(columns="domain")
    return _uncentred(table.drop(columns="thalach").to_numpy(float), table.thalach.to_numpy(float), 0.0)


def uncentred_huber(data: Path) -> Kind:
    """The wines' density is 500 standard deviations from 0."""
    return _uncentred(*_wine(data, 400, "quality"), 0.5)


def svm(data: Path) -> Kind:
    columns, labels = _ionosphere(data)
    A, n, ridge = labels[:, None] * columns, len(labels), 1e-2
    return Kind(
        _zeros(A),
        (None, Box(0, 1)),
        lambda x, y, A: (ridge * x - y @ A / n, (1 - A @ x) / n),
        (A,),
        lambda x: np.maximum(1 - A @ x, 0).mean() + ridge / 2 * x @ x,
        lambda cp, x: (cp.sum(cp.pos(1 - A @ x)) / n + ridge / 2 * cp.sum_squares(x),),
    )


def denoising(data: Path) -> Kind:
    """Total variation, on hourly bicycle rentals in rows of 24."""
    b = _standard(_table(data / "shift" / "bike.csv").y[4000 : 4000 + 70 * 24])
    down, across = (sparse.csr_array(np.diff(np.eye(size), axis=0)) for size in (70, 24))
    D = sparse.vstack([sparse.kron(down, sparse.eye(24)), sparse.kron(sparse.eye(70), across)]).tocsr()
    D.eliminate_zeros()
    return Kind(
        (b, np.zeros(D.shape[0])),
        (None, Box(-0.3, 0.3)),
        lambda x, y, D, transposed, b: (x - b + transposed @ y, D @ x),
        (D, D.T.tocsr(), b),
        lambda x: (x - b) @ (x - b) / 2 + 0.3 * np.abs(D @ x).sum(),
        lambda cp, x: (cp.sum_squares(x - b) / 2 + 0.3 * cp.norm1(D @ x),),
    )


def portfolio() -> Kind:
    """The mean of the worst tenth of 300 losses, from three factors with heavy tails."""
    random = np.random.default_rng(3)
    losses = random.standard_t(4, (300, 3)) @ random.normal(0.5, 0.4, (3, 30))
    losses += random.standard_t(4, (300, 30)) * random.uniform(0.5, 1.5, 30) - random.uniform(0, 0.2, 30)
    return Kind(
        (_uniform(30), _uniform(300)),
        (Simplex(), BoxedSimplex(0, 1 / 30)),
        lambda x, y, A: (y @ A, A @ x),
        (losses,),
        lambda x: np.sort(losses @ x)[-30:].mean(),
        lambda cp, x: (cp.sum_largest(losses @ x, 30) / 30, x >= 0, cp.sum(x) == 1),
    )


def fairness(data: Path) -> Kind:
    """Logistic regression whose mean score differs little by race, and by gender."""
    table, columns = _survey(data, "insurance")
    A, n, bound = np.where(table.insurance == "yes", -1.0, 1.0)[:, None] * columns, len(table), 0.1
    groups = [(table.afam == "yes").to_numpy(), (table.gender == "male").to_numpy()]
    gaps = np.array([columns[group].mean(0) - columns[~group].mean(0) for group in groups])
    C = np.vstack([gaps, -gaps])
    return Kind(
        _zeros(C),
        (None, Box(0, np.inf)),
        lambda x, y, A, C: (expit(A @ x) @ A / n + y @ C, C @ x - bound),
        (A, C),
        lambda x: np.logaddexp(0, A @ x).mean(),
        lambda cp, x: (cp.sum(cp.logistic(A @ x)) / n, C @ x <= bound),
        lambda x, y: (C @ x).max() / bound - 1,
    )


def group_dro(data: Path) -> Kind:
    """The greatest logistic loss over regions and genders."""
    table, columns = _survey(data, "visits")
    A = np.where(table.visits > 4, -1.0, 1.0)[:, None] * columns
    members = pd.get_dummies(table.region + table.gender).to_numpy(float).T
    means = members / members.sum(1, keepdims=True)

    def gradients(x: np.ndarray, y: np.ndarray, A: np.ndarray, means: np.ndarray) -> Pair:
        scores = A @ x
        return (y @ means * expit(scores)) @ A, means @ np.logaddexp(0, scores)

    return Kind(
        (np.zeros(A.shape[1]), _uniform(len(means))),
        (None, Simplex()),
        gradients,
        (A, means),
        lambda x: (means @ np.logaddexp(0, A @ x)).max(),
        lambda cp, x: (cp.max(means @ cp.logistic(A @ x)),),
    )


def basis_pursuit() -> Kind:
    random = np.random.default_rng(4)
    A = random.normal(size=(60, 200)) / np.sqrt(60)
    b = A[:, :12] @ random.normal(size=12)
    return Kind(
        _zeros(A),
        (L1Norm(1.0), None),
        lambda x, y, A, b: (y @ A, A @ x - b),
        (A, b),
        lambda x: np.abs(x).sum(),
        lambda cp, x: (cp.norm1(x), A @ x == b),
        lambda x, y: _relative(A @ x - b, b),
    )


def lasso(data: Path) -> Kind:
    """The squared loss is the greatest y·residual − y²/2."""
    table = _table(data / "real" / "oil-spill.csv", 400, header=None)
    A, b = _standard(table.iloc[:, 1:-1]) / 20, _standard(table.iloc[:, -1]) / 20
    weight = 0.02 * float(np.abs(b @ A).max())
    return Kind(
        _zeros(A),
        (L1Norm(weight), None),
        lambda x, y, A, b: (y @ A, A @ x - b - y),
        (A, b),
        lambda x: np.sum((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum(),
        lambda cp, x: (cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x),),
    )


def quadratic() -> Kind:
    """A programme with a condition number of 1,000, 10 equations and 30 inequalities."""
    random = np.random.default_rng(5)
    root = np.logspace(-1.5, 0, 80)[:, None] * np.linalg.qr(random.normal(size=(80, 80)))[0]
    Q, c, A = root.T @ root, random.normal(size=80) / 10, random.normal(size=(40, 80)) / np.sqrt(80)
    b, lower = A @ random.normal(size=80), np.where(np.arange(40) < 10, -np.inf, 0)
    return Kind(
        _zeros(A),
        (None, Box(lower, np.inf)),
        lambda x, y, Q, c, A, b: (Q @ x + c + y @ A, A @ x - b),
        (Q, c, A, b),
        lambda x: x @ Q @ x / 2 + c @ x,
        lambda cp, x: (cp.sum_squares(root @ x) / 2 + c @ x, A[:10] @ x == b[:10], A[10:] @ x <= b[10:]),
        lambda x, y: _relative(np.maximum(A @ x - b, lower), b),
    )


def balls(data: Path) -> Kind:
    """The least norm of the residual, over a ball."""
    A, b = (part / np.sqrt(len(part)) for part in _ionosphere(data))
    return Kind(
        _zeros(A),
        (Ball(0.5), Ball(1)),
        lambda x, y, A, b: (y @ A, A @ x - b),
        (A, b),
        lambda x: float(np.linalg.norm(A @ x - b)),
        lambda cp, x: (cp.norm(A @ x - b), cp.norm(x) <= 0.5),
    )


def poisson(data: Path) -> Kind:
    """Visits to a doctor, with the insured's mean prediction at most 90% of their mean."""
    table, A = _survey(data, "visits")
    counts, n = table.visits.to_numpy(float) / table.visits.mean(), len(table)
    insured = (table.insurance == "yes").to_numpy(float)
    share = insured / (0.9 * insured @ counts)

    def gradients(x: np.ndarray, y: np.ndarray, A: np.ndarray, counts: np.ndarray, share: np.ndarray) -> Pair:
        rates = np.exp(A @ x)
        return ((rates - counts) / n + y * share * rates) @ A, (share @ rates)[None] - 1

    return Kind(
        (np.zeros(A.shape[1]), np.zeros(1)),
        (None, Box(0, np.inf)),
        gradients,
        (A, counts, share),
        lambda x: np.mean(np.exp(A @ x) - counts * (A @ x)),
        lambda cp, x: (cp.sum(cp.exp(A @ x)) / n - counts @ A @ x / n, share @ cp.exp(A @ x) <= 1),
        lambda x, y: share @ np.exp(A @ x) - 1,
    )


def entropy(data: Path) -> Kind:
    """Weights that give the insured the means of the uninsured. The gradient is NaN outside the box."""
    table, columns = _survey(data, "insurance")
    insured, least = (table.insurance == "yes").to_numpy(), 1e-6
    n = int(insured.sum())
    A, b = columns[insured].T / n, columns[~insured].mean(0)

    def gradients(x: np.ndarray, y: np.ndarray, A: np.ndarray, b: np.ndarray) -> Pair:
        # The allowance is for the rounding of a rescaled bound.
        return np.log(np.where(x > 0.999 * least, x, np.nan)) / n + y @ A, A @ x - b

    return Kind(
        (np.ones(n), np.zeros(len(b))),
        (Box(least, np.inf), None),
        gradients,
        (A, b),
        lambda x: np.mean(xlogy(x, x) - x + 1),
        lambda cp, x: (cp.sum(1 - x - cp.entr(x)) / n, A @ x == b, x >= least),
        lambda x, y: _relative(A @ x - b, b),
    )


def minimisation(data: Path) -> Kind:
    """Logistic regression with a small ridge, and no adversary."""
    columns, labels = load_svmlight_file(str(data / "a1a"))
    n, ridge = 800, 1e-4
    A = sparse.csr_array(-labels[:n, None] * columns[:n].toarray())
    return Kind(
        (np.zeros(A.shape[1]), np.zeros(0)),
        (None, None),
        lambda x, y, A, transposed: (transposed @ expit(A @ x) / n + ridge * x, y),
        (A, A.T.tocsr()),
        lambda x: np.logaddexp(0, A @ x).mean() + ridge / 2 * x @ x,
        lambda cp, x: (cp.sum(cp.logistic(A @ x)) / n + ridge / 2 * cp.sum_squares(x),),
    )


GENERATED = (game, diet, portfolio, basis_pursuit, quadratic)
REAL = (
    transport,
    absolute_loss,
    chebyshev,
    collinear,
    uncentred_absolute,
    uncentred_huber,
    svm,
    denoising,
    fairness,
    group_dro,
    lasso,
    balls,
    poisson,
    entropy,
    minimisation,
)
ALSO_IN_FLOAT32 = (game, quadratic, transport, absolute_loss, denoising, group_dro, entropy)
