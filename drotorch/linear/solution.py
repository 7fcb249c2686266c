"""A fit's objective and lower bound, and the messages that report them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

# The gap is relative to the objective, but to no less than this share of the constant model's.
LEAST_SCALE = 1e-6
# A bound may pass the objective by this share, as the objective has rounding errors too.
OBJECTIVE_ROUNDING = 1e-10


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
        return f"Converged to a proven relative gap of {gap:.2g} in {steps} steps."
    if not math.isfinite(gap):
        advice = "There may be no minimiser: try a ridge, or finite bounds."
        return f"Not converged: no lower bound after {steps} steps. {advice}"
    return f"Not converged: the proven relative gap is {gap:.2g} after {steps} steps. Raise max_iter or tol."


def constant_model_message(causes: Sequence[str], advice: str) -> str:
    """`causes` are the robustness settings as the user wrote them. Warning filters match the first words."""
    return f"the model is constant: at {' and '.join(causes)}, it ignores every feature. {advice}"
