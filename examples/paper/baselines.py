"""The paper's finite-sum inclusion in plain coordinates z = (x, ξ₁, ..., ξ_N), and its two baselines."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from drotorch import InclusionResult
from drotorch.projections import Ball, Projection

# Maps x and a batch of samples to the mean gradient in x and each sample's own gradient.
Gradients = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class AlternatingProjections(Projection):
    """Finds a point of box ∩ {Σx = 1}, which in general is not the nearest."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        super().__init__()
        self.lower, self.upper = lower.numpy(), upper.numpy()

    def forward(self, point: Tensor, tol: float = 1e-8) -> Tensor:
        x = point.numpy()
        while True:
            self.total_iterations += 1
            x = (x + (1 - x.sum()) / len(x)).clip(self.lower, self.upper)
            if not abs(x.sum() - 1) >= tol:
                return torch.from_numpy(x)


class FiniteSum:
    """Fᵢ(z) = (∇ₓℓ(x, ξᵢ), −∇_ξℓ(x, ξᵢ) in row i), and the projection onto 𝒳 × the ball."""

    def __init__(self, gradients: Gradients, start: Tensor, samples: Tensor, radius: float) -> None:
        self.gradients, self.size, self.shape = gradients, len(start), samples.shape
        self.start = torch.cat([start, samples.reshape(-1)])
        self.ball = Ball(math.sqrt(len(samples)) * radius, center=samples.reshape(-1))

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z[: self.size], z[self.size :].view(self.shape)

    def operator(self, z: Tensor, rows: Tensor | None = None) -> Tensor:
        rows = torch.arange(self.shape[0]) if rows is None else rows
        (x, samples), field = self.split(z), torch.zeros_like(z)
        field[: self.size], in_samples = self.gradients(x, samples[rows])
        self.split(field)[1].index_add_(0, rows, in_samples, alpha=-1 / len(rows))
        return field

    def resolvent(
        self, onto_decisions: Callable[[Tensor, float], Tensor] | None
    ) -> Callable[[Tensor, float], Tensor]:
        def project(z: Tensor, tol: float) -> Tensor:
            x = z[: self.size]
            return torch.cat(
                [x if onto_decisions is None else onto_decisions(x, tol), self.ball(z[self.size :])]
            )

        return project


def descent_ascent(
    problem: FiniteSum,
    constraint: Projection,
    step: float,
    passes: int,
    callback: Callable[[InclusionResult], None],
) -> None:
    """Projected gradient descent-ascent (PGDA)."""
    z, project = problem.start, problem.resolvent(constraint)
    for count in range(passes):
        image = project(z - step * problem.operator(z), 1e-12)
        callback(
            InclusionResult(point=z, residual=float((z - image).norm()) / step, steps=count, passes=count + 1)
        )
        z = image
