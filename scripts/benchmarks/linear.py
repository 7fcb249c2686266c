"""The linear models against conic solvers, and their growth with the data."""

import math
import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from scripts.benchmarks import shift_data
from scripts.benchmarks.linear_solvers import SOLVERS, Case, Model, estimator, installed_peers, ordinary
from scripts.benchmarks.measure import header, isolated, peak_megabytes, row


def dense_data(rows: int, columns: int, *, labels: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian features with a common factor, and a noisy linear target."""
    rng = np.random.default_rng(0)
    truth = 2 * rng.standard_normal(columns) / math.sqrt(columns)
    X = rng.standard_normal((rows, columns))
    X += 0.3 * rng.standard_normal((rows, 1))
    y = X @ truth + rng.standard_normal(rows)
    return X, np.sign(y) if labels else y


def sparse_data(rows: int, columns: int, per_row: int) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(0)
    entries = rows * per_row
    positions, starts = rng.integers(columns, size=entries), np.arange(0, entries + 1, per_row)
    X = sparse.csr_array((rng.standard_normal(entries), positions, starts), shape=(rows, columns))
    return X, np.sign(X @ rng.standard_normal(columns) / math.sqrt(per_row) + 0.5 * rng.standard_normal(rows))


def _timed(solve: Callable[[Any], Model], case: Any, patience: float) -> tuple[float, float]:
    """The median processor time of up to five runs in `patience` seconds, and the score."""
    times: list[float] = []
    while not times or (len(times) < 5 and sum(times) < patience):
        start = time.process_time()
        model = solve(case)
        times.append(time.process_time() - start)
    return statistics.median(times), case.score(model)


def compared(case: Any, solvers: dict[str, Callable[[Any], Model]], timeout: float) -> list[str]:
    """A cell for each solver, then our speed-up over the faster conic solver."""
    results: dict[str, Any] = {}
    for name, solve in solvers.items():
        # Only the faster conic solver counts, so SCS is stopped once it has clearly lost.
        rival = results.get("Clarabel") if name == "SCS" else None
        limit = min(timeout, math.ceil(max(1.2 * rival[0], 4))) if isinstance(rival, tuple) else timeout
        results[name] = isolated(partial(_timed, solve, case, 0 if isinstance(rival, tuple) else 3), limit)
    solved = {name: result for name, result in results.items() if not isinstance(result, str)}
    best = min(score for _, score in solved.values())
    cells = [
        result if isinstance(result, str) else f"{result[0]:.3g} ({result[1] / best - 1:.0e})"
        for result in results.values()
    ]
    if "drotorch" not in solved:
        return [*cells, "none"]
    conic_times = [solved[name][0] for name in ("Clarabel", "SCS") if name in solved]
    if not conic_times and not any(str(result).startswith("over") for result in results.values()):
        return [*cells, ""]
    ratio = min(conic_times, default=timeout) / solved["drotorch"][0]
    return [*cells, f"{'' if conic_times else 'over '}{ratio:.3g}×"]


def conic(options: Namespace) -> None:
    rows, columns = (100, 5) if options.quick else (10_000, 100)
    sets = {f"dense {rows:,}×{columns}": dense_data(rows, columns)}
    if options.libsvm:
        sets[options.libsvm.name] = load_svmlight_file(options.libsvm)
    solvers = {**SOLVERS, **installed_peers()}
    print("Logistic, norm 2, flip cost 1. Seconds, and in brackets the excess over the best score.\n")
    header("Data", "Radius", *solvers, "Speed-up")
    for name, (X, y) in sets.items():
        for radius in (0.1, 0.01):
            row(name, radius, *compared(Case(X, y, "logistic", radius, 2, 1.0), solvers, options.timeout))


def losses(options: Namespace) -> None:
    rows, columns = (60, 3) if options.quick else (5_000, 50)
    print(
        f"Dense {rows:,}×{columns}, radius 0.02. Seconds, and in brackets the excess over the best score.\n"
    )
    header("Loss", "Norm", *SOLVERS, "Speed-up")
    kinds = [(loss, cost) for loss in ("logistic", "hinge") for cost in (math.inf, 1.0)]
    for loss, cost in kinds + [(loss, math.inf) for loss in ("absolute", "huber", "quantile", "squared")]:
        X, y = dense_data(rows, columns, labels=(loss, cost) in kinds)
        for norm in (2,) if options.quick else (1, 2, math.inf):
            cells = compared(Case(X, y, loss, 0.02, norm, cost), SOLVERS, options.timeout)
            row(loss + (", flips" if cost < math.inf else ""), norm, *cells)


def hinge(options: Namespace) -> None:
    """The hinge loss with flips on data that is discrete or heavy-tailed."""
    rng, shape = np.random.default_rng(0), (60, 3) if options.quick else (5_000, 50)
    X = rng.standard_t(2, shape)
    sets = {"heavy-tailed": (X, np.sign(X @ rng.normal(size=shape[1]) / 4 + rng.normal(size=shape[0])))}
    if not options.quick and (census := shift_data.census(options)) is not None:
        sets["census"] = sparse.csr_array(census[0]), 2.0 * census[1] - 1
    if options.libsvm:
        sets[options.libsvm.name] = load_svmlight_file(options.libsvm)
    solvers = {name: SOLVERS[name] for name in ("drotorch", "Clarabel", "SCS")}
    header("Data", "Norm", *solvers, "Speed-up")
    for name, (X, y) in sets.items():
        for norm in (2,) if options.quick else (1, 2, math.inf):
            row(name, norm, *compared(Case(X, y, "hinge", 0.02, norm, 1.0), solvers, options.timeout))


def _footprint(make: Callable[[], tuple[Any, np.ndarray]], radius: float) -> list[Any]:
    case = Case(*make(), "logistic", radius, 2, 1.0)
    size = (case.X.data.nbytes + case.X.indices.nbytes if sparse.issparse(case.X) else case.X.nbytes) / 1e6
    before, start = peak_megabytes(), time.perf_counter()
    model = estimator(case).fit(case.X, case.y)
    seconds, peak = time.perf_counter() - start, peak_megabytes()
    start = time.perf_counter()
    ordinary(case)
    return [
        seconds,
        model.n_iter_,
        model.converged_,
        *map(round, (size, peak - before, peak)),
        time.perf_counter() - start,
    ]


def scaling(options: Namespace) -> None:
    shrink = 1000 if options.quick else 1
    sets: dict[str, Callable[[], tuple[Any, np.ndarray]]] = {
        f"dense {rows:,}×100": partial(dense_data, rows, 100)
        for rows in (100_000 // shrink, 1_000_000 // shrink)
    }
    sets[f"sparse {20_000 // shrink:,}×50,000"] = partial(sparse_data, 20_000 // shrink, 50_000, 50)
    print("Logistic, norm 2, flip cost 1. The peak is the whole process's.\n")
    header(
        "Data", "Radius", "Seconds", "Steps", "Converged", "Data MB", "Added MB", "Peak MB", "scikit-learn s"
    )
    for radius in (0.1,) if options.quick else (0.1, 0.01):
        for name, make in sets.items():
            result = isolated(partial(_footprint, make, radius), options.timeout)
            row(name, radius, *([result] if isinstance(result, str) else result))
