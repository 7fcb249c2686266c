"""PAGE at its defaults on finite sums, beside minibatch descent-ascent with tuned step sizes."""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from drotorch import PAGE, HalpernOptimizer, projections
from scripts.benchmarks.measure import header, row
from scripts.benchmarks.sum_problems import ALL, SUMS, Array, Sum, in_units, project, read_table, solution

BATCH = 128
MARKS = (20, 60)
DRAWN = ("AUC, bank", "Policy evaluation, bike", "Parity, Adult")
DRAWN_MARKS = (2, 5, 10, 20, 40, 60)
OURS, RIVAL, FULL = "PAGE, untuned", "Minibatch descent-ascent, tuned", "Full-batch extragradient, tuned"
Error = Callable[[Array], float]
Curve = dict[int, float]


def relative_error(problem: Sum, best: Array, x: Array) -> float:
    error = float(np.linalg.norm(problem.scores(x) - best) / np.linalg.norm(best))
    return error if math.isfinite(error) else math.inf


def page(problem: Sum, error: Error, marks: Sequence[int], seed: int = 0) -> Curve:
    """The error of the last point that each count of passes paid for, probes included."""
    x, y = (torch.tensor(start, requires_grad=True) for start in (problem.x, problem.y))
    groups = [
        {"params": [x], "projection": _projection(problem.x_set)},
        {"params": [y], "projection": _projection(problem.y_set), "maximize": True},
    ]
    count, seen = len(problem.design), 0
    estimator = PAGE(DataLoader(range(count), BATCH, collate_fn=np.array), seed=seed)  # type: ignore[arg-type]
    optimizer = HalpernOptimizer(groups[: 1 + bool(len(y))], estimator=estimator)

    def closure(rows: Array) -> None:
        nonlocal seen
        seen += len(rows)
        gradients = problem.gradients(x.detach().numpy(), y.detach().numpy(), rows)
        x.grad, y.grad = (torch.as_tensor(part, dtype=x.dtype) for part in gradients)

    curve: dict[int, float] = {}
    for mark in marks:
        if not curve:
            paid = problem.x
        while seen <= mark * count:
            paid = x.detach().numpy().copy()
            optimizer.step(closure)
        curve[mark] = error(paid)
    return curve


def _projection(onto: Any) -> Any:
    return onto and (projections.Simplex() if onto == "simplex" else projections.Box(*onto))


def _moved(problem: Sum, point: Any, gradients: Any, steps: Sequence[float]) -> tuple[Array, Array]:
    x, y = point[0] - steps[0] * gradients[0], point[1] + steps[1] * gradients[1]
    return project(x, problem.x_set), project(y, problem.y_set).astype(x.dtype)


def descent_ascent(problem: Sum, steps: Sequence[float], passes: int) -> Array:
    """Shuffled batches, with step sizes that fall to zero along a cosine."""
    random, count, point = np.random.default_rng(0), len(problem.design), (problem.x, problem.y)
    batches = math.ceil(count / BATCH)
    for epoch in range(passes):
        for index, rows in enumerate(np.array_split(random.permutation(count), batches)):
            decay = (1 + math.cos(math.pi * (epoch + index / batches) / passes)) / 2
            point = _moved(problem, point, problem.gradients(*point, rows), [decay * step for step in steps])
        if not np.isfinite(point[0]).all():
            break
    return point[0]


def extragradient(problem: Sum, steps: Sequence[float], passes: int) -> Array:
    point = problem.x, problem.y
    for _ in range(passes // 2):
        trial = _moved(problem, point, problem.gradients(*point, ALL), steps)
        point = _moved(problem, point, problem.gradients(*trial, ALL), steps)
    return point[0]


def tuned(method: Callable[..., Array], problem: Sum, error: Error, marks: Sequence[int]) -> Curve:
    """A run for each mark, at the two step sizes that a search in half decades finds best for 20 passes."""

    @cache
    def run(first: int, second: int, passes: int = min(MARKS[0], marks[-1])) -> float:
        with np.errstate(all="ignore"):
            return error(method(problem, (10 ** (first / 2), 10 ** (second / 2)), passes))

    best = min(((power, power) for power in range(-30, 1, 3)), key=lambda powers: run(*powers))
    moves = [(1, 0), (-1, 0)]
    if len(problem.y):
        moves += [(0, 1), (0, -1), (1, 1), (-1, -1), (0, 4), (0, -4), (0, 12)]
    while True:
        near = min(((best[0] + a, best[1] + b) for a, b in moves), key=lambda powers: run(*powers))
        if not run(*near) < 0.99 * run(*best):
            return {mark: run(*best, mark) for mark in marks}
        best = near


def sums(options: argparse.Namespace) -> None:
    """Cells are the relative errors of the rows' scores after 20 and 60 passes."""
    marks = (2, 4) if options.quick else MARKS
    header("Sum", "Rows", "Variables", "Units", OURS, RIVAL)
    drawn = {}
    for name in DRAWN[:1] if options.quick else SUMS:
        kind, source, dtype = SUMS[name]
        table = read_table(None if options.quick else options.data, source)
        best = solution(kind(table, False, np.float64))
        for wild in (False, True):
            problem = in_units(kind, table, wild, dtype)
            error = partial(relative_error, problem, best)
            draws = options.figures is not None and name in DRAWN and not wild and not options.quick
            at = DRAWN_MARKS if draws else marks
            curves = {OURS: page(problem, error, at), RIVAL: tuned(descent_ascent, problem, error, at)}
            cells = (", ".join(f"{curve[mark]:.0e}" for mark in marks) for curve in curves.values())
            units = f"{'wild' if wild else 'tidy'}, {dtype.__name__}"
            row(name, len(problem.design), len(problem.x) + len(problem.y), units, *cells)
            if draws:
                drawn[f"{name} ({dtype.__name__})"] = curves | {
                    FULL: tuned(extragradient, problem, error, at)
                }
    if drawn:
        _draw(drawn, options.figures / "saddle_passes.png")


def _draw(results: dict[str, dict[str, Curve]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), dpi=110, layout="constrained")
    colours = {OURS: "#1f6fb4", RIVAL: "#d9822b", FULL: "#8a9099"}
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (name, curves) in zip(panels, results.items(), strict=True):
        for method, curve in curves.items():
            axes.semilogy(list(curve), list(curve.values()), ".-", color=colours[method], label=method)
        axes.set(xlabel="Passes over the data", ylim=(1e-8, 2), xlim=(0, None))
        axes.set_title(name, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Relative error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path)
