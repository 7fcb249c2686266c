"""HalpernOptimizer on its own: games, steps by hand, and its behaviour as a torch optimizer."""

import copy
import io

import pytest
import torch

from drotorch import HalpernOptimizer, projections
from drotorch.halpern import PowerTolerance

METHODS = ["forward-backward", "extragradient", "optimistic"]


class Game:
    def __init__(self, rows=8, columns=6, scale=1.0, seed=0, **options):
        self.payoff = (
            scale * torch.randn(rows, columns, generator=torch.Generator().manual_seed(seed)).double()
        )
        self.x, self.y = (
            torch.full((n,), 1 / n, dtype=torch.float64, requires_grad=True) for n in (rows, columns)
        )
        groups = [{"params": [self.x]}, {"params": [self.y], "maximize": True}]
        self.optimizer = HalpernOptimizer(groups, projection=projections.Simplex(), **options)

    def closure(self):
        loss = self.x @ self.payoff @ self.y
        loss.backward()
        return loss

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        return torch.cat([self.x, self.y]).detach()

    @torch.no_grad()
    def gap(self):
        return float(((self.x @ self.payoff).max() - (self.payoff @ self.y).min()) / self.payoff.abs().max())


@pytest.mark.parametrize(("shape", "seed"), [((5, 5), 0), ((10, 20), 1), ((30, 30), 2)])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.slow
def test_bilinear_games_with_default_settings(shape, seed, scale):
    game = Game(*shape, scale, seed)
    while game.gap() > 1e-6:
        game.run(10)
        assert game.optimizer.steps <= 5000
    assert game.optimizer.restarts > 0 and game.optimizer.residual < 1e-3 * scale


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.slow
def test_bilinear_games_without_a_closure(scale):
    game = Game(10, 20, scale, lr=0.4 / float(torch.linalg.matrix_norm(Game(10, 20, scale).payoff, 2)))
    while game.gap() > 1e-6:
        game.optimizer.zero_grad()
        game.closure()
        game.optimizer.step()
        assert game.optimizer.steps <= 5000


@pytest.mark.parametrize("method", METHODS)
def test_steps_by_hand(method):
    x, y = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (1.0, 2.0))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = HalpernOptimizer(groups, lr=0.1, method=method, restart=False)
    z = before = start = 1 + 2j  # The field of x·y is −i·z.
    for k in range(4):
        at = {"forward-backward": z, "extragradient": z + 0.1j * z, "optimistic": 2 * z - before}[method]
        before, z = z, (start + (k + 1) * (z + 0.1j * at)) / (k + 2)
        optimizer.step(lambda: (x * y).backward())
        assert complex(x.item(), y.item()) == pytest.approx(z) and optimizer.residual == pytest.approx(
            abs(before)
        )


def test_a_projection_is_joint_over_the_group_and_a_subclass_needs_one_method():
    asked = []

    class UnitBall(projections.Projection):
        def forward(self, point, tol=1e-8):
            asked.append(tol)
            return point / point.norm().clamp_min(1)

    a, b = torch.zeros(2, 1, requires_grad=True), torch.zeros((), requires_grad=True)
    optimizer = HalpernOptimizer([a, b], lr=0.5, projection=UnitBall(), tolerance=PowerTolerance(2))
    for _ in range(40):
        optimizer.step(lambda: (-a[0, 0] - 2 * a[1, 0] - 2 * b).backward())
    assert [*a.flatten().tolist(), b.item()] == pytest.approx([1 / 3, 2 / 3, 2 / 3], abs=1e-5)
    assert asked[:3] == pytest.approx([0.5, 0.5 / 4, 0.5 / 9])


def test_a_proximal_module_plugs_in_as_a_projection():
    x, target = torch.zeros(3, requires_grad=True), torch.tensor([3.0, -0.5, -2.0])
    optimizer = HalpernOptimizer([x], projection=projections.L1Norm(1.0))
    for _ in range(100):
        optimizer.step(lambda: ((x - target).square().sum() / 2).backward())
    assert x.tolist() == pytest.approx([2, 0, -1], abs=1e-4)


