"""The restarted Halpern iteration on a linear problem, run until its duality gap is certified."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from drotorch.halpern import TIGHT, Halpern, relative_tolerance
from drotorch.linear.problem import LEAST_SCALE, Problem, Solution
from drotorch.linear.solvers.duality.lower_bound import Certificate
from drotorch.linear.solvers.duality.multinomial import PairCertificate
from drotorch.linear.solvers.interior_point import program
from drotorch.linear.solvers.primal_dual import BlockWeights, Image, PrimalDualMap, State, first_state
from drotorch.projections import base

CHECK_SPACING = 5

WarmStart = tuple[State, BlockWeights]
# Steps between refined bounds, as a multiple of what the last one cost.
REFINING_SPACING = 2.0
# The share of the allowed gap that the interior-point method's own may take, and the most bounds it tries.
INTERIOR_POINT_ACCURACY = 0.5
MOST_INTERIOR_POINT_BOUNDS = 6
# Few problems need fewer Halpern steps than this, so the solver switches at once if the interior-point
# method costs no more. With a kink or a reweighting, it may cost twice as much.
CHEAP_SWITCH = 16
# Where that method is likely to win, the iteration still gets this share of its cost first.
HEAD_START = 0.1
# A switch that failed is tried again after this many times as long.
SWITCH_BACKOFF = 4
MOST_SWITCHES = 3
NOT_A_PROJECTION = (
    "the constraint does not return the nearest point of a convex set, which contradicts what the lower "
    "bound assumes."
)
ROUNDED_INTERCEPT = "the data's offsets leave the intercept too few digits for tol. Centre the data."


def solve(problem: Problem, tol: float, max_steps: int, warm_start: WarmStart | None = None) -> Solution:
    state, weights = first_state(problem)
    objective = problem.objective(state.model, problem.design.outputs(state.model))
    if not math.isfinite(objective):
        raise ValueError("the loss is not finite at the start: rescale the targets")
    origin = problem.loss.plain.origin
    least_scale = LEAST_SCALE * abs(objective - origin)
    solution = Solution(state.model, objective, problem.loss.floor(), least_scale, origin)
    primal_dual = PrimalDualMap(problem, weights)
    if warm_start is not None:
        state = _resumed(problem, state, warm_start[0])
        primal_dual.resume(warm_start[1])
    halpern, convergence = Halpern(relaxation=2.0), ConvergenceCheck(primal_dual, solution, tol, max_steps)
    next_check, accuracy = 1 if warm_start or convergence.switches_at_once else CHECK_SPACING, TIGHT
    while solution.steps < max_steps:
        image = primal_dual(state, accuracy)
        if not math.isfinite(image.residual):
            break
        solution.steps += 1
        if solution.steps in (next_check, max_steps):
            final = convergence.check(image, halpern.restarts)
            next_check = solution.steps + max(CHECK_SPACING, int(math.sqrt(solution.steps)))
            if solution.is_final(tol):
                image = final
                break
        anchor, is_first = halpern.anchor or state, solution.steps == 1
        state = State(*halpern.advance(state, image.state, image.residual))
        accuracy = relative_tolerance(image.residual, halpern.steps_since_restart)
        if halpern.just_restarted and not is_first:
            primal_dual.rebalance(state, State(*anchor))
            # The residual's norm depends on the weights.
            halpern.forget_anchor()
    convergence.finish(image if math.isfinite(image.residual) else None)
    # The start is the best constant model.
    gainless = objective - solution.objective <= solution.allowed_gap(min(tol, 1e-3))
    if gainless and objective != 0 and problem.constraint is None:
        solution.is_constant = solution.is_within(tol)
    return solution


def _resumed(problem: Problem, fresh: State, saved: State) -> State:
    """As much of an earlier state as fits this problem."""
    pairs = zip(fresh, saved, strict=True)
    state = State(*(old.to(new) if old.shape == new.shape else new for new, old in pairs))
    model = torch.cat([state.model[..., :-1], state.model[..., -1:] * problem.design.intercept], -1)
    price = state.price if problem.loss.price_factor else fresh.price
    penalty = state.penalty if problem.has_penalty else fresh.penalty
    gradient = problem.design.gradient(state.slopes)
    return state._replace(model=model, price=price, penalty=penalty, gradient=gradient)


class ConvergenceCheck:
    """Narrows a solution's duality gap, from the images of the primal-dual map."""

    def __init__(self, primal_dual: PrimalDualMap, solution: Solution, tol: float, max_steps: int) -> None:
        self.map, self.problem, self.solution, self.tol = primal_dual, primal_dual.problem, solution, tol
        design = self.problem.design
        # Costs are counted, not timed, so that a fit is reproducible.
        rows, columns, entries = design.rows, design.matrix.columns, design.entries
        gram_cost = min(columns**2 * rows / 15, 3 * entries**2 / rows) + columns**3 / 45
        refining_cost = 40.0 if design.is_wide else 3 + gram_cost / (entries + 20 * rows + 2e5)
        self._quick_suffices = self.problem.mobility.all() or self.problem.ridge
        self._next_refining = REFINING_SPACING * refining_cost if self._quick_suffices else 0.0
        self._certificate, self._repair_cost = Certificate, refining_cost
        if self.problem.loss.targets.ndim == 2:
            self._certificate, self._repair_cost, self._next_refining = PairCertificate, 0.5, 40.0
        # A caller who allows only a few steps wants no more work than those.
        has_steps = max_steps >= 2 * program.TYPICAL_STEPS
        self._switch_cost = program.cost_in_steps(self.problem) if has_steps else math.inf
        self._switches, self._max_steps = 0, max_steps
        self.switches_at_once = self._switch_cost <= CHEAP_SWITCH * (1 + program.is_favoured(self.problem))

    def check(self, image: Image, restarts: int) -> Image:
        """Returns the image to finish with, if the solution is final."""
        problem, solution, model = self.problem, self.solution, image.state.model
        before = solution.objective
        outputs = self._consider(problem.with_coefficients(model, model[..., :-1]))
        if problem.norm != 2:
            self._consider(self._on_the_cone(image))
        self._check_separation(model)
        certificate, allowed = self._certificate(self.map, image), solution.allowed_gap(self.tol)
        solution.lower_bound = max(solution.lower_bound, certificate.quick(outputs))
        if not solution.is_final(self.tol) and self._switch_is_due():
            image = self._by_interior_point(image) or image
        settled = before - solution.objective <= 2 * allowed
        if settled and solution.steps >= self._next_refining and not solution.is_within(self.tol):
            bound = certificate.refined(solution.objective - allowed, self.tol)
            solution.lower_bound = max(solution.lower_bound, bound)
            wait = REFINING_SPACING * certificate.repairs * self._repair_cost
            # Where only a refined bound can certify anything, an early failure must not delay it for long.
            wait = wait if self._quick_suffices else min(wait, max(solution.steps, wait / 4))
            self._next_refining = solution.steps + wait
        solution.check_order()
        step_sizes, inner = self.map.weights._asdict(), getattr(problem.constraint, "total_iterations", 0)
        solution.record(image.residual, restarts=restarts, step_sizes=step_sizes, projection_iterations=inner)
        return image

    def _switch_is_due(self) -> bool:
        """Whether the steps that the gap's last fall predicts cost more than the interior-point method."""
        solution, cost = self.solution, self._switch_cost
        steps, gap = solution.steps, solution.objective - solution.lower_bound
        if self.switches_at_once and not self._switches:
            return True
        earliest = cost * (SWITCH_BACKOFF**self._switches - 1 + HEAD_START)
        if self._switches >= MOST_SWITCHES or not earliest <= steps < self._max_steps - 1:
            return False
        earlier, before, allowed = 0, math.inf, solution.allowed_gap(self.tol) or 1e-300
        if solution.history:
            halfway = solution.history[(len(solution.history) - 1) // 2]
            earlier, before = halfway["step"], halfway["objective"] - halfway["lower_bound"]
        if self.problem.loss.plain.pieces() or gap >= before < math.inf:
            return True
        if not 0 < gap < before < math.inf:
            return steps > cost
        remaining = (steps - earlier) * math.log(gap / allowed) / math.log(before / gap)
        # Early predictions are too gloomy, so they must exceed the cost by more.
        return remaining * steps > 2 * cost**2 or steps > 2 * cost

    def _by_interior_point(self, start: Image) -> Image | None:
        """An image that closes the gap, if the interior-point method finds one."""
        problem, solution = self.problem, self.solution
        self._switches += 1
        accuracy = INTERIOR_POINT_ACCURACY * self.tol
        images = program.images(problem, start, solution, accuracy, self._max_steps - 1)
        for image in itertools.islice(images, MOST_INTERIOR_POINT_BOUNDS):
            # The method stays strictly inside the bounds. Its duals push this point past the active ones.
            image = replace(image, penalty_point=self.map.penalty_step(image.state, TIGHT)[0])
            model, certificate = image.state.model, self._certificate(self.map, image)
            self._consider(problem.with_coefficients(model, model[..., :-1]))
            self._check_separation(model)
            solution.lower_bound = max(solution.lower_bound, certificate.unrepaired())
            if not solution.is_final(self.tol):
                goal = solution.objective - solution.allowed_gap(self.tol)
                solution.lower_bound = max(solution.lower_bound, certificate.refined(goal, self.tol))
            if solution.is_final(self.tol):
                # The projection gives exact zeros.
                return replace(image, cone_point=self.map.cone_step(image.state)[0])
        return None

    def finish(self, image: Image | None) -> None:
        """Leave the model in the user's terms. `image` is None if the iteration overflowed."""
        problem, solution = self.problem, self.solution
        if image is None:
            solution.failure = "the iteration overflowed. Rescale the data."
        else:
            self._prefer_zeros(self._on_the_cone(image))
            if self._switches and problem.constraint is not None:
                pushed = image.penalty_point * (solution.model[:-1] != 0)
                self._prefer_zeros(problem.with_coefficients(image.state.model, pushed))
            solution.warm_start = image.state, self.map.weights
        if problem.constraint is not None and base.is_refuted(problem.constraint, solution.model[:-1]):
            solution.withdraw_bound(NOT_A_PROJECTION)
        solution.check_order()
        certified, exported = solution.is_within(self.tol), problem.exported(solution.model)
        if not torch.equal(model := problem.imported(exported), solution.model):
            solution.objective = problem.objective(model, problem.design.outputs(model))
            if certified and not solution.is_within(self.tol):
                solution.failure = ROUNDED_INTERCEPT
        solution.model = exported
        solution.lower_bound = min(solution.lower_bound, solution.objective)

    def _prefer_zeros(self, model: Tensor) -> None:
        """Return exact zeros where the optimum has them, if the tolerance still holds."""
        problem, solution = self.problem, self.solution
        if model[..., :-1].count_nonzero() < solution.model[..., :-1].count_nonzero():
            objective = problem.objective(model, problem.design.outputs(model))
            acceptable = max(solution.objective, solution.lower_bound + 0.9 * solution.allowed_gap(self.tol))
            if problem.last_projection_converged and objective <= acceptable:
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
        model = image.state.model
        coefficients = self.problem.cone.coefficients_at(image.cone_point, model[..., :-1])
        return self.problem.with_coefficients(model, coefficients)

    def _check_separation(self, model: Tensor) -> None:
        """Immovable features cost nothing, so a model that separates the classes by them gains by growing."""
        problem, loss = self.problem, self.problem.loss.plain
        if problem.has_penalty or loss.price_factor or problem.mobility.all():
            return
        model = problem.with_coefficients(model, model[..., :-1] * (problem.mobility == 0))
        margins = loss.margins(problem.design.outputs(model))
        if margins is not None and (margin := problem.design.weights.least(margins)) > 0:
            self._consider(model * max((1 + 1e-9) / margin, 1.0))
            self.solution.has_minimiser = not loss.strictly_decreasing
