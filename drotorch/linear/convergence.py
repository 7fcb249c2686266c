"""Narrows the gap from the images of the primal-dual map."""

import math

import torch
from torch import Tensor

from drotorch.halpern import TIGHT
from drotorch.linear import active_set
from drotorch.linear.certificate import Certificate
from drotorch.linear.interior import polish
from drotorch.linear.pair_certificate import PairCertificate
from drotorch.linear.primal_dual import Image, PrimalDualMap
from drotorch.linear.solution import Solution
from drotorch.projections import base

# Steps between thorough bounds, as a multiple of what the last one cost.
THOROUGH_SPACING = 2.0
# The polish waits until two checks in a row come within this share of the best objective.
NEARLY_SETTLED = 7e-4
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
        rows, columns, entries = design.rows, design.matrix.columns, design.entries
        gram_cost = min(columns**2 * rows / 15, 3 * entries**2 / rows) + columns**3 / 45
        thorough_cost = 40.0 if design.is_wide else 3 + gram_cost / (entries + 20 * rows + 2e5)
        self._quick_can_prove = self.problem.mobility.all() or self.problem.ridge
        self._next_thorough = THOROUGH_SPACING * thorough_cost if self._quick_can_prove else 0.0
        self._certificate, self._repair_cost = Certificate, thorough_cost
        if self.problem.loss.targets.ndim == 2:
            self._certificate, self._repair_cost, self._next_thorough = PairCertificate, 0.5, 40.0
        self._by_signs = active_set.suits(self.problem)
        self._next_polish, self._polishes = (
            10 if self._by_signs or polish.suits(self.problem) else math.inf,
            0,
        )
        self._latest = math.inf

    def check(self, image: Image, restarts: int) -> Image:
        """Returns the image to finish with, if the solution is final."""
        problem, solution, model = self.problem, self.solution, image.state.model
        before = solution.objective
        outputs, latest = self._consider(problem.with_coefficients(model, model[..., :-1]))
        if problem.norm != 2:
            self._consider(self._on_the_cone(image))
        if not (problem.has_penalty or problem.loss.price_factor or problem.mobility.all()):
            self._check_separation(model)
        certificate, allowed = self._certificate(self.map, image), solution.allowed_gap(self.tol)
        solution.lower_bound = max(solution.lower_bound, certificate.quick(outputs))
        nearly = max(latest, self._latest) - solution.objective <= solution.allowed_gap(NEARLY_SETTLED)
        self._latest = latest
        if (
            (nearly or self._by_signs)
            and solution.steps >= self._next_polish
            and not solution.is_final(self.tol)
        ):
            image = self._polished(image) or image
        settled = before - solution.objective <= 2 * allowed
        if settled and solution.steps >= self._next_thorough and not solution.is_within(self.tol):
            bound = certificate.thorough(solution.objective - allowed, self.tol)
            solution.lower_bound = max(solution.lower_bound, bound)
            wait = THOROUGH_SPACING * certificate.repairs * self._repair_cost
            # Where only a thorough bound can prove anything, an early failure must not delay it for long.
            wait = wait if self._quick_can_prove else min(wait, max(solution.steps, wait / 4))
            self._next_thorough = solution.steps + wait
        solution.check_order()
        solution.record(
            image.residual,
            restarts=restarts,
            step_sizes=self.map.weights._asdict(),
            projection_iterations=getattr(problem.constraint, "total_iterations", 0),
        )
        return image

    def _polished(self, start: Image) -> Image | None:
        """An image that closes the gap, if the polish finds one. Each attempt waits longer and keeps more."""
        problem, solution = self.problem, self.solution
        self._next_polish, self._polishes = 2 * solution.steps + 20, self._polishes + 1
        images = (
            active_set.images(problem, start)
            if self._by_signs
            else polish.images(self.map, start, solution, self.tol, self._polishes)
        )
        for image in images:
            model, certificate = image.state.model, Certificate(self.map, image)
            self._consider(problem.with_coefficients(model, model[:-1]))
            bound = certificate.as_it_is()
            if bound == -math.inf:
                bound = certificate.thorough(solution.objective - solution.allowed_gap(self.tol), self.tol)
            solution.lower_bound = max(solution.lower_bound, bound)
            if solution.is_final(self.tol):
                return self.map(image.state, TIGHT)
        return None

    def finish(self, image: Image | None) -> None:
        """Leave the model in the user's terms. `image` is None if the iteration overflowed."""
        problem, solution = self.problem, self.solution
        if image is None:
            solution.flaw = "the iteration overflowed. Rescale the data."
        else:
            self._prefer_zeros(image)
            solution.warm_start = image.state, self.map.weights
        if problem.constraint is not None and base.is_refuted(problem.constraint, solution.model[:-1]):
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
        if model[..., :-1].count_nonzero() < solution.model[..., :-1].count_nonzero():
            objective = problem.objective(model, problem.design.outputs(model))
            if problem.last_projection_converged and objective <= max(
                solution.objective, solution.lower_bound + 0.9 * solution.allowed_gap(self.tol)
            ):
                solution.model, solution.objective = model, objective

    def _consider(self, model: Tensor) -> tuple[Tensor, float]:
        """Keep `model` if it is the best so far. Returns its outputs and its objective."""
        outputs = self.problem.design.outputs(model)
        objective = self.problem.objective(model, outputs)
        if objective < self.solution.objective and self.problem.last_projection_converged:
            self.solution.model, self.solution.objective = model, objective
        return outputs, objective

    def _on_the_cone(self, image: Image) -> Tensor:
        """The model that the cone's projection suggests, which has exact zeros and ties."""
        model = image.state.model
        coefficients = self.problem.cone.coefficients_at(image.cone_point, model[..., :-1])
        return self.problem.with_coefficients(model, coefficients)

    def _check_separation(self, model: Tensor) -> None:
        """Immovable features cost nothing, so a model that separates the classes by them gains by growing."""
        problem, loss = self.problem, self.problem.loss.plain
        model = problem.with_coefficients(model, model[..., :-1] * (problem.mobility == 0))
        margins = loss.margins(problem.design.outputs(model))
        if margins is not None and (margin := problem.design.weights.least(margins)) > 0:
            self._consider(model * max((1 + 1e-9) / margin, 1.0))
            self.solution.has_minimiser = not loss.never_levels_off
