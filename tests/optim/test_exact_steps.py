"""Untuned steps from exact gradients, in any units, against CVXPY and closed forms."""

import io
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import _pytree as pytree
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, ReweightedDRO, fit, projections, reweighting
from drotorch.optim import linearisation
from tests.support.paths import FIXTURES

POSITIVE = projections.Box(0, math.inf)


class Solver:
    def __init__(self, value, sizes, sets, dtype=torch.float64, start=0.0, **options):
        self.x, self.y = (torch.full((size,), start, dtype=dtype, requires_grad=True) for size in sizes)
        groups = [{"params": [self.x], "projection": sets[0]}]
        groups.append({"params": [self.y], "projection": sets[1], "maximize": True})
        self.value, self.calls, self.optimizer = value, 0, HalpernOptimizer(groups, **options)

    def closure(self):
        self.calls += 1
        self.value(self.x, self.y).backward()

    def run(self, calls, until=lambda x: False):
        while self.calls < calls and not until(self.x.detach()):
            self.optimizer.step(self.closure)
        return self.x.detach().clone()


def units(random, size, decades):
    return 10 ** random.uniform(-decades, decades, size)


def programme(seed, decades, dtype=torch.float64, curvature=0.0, **options):
    """min c·x + curvature·‖x‖²/2 with Ax ≥ b and x ≥ 0, in other units; and a test of a point in those."""
    random = np.random.default_rng(seed)
    A, b, c = random.uniform(size=(8, 20)), random.uniform(1, 2, 8), random.uniform(1, 2, 20)
    best = cp.Variable(20, nonneg=True)
    cp.Problem(cp.Minimize(c @ best + curvature * cp.sum_squares(best) / 2), [A @ best >= b]).solve(
        cp.CLARABEL
    )
    u, v, w = (units(random, size, decades) for size in (20, 8, 1))
    A, b, c, u, v, w = (torch.tensor(part, dtype=dtype) for part in (A, b, c, u, v, w))

    def value(x, y):
        return w * (c @ (u * x) + curvature * (u * x).square().sum() / 2 + (v * y) @ (b - A @ (u * x)))

    solver = Solver(value, (20, 8), (POSITIVE, POSITIVE), dtype, **options)
    return solver, lambda x: np.abs((u * x).numpy() - best.value).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("curvature", [0.0, 1.0])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_a_programme_is_solved_as_soon_in_any_units(seed, curvature, dtype):
    counts = []
    for decades in (0, 3):
        solver, solved = programme(seed, decades, dtype, curvature)
        assert solved(solver.run(600, solved))
        counts.append(solver.calls)
    assert max(counts) <= 3 * min(counts)


@pytest.mark.parametrize("options", [{}, {"method": "extragradient"}], ids=str)
def test_scales_alone_solve_a_problem_that_is_too_large_for_a_model(options, monkeypatch):
    monkeypatch.setattr(linearisation, "MOST_COLUMNS", 0)
    solver, solved = programme(0, 3, curvature=1.0, **options)
    assert solved(solver.run(1500, solved)) and solver.optimizer.plan.accelerated == (not options)


def test_a_sparse_problem_takes_its_units_from_its_own_curvature(monkeypatch):
    monkeypatch.setattr(linearisation, "MOST_COLUMNS", 0)
    random = np.random.default_rng(0)
    noisy, best = random.normal(size=200).cumsum(), cp.Variable(200)
    cp.Problem(cp.Minimize(cp.sum_squares(best - noisy) / 2 + 0.5 * cp.tv(best))).solve(cp.CLARABEL)
    noisy, u, v = map(torch.tensor, (noisy, units(random, 200, 2), units(random, 199, 2)))
    sets = None, projections.Box(-0.5 / v, 0.5 / v)
    solver = Solver(
        lambda x, y: (u * x - noisy).square().sum() / 2 + (v * y) @ (u * x).diff(), (200, 199), sets
    )
    assert (u * solver.run(800)).numpy() == pytest.approx(best.value, abs=1e-3)


