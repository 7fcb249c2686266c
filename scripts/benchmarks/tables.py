"""The linear models against Clarabel on public tables, with and without reweighting."""

import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from drotorch import reweighting
from drotorch.linear import WassersteinClassifier
from scripts.benchmarks import linear_solvers, table_data, table_problems
from scripts.benchmarks.measure import header, isolated, row
from scripts.benchmarks.table_reference import Problem, clarabel

# The relative error that the scorer's one-dimensional searches may leave.
SCORE_ERROR = 1e-6


class Result(NamedTuple):
    speed_up: float
    rival_seconds: float
    name: str
    reweighted: bool


def estimator(problem: Problem) -> Any:
    if problem.loss == "multinomial":
        model = WassersteinClassifier(
            "logistic", problem.radius, problem.norm, problem.label_cost, multi_class="multinomial"
        )
    else:
        model = linear_solvers.estimator(problem)
    if problem.risk != "mean":
        settings = [] if problem.setting is None else [problem.setting]
        model.set_params(reweighting=getattr(reweighting, problem.risk)(*settings))
    return model.set_params(radius_by_group="size" if problem.by_size else None)


def _fitted(problem: Problem) -> Any:
    return estimator(problem).fit(problem.X, problem.y, groups=problem.groups)


def _median_time(solve: Callable[[Problem], Any], problem: Problem, runs: int) -> tuple[float, Any]:
    """The median processor time of up to `runs` runs, of which none starts after a second, and the result."""
    times: list[float] = []
    while len(times) < runs and sum(times) < 1:
        start = time.process_time()
        result = solve(problem)
        times.append(time.process_time() - start)
    return statistics.median(times), result


def _check(problem: Problem, model: Any, rival_score: float) -> str:
    """Clarabel's score is that of a model, so no valid bound exceeds it, however inexact Clarabel was."""
    score = problem.score((model.coef_, model.intercept_))
    if abs(model.objective_ - score) > SCORE_ERROR * score:
        return "wrong objective"
    if model.lower_bound_ > min(score, rival_score) * (1 + SCORE_ERROR):
        return "false bound"
    return f"{score / rival_score - 1:.0e}"


def _compare(problems: Iterable[tuple[str, Problem]], options: Namespace) -> list[Result]:
    """Prints a row for each problem, and returns those on which both solvers ended."""
    header("Problem", "Size", "drotorch", "Steps", "Converged", "Excess", "Clarabel", "Speed-up")
    results, runs = [], 1 if options.quick else 5
    for name, problem in problems:
        size = "{:,}×{:,}".format(*problem.X.shape)
        ours, rival = (
            isolated(partial(_median_time, solve, problem, runs), options.timeout)
            for solve in (_fitted, clarabel)
        )
        if isinstance(ours, str) or isinstance(rival, str):
            cells = [result if isinstance(result, str) else result[0] for result in (ours, rival)]
            row(name, size, cells[0], "", "", "", cells[1], "none")
            continue
        (seconds, model), speed_up = ours, rival[0] / ours[0]
        check = _check(problem, model, problem.score(rival[1]))
        row(
            name,
            size,
            seconds,
            model.n_iter_,
            "yes" if model.converged_ else "no",
            check,
            rival[0],
            f"{speed_up:.3g}×",
        )
        results.append(Result(speed_up, rival[0], name, problem.risk != "mean"))
    return results


def _summarise(results: list[Result], listed: int) -> None:
    print(f"\nBoth solvers ended on {len(results)} of {listed} problems.\n")
    header("Problems", "Count", "Geometric mean", "Worst", "Worst problem")
    for title, chosen in {
        "All": results,
        "Reweighted": [result for result in results if result.reweighted],
        "Clarabel takes 0.2 s or more": [result for result in results if result.rival_seconds >= 0.2],
    }.items():
        if chosen:
            mean = statistics.geometric_mean(result.speed_up for result in chosen)
            worst, _, name, _ = min(chosen)
            row(title, len(chosen), f"{mean:.3g}×", f"{worst:.3g}×", name)


def tables(options: Namespace) -> None:
    if not options.quick and options.data is None:
        print("Skipped: give --data.")
        return
    print("Seconds. Excess is drotorch's score over Clarabel's, less 1, or else the check that failed.\n")
    if options.quick:
        table = table_data.indicators(60, 4, 0.4, 0.4)
        problems = [(entry.name, entry.on(table)) for entry in table_problems.QUICK]
        _summarise(_compare(problems, options), len(problems))
        return
    listed = table_problems.LISTED
    _summarise(_compare(table_problems.read(options.data, listed), options), len(listed))
    print("\nApart from the means:\n")
    _compare(table_problems.read(options.data, [table_problems.SPARSE_HINGE, *table_problems.A9A]), options)
