"""One linear Wasserstein problem, and the exact objective of any model."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.halpern.tolerances import TIGHT
from drotorch.linear.design import Design
from drotorch.linear.losses.base import Loss
from drotorch.projections import Projection


def length(vector: Tensor, norm: float) -> float:
    """A norm whose squares neither overflow nor vanish."""
    found = float(torch.linalg.vector_norm(vector, norm))
    if 1e-140 < found < 1e140 or not 0 < (largest := float(vector.abs().max())) < math.inf:
        return found
    return largest * float(torch.linalg.vector_norm(vector / largest, norm))


@dataclass(frozen=True)
class Problem:
    """Minimise loss(Xw + b, λ) + ridge·‖w‖²/2 over ‖mobility·w‖_* ≤ λ and w in `constraint`.

    `mobility` is one over each feature's transport cost, and ‖·‖_* is dual to the ground `norm`.
    """

    design: Design
    loss: Loss
    norm: float
    mobility: Tensor
    ridge: float = 0.0
    constraint: Projection | None = None

    @property
    def dual_norm(self) -> float:
        return checks.dual_exponent(self.norm)

    @property
    def has_penalty(self) -> bool:
        return self.ridge > 0 or self.constraint is not None

    @property
    def last_projection_converged(self) -> bool:
        """If not, its result may be infeasible, and its objective proves nothing."""
        return self.constraint is None or self.constraint.report.converged

    @cached_property
    def linear_term(self) -> Tensor:
        return self.loss.drift * self.design.center

    def steepness(self, coefficients: Tensor) -> float:
        """The most that the output changes for one unit of transport."""
        return length(coefficients * self.mobility, self.dual_norm)

    def penalty(self, coefficients: Tensor) -> float:
        return self.ridge / 2 * float(coefficients @ coefficients)

    def objective(self, model: Tensor, outputs: Tensor) -> float:
        coefficients = model[:-1]
        rest = self.penalty(coefficients) + float(self.linear_term @ coefficients)
        return self.loss.worst_case(outputs, self.steepness(coefficients)) + rest

    def with_coefficients(self, model: Tensor, coefficients: Tensor) -> Tensor:
        """A feasible model near these coefficients, with the mean output of `model`."""
        if self.constraint is not None:
            coefficients = self._feasible(self.constraint, coefficients)
        return torch.cat([coefficients, model[-1:] + self.design.center @ (model[:-1] - coefficients)])

    def _feasible(self, constraint: Projection, point: Tensor) -> Tensor:
        """Projects to an accuracy that follows the outputs' scale, and again if that scale has shrunk."""
        sizes = self.design.sizes / (float(self.design.sizes.max()) or 1.0)
        for _ in range(3):
            scale = float((sizes * point).norm()) or 1.0
            point = constraint(point, TIGHT * scale)
            if not 0 < float((sizes * point).norm()) < 0.01 * scale:
                break
        return point

    def exported(self, model: Tensor) -> Tensor:
        """The model for the user's data, whose offsets round its intercept."""
        return self.design.rebased(model, self.loss.level, 1)

    def imported(self, model: Tensor) -> Tensor:
        return self.design.rebased(model, self.loss.level, -1)