def test_correlated_columns_far_from_zero_do_not_slow_a_regression():
    random = np.random.default_rng(0)
    X = np.c_[100 + random.normal(size=(80, 1)) + 0.01 * random.normal(size=(80, 5)), np.ones(80)]
    target = X @ random.normal(size=6) + random.laplace(size=80)
    optimum = cp.Problem(cp.Minimize(cp.norm1(X @ cp.Variable(6) - target))).solve(cp.CLARABEL)
    X, target = torch.tensor(X), torch.tensor(target)
    solver = Solver(lambda x, y: y @ (X @ x - target), (6, 80), (None, projections.Box(-1, 1)))
    assert float((X @ solver.run(400) - target).abs().sum()) == pytest.approx(optimum, rel=1e-5)


def test_a_penalty_gets_a_step_for_each_entry():
    curvatures, weights = torch.logspace(-4, 4, 9).double(), torch.logspace(-4, 4, 9).double() / 2
    x = torch.zeros(9, dtype=torch.float64, requires_grad=True)
    optimizer = HalpernOptimizer([x], projection=projections.L1Norm(weights))
    for _ in range(25):
        optimizer.step(lambda: (curvatures * (x - 2) ** 2 / 2).sum().backward())
    assert x.tolist() == pytest.approx([1.5] * 9)


@pytest.mark.parametrize("seed", range(3))
def test_the_closure_only_meets_points_of_the_sets(seed):
    torch.manual_seed(seed)
    payoff = torch.randn(6, 5).double()

    def value(x, y):
        assert x.min() >= 0.01 and x.max() <= 1 and y.min() >= 0 and abs(y.sum() - 1) < 1e-9
        return x @ payoff @ y + (x * x.log()).sum()

    solver = Solver(value, (6, 5), (projections.Box(0.01, 1), projections.Simplex()))
    best = cp.Variable(6)
    objective = cp.Minimize(cp.max(payoff.numpy().T @ best) - cp.sum(cp.entr(best)))
    cp.Problem(objective, [best >= 0.01, best <= 1]).solve(cp.CLARABEL)
    assert solver.run(400).numpy() == pytest.approx(best.value, abs=2e-4)


