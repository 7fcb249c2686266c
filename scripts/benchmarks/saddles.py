"""The default optimizer on saddle problems and linear programmes, beside tuned rivals."""

import argparse
import math
import sys
import time
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch

from drotorch import HalpernOptimizer
from drotorch.projections import Ball, Box, L1Norm, Simplex
from scripts.benchmarks.measure import header, row
from scripts.benchmarks.saddle_problems import problems
from scripts.benchmarks.saddle_programmes import pdlp, programme, programme_files
from scripts.benchmarks.saddle_rivals import Setting, tuned
from scripts.benchmarks.saddle_types import Saddle, Sets, fingerprint, next_reading, remembered

MOST, TOL = 10_000, 1e-4


class _Solve:
    """A default optimizer on a problem, with a closure that counts its calls."""

    def __init__(self, problem: Saddle) -> None:
        self.problem, self.calls = problem, 0
        self.sides = [torch.tensor(side, requires_grad=True) for side in problem.start]
        groups = [
            {"params": [side], "projection": given, "maximize": maximize}
            for side, given, maximize in zip(self.sides, problem.sets, (False, True), strict=True)
            if side.numel()
        ]
        self.optimizer = HalpernOptimizer(groups)

    def point(self) -> list[np.ndarray]:
        return [side.detach().numpy() for side in self.sides]

    def closure(self) -> None:
        self.calls += 1
        for side, gradient in zip(self.sides, self.problem.gradients(*self.point()), strict=True):
            side.grad = torch.from_numpy(gradient)


@np.errstate(all="ignore")
def ours(problem: Saddle, most: int = MOST, tol: float = TOL) -> tuple[int, float]:
    """The gradients that reach `tol`, probes included, or else `most`; and the last error within `most`."""
    solve, due, error = _Solve(problem), 0, math.inf
    # A step that needs no gradient must not loop for ever.
    for _ in range(most):
        try:
            solve.optimizer.step(solve.closure)
        except (ArithmeticError, ValueError, RuntimeError) as refusal:
            print(f"{problem.label}, after {solve.calls} gradients: {refusal!r}", file=sys.stderr)
            return most, math.inf
        if solve.calls > most:
            break
        if solve.calls >= due:
            error, due = problem.error(*solve.point()), min(next_reading(solve.calls), most)
            if error <= tol:
                return solve.calls, error
    return most, error


def _key(rival: str, problem: Saddle, most: int) -> str:
    return f"{rival}-{problem.label}-{most}-{fingerprint(problem.start, problem.sets, problem.gradients)}"


def rivals(runs: list[Saddle], most: int, cache: Path) -> dict[str, dict[str, Any]]:
    """Each run's best rival. In float32 the search starts from the best setting in float64."""
    found: dict[str, dict[str, Any]] = {}
    for run in runs:
        twin = found.get(f"{run.name}/{run.units}/float64")
        search = partial(tuned, run, most, TOL, None if twin is None else Setting(*twin["setting"]))
        found[run.label] = remembered(cache, _key("rival", run, most), search)
    return found


def summary(results: dict[str, dict[str, tuple[int, float]]]) -> None:
    """From each method's count and error by run. A failure counts as the limit."""
    header("Method", "Solved", "Geometric mean", "Tidy", "Wild", "Greatest ratio between tidy and wild")
    for method, runs in results.items():
        solved = sum(error <= TOL for _, error in runs.values())
        tidy = {label: count for label, (count, _) in runs.items() if "/tidy/" in label}
        wild = {label: runs[label.replace("/tidy/", "/wild/")][0] for label in tidy}
        ratio, where = max(
            (max(tidy[k] / wild[k], wild[k] / tidy[k]), k.replace("/tidy/", ", ")) for k in tidy
        )
        counts = ([*tidy.values(), *wild.values()], tidy.values(), wild.values())
        means = (round(geometric_mean(some)) for some in counts)
        row(method, f"{solved} of {len(runs)} ({solved / len(runs):.0%})", *means, f"{ratio:.1f} ({where})")


