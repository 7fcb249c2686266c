"""Without the anchor, Adam's steps are torch's own, and the automatic learning rate needs no tuning."""

import copy
import gc
import io
import math

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, ReweightedDRO, WassersteinDRO, fit, reweighting
from tests.support.paths import ROOT

LOSS = nn.CrossEntropyLoss(reduction="none")


class Mixed(nn.Module):
    """It has a channels-last weight, and a layer that only some steps use."""

    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(3, 4, 2).to(memory_format=torch.channels_last)
        self.head, self.sometimes = nn.Linear(16, 2), nn.Linear(2, 2)

    def forward(self, images, step):
        scores = self.head(self.conv(images).tanh().flatten(1))
        return self.sometimes(scores) if step % 3 == 1 else scores


def train(model, optimizer, steps):
    for step in steps:
        images = torch.randn(5, 3, 3, 3, generator=torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        model(images.to(model.head.weight.dtype), step).sin().mean().backward()
        optimizer.step()


def weights(model):
    return torch.cat([part.detach().reshape(-1) for part in model.parameters()])


def problem(model, scale=1.0):
    inputs = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
    data, groups = TensorDataset(inputs, (inputs[:, 0] > 0).long()), (inputs[:, 1] > 0).long()
    return ReweightedDRO(model, lambda t, y: scale * LOSS(t, y), data, reweighting.WorstGroup(), groups)


def network(width=8):
    return nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, width), nn.Linear(width, 2))


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(("decay", "decoupled"), [(0, False), (0.3, False), (0.3, True)])
def test_a_stated_lr_takes_the_steps_of_adam_and_adamw(maximize, decay, decoupled):
    theirs = copy.deepcopy(ours := Mixed().double())
    options = {"lr": 0.01, "weight_decay": decay, "maximize": maximize, "betas": (0.8, 0.99)}
    kind = torch.optim.AdamW if decoupled else torch.optim.Adam
    train(theirs, kind(theirs.parameters(), **options), range(12))
    options |= {"preconditioner": "adam", "decoupled_weight_decay": decoupled}
    train(ours, HalpernOptimizer(ours.parameters(), **options), range(12))
    assert torch.allclose(weights(ours), weights(theirs), atol=1e-9)


def test_so_it_does_with_a_closure_and_a_warm_up_from_zero():
    models = [model := Mixed().double(), copy.deepcopy(model)]
    ours = HalpernOptimizer(models[0].parameters(), 0.01, preconditioner="adam")
    images = torch.randn(8, 5, 3, 3, 3).double()
    for model, optimizer in zip(models, [ours, torch.optim.Adam(models[1].parameters(), 0.01)], strict=True):
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 8)
        for batch in images:
            optimizer.zero_grad()
            optimizer.step(lambda model=model, batch=batch: model(batch, 1).sin().mean().backward())
            scheduler.step()
    assert torch.allclose(*map(weights, models), atol=1e-9)


def test_a_first_anchored_step_with_decoupled_decay_by_hand():
    x = torch.tensor([2.0, -1.0], dtype=torch.float64, requires_grad=True)
    options = {"preconditioner": "adam", "weight_decay": 0.5, "decoupled_weight_decay": True}
    x.grad = torch.tensor([-0.1, 3.0], dtype=torch.float64)
    HalpernOptimizer([x], lr=0.1, restart=False, **options).step()
    assert x.tolist() == pytest.approx([2 - 0.05 * (-1 + 1.0), -1 - 0.05 * (1 - 0.5)])