def test_a_users_projection_shares_one_step_unless_it_says_that_it_is_separable():
    class Disc(projections.Projection):
        def forward(self, point, tol=1e-8):
            return point / point.norm().clamp_min(1)

    x, curvatures = (
        torch.zeros(2, dtype=torch.float64, requires_grad=True),
        torch.tensor([1.0, 100.0]).double(),
    )
    optimizer, best = HalpernOptimizer([x], projection=Disc()), cp.Variable(2)
    for _ in range(60):
        optimizer.step(lambda: (curvatures * (x - 0.9) ** 2).sum().backward())
    cp.Problem(cp.Minimize(curvatures.numpy() @ (best - 0.9) ** 2), [cp.norm(best) <= 1]).solve(cp.CLARABEL)
    assert x.tolist() == pytest.approx(best.value, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_loss_that_is_not_convex_ends_at_a_minimum(seed):
    torch.manual_seed(seed)
    x = (0.05 * torch.randn(6).double()).requires_grad_()
    optimizer = HalpernOptimizer([x])
    for _ in range(100):
        optimizer.step(lambda: (x * x - 1).square().sum().backward())
    assert x.abs().tolist() == pytest.approx([1] * 6)


@pytest.mark.parametrize("calls", [12, 30, 70])
def test_a_resumed_run_equals_a_straight_one(calls):
    (straight, _), (resumed, _) = programme(0, 2), programme(0, 2)
    straight.run(calls)
    torch.save(straight.optimizer.state_dict(), file := io.BytesIO())
    resumed.x.data, resumed.y.data = straight.x.detach().clone(), straight.y.detach().clone()
    resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed.calls = straight.calls
    assert torch.equal(straight.run(calls + 40), resumed.run(calls + 40))


def test_a_version_4_state_opens_with_its_model_and_goes_on():
    saved, (solver, solved) = torch.load(FIXTURES / "optimizer-v4.pt", weights_only=True), programme(0, 2)
    solver.x.data, solver.y.data = saved["x"], saved["y"]
    solver.optimizer.load_state_dict(saved["optimizer"])
    then, now = (state["state"][0]["search"] for state in (saved["optimizer"], solver.optimizer.state_dict()))
    assert torch.equal(then["jacobian"]["coupling"], now["jacobian"]["coupling"])
    assert not solved(solver.x.detach()) and solved(solver.run(200, solved))


def test_the_run_follows_parameters_and_data_that_the_user_changes():
    target = torch.ones(3).double()
    solver = Solver(lambda x, y: (x - target).square().sum() + y @ (x - 2), (3, 3), (None, POSITIVE))
    assert solver.run(150).tolist() == pytest.approx([1, 1, 1])
    target *= torch.tensor([3, -1, 1.5])
    solver.x.data.fill_(7)
    assert solver.run(400).tolist() == pytest.approx([2, -1, 1.5])


@pytest.mark.slow
def test_a_million_parameters_keep_at_most_twelve_copies():
    size, copies = 2**19 + 8, []
    weights, target = torch.rand(size) + 0.05, torch.randn(size)
    solver = Solver(
        lambda x, y: (weights * x * x / 2 + y * (x - target)).sum(), (size, size), (None, None), torch.float32
    )
    for _ in range(14):
        solver.optimizer.step(solver.closure)
        leaves = pytree.tree_leaves([list(solver.optimizer.state.values()), vars(solver.optimizer.progress)])
        storages = {leaf.untyped_storage().data_ptr(): leaf for leaf in leaves if torch.is_tensor(leaf)}
        copies.append(sum(leaf.untyped_storage().nbytes() for leaf in storages.values()) / (8 * size))
    assert 4 < max(copies) <= 12 and (solver.x - target).norm() < 0.01 * target.norm()


def test_fit_converges_on_columns_in_any_units():
    def objective(scales):
        torch.manual_seed(0)
        x, model = torch.randn(100, 5).double(), nn.Linear(5, 1).double()
        model.weight.data /= scales
        data = TensorDataset(x * scales, x.sum(1, keepdim=True) + torch.randn(100, 1))
        result = fit(
            ReweightedDRO(model, nn.MSELoss(reduction="none"), data, reweighting.CVaR(0.3)), passes=500
        )
        return result.objective

    assert objective(torch.logspace(-2, 2, 5).double()) == pytest.approx(objective(1.0), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("upper", [None, 0.2])
def test_a_simplex_projects_in_a_diagonal_metric(seed, upper):
    random = np.random.default_rng(seed)
    point, steps, best = random.normal(size=(3, 4)) / 3, units(random, (3, 4), 1.5), cp.Variable((3, 4))
    objective = cp.Minimize(cp.sum(cp.multiply(1 / steps, cp.square(best - point))))
    cp.Problem(objective, [best >= 0, best <= (upper or 1), cp.sum(best) == 1]).solve(cp.CLARABEL)
    simplex = projections.Simplex() if upper is None else projections.BoxedSimplex(0, upper)
    found = simplex.nearest_in_metric(torch.tensor(point), torch.tensor(steps))
    assert found.numpy() == pytest.approx(best.value, abs=1e-5)


DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)


def minimised(loss, start, steps, dtype=torch.float64, **options):
    x = torch.tensor(start, dtype=dtype, requires_grad=True)
    optimizer = HalpernOptimizer([x], **options)
    for _ in range(steps):
        optimizer.step(lambda: loss(x).backward())
    return x.tolist(), optimizer.residual


@DTYPES
def test_a_loss_that_is_flat_far_away_does_not_make_the_steps_cycle(dtype):
    found, _ = minimised(lambda x: nn.functional.huber_loss(x, torch.ones_like(x)), [3e3, -30, 5], 70, dtype)
    assert found == pytest.approx([1, 1, 1], abs=1e-4)


@DTYPES
def test_linear_entries_reach_their_bounds_in_any_units(dtype):
    costs, box = torch.logspace(-6, 6, 6, dtype=dtype), projections.Box(-1e3, 1e3)
    found, _ = minimised(lambda x: costs @ x[1:] + (x[0] - 1) ** 2, [0] * 7, 15, dtype, projection=box)
    assert found == pytest.approx([1] + [-1e3] * 6, abs=1e-3)


@DTYPES
def test_a_step_that_leaves_the_domain_of_the_loss_is_taken_back(dtype):
    prices = torch.logspace(-2, 2, 6, dtype=dtype)
    found, _ = minimised(lambda x: prices @ x - 2 * x.sqrt().sum(), [1] * 6, 150, dtype)
    assert found == pytest.approx((prices**-2).tolist(), rel=1e-3)


def test_vanishing_curvature_does_not_make_the_steps_overflow():
    found, _ = minimised(lambda x: (x**4).sum(), [3, -30, 5], 150, torch.float32)
    assert found == pytest.approx([0, 0, 0], abs=1e-6)


class SloppyDisc(projections.Projection):
    def forward(self, point, tol=1e-8):
        error = torch.arange(len(point)).add(1e6 * point).sin()
        return point / point.norm().clamp_min(1) + tol * error / error.norm()


def planted(projection, dtype, distance):
    """A saddle problem built round its solution, and started so far from it."""
    torch.manual_seed(1)
    outside, below, A = (torch.randn(*shape, dtype=dtype) for shape in ((8,), (5,), (5, 8)))
    B = torch.eye(8, dtype=dtype) + torch.randn(8, 8, dtype=dtype) / 3
    best, dual = projection(2 * outside, 1e-12), below.relu()

    def value(x, y):
        loss = (B @ (x - best)).square().sum() / 2 - (2 * outside - best) @ x
        return loss + (y - dual) @ (A @ (x - best) + below - dual)

    solver = Solver(value, (8, 5), (projection, POSITIVE), dtype)
    solver.x.data, solver.y.data = best + distance * torch.randn(8, dtype=dtype), dual * (1 + distance)
    return solver, best.tolist()


@pytest.mark.parametrize(
    "projection",
    [POSITIVE, projections.SecondOrderCone(), projections.Halfspace(torch.ones(8), -3), SloppyDisc()],
    ids=lambda projection: type(projection).__name__,
)
def test_a_start_far_away_is_soon_forgotten(projection):
    solver, best = planted(projection, torch.float64, 1e4)
    assert solver.run(300).tolist() == pytest.approx(best, abs=1e-4)


def test_the_residual_stays_small_at_a_solution():
    solver, best = planted(projections.Simplex(), torch.float32, 0)
    assert solver.run(300).tolist() == pytest.approx(best, abs=1e-5)
    assert solver.optimizer.residual < 1e-3


def test_the_decay_of_an_unused_parameter_is_no_residual():
    x, unused = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.ones(2))
    optimizer = HalpernOptimizer([x, unused], weight_decay=1.0)
    for _ in range(10):
        optimizer.step(lambda: ((x - 2).square().sum() / 2).backward())
    assert x.tolist() + unused.tolist() == pytest.approx([1] * 4) and optimizer.residual < 1e-5


@DTYPES
@pytest.mark.parametrize("upper", [None, 0.4])
def test_a_set_that_is_narrower_than_a_probe_still_lets_the_point_move(dtype, upper):
    costs = 1e7 * torch.tensor([2, -1, 4, -2], dtype=dtype)
    narrow = projections.Ball(1e-3) if upper is None else projections.BoxedSimplex(0, upper)
    found, _ = minimised(lambda x: costs @ x + x @ x, [0] * 4, 20, dtype, projection=narrow)
    best = [-4e-4, 2e-4, -8e-4, 4e-4] if upper is None else [0.2, 0.4, 0, 0.4]
    assert found == pytest.approx(best, rel=1e-3)
