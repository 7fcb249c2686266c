"""Extragradient and descent-ascent, with a constant step for each side, tuned on the run that they report."""

import math
from typing import Any, NamedTuple

import numpy as np

from scripts.benchmarks.saddle_types import Saddle, next_reading, resolvent

# The grid's multiples of the step that the Jacobian's norms allow. Projections often allow more.
MULTIPLES = {"extragradient": (0.9, 2.7), "alternating": (0.9, 2.7), "simultaneous": (0.3, 0.9)}
BALANCES = np.logspace(-7, 7, 15)
NEIGHBOURS = (
    (2, 0.5),
    (0.5, 2),
    (4, 0.25),
    (0.25, 4),
    (1.4, 1.4),
    (0.7, 0.7),
    (2, 1),
    (1, 2),
    (0.5, 1),
    (1, 0.5),
)
# Successive halving: the share of the limit that trials run to, and how many of them go on.
RUNGS = ((0.01, 30), (0.03, 10), (0.1, 4), (0.3, 2), (1.0, 1))


class Setting(NamedTuple):
    method: str
    x_step: float
    y_step: float


class _Trial:
    """One setting's run, which can be resumed. An alternating step takes two gradients, as in torch."""

    def __init__(self, problem: Saddle, setting: Setting, tol: float) -> None:
        self.problem, self.setting, self.tol = problem, setting, tol
        self.resolvents = [resolvent(given, problem.dtype) for given in problem.sets]
        self.point, self.calls, self.errors = problem.start, 0, [math.inf]

    @property
    def solved(self) -> bool:
        return self.errors[-1] <= self.tol

    def rank(self) -> tuple[float, float]:
        """Errors oscillate, so the last few count."""
        if self.solved:
            return self.calls, 0.0
        return math.inf, float(np.mean(np.log(self.errors[-3:])))

    def _iterate(self, until: int) -> None:
        (method, x_step, y_step), (x, y), (onto_x, onto_y) = self.setting, self.point, self.resolvents
        gradients = self.problem.gradients
        while self.calls < until:
            gx, gy = gradients(x, y)
            moved = onto_x(x - x_step * gx, x_step)
            if method == "extragradient":
                gx, gy = gradients(moved, onto_y(y + y_step * gy, y_step))
                moved = onto_x(x - x_step * gx, x_step)
            elif method == "alternating":
                gy = gradients(moved, y)[1]
            x, y = moved, onto_y(y + y_step * gy, y_step)
            self.calls += 1 if method == "simultaneous" else 2
        self.point = x, y

    def advance(self, until: int) -> None:
        while self.calls < until and not self.solved and (self.calls == 0 or self.errors[-1] < 1e8):
            # Far from the tolerance, a reading costs time and finds nothing.
            near = self.errors[-1] < 100 * self.tol
            self._iterate(min(until, next_reading(self.calls) if near else int(1.2 * self.calls) + 4))
            error = self.problem.error(*self.point)
            self.errors.append(math.inf if math.isnan(error) else error)


def _norm(problem: Saddle, moved: int, read: int) -> float:
    """The norm of a block of the Jacobian at the start, by power iteration on differences of gradients."""
    base, size, length = problem.gradients(*problem.start), 0.0, 1e-6
    direction = np.random.default_rng(0).normal(size=len(problem.start[moved]))
    for _ in range(12):
        if not direction.any():
            return 0.0
        point = list(problem.start)
        point[moved] = point[moved] + length * direction / np.linalg.norm(direction)
        direction = (problem.gradients(*point)[read] - base[read]) / length
        size, moved, read = float(np.linalg.norm(direction)), read, moved
    return size


def _grid(problem: Saddle) -> list[Setting]:
    own_x, own_y, coupling = _norm(problem, 0, 0), _norm(problem, 1, 1), _norm(problem, 0, 1)
    limits = [(own_x + coupling * w, own_y + coupling / w) for w in BALANCES.tolist()] if coupling else []
    return [
        Setting(method, multiple / x, multiple / y)
        for x, y in limits or [(own_x, 1.0)]
        for method, multiples in MULTIPLES.items()
        for multiple in multiples
    ]


def _best(trials: list[_Trial], most: int) -> _Trial:
    """Successive halving. A trial that has run before only sets the count to beat."""
    limit = min([most] + [trial.calls for trial in trials if trial.solved])
    earlier, trials = [t for t in trials if t.calls], [t for t in trials if not t.calls]
    for share, kept in RUNGS:
        for trial in trials:
            trial.advance(min(limit, math.ceil(share * most)))
            limit = min(limit, trial.calls) if trial.solved else limit
        trials = sorted(trials, key=_Trial.rank)[:kept]
    return min(earlier + trials, key=_Trial.rank)


@np.errstate(all="ignore")
def tuned(problem: Saddle, most: int, tol: float, guess: Setting | None = None) -> dict[str, Any]:
    """The best of a grid, and then of its neighbours while they gain. Tuning's own gradients are not counted.

    A float32 run needs a `guess`, as its differences of gradients are too coarse to place the grid.
    """
    settings = _grid(problem) if guess is None else [guess]
    best, tried = _best([_Trial(problem, setting, tol) for setting in settings], most), set(settings)
    for _ in range(4):
        if best.errors[-1] > 30 * tol:
            break
        method, x_step, y_step = best.setting
        settings = [Setting(method, a * x_step, b * y_step) for a, b in NEIGHBOURS]
        settings += [Setting(other, x_step, y_step) for other in MULTIPLES]
        fresh = [_Trial(problem, setting, tol) for setting in settings if setting not in tried]
        tried.update(settings)
        last, best = best, _best([best, *fresh], most)
        if best is last or not best.solved:
            break
    return {"calls": best.calls if best.solved else most, "error": best.errors[-1], "setting": best.setting}
