"""Both ends of the gap, and how a run narrows them."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from drotorch.linear.certificate import Certificate
from drotorch.linear.losses.margin import LabelLoss
from drotorch.linear.primal_dual import BlockWeights, Image, PrimalDualMap, State

# Steps between thorough bounds, as a multiple of what the last one cost.
THOROUGH_SPACING = 2.0

WarmStart = tuple[State, BlockWeights]


@dataclass
class Solution:
    """The best model so far, with its exact objective and the best proven bound.

    The gap is relative to the objective, but to no less than `floor`.
    """

    model: Tensor
    objective: float
    lower_bound: float
    floor: float
    steps: int = 0
    has_minimiser: bool = True
    history: list[dict[str, Any]] = field(default_factory=list)
    warm_start: WarmStart | None = None

    def allowed_gap(self, tol: float) -> float:
        return tol * max(abs(self.objective), self.floor)

    def is_within(self, tol: float) -> bool:
        return self.has_minimiser and self.objective - self.lower_bound <= self.allowed_gap(tol)


class Judge:
    """Improves a solution from the map's images."""

    def __init__(self, primal_dual: PrimalDualMap, solution: Solution, tol: float) -> None:
        self.map, self.problem, self.solution, self.tol = primal_dual, primal_dual.problem, solution, tol
        design = self.problem.design
        # Costs are counted, not timed, so that a fit is reproducible.
        rows, columns, entries = design.matrix.rows, design.matrix.columns, design.matrix.entries
        gram_cost = min(columns**2 * rows / 15, 3 * entries**2 / rows) + columns**3 / 45
        self._thorough_cost = 40.0 if design.is_wide else 3 + gram_cost / (entries + 20 * rows + 2e5)
        quick_can_prove = self.problem.mobility.all() or self.problem.ridge
        self._next_thorough = THOROUGH_SPACING * self._thorough_cost if quick_can_prove else 0.0

    def check(self, image: Image, restarts: int) -> None:
        problem, solution, model = self.problem, self.solution, image.state.model
        before = solution.objective
        outputs = self._consider(problem.with_coefficients(model, model[:-1]))
        if problem.norm != 2:
            self._consider(self._on_the_cone(image))
        if not (problem.has_penalty or problem.loss.price_factor or problem.mobility.all()):
            self._check_separation(model)
        certificate, allowed = Certificate(self.map, image), solution.allowed_gap(self.tol)
        solution.lower_bound = max(solution.lower_bound, certificate.quick(outputs))
        settled = before - solution.objective <= 2 * allowed
        if settled and solution.steps >= self._next_thorough and not solution.is_within(self.tol):
            bound = certificate.thorough(solution.objective - allowed)
            solution.lower_bound = max(solution.lower_bound, bound)
            self._next_thorough = (
                solution.steps + THOROUGH_SPACING * certificate.repairs * self._thorough_cost
            )
        solution.history.append(
            {
                "step": solution.steps,
                "objective": solution.objective,
                "lower_bound": solution.lower_bound,
                "residual": image.residual,
                "restarts": restarts,
                "step_sizes": self.map.weights._asdict(),
                "projection_iterations": getattr(problem.constraint, "total_iterations", 0),
            }
        )

    def finish(self, image: Image) -> None:
        """Return exact zeros where the optimum has them, if the tolerance still holds."""
        problem, solution, model = self.problem, self.solution, self._on_the_cone(image)
        if model[:-1].count_nonzero() < solution.model[:-1].count_nonzero():
            objective = problem.objective(model, problem.design.outputs(model))
            if objective <= max(
                solution.objective, solution.lower_bound + 0.9 * solution.allowed_gap(self.tol)
            ):
                solution.model, solution.objective = model, objective
        if solution.lower_bound <= solution.objective + solution.allowed_gap(1e-10):
            # The bound can pass the objective by rounding alone.
            solution.lower_bound = min(solution.lower_bound, solution.objective)
        solution.warm_start = image.state, self.map.weights

    def _consider(self, model: Tensor) -> Tensor:
        """Keep `model` if it is the best so far. Returns its outputs."""
        outputs = self.problem.design.outputs(model)
        if (objective := self.problem.objective(model, outputs)) < self.solution.objective:
            self.solution.model, self.solution.objective = model, objective
        return outputs

    def _on_the_cone(self, image: Image) -> Tensor:
        """The model that the cone's projection suggests, which has exact zeros and ties."""
        model, mobility = image.state.model, self.problem.mobility
        coefficients = torch.where(mobility > 0, image.cone_point[:-1] / mobility, model[:-1])
        return self.problem.with_coefficients(model, coefficients)

    def _check_separation(self, model: Tensor) -> None:
        """Immovable features cost nothing, so a model that separates the classes by them gains by growing."""
        problem, loss = self.problem, self.problem.loss
        if not isinstance(loss, LabelLoss):
            return
        model = problem.with_coefficients(model, model[:-1] * (problem.mobility == 0))
        if (margin := float((problem.design.outputs(model) * loss.targets).min())) > 0:
            self._consider(model * max((1 + 1e-9) / margin, 1.0))
            self.solution.has_minimiser = not loss.never_levels_off
