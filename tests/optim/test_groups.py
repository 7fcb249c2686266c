"""The plan of a step, and what must not change it."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from drotorch import PAGE, HalpernOptimizer, WassersteinDRO, projections

LOSS = nn.CrossEntropyLoss(reduction="none")


def problem(network=True):
    torch.manual_seed(0)
    data = TensorDataset(x := torch.randn(64, 5).double(), (x[:, 0] + x[:, 1] ** 2 > 1).long())
    model = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 2)) if network else nn.Linear(5, 2)
    return WassersteinDRO(model.double(), LOSS, data, 0.1)


def train(dro, optimizer, batch_size=8, steps=16):
    for batch in (list(dro.loader(batch_size)) * steps)[:steps]:
        optimizer.step(lambda given=batch: (loss := dro(given), loss.backward())[0])
    return nn.utils.parameters_to_vector(dro.model.parameters()).detach()


def summary(plan):
    return plan.gradients, plan.direction, plan.step_size, plan.anchor


@pytest.mark.parametrize(
    ("network", "batch_size", "options", "expected"),
    [
        (True, 8, {}, ("closure", "forward-backward", "distance", "none")),
        (True, 8, {"lr": 0.01}, ("closure", "forward-backward", "stated", "none")),
        (True, 8, {"restart": False}, ("closure", "forward-backward", "distance", "first")),
        (False, 8, {}, ("closure", "forward-backward", "distance", "restarted")),
        (False, None, {}, ("closure", "extragradient", "line search", "restarted")),
        (False, None, {"method": "optimistic"}, ("closure", "optimistic", "secant", "restarted")),
    ],
)
def test_the_plan_names_what_a_step_did(network, batch_size, options, expected):
    optimizer = HalpernOptimizer((dro := problem(network)).param_groups(), **options)
    train(dro, optimizer, batch_size, steps=2)
    assert summary(optimizer.plan) == expected and optimizer.plan.minibatch == (batch_size is not None)


def test_the_plan_can_be_read_before_the_first_step():
    x = torch.ones(2, requires_grad=True)
    optimizer = HalpernOptimizer([x], estimator=PAGE(DataLoader(torch.ones(4, 2))))
    assert optimizer.plan.gradients == "page"


@pytest.mark.parametrize("lr", [None, 0.01])
@pytest.mark.parametrize(("network", "batch_size"), [(True, 8), (False, 8), (False, None)])
def test_weights_and_biases_in_two_groups_take_the_steps_of_one(network, batch_size, lr):
    whole, split = problem(network), problem(network)
    groups = [{"params": [part for part in split.model.parameters() if part.ndim == ndim]} for ndim in (2, 1)]
    torch.testing.assert_close(
        train(split, HalpernOptimizer(groups + split.param_groups(model=False), lr), batch_size),
        train(whole, HalpernOptimizer(whole.param_groups(), lr), batch_size),
    )


@pytest.mark.parametrize("lr", [None, 0.01])
def test_an_unused_group_with_a_box_changes_no_step(lr):
    alone, beside = problem(), problem()
    extra = {"params": [torch.ones(1, requires_grad=True)], "projection": projections.Box(0, 2)}
    found = train(beside, HalpernOptimizer([*beside.param_groups(), extra], lr))
    assert torch.equal(found, train(alone, HalpernOptimizer(alone.param_groups(), lr)))


def tuned(make, is_trainable, steps=30):
    dro = problem()
    model, (x, y), sizes = dro.model, dro.shard.full_batch()[1:3], []
    optimizer = make(model.parameters())
    for step in range(steps):
        model[0].requires_grad_(is_trainable(step))
        optimizer.zero_grad()
        LOSS(model(x), y).mean().backward()
        optimizer.step()
        sizes.append(getattr(optimizer, "step_sizes", [None])[0])
    return nn.utils.parameters_to_vector(model.parameters()).detach(), sizes


@pytest.mark.parametrize("is_trainable", [lambda k: k >= 20, lambda k: k < 10, lambda k: k // 4 % 2 == 0])
def test_freezing_and_unfreezing_a_layer_leaves_adams_steps(is_trainable):
    ours, _ = tuned(lambda params: HalpernOptimizer(params, 0.01, preconditioner="adam"), is_trainable)
    torch.testing.assert_close(ours, tuned(lambda params: torch.optim.Adam(params, 0.01), is_trainable)[0])


@pytest.mark.parametrize("projection", [None, projections.Box(-9, 9)])
def test_the_automatic_learning_rate_outlasts_an_unfreezing(projection):
    options = {"preconditioner": "adam", "projection": projection}
    _, sizes = tuned(lambda params: HalpernOptimizer(params, **options), lambda step: step >= 20)
    assert sizes[19] > 3 * sizes[0] and sizes[20] == pytest.approx(sizes[19], rel=0.1)


@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1}, {"lr": 0.01}, {"restart": False}], ids=str)
def test_a_step_leaves_the_gradients_as_they_were(options):
    optimizer = HalpernOptimizer((dro := problem()).param_groups(), **options)
    for count, batch in enumerate(dro.loader(8)):
        optimizer.zero_grad()
        (3.0**count * dro(batch)).backward()  # Each is clipped.
        before = [part.grad.clone() for part in dro.model.parameters()]
        optimizer.step()
        assert all(map(torch.equal, before, (part.grad for part in dro.model.parameters())))


@pytest.mark.parametrize("estimated", [False, True])
def test_a_group_that_is_unfrozen_steps_like_the_rest(estimated):
    model, x = nn.Linear(3, 1).double(), torch.randn(32, 3).double()
    estimator = PAGE(DataLoader(x, 8), seed=0) if estimated else None
    optimizer = HalpernOptimizer([{"params": [model.bias]}, {"params": [model.weight]}], estimator=estimator)

    def closure(rows=x):
        (loss := (model(rows) - rows.sum(1, keepdim=True) - 2).square().mean()).backward()
        return loss

    for step in range(120):
        model.bias.requires_grad_(not 1 <= step < 40)
        optimizer.step(closure)
        optimizer.roll_back(0.0)
    assert closure() < 1e-6


def test_anchored_adam_keeps_the_moments_of_a_briefly_frozen_parameter():
    def end(split):
        a, b = (torch.zeros(1, requires_grad=True) for _ in range(2))
        groups = [{"params": [a]}, {"params": [b]}] if split else [a, b]
        optimizer = HalpernOptimizer(groups, 0.01, preconditioner="adam", restart=False)
        for step in range(30):
            b.requires_grad_(step != 1)
            optimizer.step(lambda: (1000 * a + b).backward())
        return b.item()

    assert end(False) == pytest.approx(end(True), rel=0.05)


def test_sampled_page_takes_a_rate_of_zero():
    dro = problem()
    optimizer = HalpernOptimizer(dro.param_groups(), 0.01, estimator=PAGE(dro.loader(8)))
    optimizer.param_groups[0]["lr"], before = 0.0, dro.model[0].weight.clone()
    optimizer.step(lambda batch: dro(batch).backward())
    assert torch.equal(dro.model[0].weight, before)
