"""One linear Wasserstein problem: its norm cone, the exact objective of any model, and its solution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.halpern import TIGHT
from drotorch.linear.design.design import Design
from drotorch.linear.design.weights import inner
from drotorch.linear.losses.base import Loss
from drotorch.projections import Box, Projection
from drotorch.projections.elementary import project_norm_cone, soft_threshold

UNEVEN = 1e4
# The gap is relative to the objective, but to no less than this share of the constant model's.
LEAST_SCALE = 1e-6
# A bound may pass the objective by this share, as the objective has rounding errors too.
OBJECTIVE_ROUNDING = 1e-10


def length(vector: Tensor, norm: float) -> float:
    """A norm whose squares neither overflow nor vanish."""
    found = float(torch.linalg.vector_norm(vector, norm))
    if 1e-140 < found < 1e140 or not 0 < (largest := float(vector.abs().max())) < math.inf:
        return found
    return largest * float(torch.linalg.vector_norm(vector / largest, norm))


class NormCone:
    """‖mobility·w‖ ≤ λ. A point of the cone is one vector, which ends in `height_scale`·λ.

    `multiplicity`·mobility² bounds the Gram matrix of the map from coefficients to points.
    """

    multiplicity = 1.0
    height_scale = 1.0

    def __init__(self, mobility: Tensor, norm: float) -> None:
        self.mobility, self.norm = mobility, norm

    def coef_norm(self, coefficients: Tensor) -> float:
        return length(coefficients * self.mobility, self.norm)

    def lifted(self, coefficients: Tensor, bound: Tensor) -> Tensor:
        return torch.cat([coefficients * self.mobility, bound])

    def pulled_back(self, dual: Tensor) -> Tensor:
        """The adjoint of `lifted` in the coefficients."""
        return dual[:-1] * self.mobility

    def nearest(self, point: Tensor) -> Tensor:
        return torch.cat(project_norm_cone(point[None, :-1], point[None, -1:], self.norm), 1)[0]

    def coefficients_at(self, point: Tensor, others: Tensor) -> Tensor:
        """The coefficients that a point stands for. Those of immovable features come from `others`."""
        return torch.where(self.mobility > 0, point[:-1] / self.mobility, others)


class PairCone(NormCone):
    """‖mobility·(wⱼ − wₖ)‖ ≤ λ for all pairs of classes, of which at least one is a possible label."""

    def __init__(self, mobility: Tensor, norm: float, labelled: Tensor) -> None:
        super().__init__(mobility, norm)
        pairs = torch.triu_indices(len(labelled), len(labelled), 1, device=mobility.device)
        self.first, self.second = pairs[:, labelled[pairs].any(0)]
        self.classes = len(labelled)
        self.multiplicity, self.height_scale = self.classes, math.sqrt(self.classes / 2)

    def differences(self, rows: Tensor) -> Tensor:
        return rows[self.first] - rows[self.second]

    def outflows(self, flows: Tensor) -> Tensor:
        """The adjoint of `differences`."""
        total = flows.new_zeros(self.classes, *flows.shape[1:]).index_add_(0, self.first, flows)
        return total.index_add_(0, self.second, flows, alpha=-1)

    def pair_rows(self, point: Tensor) -> Tensor:
        return point[:-1].view(len(self.first), -1)

    def pair_norms(self, coefficients: Tensor) -> Tensor:
        slopes = self.differences(coefficients * self.mobility)
        largest = float(slopes.abs().max()) or 1.0
        return largest * torch.linalg.vector_norm(slopes / largest, self.norm, 1)

    def coef_norm(self, coefficients: Tensor) -> float:
        return float(self.pair_norms(coefficients).max())

    def lifted(self, coefficients: Tensor, bound: Tensor) -> Tensor:
        differences = self.differences(coefficients * self.mobility)
        return torch.cat([differences.flatten(), self.height_scale * bound])

    def pulled_back(self, dual: Tensor) -> Tensor:
        return self.outflows(self.pair_rows(dual)) * self.mobility

    def nearest(self, point: Tensor) -> Tensor:
        rows, height, slope = self.pair_rows(point), point[None, -1:], 1 / self.height_scale
        if self.norm == math.inf:
            rows, height = project_norm_cone(point[None, :-1], height, math.inf, slope)
        elif self.norm == 2:
            lengths = rows.norm(dim=1)
            shortened, height = project_norm_cone(lengths[None], height, math.inf, slope)
            rows = rows * torch.where(lengths > 0, shortened[0] / lengths, 0.0)[:, None]
        else:
            rows, height = self._nearest_in_norm_1(rows, float(height) * slope)
        return torch.cat([rows.flatten(), height.flatten()])

    def _nearest_in_norm_1(self, rows: Tensor, start: float) -> tuple[Tensor, Tensor]:
        """The rows' thresholds add up to the rise of λ. They are convex in λ, so Newton's method is exact."""
        sums = rows.abs().sort(1, descending=True).values.cumsum(1)
        counts, bound = torch.arange(1, rows.shape[1] + 1).to(rows), max(start, 0.0)
        while True:
            amounts, places = ((sums - bound) / counts).max(1)
            excess = float(amounts.relu_().sum()) - self.height_scale**2 * (bound - start)
            step = excess / (self.height_scale**2 + float(((amounts > 0) / counts[places]).sum()))
            if not step > 1e-14 * bound:
                return soft_threshold(rows, amounts[:, None]), rows.new_tensor(bound * self.height_scale)
            bound += step

    def coefficients_at(self, point: Tensor, others: Tensor) -> Tensor:
        coefficients = self.outflows(self.pair_rows(point)) / (self.classes * self.mobility)
        return torch.where(self.mobility > 0, coefficients, others)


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
        """If not, its result may be infeasible, and its objective certifies nothing."""
        return self.constraint is None or self.constraint.report.converged

    @cached_property
    def linear_term(self) -> Tensor:
        return self.loss.drift * self.design.center

    @cached_property
    def cone(self) -> NormCone:
        targets = self.loss.targets
        if targets.ndim == 1:
            return NormCone(self.mobility, self.dual_norm)
        labelled = (self.design.weights.means(targets) > 0) | self.loss.plain.flips
        return PairCone(self.mobility, self.dual_norm, labelled)

    @cached_property
    def penalty_metric(self) -> Tensor | float:
        """Columns of very different scales need their own steps, which only a separable penalty allows."""
        variances = self.design.variances
        positive = variances[variances > 0]
        uneven = len(positive) > 0 and positive.max() >= UNEVEN * positive.min()
        if not (uneven and isinstance(self.constraint, Box | None)):
            return 1.0
        return torch.where(variances > 0, variances / positive.median(), 1.0)

    def coef_norm(self, coefficients: Tensor) -> float:
        """‖mobility·w‖_*, which is the output's Lipschitz constant in the transport cost."""
        return self.cone.coef_norm(coefficients)

    def penalty(self, coefficients: Tensor) -> float:
        return self.ridge / 2 * inner(coefficients, coefficients) if self.ridge else 0.0

    def objective(self, model: Tensor, outputs: Tensor) -> float:
        coefficients = model[..., :-1]
        linear = float(self.linear_term @ coefficients) if self.loss.drift else 0.0
        rest = self.penalty(coefficients) + linear
        return self.loss.worst_case(outputs, self.coef_norm(coefficients)) + rest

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


