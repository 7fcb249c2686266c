"""A noisy closure is told from an exact one, and from a problem that changes."""

import pytest
import torch

from drotorch import HalpernOptimizer


def follow(target_at, steps, size=5, **options):
    """Steps on ‖x − target‖², with the step's target. Returns x, the optimizer and the closure's calls."""
    x, calls = torch.zeros(size, dtype=torch.float64, requires_grad=True), []
    optimizer = HalpernOptimizer([x], **options)
    for step in range(steps):

        def closure(target=target_at(step)):  # noqa: B008
            calls.append(None)
            (x - (target() if callable(target) else target)).square().sum().backward()

        optimizer.step(closure)
    return x.detach(), optimizer, len(calls)


@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.parametrize("lr", [None, 0.1])
@pytest.mark.parametrize("each_call", [False, True])
def test_noise_is_noticed(size, lr, each_call):
    torch.manual_seed(0)

    def draw():
        return 1 + 0.1 * torch.randn(size)

    _, optimizer, _ = follow(lambda _: draw if each_call else draw(), 10, size, lr=lr)
    assert optimizer.plan.minibatch and optimizer.progress.noisy and not optimizer.residual_is_exact


@pytest.mark.parametrize("repeats", [3, 5, 10, 16])
def test_a_batch_that_serves_several_steps_is_noisy(repeats):
    torch.manual_seed(0)
    targets = 1 + torch.randn(50, 50)
    _, optimizer, _ = follow(lambda step: targets[step // repeats], 140, 50)
    assert optimizer.plan.minibatch and not optimizer.residual_is_exact


def test_a_problem_that_changes_back_much_later_is_not_noisy():
    x, optimizer, _ = follow(lambda step: 1.0 + (10 <= step < 100), 135)
    assert optimizer.residual_is_exact and (x - 1).abs().max() < 1e-6


def test_an_exact_closure_is_known_at_the_second_step_and_costs_a_few_gradients():
    x, optimizer, calls = follow(lambda _: 1.0, 1)
    assert optimizer.progress.noisy is None and calls == 1 and not x.any()
    assert optimizer.residual == pytest.approx(2 * 5**0.5) and not optimizer.residual_is_exact
    assert follow(lambda _: 1.0, 2)[1].progress.noisy is False
    assert follow(lambda _: 1.0, 100, lr=0.1)[2] == 100 + 7


@pytest.mark.parametrize(
    "target_at", [lambda k: 1.0 + (k < 1), lambda k: 1.0 + (k < 8), lambda k: 1 + 0.7**k]
)
def test_a_problem_that_changes_once_or_steadily_is_not_noisy(target_at):
    x, optimizer, _ = follow(target_at, 150)
    assert optimizer.residual_is_exact and (x - 1).abs().max() < 1e-6


def test_a_run_that_ends_on_the_whole_data_becomes_exact():
    torch.manual_seed(0)
    x, optimizer, _ = follow(lambda step: 1 + torch.randn(5) * (step < 20), 200)
    assert optimizer.residual_is_exact and (x - 1).abs().max() < 1e-6


def test_a_step_at_a_rate_of_zero_does_not_look_solved():
    x = torch.ones(2, requires_grad=True)
    optimizer = HalpernOptimizer([x])
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 0.0)
    for _ in range(4):
        optimizer.step(lambda: x.square().sum().backward())
        assert optimizer.residual > 1 and not optimizer.residual_is_exact
