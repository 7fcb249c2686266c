"""One linear Wasserstein problem, and the exact objective of any model."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.halpern import TIGHT
from drotorch.linear.cones import NormCone, PairCone
from drotorch.linear.design import Design
from drotorch.linear.losses.base import Loss
from drotorch.linear.weights import inner
from drotorch.projections import Box, Projection

UNEVEN = 1e4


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

    @cached_property
    def cone(self) -> NormCone:
        targets = self.loss.targets
        if targets.ndim == 1:
            return NormCone(self.mobility, self.dual_norm)
        return PairCone(
            self.mobility, self.dual_norm, (self.design.weights.means(targets) > 0) | self.loss.plain.flips
        )

    @cached_property
    def penalty_metric(self) -> Tensor | float:
        """Columns of very different scales need their own steps, which only a separable penalty allows."""
        variances = self.design.variances
        positive = variances[variances > 0]
        if (
            not isinstance(self.constraint, Box | None)
            or not len(positive)
            or positive.max() < UNEVEN * positive.min()
        ):
            return 1.0
        return torch.where(variances > 0, variances / positive.median(), 1.0)

    def steepness(self, coefficients: Tensor) -> float:
        """The most that the output changes for one unit of transport."""
        return self.cone.steepness(coefficients)

    def penalty(self, coefficients: Tensor) -> float:
        return self.ridge / 2 * inner(coefficients, coefficients) if self.ridge else 0.0

    def objective(self, model: Tensor, outputs: Tensor) -> float:
        coefficients = model[..., :-1]
        rest = self.penalty(coefficients) + (
            float(self.linear_term @ coefficients) if self.loss.drift else 0.0
        )
        return self.loss.worst_case(outputs, self.steepness(coefficients)) + rest

    def with_coefficients(self, model: Tensor, coefficients: Tensor) -> Tensor:
        """A feasible model near these coefficients, with the mean output of `model`."""
        if self.constraint is not None:
            coefficients = self._feasible(self.constraint, coefficients)
        change = (model[..., :-1] - coefficients) @ self.design.center
        return torch.cat([coefficients, model[..., -1:] + change[..., None]], -1)

    def _feasible(self, constraint: Projection, point: Tensor) -> Tensor:
        """Projects to an accuracy that follows the outputs' scale, and again if that scale has shrunk."""
        largest = float(self.design.sizes.max()) or 1.0
        sizes = self.design.sizes / largest
        for _ in range(3):
            scale = float((sizes * point).norm()) or self.loss.target_size / largest or 1.0
            point = constraint(point, TIGHT * scale)
            if not 0 < float((sizes * point).norm()) < 0.01 * scale:
                break
        return point

    def exported(self, model: Tensor) -> Tensor:
        """The model for the user's data, whose offsets round its intercept."""
        return self.design.rebased(model, self.loss.level, 1)

    def imported(self, model: Tensor) -> Tensor:
        return self.design.rebased(model, self.loss.level, -1)
