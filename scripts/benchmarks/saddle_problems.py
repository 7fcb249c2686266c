"""The saddle benchmark's runs: every kind in tidy and in wild units, and some in float32 too."""

import functools
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from drotorch.projections import Ball, Box, BoxedSimplex, L1Norm, Projection, Simplex
from scripts.benchmarks import saddle_kinds
from scripts.benchmarks.saddle_kinds import Kind
from scripts.benchmarks.saddle_programmes import linear_programmes
from scripts.benchmarks.saddle_types import CACHE, Pair, Saddle, fingerprint, remembered, resolvent

__all__ = ["Saddle", "linear_programmes", "problems"]

Error = Callable[[np.ndarray, np.ndarray], float]
# What x, y and the objective are multiplied by. The first two lead to tidy units, the last one from them.
Scales = tuple[Any, Any, float]


def _optimum(kind: Kind) -> float:
    import cvxpy as cp

    assert kind.reference is not None and kind.objective is not None
    x = cp.Variable(len(kind.start[0]))
    objective, *constraints = kind.reference(cp, x)
    value = cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)
    if not abs(kind.objective(np.asarray(x.value)) - value) <= 1e-6 * abs(value):
        raise RuntimeError("the objective differs between NumPy and CVXPY")
    return float(value)


def _judge(name: str, kind: Kind, cache: Path) -> Error:
    """The greatest of the relative gap, the violation, and the relative distance of x from its set."""
    nearest = resolvent(kind.sets[0], "float64")

    @functools.cache
    def optimum() -> float:
        key = fingerprint(kind.start, kind.sets, lambda x, y: kind.gradients(x, y, *kind.arrays))
        return remembered(cache, f"optimum-{name}-{key}", lambda: _optimum(kind))

    def error(x: np.ndarray, y: np.ndarray) -> float:
        gap = 0.0 if kind.objective is None else abs(kind.objective(x) / optimum() - 1)
        outside = np.linalg.norm(x - nearest(x, 0.0)) / (np.linalg.norm(x) or 1.0)
        return float(np.max([gap, kind.violation(x, y), outside]))

    return error


def _wild_scales(name: str, kind: Kind) -> Scales:
    if kind.own_units is not None:
        return kind.own_units, 1.0, float(len(kind.start[1]))
    random = np.random.default_rng(zlib.crc32(name.encode()))

    def whole() -> float:
        return float(10 ** (random.choice([-1, 1]) * random.uniform(1, 3)))

    x, y = (
        10 ** random.uniform(-2, 2, len(side)) if isinstance(given, Box | L1Norm | None) else whole()
        for side, given in zip(kind.start, kind.sets, strict=True)
    )
    return x, y, whole()


def _rescaled_set(given: Any, scale: Any, factor: float) -> Projection | None:
    if isinstance(given, Box):
        return Box(np.asarray(given.lower) / scale, np.asarray(given.upper) / scale)
    if isinstance(given, L1Norm):
        return L1Norm(np.asarray(given.weight) * scale * factor)
    if isinstance(given, Ball):
        return Ball(given.radius / scale, given.norm)
    if isinstance(given, Simplex):
        return BoxedSimplex(0, np.inf, 1 / scale)
    if isinstance(given, BoxedSimplex):
        return BoxedSimplex(0, float(given.upper) / scale, given.total / scale)
    return None


def _run(name: str, kind: Kind, error: Error, units: str, dtype: str) -> Saddle:
    arrays = [array.astype(dtype) for array in kind.arrays]
    x_scale, y_scale, factor = _wild_scales(name, kind) if units == "wild" else (1.0, 1.0, 1.0)
    x_in, y_in, x_out, y_out = (
        np.asarray(s, dtype) for s in (x_scale, y_scale, factor * x_scale, factor * y_scale)
    )

    def tidy(x: np.ndarray, y: np.ndarray) -> Pair:
        return kind.gradients(x, y, *arrays)

    def wild(x: np.ndarray, y: np.ndarray) -> Pair:
        gx, gy = tidy(x * x_in, y * y_in)
        return gx * x_out, gy * y_out

    def judged(x: np.ndarray, y: np.ndarray) -> float:
        return error(x.astype(float) * x_scale, y.astype(float) * y_scale)

    start = (kind.start[0] / x_scale).astype(dtype), (kind.start[1] / y_scale).astype(dtype)
    if units == "tidy":
        return Saddle(name, units, dtype, start, kind.sets, tidy, judged)
    sets = _rescaled_set(kind.sets[0], x_scale, factor), _rescaled_set(kind.sets[1], y_scale, factor)
    return Saddle(name, units, dtype, start, sets, wild, judged)


def problems(data: Path | None, cache: Path = CACHE) -> list[Saddle]:
    """The runs whose data is at hand. An optimum is solved for, or read from `cache`, when first needed."""
    kinds: dict[Any, Kind] = {make: make() for make in saddle_kinds.GENERATED}
    if data is not None:
        for read in saddle_kinds.REAL:
            with suppress(FileNotFoundError):
                kinds[read] = read(data)
    runs = []
    for make, kind in kinds.items():
        name = make.__name__.replace("_", "-")
        error = _judge(name, kind, cache)
        for dtype in ("float64", "float32") if make in saddle_kinds.ALSO_IN_FLOAT32 else ("float64",):
            runs += [_run(name, kind, error, units, dtype) for units in ("tidy", "wild")]
    return runs
