"""PAGE with nothing stated, on finite sums whose solutions are known."""

import io
import math

import cvxpy
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from drotorch import PAGE, HalpernOptimizer, projections

ROWS = 512
RANDOM = torch.Generator().manual_seed(0)
TIDY, NOISE = torch.randn(2, ROWS, 4, generator=RANDOM, dtype=torch.float64)
TESTS = TIDY + NOISE / 2
TARGET = TIDY @ torch.tensor([1.0, -2, 0, 0.5]).double() + torch.randn(ROWS, generator=RANDOM)
WILD = torch.cat([(TIDY + 20) * torch.tensor([1e3, 1, 1e-3, 30]), torch.ones(ROWS, 1)], 1)


def zeros(size, dtype=torch.float64):
    return torch.zeros(size, dtype=dtype, requires_grad=True)


def optimizer_of(groups, batch_size=32, **options):
    loader = DataLoader(range(ROWS), batch_size, collate_fn=torch.tensor)
    return HalpernOptimizer(groups, estimator=PAGE(loader, seed=0), **options)


def run(optimizer, loss, passes):
    while optimizer.estimator.passes < passes:
        optimizer.step(lambda rows: loss(rows).backward())
    return optimizer


def relative_error(found, exact):
    return float((found.detach() - exact).norm() / exact.norm())


def minimiser(objective, constraints=lambda x: [], size=4):
    x = cvxpy.Variable(size)
    cvxpy.Problem(cvxpy.Minimize(objective(x)), constraints(x)).solve(cvxpy.CLARABEL)
    return torch.tensor(x.value)


def squares(x):
    return cvxpy.sum_squares(TIDY.numpy() @ x - TARGET.numpy()) / ROWS


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
def test_units_and_columns_far_from_zero_do_not_matter(factor, dtype, bound):
    x, design, target = zeros(5, dtype), WILD.to(dtype), TARGET.to(dtype)
    run(optimizer_of([x]), lambda rows: factor * (design[rows] @ x - target[rows]).square().mean(), 25)
    exact = torch.linalg.lstsq(WILD, TARGET[:, None], driver="gels").solution[:, 0]
    assert relative_error(WILD @ x.double(), WILD @ exact) < bound


@pytest.mark.parametrize("factor", [1e-4, 1, 1e4])
@pytest.mark.parametrize("box", [None, projections.Box(-1, 1)])
def test_a_bilinear_sum_converges(box, factor):
    x, y = zeros(4), zeros(4)
    optimizer = optimizer_of([{"params": [x]}, {"params": [y], "maximize": True, "projection": box}])
    run(optimizer, lambda rows: factor * ((TIDY[rows] @ x - TARGET[rows]) * (TESTS[rows] @ y)).mean(), 30)
    assert relative_error(x, torch.linalg.solve(TESTS.T @ TIDY, TESTS.T @ TARGET)) < 1e-4


@pytest.mark.parametrize(
    ("projection", "constraints"),
    [
        (projections.Box(0, 0.8), lambda x: [x >= 0, x <= 0.8]),
        (projections.Simplex(), lambda x: [x >= 0, cvxpy.sum(x) == 1]),
        (projections.Ball(1.0), lambda x: [cvxpy.norm(x) <= 1]),
    ],
)
def test_the_closure_sees_only_feasible_points(projection, constraints):
    x = zeros(4)

    def loss(rows):
        assert torch.allclose(projection(x.detach()), x, atol=1e-12)
        return (TIDY[rows] @ x - TARGET[rows]).square().mean()

    run(optimizer_of([x], projection=projection), loss, 20)
    assert relative_error(x, minimiser(squares, constraints)) < 1e-4


