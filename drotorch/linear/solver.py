"""Runs the restarted Halpern iteration on a linear problem until its gap is proven."""

import math

import torch

from drotorch.halpern import TIGHT, Halpern, relative_tolerance
from drotorch.linear.convergence import Judge
from drotorch.linear.primal_dual import BlockWeights, PrimalDualMap, State, first_state
from drotorch.linear.problem import Problem
from drotorch.linear.solution import OBJECTIVE_FLOOR, Solution

CHECK_SPACING = 5

WarmStart = tuple[State, BlockWeights]


def solve(problem: Problem, tol: float, max_steps: int, warm_start: WarmStart | None = None) -> Solution:
    state, weights = first_state(problem)
    objective = problem.objective(state.model, problem.design.outputs(state.model))
    if not math.isfinite(objective):
        raise ValueError("the loss is not finite at the start: rescale the targets")
    solution = Solution(state.model, objective, problem.loss.least_value, OBJECTIVE_FLOOR * abs(objective))
    primal_dual = PrimalDualMap(problem, weights)
    if warm_start is not None:
        state = _resumed(problem, state, warm_start[0])
        primal_dual.resume(warm_start[1])
    halpern, judge = Halpern(relaxation=2.0), Judge(primal_dual, solution, tol)
    next_check, accuracy = 1 if warm_start else CHECK_SPACING, TIGHT
    for step in range(1, max_steps + 1):
        image = primal_dual(state, accuracy)
        if not math.isfinite(image.residual):
            break
        solution.steps = step
        if step in (next_check, max_steps):
            next_check += max(CHECK_SPACING, int(math.sqrt(step)))
            final = judge.check(image, halpern.restarts)
            if solution.is_final(tol):
                image = final
                break
        anchor = halpern.anchor or state
        state = State(*halpern.advance(state, image.state, image.residual))
        accuracy = relative_tolerance(image.residual, halpern.steps_since_restart)
        if halpern.just_restarted and step > 1:
            primal_dual.rebalance(state, State(*anchor))
            # The residual's norm depends on the weights.
            halpern.forget_anchor()
    judge.finish(image if math.isfinite(image.residual) else None)
    # The start is the best constant model.
    gainless = (
        objective - solution.objective <= solution.allowed_gap(min(tol, 1e-3)) and problem.constraint is None
    )
    solution.is_constant = gainless and objective != 0 and solution.is_within(tol)
    return solution


def _resumed(problem: Problem, fresh: State, saved: State) -> State:
    """As much of an earlier state as fits this problem."""
    state = State(
        *(old.to(new) if old.shape == new.shape else new for new, old in zip(fresh, saved, strict=True))
    )
    model = torch.cat([state.model[..., :-1], state.model[..., -1:] * problem.design.intercept], -1)
    price = state.price if problem.loss.price_factor else fresh.price
    penalty = state.penalty if problem.has_penalty else fresh.penalty
    return state._replace(
        model=model, price=price, penalty=penalty, gradient=problem.design.gradient(state.slopes)
    )
