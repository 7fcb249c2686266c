"""Transport costs, ascent steps and the samples' budgets, against CVXPY and steps by hand."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from drotorch import WassersteinDRO
from drotorch.common.ranks import ONE_RANK
from drotorch.objectives.wasserstein import ascent, ball, validation
from drotorch.objectives.wasserstein.ascent import Ascent
from drotorch.objectives.wasserstein.transport import Transport, TransportProx
from drotorch.projections import Ball, Box
from tests.support.references import solve

INF, RADIUS = math.inf, 0.4
ROWS = torch.tensor([[1.5, -0.4, 0.9], [-0.2, 2.0, 0.1]], dtype=torch.float64)
COST = torch.tensor([0.5, 2.0, 1.25], dtype=torch.float64)


def lengths_of(delta, norm, cost):
    return cp.norm(delta if cost is None else delta @ np.diag(cost), norm, axis=1)


@pytest.mark.parametrize("cost", [None, COST], ids=["plain", "costs"])
@pytest.mark.parametrize("norm", [1, 2, INF])
@pytest.mark.parametrize("order", [1, 1.5, 2, 3, INF])
def test_the_proximal_map_and_the_greatest_gain_are_the_conic_ones(order, norm, cost):
    delta, bounds = cp.Variable(ROWS.shape), cp.Variable(len(ROWS))
    lengths, distance = lengths_of(delta, norm, cost), cp.sum_squares(delta - ROWS.numpy()) / 2
    if order == INF:
        solve(cp.Minimize(distance), [lengths <= 1])
    else:
        price = cp.sum_squares(bounds) / 2 if order == 2 else cp.sum(bounds**order) / order
        solve(cp.Minimize(distance + 0.6 * price), [lengths <= bounds])
    found = TransportProx(order, norm, cost, None)(ROWS, 0.6, 1e-8)
    assert found.numpy() == pytest.approx(delta.value, abs=1e-4)
    within = cp.pnorm(lengths, order) <= RADIUS * 2 ** (1 / order)
    gain = solve(cp.Maximize(cp.sum(cp.multiply(ROWS.numpy(), delta)) / 2), [within])
    transport = Transport(RADIUS, order, norm, cost, None, None)
    assert transport.greatest_gain(ROWS, 2, ONE_RANK) == pytest.approx(gain)
    assert transport.distance(torch.tensor(delta.value), 2, ONE_RANK) == pytest.approx(RADIUS)


@pytest.mark.parametrize(("norm", "length"), [(1, 2.0), (2, 2.0), (INF, (4 + 0.25 + 0.64) ** 0.5)])
def test_the_euclidean_radius_is_the_longest_perturbation(norm, length):
    assert Transport(RADIUS, 2, norm, COST, None, None).euclidean_radius(3) == pytest.approx(RADIUS * length)


def test_a_fixed_feature_takes_the_least_cost_and_cannot_move():
    cost, movable = validation.feature_costs([3.0, INF, 0.5], torch.Size([3]))
    assert cost.tolist() == [3.0, 0.5, 0.5] and movable.tolist() == [1, 0, 1]


@pytest.mark.parametrize("cost", [None, COST], ids=["plain", "costs"])
@pytest.mark.parametrize("norm", [1, 2, INF])
@pytest.mark.parametrize("order", [2, INF])
def test_ascent_on_a_linear_loss_ends_at_the_greatest_gain(order, norm, cost):
    transport = Transport(RADIUS, order, norm, cost, None, None)
    steps, delta = Ascent(transport, ROWS, 2, warm_start=False), torch.zeros_like(ROWS)
    for _ in range(40):
        delta = steps.step(delta, ROWS, 1.0)
    assert transport.distance(delta, 2, ONE_RANK) == pytest.approx(RADIUS)
    assert float((delta * ROWS).sum()) / 2 == pytest.approx(
        transport.greatest_gain(ROWS, 2, ONE_RANK), rel=1e-3
    )


@pytest.mark.parametrize("order", [2, INF])
@pytest.mark.parametrize("warm", [False, True])
def test_a_short_step_has_its_length_in_radii(order, warm):
    steps = Ascent(Transport(RADIUS, order, 2, None, None, None), ROWS, 2, warm_start=warm)
    direction = ROWS / ROWS.norm(dim=1, keepdim=True) if order == INF else ROWS / ROWS.norm() * 2**0.5
    length = 0.1 * ascent.STEP_SIZE * RADIUS * (ascent.WARM_START_SHARE if warm else 1)
    assert torch.allclose(steps.step(0 * ROWS, ROWS, 0.1), length * direction)


def test_a_shared_budget_gives_each_sign_step_a_length_by_its_gradient():
    steps = Ascent(Transport(RADIUS, 2, INF, None, None, None), ROWS, 2, warm_start=False)
    sizes, step = ROWS.abs().sum(1, keepdim=True), 0.1 * ascent.STEP_SIZE
    radii = step * RADIUS * 2**0.5 * sizes / sizes.norm()
    assert torch.allclose(steps.step(0 * ROWS, ROWS, 0.1), step * radii * ROWS.sign())


@pytest.mark.parametrize("boxed", [False, True])
def test_rows_are_projected_onto_their_balls_in_norm_1(boxed):
    limit, radii, delta = 0.6 if boxed else 9.0, ROWS.new_tensor([[0.9], [4.0]]), cp.Variable(ROWS.shape)
    inside = [cp.norm(delta, 1, axis=1) <= radii[:, 0].numpy(), cp.abs(delta) <= limit]
    solve(cp.Minimize(cp.sum_squares(delta - ROWS.numpy())), inside)
    bounds = (torch.full_like(ROWS, -limit), torch.full_like(ROWS, limit)) if boxed else None
    assert ascent._onto_l1_balls(ROWS, bounds, radii).numpy() == pytest.approx(delta.value, abs=1e-3)


def test_a_box_blocks_only_the_gradients_that_point_out_of_it():
    origins = ROWS.new_tensor([[1.0, 1.0, 0.5], [0.0, 0.0, 1.0]])
    steps = Ascent(Transport(RADIUS, INF, 2, None, None, Box(0, 1)), origins, 2, warm_start=False)
    assert steps.dual_norms(0 * ROWS, ROWS)[:, 0].tolist() == pytest.approx([math.hypot(0.4, 0.9), 2.0])


def objective(order=2, **settings):
    x, model = torch.randn(8, 3), nn.Sequential(nn.Linear(3, 1), nn.Flatten(0))
    return WassersteinDRO(model, None, x, RADIUS, order=order, **settings)


def test_budgets_shift_towards_high_multipliers_once_a_pass():
    dro = objective()
    budgets, multipliers = torch.linspace(0.4, 1.4, 8), torch.arange(8.0)
    dro._ball._budgets, dro._ball._multipliers, delta = budgets.clone(), multipliers, torch.ones(8, 3)
    dro._ball._redistribute(delta, 5, 0.5)
    assert torch.equal(dro._ball._budgets, budgets)
    dro._ball._redistribute(delta, 3, 0.5)
    rate, worth = 0.5 * ball.EXCHANGE_RATE, budgets * multipliers
    expected = 8 * ((1 - rate) * budgets / budgets.sum() + rate * worth / worth.sum())
    assert torch.allclose(dro._ball._budgets, expected)
    assert torch.allclose(delta[:, 0], (expected / budgets).clamp_max(1).sqrt())


def test_an_update_shares_out_what_is_unspent_and_overshoots_shorten_the_next_step():
    dro, rows = objective(), torch.tensor([1, 4])
    feasible, delta = dro._ball, torch.zeros(8, 3)
    budget, moved = feasible.budget_of(delta, rows), torch.tensor([[RADIUS, 0, 0], [0, 0, 0]])
    update = ball.Update(rows, {1, 4}, moved, budget, torch.tensor(-1.0), torch.tensor(3.0), 2)
    feasible.apply_updates(delta, [update])
    assert torch.equal(delta[rows], moved) and feasible._budgets[rows].tolist() == pytest.approx([1.5, 0.5])
    assert feasible._multipliers[rows].tolist() == [1.5, 1.5] and float(feasible._overshoots) == 2 * 2 / 8
    batch, steps = feasible.data.read([2, 3]), []
    for overshoots in (10.0, 20.0):
        feasible._overshoots = torch.tensor(overshoots)
        steps.append(feasible.ascend(delta, batch, torch.tensor([2, 3]), torch.ones_like, 1)[0])
    assert steps[0].all() and torch.allclose(steps[0], 2 * steps[1])


def test_a_rank_without_a_state_gets_its_share_of_the_budget_left():
    other = {"_allowances": torch.tensor([2.0, 3.0, 1.0]), "_prices": torch.tensor([1.0, 2.0, 6.0])}
    state = objective()._ball.unperturbed_state(other)
    assert (
        state["_allowances"].tolist() == pytest.approx([2 / 5] * 8) and state["_prices"].tolist() == [3] * 8
    )


@pytest.mark.parametrize(("order", "used"), [(2, 0.25), (INF, 0.5)])
def test_the_summary_gives_the_share_of_the_budget_in_use(order, used):
    dro = objective(order)
    dro._moves.data[:, 0] = RADIUS / 2
    scalars, histograms = dro.summarize_adversary()
    assert scalars["adversary/budget_used"] == pytest.approx(used)
    assert histograms["adversary/perturbation_norm"].tolist() == pytest.approx([RADIUS / 2] * 8)


def test_the_supports_tolerance_follows_the_inputs_unit(monkeypatch):
    asked = []
    monkeypatch.setattr(Ball, "project_batch", lambda self, points, tol: asked.append(tol) or points)
    for unit in (1.0, 1e-6):
        transport = Transport(unit * RADIUS, 2, 2, None, None, Ball(9 * unit))
        transport.nearest(0.1 * unit * ROWS, unit * ROWS, 2, ONE_RANK, 1e-3 * unit)
    assert asked[-1] / asked[0] == pytest.approx(1e-6, abs=0, rel=1e-6)
