"""The figures of the paper's section 6.2, with drotorch's default and the true suboptimality added.

python -m examples.paper.nonlinear --out figures
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import DataLoader

from drotorch import PAGE, HalpernOptimizer, InclusionResult, solve_inclusion
from drotorch.page import LemmaSchedule
from examples.paper.baselines import FiniteSum
from examples.paper.problems import Nonlinear, NonlinearLoss

COLORS = {"isHI": "#0072b2", "drotorch": "#d55e00"}
# Passes so far, x and the samples.
Trajectory = list[tuple[float, Tensor, Tensor]]


def _gradients(x: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    return x - samples.mean(0), samples * (torch.exp(-samples.square().sum(1, keepdim=True)) - 1) - x


def as_printed(problem: Nonlinear, seed: int) -> tuple[InclusionResult, Trajectory]:
    inclusion, path = FiniteSum(_gradients, problem.start, problem.samples, problem.radius), []
    schedule = LemmaSchedule(epsilon=0.01, exponent=2, deviation=1, lipschitz=2)
    rows: Any = torch.arange(len(problem.samples))
    result = solve_inclusion(
        inclusion.operator,
        inclusion.start,
        lipschitz=2,
        step_size=1,
        resolvent=inclusion.resolvent(None),
        estimator=PAGE(DataLoader(rows, batch_size=len(rows)), schedule=schedule, seed=seed),
        tol=5e-3,
        callback=lambda state: path.append((state.passes, *inclusion.split(state.point))),
    )
    return result, path


def by_default(problem: Nonlinear) -> Trajectory:
    dro = problem.dro()
    optimizer, (batch,), (x,) = HalpernOptimizer(dro.param_groups()), dro.loader(None), dro.model.parameters()
    path: Trajectory = []
    while optimizer.residual > 1e-8 and dro.passes < 1000:
        path.append((dro.passes, x.detach().clone(), dro.worst_case().points))
        optimizer.step(lambda: dro(batch).backward())
    return path


def _band(axes: Any, curves: list[np.ndarray], name: str, log: bool) -> None:
    """The mean ± one standard deviation. A run that has stopped keeps its last value."""
    grid = np.arange(1, max(curve[-1, 0] for curve in curves) + 1)
    values = np.array([np.interp(grid, *curve.T) for curve in curves])
    values = np.log(values.clip(1e-16)) if log else values
    mean, deviation, undo = values.mean(0), values.std(0), np.exp if log else np.asarray
    axes.plot(grid, undo(mean), color=COLORS[name], label=name)
    axes.fill_between(grid, undo(mean - deviation), undo(mean + deviation), color=COLORS[name], alpha=0.2)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    losses: dict[str, list[np.ndarray]] = {name: [] for name in COLORS}
    excesses: dict[str, list[np.ndarray]] = {name: [] for name in COLORS}
    for seed in range(options.runs):
        problem = Nonlinear.draw(seed)
        (result, printed), (best, worst) = as_printed(problem, seed), problem.solution()
        least = NonlinearLoss(best)(worst).mean().item()
        for name, path in (("isHI", printed), ("drotorch", by_default(problem))):
            values = [(passes, NonlinearLoss(x)(path[-1][2]).mean().item()) for passes, x, _ in path]
            losses[name].append(np.array(values))
            # The saddle gap against the solution: zero only if both players are optimal.
            gaps = [
                (passes, (NonlinearLoss(x)(worst) - NonlinearLoss(best)(y)).mean().item())
                for passes, x, y in path
            ]
            excesses[name].append(np.array(gaps))
        ends = ", ".join(f"{name} {curves[-1][-1, 1]:.0e}" for name, curves in excesses.items())
        print(f"Run {seed}: isHI: {result.message} Optimum {least:.4f}. Gaps: {ends}")

    figure = Figure(figsize=(14, 4.2), layout="constrained")
    left, middle = figure.add_subplot(131), figure.add_subplot(132)
    for name in COLORS:
        _band(left, losses[name], name, log=False)
        _band(middle, excesses[name], name, log=True)
    left.set(title="Test loss L(xᵏ, y*)", xlabel="gradient evaluations / N", xscale="log")
    middle.set(
        title="Suboptimality L(xᵏ, y*) − L(x*, yᵏ)",
        xlabel="gradient evaluations / N",
        xscale="log",
        yscale="log",
    )
    left.legend()
    space, trails = (
        figure.add_subplot(133, projection="3d"),
        torch.stack([samples for *_, samples in printed]),
    )
    for trail in trails.permute(1, 2, 0):
        space.plot(*trail, color="gray", linewidth=1)
    space.scatter(*trails[0].T, s=10, color=COLORS["isHI"], label="data")
    space.scatter(*trails[-1].T, s=10, color="#e69f00", label="worst case")
    space.set_title("Samples under isHI")
    space.legend(loc="upper left")
    figure.savefig(options.out / "nonlinear.png", dpi=90)


if __name__ == "__main__":
    main()
