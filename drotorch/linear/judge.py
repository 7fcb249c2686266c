"""Narrows the gap from the images of the primal-dual map."""

import torch
from torch import Tensor

from drotorch.linear.certificate import Certificate
from drotorch.linear.losses.margin import LabelLoss
from drotorch.linear.primal_dual import Image, PrimalDualMap
from drotorch.linear.solution import Solution
from drotorch.projections import audit

# Steps between thorough bounds, as a multiple of what the last one cost.
THOROUGH_SPACING = 2.0
NOT_A_PROJECTION = (
    "the constraint does not return the nearest point of a convex set, which contradicts what the lower "
    "bound assumes."
)
ROUNDED_INTERCEPT = "the data's offsets leave the intercept too few digits for tol. Centre the data."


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
            bound = certificate.thorough(solution.objective - allowed, self.tol)
            solution.lower_bound = max(solution.lower_bound, bound)
            self._next_thorough = (
                solution.steps + THOROUGH_SPACING * certificate.repairs * self._thorough_cost
            )
        solution.check_order()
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

    def finish(self, image: Image | None) -> None:
        """Leave the model in the user's terms. `image` is None if the iteration overflowed."""
        problem, solution = self.problem, self.solution
        if image is None:
            solution.flaw = "the iteration overflowed. Rescale the data."
        else:
            self._prefer_zeros(image)
            solution.warm_start = image.state, self.map.weights
        if problem.constraint is not None and audit.is_refuted(problem.constraint, solution.model[:-1]):
            solution.withdraw(NOT_A_PROJECTION)
        solution.check_order()
        proven, exported = solution.is_within(self.tol), problem.exported(solution.model)
        if not torch.equal(model := problem.imported(exported), solution.model):
            solution.objective = problem.objective(model, problem.design.outputs(model))
            if proven and not solution.is_within(self.tol):
                solution.flaw = ROUNDED_INTERCEPT
        solution.model = exported
        solution.lower_bound = min(solution.lower_bound, solution.objective)

    def _prefer_zeros(self, image: Image) -> None:
        """Return exact zeros where the optimum has them, if the tolerance still holds."""
        problem, solution, model = self.problem, self.solution, self._on_the_cone(image)
        if model[:-1].count_nonzero() < solution.model[:-1].count_nonzero():
            objective = problem.objective(model, problem.design.outputs(model))
            if problem.last_projection_converged and objective <= max(
                solution.objective, solution.lower_bound + 0.9 * solution.allowed_gap(self.tol)
            ):
                solution.model, solution.objective = model, objective

    def _consider(self, model: Tensor) -> Tensor:
        """Keep `model` if it is the best so far. Returns its outputs."""
        outputs = self.problem.design.outputs(model)
        objective = self.problem.objective(model, outputs)
        if objective < self.solution.objective and self.problem.last_projection_converged:
            self.solution.model, self.solution.objective = model, objective
        return outputs

    def _on_the_cone(self, image: Image) -> Tensor:
        """The model that the cone's projection suggests, which has exact zeros and ties."""
        model, mobility = image.state.model, self.problem.mobility
        coefficients = torch.where(mobility > 0, image.cone_point[:-1] / mobility, model[:-1])
        return self.problem.with_coefficients(model, coefficients)

    def _check_separation(self, model: Tensor) -> None:
        """Immovable features cost nothing, so a model that separates the classes by them gains by growing."""
        problem, loss = self.problem, self.problem.loss.plain
        if not isinstance(loss, LabelLoss):
            return
        model = problem.with_coefficients(model, model[:-1] * (problem.mobility == 0))
        if (margin := float((problem.design.outputs(model) * loss.targets).min())) > 0:
            self._consider(model * max((1 + 1e-9) / margin, 1.0))
            self.solution.has_minimiser = not loss.never_levels_off
