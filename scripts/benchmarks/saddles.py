"""The default optimizer on saddle problems and linear programmes, beside tuned rivals."""

import math
import sys

import numpy as np
import torch

from drotorch import HalpernOptimizer
from scripts.benchmarks.saddle_types import Saddle, next_reading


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
def ours(problem: Saddle, most: int = 10_000, tol: float = 1e-4) -> tuple[int, float]:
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