@pytest.mark.parametrize("lr", [None, 1e-4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resumed_run_equals_a_straight_one(lr, dtype):
    resumed = copy.deepcopy(straight := Mixed().to(dtype))
    train(straight, HalpernOptimizer(straight.parameters(), lr, preconditioner="adam"), range(40))
    train(resumed, first := HalpernOptimizer(resumed.parameters(), lr, preconditioner="adam"), range(17))
    torch.save(first.state_dict(), file := io.BytesIO())
    second = HalpernOptimizer(resumed.parameters(), lr, preconditioner="adam")
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    train(resumed, second, range(17, 40))
    assert torch.equal(weights(resumed), weights(straight))


def test_a_version_3_state_goes_on_as_it_began():
    saved = torch.load(ROOT / "tests/fixtures/optimizer-v3.pt", weights_only=True)
    model = Mixed()
    model.load_state_dict(saved["model"])
    optimizer = HalpernOptimizer(model.parameters(), preconditioner="adam")
    optimizer.load_state_dict(saved["optimizer"])
    train(model, optimizer, range(5, 10))
    assert torch.allclose(weights(model), saved["expected"], atol=1e-6)


@pytest.mark.parametrize("restart", [True, False])
def test_steps_below_bfloat16_rounding_add_up_and_outside_changes_are_kept(restart):
    x = torch.ones(2, dtype=torch.bfloat16, requires_grad=True)
    optimizer = HalpernOptimizer([x], lr=1e-3, preconditioner="adam", restart=restart)
    for _ in range(200):
        x.grad = torch.ones_like(x)
        optimizer.step()
    assert x[0].item() == pytest.approx(0.8 if restart else 0.9, abs=0.004)
    if restart:
        x.data[1] = 5.0
        optimizer.step()
        assert x[1].item() == 5.0


@pytest.mark.parametrize("lr", [None, 0.01])
def test_a_gradient_that_is_not_finite_changes_nothing(lr):
    twin = copy.deepcopy(model := Mixed())
    groups = [{"params": list(model.conv.parameters())}, {"params": list(model.head.parameters())}]
    twin_groups = [{"params": list(twin.conv.parameters())}, {"params": list(twin.head.parameters())}]
    optimizer = HalpernOptimizer(groups, lr, preconditioner="adam")
    train(model, optimizer, range(4))
    model.head.weight.grad[0, 0] = math.nan
    with pytest.raises(FloatingPointError):
        optimizer.step()
    train(model, optimizer, range(4, 8))
    train(twin, HalpernOptimizer(twin_groups, lr, preconditioner="adam"), range(8))
    assert torch.equal(weights(model), weights(twin))


@pytest.mark.parametrize("width", [8, 800], ids=["whole", "sampled"])
def test_the_automatic_lr_trains_at_any_scale_of_the_loss(width):
    model = network(width)
    results = [
        fit(problem(copy.deepcopy(model), scale), epochs=12, batch_size=8).objective / scale
        for scale in (2.0**-20, 1.0, 2.0**20)
    ]
    assert max(results) < 0.2


def test_page_on_a_network_leaves_no_vector_to_the_garbage_collector():
    model, size = network(64), sum(part.numel() for part in network(64).parameters())
    gc.collect()
    gc.disable()
    try:
        fit(problem(model), passes=6, batch_size=8, estimator="page")
        vectors = [item for item in gc.get_objects() if type(item) is torch.Tensor and item.shape == (size,)]
    finally:
        gc.enable()
    assert not vectors


@pytest.mark.parametrize("lr", [5e-5, 0.02])
def test_a_stated_lr_on_a_network_is_adams(lr):
    ours, theirs = problem(network()), problem(network())
    optimizers = HalpernOptimizer(ours.param_groups(), lr=lr), torch.optim.Adam(theirs.model.parameters(), lr)
    theirs.model.load_state_dict(ours.model.state_dict())
    for dro, optimizer in zip((ours, theirs), optimizers, strict=True):
        for batch in dro.loader(8):
            optimizer.zero_grad()
            dro(batch).backward()
            optimizer.step()
    torch.testing.assert_close(weights(ours.model), weights(theirs.model), rtol=0, atol=1e-3 * lr + 1e-7)


def test_a_stated_method_keeps_lr_as_the_plain_step_size():
    dro = WassersteinDRO(network(), LOSS, None, 0.1)
    optimizer = HalpernOptimizer(dro.param_groups(), lr=0.1, method="forward-backward")
    before = weights(dro.model)
    dro((torch.randn(8, 4), torch.arange(8) % 2)).backward()
    gradient = torch.cat([part.grad.reshape(-1) for part in dro.model.parameters()])
    optimizer.step()
    torch.testing.assert_close(weights(dro.model), before - 0.1 * gradient)
