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
