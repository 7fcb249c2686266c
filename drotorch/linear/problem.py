"""One linear Wasserstein problem, and the exact objective of any model."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.halpern.tolerances import TIGHT
from drotorch.linear.design import Design
from drotorch.linear.losses.base import Loss
from drotorch.projections import Projection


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

    @cached_property
    def linear_term(self) -> Tensor:
        return self.loss.drift * self.design.center

    def steepness(self, coefficients: Tensor) -> float:
        """The most that the output changes for one unit of transport."""
        return float(torch.linalg.vector_norm(coefficients * self.mobility, self.dual_norm))

    def penalty(self, coefficients: Tensor) -> float:
        return self.ridge / 2 * float(coefficients @ coefficients)

    def objective(self, model: Tensor, outputs: Tensor) -> float:
        coefficients = model[:-1]
        rest = self.penalty(coefficients) + float(self.linear_term @ coefficients)
        return self.loss.worst_case(outputs, self.steepness(coefficients)) + rest

    def with_coefficients(self, model: Tensor, coefficients: Tensor) -> Tensor:
        """A feasible model near these coefficients, with the mean output of `model`."""
        if self.constraint is not None:
            coefficients = self.constraint(coefficients, TIGHT)
        return torch.cat([coefficients, model[-1:] + self.design.center @ (model[:-1] - coefficients)])
