"""The two problems of the paper's section 6, each with an answer found without drotorch."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor, nn

from drotorch import WassersteinDRO, projections

SIZES = [(10, 10), (10, 20), (10, 50), (10, 100), (50, 50), (50, 100), (50, 250), (50, 500)]


class QuadraticLoss(nn.Module):
    """‖Ax − ξ‖²/2 − ‖ξ‖²/2."""

    def __init__(self, matrix: Tensor, start: Tensor) -> None:
        super().__init__()
        self.matrix, self.x = matrix, nn.Parameter(start.clone())

    def forward(self, samples: Tensor) -> Tensor:
        image = self.matrix @ self.x
        return image @ image / 2 - samples @ image


@dataclass
class Quadratic:
    """Section 6.1."""

    matrix: Tensor
    start: Tensor
    lower: Tensor
    upper: Tensor
    samples: Tensor
    radius: float

    @staticmethod
    def draw(
        d: int, n: int, *, radius: float = 0.01, seed: int = 0, samples: int | None = None
    ) -> "Quadratic":
        rng = np.random.default_rng(seed)
        matrix, start = rng.random((d, n)), rng.random(n)
        matrix, start = matrix / np.linalg.norm(matrix, axis=0), start / start.sum()
        parts = (
            matrix,
            start,
            start - rng.random(n) / 4,
            start + rng.random(n) / 4,
            rng.random((samples or 200 * d, d)),
        )
        a, x, lower, upper, data = map(torch.from_numpy, parts)
        return Quadratic(a, x, lower, upper, data, radius)

    def dro(self, **options: Any) -> WassersteinDRO:
        options.setdefault("constraint", projections.BoxedSimplex(self.lower, self.upper))
        return WassersteinDRO(
            QuadraticLoss(self.matrix, self.start), None, self.samples, self.radius, **options
        )

    def worst_case_loss(self, x: Any) -> float:
        """The adversary shifts every sample by the radius, against Ax."""
        image = self.matrix @ x.detach()
        return float(image @ image / 2 - self.samples.mean(0) @ image + self.radius * image.norm())

    def optimum(self) -> float:
        x = cp.Variable(len(self.start))
        image = self.matrix.numpy() @ x
        loss = (
            cp.sum_squares(image) / 2 - self.samples.mean(0).numpy() @ image + self.radius * cp.norm2(image)
        )
        problem = cp.Problem(
            cp.Minimize(loss), [cp.sum(x) == 1, x >= self.lower.numpy(), x <= self.upper.numpy()]
        )
        return float(problem.solve(solver="SCS", eps=1e-10))


class NonlinearLoss(nn.Module):
    """‖x‖²/2 − x·ξ − exp(−‖ξ‖²)/2 − ‖ξ‖²/2."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.x = nn.Parameter(start.clone())

    def forward(self, samples: Tensor) -> Tensor:
        squares = samples.square().sum(1)
        return self.x @ self.x / 2 - samples @ self.x - torch.exp(-squares) / 2 - squares / 2


@dataclass
class Nonlinear:
    """Section 6.2."""

    start: Tensor
    samples: Tensor
    radius: float = 0.1

    @staticmethod
    def draw(seed: int = 0) -> "Nonlinear":
        rng = np.random.default_rng(seed)
        return Nonlinear(torch.from_numpy(rng.random(3)), torch.from_numpy(rng.normal(size=(100, 3))))

    def dro(self) -> WassersteinDRO:
        return WassersteinDRO(NonlinearLoss(self.start), None, self.samples, self.radius)

    def solution(self) -> tuple[Tensor, Tensor]:
        """The saddle point, from its optimality conditions: x = mean ξ, and one multiplier on the budget."""
        data = self.samples.numpy()

        def stationary(price: float) -> np.ndarray:
            points = data
            for _ in range(500):
                pull = points * np.exp(-(points**2).sum(1, keepdims=True)) - points.mean(0)
                points = (price * data + pull) / (1 + price)
            return points

        price = brentq(lambda price: ((stationary(price) - data) ** 2).sum(1).mean() - self.radius**2, 1, 1e4)
        points = torch.from_numpy(stationary(price))
        return points.mean(0), points