def saddles(options: argparse.Namespace) -> None:
    """Gradients to a relative error of 1e-4, untuned, beside the best of three tuned rivals."""
    # The first two runs are of a game, which is judged without a solver.
    runs, most = (problems(None)[:2], 20) if options.quick else (problems(options.data, options.cache), MOST)
    best, own = rivals(runs, most, options.cache), {}
    header("Run", "Variables", "drotorch", "Error", "Tuned rival", "Error", "Which")
    for run in runs:
        own[run.label], rival = ours(run, most), best[run.label]
        size = " + ".join(str(len(side)) for side in run.start)
        row(run.label, size, *own[run.label], rival["calls"], rival["error"], rival["setting"][0])
    print()
    theirs = {label: (rival["calls"], rival["error"]) for label, rival in best.items()}
    summary({"drotorch": own, "Tuned rival": theirs})


def programmes(options: argparse.Namespace) -> None:
    """Linear programmes. Ours gets two gradients for each of PDLP's iterations."""
    paths, iterations = programme_files(options.data), MOST
    if not paths:
        print("Skipped: --data names no folder with lp/*.mps.")
        return
    if options.quick:
        paths, iterations = paths[:1], 20
    header(
        "Programme",
        "Variables",
        "drotorch's gradients",
        "Error",
        "PDLP's iterations",
        "Error",
        "Its own test",
    )
    own, theirs, passed = [], [], 0
    for path in paths:
        run = programme(path)
        rival = remembered(options.cache, _key("pdlp", run, iterations), partial(pdlp, path, iterations, TOL))
        own.append(ours(run, 2 * iterations))
        theirs.append((rival["iterations"] if rival["error"] <= TOL else iterations, rival["error"]))
        passed += rival["passed"]
        size, verdict = (
            " + ".join(str(len(side)) for side in run.start),
            "passed" if rival["passed"] else "failed",
        )
        row(run.name, size, *own[-1], rival["iterations"], rival["error"], verdict)
    print()
    header("Method", f"Solved, of {len(paths)}", "Geometric mean")
    for method, results in (("drotorch's gradients", own), ("PDLP's iterations", theirs)):
        counts, errors = zip(*results, strict=True)
        row(method, sum(error <= TOL for error in errors), round(geometric_mean(counts)))
    print(f"\nPDLP passed its own test on {passed}.")


def _hundred_variables(sets: Sets, minimising: int) -> Saddle:
    """Ill-conditioned, so that it is still unsolved while it is timed."""
    random = np.random.default_rng(0)
    A, b = random.normal(size=(50, minimising)) * np.logspace(-1, 0, minimising), random.normal(size=50)
    if minimising == 100:
        Q = np.linalg.qr(random.normal(size=(100, 100)))[0]
        H, c = Q * np.logspace(-5, 0, 100) @ Q.T, b @ A
        start = np.zeros(100), np.zeros(0)
        return Saddle("", "tidy", "float64", start, sets, lambda x, y: (H @ x - c, y), lambda x, y: math.inf)
    start = np.full(50, 0.02), np.full(50, 0.02)
    return Saddle("", "tidy", "float64", start, sets, lambda x, y: (y @ A, A @ x - b), lambda x, y: math.inf)


def _microseconds(problem: Saddle, gradients: int) -> float:
    solve, began = _Solve(problem), time.process_time()
    while solve.calls < gradients:
        solve.optimizer.step(solve.closure)
    calls, ended = solve.calls, time.process_time()
    for _ in range(calls):
        solve.closure()
    return 1e6 * ((ended - began) - (time.process_time() - ended)) / calls


def step_cost(options: argparse.Namespace) -> None:
    """Our CPU time for a gradient on 100 variables, outside the closure: the least of three runs."""
    cases: dict[str, tuple[Sets, int]] = {
        "Bilinear": ((None, None), 50),
        "Bilinear, in boxes": ((Box(-1, 1), Box(-1, 1)), 50),
        "A game on simplices": ((Simplex(), Simplex()), 50),
        "An ℓ₁ penalty and a ball": ((L1Norm(0.1), Ball(1)), 50),
        "A minimisation": ((None, None), 100),
    }
    gradients, repeats = (10, 1) if options.quick else (500, 3)
    header("Problem", "Microseconds a gradient")
    for name, case in cases.items():
        row(name, round(min(_microseconds(_hundred_variables(*case), gradients) for _ in range(repeats))))
