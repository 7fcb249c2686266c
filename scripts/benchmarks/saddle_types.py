"""What a saddle problem is, its sets in NumPy, and the disk cache of what is slow to compute about it."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drotorch.projections import Ball, Box, BoxedSimplex, L1Norm, Projection, Simplex

CACHE = Path.home() / ".cache" / "drotorch"
Pair = tuple[np.ndarray, np.ndarray]
Sets = tuple[Projection | None, Projection | None]
# Maps a point and a step size to the projection, or the proximal point.
Resolvent = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Saddle:
    """min over x, max over y of a convex-concave function. `gradients` gives both of its own, unsigned."""

    name: str
    units: str
    dtype: str
    start: Pair
    sets: Sets
    gradients: Callable[[np.ndarray, np.ndarray], Pair]
    error: Callable[[np.ndarray, np.ndarray], float]

    @property
    def label(self) -> str:
        return f"{self.name}/{self.units}/{self.dtype}"


def _with_total(point: np.ndarray, total: float) -> np.ndarray:
    """The nearest point that is not negative and has this sum."""
    point = point - point.max()
    levels = (np.cumsum(np.sort(point)[::-1]) - total) / np.arange(1, len(point) + 1, dtype=point.dtype)
    return np.maximum(point - levels.max(), 0)


def _capped_with_total(point: np.ndarray, cap: float, total: float) -> np.ndarray:
    """Likewise below `cap`. The sum is piecewise linear in the level that is subtracted."""
    knots = np.concatenate([-point, cap - point.astype(float)])
    order = np.argsort(knots)
    knots, slopes = knots[order], np.cumsum(np.where(order < len(point), 1, -1))
    sums = np.concatenate([[0], np.cumsum(slopes[:-1] * np.diff(knots))])
    return np.minimum(np.maximum(point + float(np.interp(total, sums, knots)), 0), cap)


def resolvent(given: Any, dtype: str) -> Resolvent:
    """A set of this benchmark in NumPy, written apart from the product's. A simplex's lower bound is 0."""
    if given is None:
        return lambda point, step: point
    if isinstance(given, L1Norm):
        weight = np.asarray(given.weight, dtype)
        return lambda point, step: np.sign(point) * np.maximum(np.abs(point) - step * weight, 0)
    if isinstance(given, Box):
        lower, upper = np.asarray(given.lower, dtype), np.asarray(given.upper, dtype)
        return lambda point, step: np.minimum(np.maximum(point, lower), upper)
    if isinstance(given, Simplex):
        return lambda point, step: _with_total(point, 1.0)
    if isinstance(given, BoxedSimplex):
        cap, total = float(given.upper), given.total
        if cap == np.inf:
            return lambda point, step: _with_total(point, total)
        return lambda point, step: _capped_with_total(point, cap, total)
    assert isinstance(given, Ball)
    radius = given.radius
    if given.norm == 2:
        return lambda point, step: point * (radius / max(float(np.linalg.norm(point)), radius))
    return lambda point, step: (
        point if np.abs(point).sum() <= radius else np.sign(point) * _with_total(np.abs(point), radius)
    )


def fingerprint(start: Pair, sets: Sets, gradients: Callable[[np.ndarray, np.ndarray], Pair]) -> str:
    """Changes when the problem does, so that nothing stale is read from the cache."""
    random, dtype = np.random.default_rng(0), start[0].dtype.name
    parts = [*start, *gradients(*(side + 1e-3 * random.random(len(side)).astype(dtype) for side in start))]
    for side, given in zip(start, sets, strict=True):
        parts.append(resolvent(given, dtype)(1e3 * random.normal(size=len(side)).astype(dtype), 1.0))
    return hashlib.sha256(" ".join(f"{np.abs(part).sum():.4g}" for part in parts).encode()).hexdigest()[:12]


def remembered(cache: Path, key: str, compute: Callable[[], Any]) -> Any:
    path = cache / "saddles" / f"{key.replace('/', '-')}.json"
    if not path.exists():
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def next_reading(calls: int) -> int:
    """The count of gradients at which any method's error is next read."""
    return calls + 1 if calls < 100 else int(1.03 * calls)