@pytest.mark.parametrize(
    ("projection", "constraints"),
    [
        (projections.Simplex(), lambda x: [x >= 0, cvxpy.sum(x) == 1]),
        (projections.Affine(torch.ones(1, 12).double(), [1.0]), lambda x: [cvxpy.sum(x) == 1]),
        (projections.Halfspace(torch.ones(12).double(), -3.0), lambda x: [cvxpy.sum(x) <= -3]),
    ],
)
@pytest.mark.slow
def test_a_set_may_join_entries_whose_units_differ(projection, constraints):
    columns = torch.randn(ROWS, 13, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    x, target = zeros(12), columns.mean(1)
    design = (columns[:, 1:] + columns[:, :1]) * torch.logspace(-1.5, 1.5, 12)
    run(
        optimizer_of([x], 64, projection=projection),
        lambda r: (design[r] @ x - target[r]).square().mean(),
        45,
    )
    exact = minimiser(lambda x: cvxpy.sum_squares(design.numpy() @ x - target.numpy()), constraints, 12)
    assert relative_error(design @ x, design @ exact) < 1e-4


def test_an_iterative_projection_is_enough():
    x, normals = zeros(4), torch.tensor([[1.0, -1, 0, 0], [1, -0.5, 0, 1]]).double()
    optimizer = optimizer_of([x], projection=projections.Polyhedron(B=normals, d=torch.ones(2).double()))
    run(optimizer, lambda rows: (TIDY[rows] @ x - TARGET[rows]).square().mean(), 20)
    assert relative_error(x, minimiser(squares, lambda x: [normals.numpy() @ x <= 1])) < 1e-4


def test_a_state_that_another_rule_left_between_refreshes_goes_on():
    x = zeros(4)
    old, new = optimizer_of([x], method="forward-backward"), optimizer_of([x])

    def loss(rows):
        return (TIDY[rows] @ x - TARGET[rows]).square().mean()

    new.load_state_dict(run(old, loss, 1.2).state_dict())
    run(new, loss, 20)
    assert relative_error(x, minimiser(squares)) < 1e-6


def test_a_penalty_gives_exact_zeros():
    x = zeros(4)
    optimizer = optimizer_of([x], projection=projections.L1Norm(0.5))
    run(optimizer, lambda rows: (TIDY[rows] @ x - TARGET[rows]).square().mean(), 20)
    assert relative_error(x, minimiser(lambda x: squares(x) + 0.5 * cvxpy.norm1(x))) < 1e-4 and x[2] == 0


@pytest.mark.parametrize("factor", [1e-5, 1e5])
def test_a_linear_loss_reaches_the_edge_of_its_set(factor):
    x = zeros(4)
    run(
        optimizer_of([x], projection=projections.Ball(3.0)),
        lambda rows: factor * (TIDY[rows] @ x).mean(),
        20,
    )
    assert relative_error(x, -3 * TIDY.mean(0) / TIDY.mean(0).norm()) < 1e-4


def test_a_newton_step_that_would_overflow_is_not_taken():
    x, counts, design = zeros(5, torch.float32), (TARGET / 4 + 7).exp().float(), torch.ones(ROWS, 5)
    design[:, :4] = TIDY

    def loss(rows):
        return ((scores := design[rows] @ x).exp() - counts[rows] * scores).mean()

    run(optimizer_of([x]), loss, 40)
    assert torch.autograd.grad(loss(slice(None)), x)[0].norm() < 1e-4 * counts.mean()


@pytest.mark.parametrize("start", [0.0, 30.0])
@pytest.mark.parametrize("hinge", [False, True])
def test_losses_that_are_flat_in_places(start, hinge):
    x, signed = (zeros(4) + start).detach().requires_grad_(), TIDY * TARGET.sign()[:, None]
    ours, theirs = ((lambda t: (1 + t).relu()), lambda t: cvxpy.pos(1 + t))
    if not hinge:
        ours, theirs = nn.functional.softplus, cvxpy.logistic
    run(optimizer_of([x]), lambda rows: ours(-signed[rows] @ x).mean(), 50)
    exact = minimiser(lambda x: cvxpy.sum(theirs(-signed.numpy() @ x)))
    assert ours(-signed @ x).mean() < 1.001 * ours(-signed @ exact).mean()


def test_a_small_network_is_trained():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1)).double()

    def loss(rows):
        return (model(TIDY[rows])[:, 0] - TIDY[rows, 0] * TIDY[rows, 1]).square().mean()

    run(optimizer_of(model.parameters()), loss, 60)
    assert loss(slice(None)) < 0.05