@dataclass
class Solution:
    """The best model so far, with its exact objective and the best certified lower bound.

    The duality gap is relative to the objective less `origin`, but to no less than `least_scale`. A `failure`
    says why more steps would certify nothing.
    """

    model: Tensor
    objective: float
    lower_bound: float
    least_scale: float
    origin: float = 0.0
    steps: int = 0
    has_minimiser: bool = True
    is_constant: bool = False
    failure: str | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    warm_start: Any = None

    def allowed_gap(self, tol: float) -> float:
        return tol * max(abs(self.objective - self.origin), self.least_scale)

    def is_within(self, tol: float) -> bool:
        sound = self.has_minimiser and self.failure is None
        return sound and self.objective - self.lower_bound <= self.allowed_gap(tol)

    def is_final(self, tol: float) -> bool:
        return self.is_within(tol) or not self.has_minimiser or self.failure is not None

    def check_order(self) -> None:
        rounding = OBJECTIVE_ROUNDING * max(abs(self.objective), self.least_scale)
        if self.lower_bound > self.objective + rounding:
            self.withdraw_bound(
                f"the lower bound {self.lower_bound:.6g} contradicts the objective {self.objective:.6g}, "
                "which is below it. Is the constraint the nearest point of a convex set, and the loss convex?"
            )
        self.lower_bound = min(self.lower_bound, self.objective)

    def record(self, residual: float, **effort: Any) -> None:
        bounds = {"objective": self.objective, "lower_bound": self.lower_bound}
        effort = {"restarts": 0, "step_sizes": {}, "projection_iterations": 0, **effort}
        self.history.append({"step": self.steps, **bounds, "residual": residual, **effort})

    def withdraw_bound(self, failure: str) -> None:
        self.lower_bound, self.failure = -math.inf, failure
        for entry in self.history:
            entry["lower_bound"] = -math.inf


def status_message(solutions: list[Solution], tol: float) -> str:
    for solution in solutions:
        if solution.failure is not None:
            return f"Not converged: {solution.failure}"
    if not all(solution.has_minimiser for solution in solutions):
        return (
            "No minimiser exists: the classes are separable and no allowed shift mixes them. The loss "
            "falls as the coefficients grow. The returned model separates them. Use a radius or a ridge."
        )
    gap = max((item.objective - item.lower_bound) / (item.allowed_gap(1.0) or 1.0) for item in solutions)
    steps = max(solution.steps for solution in solutions)
    if all(solution.is_within(tol) for solution in solutions):
        return f"Converged to a certified relative gap of {gap:.2g} in {steps} steps."
    if not math.isfinite(gap):
        advice = "There may be no minimiser: try a ridge, or finite bounds."
        return f"Not converged: no lower bound after {steps} steps. {advice}"
    advice = "Raise max_iter or tol."
    return f"Not converged: the certified relative gap is {gap:.2g} after {steps} steps. {advice}"


def constant_model_message(causes: Sequence[str], advice: str) -> str:
    """`causes` are the robustness settings as the user wrote them. Warning filters match the first words."""
    return f"the model is constant: at {' and '.join(causes)}, it ignores every feature. {advice}"
