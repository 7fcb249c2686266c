"""Noisy min-max problems settle at their known solutions, and schedulers act on the automatic rate."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.optim.swa_utils import SWALR

from drotorch import HalpernOptimizer, WassersteinDRO, projections
from tests.optim.test_optimizer import reloaded


@pytest.mark.parametrize(
    ("curvature", "units", "error"), [(1, (1, 1), 0.05), (1, (1e3, 1e-4), 0.05), (0, (1, 1), 0.15)]
)
def test_a_noisy_saddle_settles_in_any_units(curvature, units, error):
    torch.manual_seed(0)
    solution, point = torch.randn(2, 6), [torch.zeros(6, requires_grad=True) for _ in range(2)]
    optimizer = HalpernOptimizer([{"params": point[:1]}, {"params": point[1:], "maximize": True}])

    def offsets():
        return torch.stack([part / unit for part, unit in zip(point, units, strict=True)]) - solution

    def closure():
        x, y = both = offsets()
        (curvature * (x @ x - y @ y) / 2 + x @ y + 0.2 * (torch.randn(2, 6) * both).sum()).backward()

    for _ in range(700):
        optimizer.step(closure)
    assert offsets().norm() < error * solution.norm() and not optimizer.residual_is_exact


class Constrained:
    """A network fits 2 + x₀, but its mean may be at most 1. The best fit is 1 + x₀, at a multiplier of 2."""

    def __init__(self, dtype=torch.float32, divided=False, **options):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).to(dtype)
        self.price = torch.zeros(1, dtype=dtype, requires_grad=True)
        own = [{"params": part.parameters()} for part in (self.model[::2] if divided else [self.model])]
        dual = {"params": [self.price], "maximize": True, "projection": projections.Box(0, math.inf)}
        self.optimizer = HalpernOptimizer([*own, dual], **options)

    def backward(self, step):
        inputs = torch.randn(64, 2, generator=torch.Generator().manual_seed(step)).to(self.price.dtype)
        scores = self.model(inputs)[:, 0]
        ((scores - 2 - inputs[:, 0]).square().mean() + self.price * (scores.mean() - 1)).backward()

    def run(self, steps, closure=False):
        for step in steps:
            self.optimizer.zero_grad()
            self.backward(step)
            self.optimizer.step((lambda step=step: self.backward(step)) if closure else None)
        return torch.cat([nn.utils.parameters_to_vector(self.model.parameters()), self.price]).detach()

    def resume(self, other):
        self.model.load_state_dict(other.model.state_dict())
        self.price.data.copy_(other.price)
        self.optimizer.load_state_dict(reloaded(other.optimizer.state_dict()))
        return self


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.slow
def test_a_network_meets_its_constraint(closure):
    (problem := Constrained()).run(range(900), closure)
    inputs = torch.randn(20_000, 2)
    assert (problem.model(inputs)[:, 0] - 1 - inputs[:, 0]).square().mean() < 0.02
    assert problem.price.item() == pytest.approx(2, rel=0.15)
    assert problem.optimizer.plan.anchor == "none" and problem.optimizer.plan.in_place == (0,)


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("saved_at", [1, 2, 16])
def test_a_resumed_run_equals_a_straight_one(closure, saved_at):
    (first := Constrained()).run(range(saved_at), closure)
    resumed = Constrained().resume(first).run(range(saved_at, 24), closure)
    assert torch.equal(resumed, Constrained().run(range(24), closure))


@pytest.mark.parametrize("options", [{}, {"lr": 0.01}, {"lr": 0.01, "preconditioner": "adam"}])
@pytest.mark.parametrize("closure", [False, True])
def test_a_run_goes_on_in_another_precision(options, closure):
    (first := Constrained(**options)).run(range(8), closure)
    resumed = Constrained(torch.float64, **options).resume(first).run(range(8, 14), closure)
    assert torch.allclose(resumed.float(), first.run(range(8, 14), closure), atol=1e-4)


def test_dividing_the_network_and_a_failed_step_change_nothing():
    (problem := Constrained(torch.float64, divided=True)).run(range(10))
    problem.price.grad.fill_(math.nan)
    with pytest.raises(FloatingPointError):
        problem.optimizer.step()
    assert torch.allclose(problem.run(range(10, 30)), Constrained(torch.float64).run(range(30)), atol=1e-12)


def test_two_networks_at_a_stated_lr_take_the_steps_of_two_adams():
    ours = nn.ModuleList(
        nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2)) for _ in range(2)
    ).double()
    theirs, batches = copy.deepcopy(ours), torch.randn(10, 8, 2).double()
    for pair, make, options in (
        (ours, HalpernOptimizer, {"preconditioner": "adam"}),
        (theirs, torch.optim.Adam, {}),
    ):
        groups = [{"params": pair[0].parameters()}, {"params": pair[1].parameters(), "maximize": True}]
        optimizer = make(groups, 0.01, **options)
        for batch in batches:
            optimizer.zero_grad()
            pair[1](pair[0](batch)).sin().mean().backward()
            optimizer.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize(
    ("schedule", "factors"),
    [
        (lambda o: lr_scheduler.StepLR(o, 4, 0.5), [0.25, 0.25]),
        (lambda o: lr_scheduler.CosineAnnealingLR(o, 9, eta_min=0.01), [0.01, 0.01]),
        (lambda o: lr_scheduler.OneCycleLR(o, [1e-5, 1e-2], total_steps=20, pct_start=0.5), [1e-3, 1]),
        (lambda o: lr_scheduler.CyclicLR(o, 1e-4, [5e-4, 1e-3], 3), [0.5, 1]),
        (lambda o: lr_scheduler.CyclicLR(o, 1e-4, 1e-3, 4, 5, cycle_momentum=False), [0.1, 0.1]),
        (lambda o: SWALR(o, [1e-4, 1e-3], anneal_epochs=5), [0.025, 0.25]),
    ],
)
def test_what_a_scheduler_leaves_of_the_automatic_rate(schedule, factors):
    params = [torch.ones(2, requires_grad=True) for _ in range(2)]
    scheduler = schedule(optimizer := HalpernOptimizer([{"params": [part]} for part in params]))
    for _ in range(9):
        optimizer.zero_grad()
        torch.cat(params).square().sum().backward()
        optimizer.step()
        scheduler.step()
    assert [block.lr for block in optimizer.blocks()] == pytest.approx(factors)


@pytest.mark.parametrize("options", [{}, {"preconditioner": "adam"}])
def test_a_group_without_entries_changes_no_step(options):
    ends, empty = [], {"params": [torch.empty(0, requires_grad=True)], "maximize": True}
    for more in [], [empty]:
        x = torch.ones(3, requires_grad=True)
        optimizer = HalpernOptimizer([{"params": [x]}, *more], **options)
        for _ in range(6):
            optimizer.step(lambda x=x: x.square().sum().backward())
        ends.append(x.detach())
    assert torch.equal(*ends) and ends[0].max() < 1


@pytest.mark.slow
def test_a_constraint_holds_beside_an_adversary():
    model, price, dual = (problem := Constrained()).model, problem.price, problem.optimizer.param_groups[-1]
    inputs = torch.randn(512, 2)
    data = torch.utils.data.TensorDataset(inputs, 2 + inputs[:, :1])
    dro = WassersteinDRO(model, nn.MSELoss(reduction="none"), data, 0.05)
    optimizer = HalpernOptimizer([*dro.param_groups(), dual])
    for _ in range(80):
        for batch in dro.loader(64, True):
            optimizer.zero_grad()
            (dro(batch) + price * (model(inputs).mean() - 1)).backward()
            optimizer.step()
    assert optimizer.plan.direction == "damped" and model(inputs).mean().item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("offset", [0, 50])
def test_a_noisy_game_settles_whatever_its_offset(offset):
    torch.manual_seed(0)
    payoff = torch.randn(8, 8)
    x, y = (torch.full((8,), 1 / 8, requires_grad=True) for _ in range(2))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = HalpernOptimizer(groups, projection=projections.Simplex())
    for _ in range(700):
        optimizer.zero_grad()
        (x @ (offset + payoff + 0.3 * torch.randn(8, 8)) @ y).backward()
        optimizer.step()
    assert (x @ payoff).max() - (payoff @ y).min() < 0.3  # It starts above 1.


def test_a_noisy_lasso_finds_its_threshold():
    torch.manual_seed(0)
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    groups = [{"params": [x], "projection": projections.L1Norm(1.0)}, {"params": [y], "maximize": True}]
    optimizer = HalpernOptimizer(groups)
    for _ in range(700):
        optimizer.zero_grad()
        (y @ (x - torch.tensor([3.0, 0.5]) + 0.1 * torch.randn(2)) - y @ y / 2).backward()
        optimizer.step()
    assert x.tolist() == pytest.approx([2, 0], abs=0.1)