def test_stale_gradients_do_not_change_the_iterates():
    stale = Game()
    stale.x.grad, stale.y.grad = torch.full_like(stale.x, 99), torch.full_like(stale.y, torch.nan)
    assert torch.equal(stale.run(20), Game().run(20))


@pytest.mark.parametrize("lr", [None, 0.1])
def test_maximize_equals_minimising_the_negative_and_keeps_the_gradients_sign(lr):
    ends = []
    for sign in (1, -1):
        x = torch.tensor([1.0, -2.0], requires_grad=True)
        optimizer = HalpernOptimizer([x], lr, maximize=sign < 0)
        for step in range(10):
            optimizer.step(lambda x=x, sign=sign: (sign * x.cosh().sum()).backward())
            assert step > 0 or torch.allclose(x.grad, sign * torch.tensor([1.0, -2.0]).sinh())
        ends.append(x.detach())
    assert torch.equal(*ends)


@pytest.mark.parametrize("fault", ["raise", "nan"])
@pytest.mark.parametrize("first_bad_call", [0, 1])
def test_a_failed_step_changes_nothing(fault, first_bad_call):
    game, calls = Game(), []
    before = game.run(7)

    def closure():
        game.closure()
        calls.append(None)
        if len(calls) > first_bad_call:
            if fault == "raise":
                raise KeyError("from the closure")
            game.y.grad[0] = torch.nan

    with pytest.raises(KeyError if fault == "raise" else FloatingPointError):
        game.optimizer.step(closure)
    assert torch.equal(game.run(0), before) and torch.equal(game.run(13), Game().run(20))


def reloaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("options", [{}, {"lr": 0.1, "method": "optimistic"}, {"preconditioner": "adam"}])
def test_state_loads_with_weights_only_and_projections_and_schedulers_still_act(options):
    straight, resumed = Game(**options), Game(**options)
    straight.run(9)
    resumed.x.data, resumed.y.data = straight.x.detach().clone(), straight.y.detach().clone()
    resumed.optimizer.load_state_dict(reloaded(straight.optimizer.state_dict()))
    for game in (straight, resumed):
        scheduler = torch.optim.lr_scheduler.StepLR(game.optimizer, 1, 0.0)
        game.run(9)
        scheduler.step()
    assert torch.equal(straight.run(0), resumed.run(3)) and resumed.x.sum().item() == pytest.approx(1)


def test_loading_keeps_each_dtype():
    x = torch.ones(3, dtype=torch.bfloat16, requires_grad=True)
    optimizer, other = HalpernOptimizer([x], lr=0.1), HalpernOptimizer([x], lr=0.1)
    optimizer.step(lambda: x.square().sum().backward())
    other.load_state_dict(reloaded(optimizer.state_dict()))
    assert other.state[x]["anchor"].dtype == torch.float32
    assert torch.equal(other.state[x]["anchor"], optimizer.state[x]["anchor"])


def test_a_deep_copy_runs_on_alike():
    game = Game()
    game.run(5)
    assert torch.equal(copy.deepcopy(game).run(5), game.run(5))


def test_frozen_and_unused_parameters_stay():
    used, unused, frozen = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True), torch.ones(2)
    optimizer = HalpernOptimizer([used, unused, frozen])
    for _ in range(50):
        optimizer.step(lambda: (used * frozen).square().sum().backward())
    assert used.abs().max() < 1e-4 and unused.tolist() == frozen.tolist() == [1, 1]


def test_bad_settings_are_refused_by_name():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="more than one parameter group"):
        HalpernOptimizer([{"params": [x]}, {"params": [x], "maximize": True}])
    for options in ({"lr": -1}, {"method": "newton"}, {"preconditioner": "shampoo"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            HalpernOptimizer([x], **options)
    x.sum().backward()
    empty = projections.Intersection(projections.Box(2, 3), projections.Ball(1))
    for options, message in [
        ({"lr": 1, "method": "extragradient"}, "closure"),
        ({"lr": 1, "projection": empty}, "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            HalpernOptimizer([x], **options).step()
        assert x.tolist() == [1, 1]
