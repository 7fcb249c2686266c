"""The figures of the paper's section 6.1, with drotorch's default and the true suboptimality added.

python -m examples.paper.quadratic --out figures
"""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import DataLoader

from drotorch import PAGE, HalpernOptimizer, InclusionResult, solve_inclusion
from drotorch.halpern import SqrtTolerance
from drotorch.page import ExperimentSchedule
from drotorch.projections import BoxedSimplex
from examples.paper.baselines import AlternatingProjections, FiniteSum, descent_ascent
from examples.paper.problems import SIZES, Quadratic

STYLES: dict[str, dict[str, Any]] = {
    "HI": {"color": "#0072b2", "linewidth": 3.5, "alpha": 0.5},
    "iHI": {"color": "#0072b2", "linestyle": "--"},
    "isHI": {"color": "#009e73"},
    "PGDA": {"color": "#777777", "linestyle": "-."},
    "drotorch": {"color": "#d55e00", "linewidth": 2},
}


class Experiment:
    """Runs each method, and judges all of them by the exact G and the exact worst-case loss."""

    def __init__(self, problem: Quadratic, passes: int) -> None:
        self.problem, self.passes, self.optimum = problem, passes, problem.optimum()
        matrix = problem.matrix
        largest = float(torch.linalg.matrix_norm(matrix, 2))
        # The norm of [AᵀA, −Aᵀ; −A, 0].
        self.lipschitz = (largest**2 + largest * math.hypot(largest, 2)) / 2
        self.inclusion = FiniteSum(self._gradients, problem.start, problem.samples, problem.radius)
        self.exact = BoxedSimplex(problem.lower, problem.upper)
        self.curve: list[tuple[float, float, float]] = []

    def _gradients(self, x: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
        image = self.problem.matrix @ x
        return self.problem.matrix.T @ (image - samples.mean(0)), -image.expand_as(samples)

    def record(self, z: Tensor, passes: float) -> None:
        alpha, inclusion = 2 / self.lipschitz, self.inclusion
        image = inclusion.resolvent(self.exact)(z - alpha * inclusion.operator(z), 0.0)
        excess = self.problem.worst_case_loss(self.exact(inclusion.split(z)[0])) - self.optimum
        self.curve.append((passes, float((z - image).norm()) / alpha, max(excess, 1e-12)))

    def _is_due(self, passes: float) -> bool:
        return not self.curve or passes >= self.curve[-1][0] + 0.5

    def _watch(self, state: InclusionResult) -> None:
        if self._is_due(state.passes):
            self.record(state.point, state.passes)

    def run(self, method: str) -> str:
        """Fills `curve`, and returns the legend's entry."""
        self.curve, steps = [], self.passes
        if method == "drotorch":
            self._default()
            return "drotorch (exact projection)"
        constraint = AlternatingProjections(self.problem.lower, self.problem.upper)
        if method == "PGDA":
            descent_ascent(self.inclusion, constraint, 1 / self.lipschitz, self.passes, self._watch)
        else:
            rows = DataLoader(range(len(self.problem.samples)), batch_size=1024)  # type: ignore[var-annotated,arg-type]
            # The paper states the projection's own tolerance, which is α·γ, or α·γ/√2 with sampling.
            epsilon = 5e-2 * self.lipschitz / 2 * (math.sqrt(2) if method == "isHI" else 1)
            steps = (
                solve_inclusion(
                    self.inclusion.operator,
                    self.inclusion.start,
                    lipschitz=self.lipschitz,
                    resolvent=self.inclusion.resolvent(constraint),
                    tolerance=None if method == "HI" else SqrtTolerance(epsilon),
                    estimator=PAGE(rows, schedule=ExperimentSchedule(), seed=0) if method == "isHI" else None,
                    tol=0,
                    max_steps=10**9,
                    max_passes=self.passes,
                    callback=self._watch,
                ).steps
                + 1
            )
        return f"{method} ({constraint.total_iterations / steps:.1f})"

    def _default(self) -> None:
        """The steps of fit(dro, batch_size=16), written out so that they can be watched."""
        dro = self.problem.dro()
        optimizer = HalpernOptimizer(dro.param_groups(), estimator=PAGE(dro.loader(16), seed=0))
        while dro.passes <= self.passes:
            if self._is_due(dro.passes):
                (x,) = dro.model.parameters()
                self.record(torch.cat([x.detach(), dro.worst_case().points.reshape(-1)]), dro.passes)
            optimizer.step(lambda batch: dro(batch).backward())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    parser.add_argument("--sizes", type=int, default=len(SIZES), help="how many of the eight sizes to run")
    parser.add_argument("--passes", type=int, default=50)
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    rows = math.ceil(options.sizes / 2)
    figure = Figure(figsize=(15, 3.3 * rows), layout="constrained")
    panels = figure.subplots(rows, 4).reshape(-1, 2)
    print("Suboptimality at the end\n\n| d, n | Start |", " | ".join(STYLES), "|\n" + "| --- " * 7 + "|")
    for (d, n), (residuals, excesses) in zip(SIZES[: options.sizes], panels, strict=False):
        experiment = Experiment(Quadratic.draw(d, n), options.passes)
        ends = [experiment.problem.worst_case_loss(experiment.problem.start) - experiment.optimum]
        for method, style in STYLES.items():
            label = experiment.run(method)
            passes, residual, excess = zip(*experiment.curve, strict=True)
            residuals.semilogy(passes, residual, label=label, **style)
            excesses.semilogy(passes, excess, **style)
            ends.append(excess[-1])
        residuals.set(title=f"d = {d}, n = {n}: residual ‖G(z)‖", xlabel="gradient evaluations / N")
        excesses.set(title=f"d = {d}, n = {n}: suboptimality", xlabel="gradient evaluations / N")
        residuals.legend(title="iterations per projection", fontsize=8, title_fontsize=8, loc="lower left")
        print(f"| {d}, {n} |", " | ".join(f"{end:.0e}" for end in ends), "|", flush=True)
    figure.savefig(options.out / "quadratic.png", dpi=90)


if __name__ == "__main__":
    main()
