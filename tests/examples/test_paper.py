"""The paper's two problems, with our defaults, against independent answers."""

import pytest
import torch

from drotorch import HalpernOptimizer, fit, projections, solve_inclusion
from drotorch.halpern import SqrtTolerance
from examples.paper import nonlinear, quadratic
from examples.paper.problems import SIZES, Nonlinear, Quadratic


@pytest.mark.parametrize("radius", [0.01, 1])
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.slow
def test_full_batch_reaches_the_conic_optimum(radius, declared):
    problem = Quadratic.draw(10, 20, radius=radius)
    dro, best = problem.dro(convex_concave=declared), problem.optimum()
    result = fit(dro, passes=5000)
    assert result.converged and result.objective == pytest.approx(best, abs=1e-6)
    assert problem.worst_case_loss(dro.model.x) == pytest.approx(best, abs=1e-6)
    if declared:
        assert result.lower_bound - 1e-9 <= best <= result.upper_bound + 1e-9 and result.gap < 2e-6
    else:
        assert result.gap is None


@pytest.mark.parametrize("passes", [3, 8, 30])
def test_bounds_hold_far_from_the_optimum(passes):
    problem = Quadratic.draw(4, 6, radius=0.5, seed=passes, samples=30)
    dro = problem.dro(convex_concave=True)
    result = fit(dro, passes=passes)
    assert (
        result.lower_bound - 1e-9
        <= problem.optimum()
        <= problem.worst_case_loss(dro.model.x)
        <= result.upper_bound + 1e-9
    )


@pytest.mark.parametrize(("size", "passes"), list(zip(SIZES[:5], (50, 12, 12, 12, 6), strict=True)))
@pytest.mark.slow
def test_at_most_fifty_passes_of_page_cut_the_suboptimality_a_thousandfold(size, passes):
    problem = Quadratic.draw(*size, seed=1)
    dro, best, counted = problem.dro(), problem.optimum(), []
    dro.model.register_forward_hook(
        lambda _, inputs, output: counted.append(len(output) * output.requires_grad)
    )
    result = fit(dro, passes=passes, batch_size=16, estimator="page")
    assert problem.worst_case_loss(dro.model.x) - best <= 1e-3 * (
        problem.worst_case_loss(problem.start) - best
    )
    assert sum(counted) / len(problem.samples) == result.passes <= passes


@pytest.mark.parametrize("batch_size", [None, 10])
def test_the_nonlinear_problem(batch_size):
    problem = Nonlinear.draw()
    printed, _ = nonlinear.as_printed(problem, 0)
    assert printed.converged and printed.residual <= 5e-3
    dro, (x, points) = problem.dro(), problem.solution()
    result = fit(dro, passes=2000, batch_size=batch_size, tol=1e-8)
    assert result.converged and result.gap is None
    assert (dro.model.x - x).norm() < 1e-6 and (dro.worst_case().points - points).abs().max() < 1e-6


def iterative_constraint(problem):
    plane = projections.Affine(torch.ones_like(problem.start), [1.0])
    return projections.Intersection(projections.Box(problem.lower, problem.upper), plane)


@pytest.mark.parametrize("n", [10, 20])
@pytest.mark.slow
def test_the_default_schedule_needs_a_third_of_the_inner_iterations(n):
    problem, efforts = Quadratic.draw(10, n, samples=200), []
    best = problem.optimum()
    for tolerance in (None, lambda step: 1e-12):
        dro = problem.dro(constraint=iterative_constraint(problem))
        optimizer, (batch,) = HalpernOptimizer(dro.param_groups(), tolerance=tolerance), dro.loader(None)
        while optimizer.residual > 1e-5:
            optimizer.step(lambda dro=dro, batch=batch: dro(batch).backward())
        nearest = projections.BoxedSimplex(problem.lower, problem.upper)(dro.model.x.detach())
        assert problem.worst_case_loss(nearest) - best < 1e-6
        efforts.append(dro.constraint.total_iterations)
    assert 3 * efforts[0] <= efforts[1]


def test_ihi_needs_a_third_of_the_inner_iterations_of_hi():
    experiment, efforts = quadratic.Experiment(Quadratic.draw(10, 20), 50), []
    inclusion = experiment.inclusion
    for tolerance in (SqrtTolerance(0.05), None):
        constraint = iterative_constraint(experiment.problem)
        options = {"resolvent": inclusion.resolvent(constraint), "tolerance": tolerance, "max_steps": 200}
        experiment.record(
            solve_inclusion(
                inclusion.operator, inclusion.start, lipschitz=experiment.lipschitz, **options
            ).point,
            0,
        )
        efforts.append(constraint.total_iterations)
    assert (
        experiment.curve[0] == pytest.approx(experiment.curve[1], rel=0.05) and 3 * efforts[0] <= efforts[1]
    )