def test_a_single_batch_is_enough():
    x = zeros(4)
    run(optimizer_of([x], ROWS), lambda rows: (TIDY[rows] @ x - TARGET[rows]).square().mean(), 60)
    assert relative_error(x, minimiser(squares)) < 1e-6


def saddle(divided=False):
    a, b, y = zeros(1), zeros(3), zeros(4)
    groups = [{"params": part} for part in ([[a], [b]] if divided else [[a, b]])]
    optimizer = optimizer_of(
        [*groups, {"params": [y], "maximize": True, "projection": projections.Simplex()}], 8
    )

    def closure(rows):
        scores = TIDY[rows] @ torch.cat([a, b])
        (
            nn.functional.softplus(scores - TARGET[rows]) + scores * (scores + TESTS[rows] @ y)
        ).mean().backward()

    return (a, b, y), optimizer, closure


def end_of(steps, parameters, optimizer, closure):
    for _ in range(steps):
        optimizer.step(closure)
    return torch.cat(parameters).detach()


def test_dividing_a_group_changes_nothing():
    torch.testing.assert_close(end_of(24, *saddle(divided=True)), end_of(24, *saddle()))


@pytest.mark.parametrize("stop", [1, 9, 12])
def test_a_resumed_run_is_the_straight_one(stop):
    first, second, file = saddle(), saddle(), io.BytesIO()
    end_of(stop, *first)
    torch.save(first[1].state_dict(), file)
    second[1].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for new, old in zip(second[0], first[0], strict=True):
        new.data.copy_(old)
    assert torch.equal(end_of(16, *second), end_of(16, *first))


def test_a_step_that_fails_in_a_probe_or_a_correction_changes_nothing():
    parameters, optimizer, closure = saddle()
    calls = 0

    def failing(rows):
        nonlocal calls
        calls -= 1
        if not calls:
            raise KeyboardInterrupt
        closure(rows)

    for failing_call in (70, 2, 2):
        calls = failing_call
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(failing)
        optimizer.step(closure)
    assert torch.equal(end_of(13, parameters, optimizer, closure), end_of(16, *saddle()))


def test_parameters_that_are_set_from_outside_are_where_the_run_goes_on():
    parameters, optimizer, closure = saddle()
    end_of(2, parameters, optimizer, closure)
    parameters[0].data.fill_(5.0)
    assert end_of(1, parameters, optimizer, closure)[0] == 5
    torch.testing.assert_close(
        end_of(90, parameters, optimizer, closure), end_of(90, *saddle()), atol=1e-4, rtol=0
    )


def test_passes_count_the_probes_and_most_steps_are_corrections():
    _, optimizer, closure = saddle()
    seen, exact = [], []
    for _ in range(30):
        optimizer.step(lambda rows: seen.append(len(rows)) or closure(rows))
        exact.append(optimizer.residual_is_exact)
    assert math.isclose(optimizer.estimator.passes, sum(seen) / ROWS) and sum(exact) <= 10


def test_a_large_problem_gives_both_sides_steps_that_follow_the_curvature():
    x, y, centres = zeros(300), zeros(300), torch.randn(ROWS, 300, generator=RANDOM).double()
    optimizer = optimizer_of([{"params": [x]}, {"params": [y], "maximize": True}], 8)
    run(
        optimizer,
        lambda rows: (x - 50 - centres[rows]).square().sum(1).mean() / 2 + x @ y - (y - 0.1) @ y / 2,
        12,
    )
    assert optimizer.plan.step_size == "secant"
    assert relative_error(x, (50 + centres.mean(0) - 0.05) / 2) < 1e-4
