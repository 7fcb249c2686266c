"""What torch's users and tools expect of an optimizer, and the step size that it finds."""

import copy
import os
from unittest import mock

import pytest
import torch
from sklearn.datasets import load_wine
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import PAGE, HalpernOptimizer, WassersteinDRO, fit
from drotorch.common import ranks
from tests.support.paths import FIXTURES

SQUARED = nn.MSELoss(reduction="none")


def regression(radius=0.1, scale=1.0, loss=SQUARED, **options):
    torch.manual_seed(0)
    inputs = torch.randn(96, 4)
    dataset = TensorDataset(inputs, scale * inputs.sum(1, keepdim=True))
    return WassersteinDRO(nn.Linear(4, 1), loss, dataset, radius, **options)


def train(dro, optimizer, steps):
    for batch in list(dro.loader(16))[:steps]:
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()
    return dro.model.weight.detach().clone()


@pytest.mark.parametrize("scale", [0.3, 1, 100])
def test_the_step_size_suits_the_problem_within_thirty_passes(scale):
    # An exact fit has the worst case (radius · ‖w‖)².
    assert (
        fit(regression(scale=scale), passes=30, batch_size=16, estimator="minibatch").objective
        < 0.045 * scale**2
    )


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_the_step_size_ignores_the_scale_of_the_loss_and_a_schedulers_peak(scale):
    dro = regression(loss=lambda t, y: scale * SQUARED(t, y))
    optimizer = HalpernOptimizer(dro.param_groups())
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=150)
    for batch in list(dro.loader(16)) * 25:
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()
        scheduler.step()
    assert dro.worst_case().loss < 0.05 * scale


def test_page_trains_a_network_on_unscaled_inputs_as_well_as_minibatches_do():
    X, y = load_wine(return_X_y=True)
    dataset, losses = TensorDataset(torch.tensor(X).float(), torch.tensor(y)), []
    for estimator in ("minibatch", "page"):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(13, 64), nn.ELU(), nn.Linear(64, 3))
        dro = WassersteinDRO(model, nn.CrossEntropyLoss(reduction="none"), dataset, 0.1)
        losses.append(fit(dro, batch_size=32, estimator=estimator).objective)
    assert losses[1] < 1.15 * losses[0] < 0.6


def test_page_stays_exact_on_a_convex_model_of_two_layers():
    class SideBySide(nn.Module):
        def __init__(self):
            super().__init__()
            self.left, self.right = nn.Linear(2, 1), nn.Linear(2, 1, bias=False)

        def forward(self, x):
            return self.left(x[:, :2]) + self.right(x[:, 2:])

    dataset = TensorDataset(torch.randn(40, 4).double(), torch.randn(40, 1).double())
    assert fit(
        WassersteinDRO(SideBySide().double(), SQUARED, dataset, 0.01), passes=500, batch_size=8
    ).converged


@pytest.mark.parametrize("maximize", [False, True])
def test_weight_decay_gives_the_ridge_solution(maximize):
    x, sign = torch.zeros(2, requires_grad=True), -1 if maximize else 1
    optimizer = HalpernOptimizer([{"params": [x], "weight_decay": 0.5}], maximize=maximize)
    for _ in range(60):
        optimizer.step(lambda: (sign * (x - 3).square().sum() / 2).backward())
    assert x.tolist() == pytest.approx([2, 2], abs=1e-4)
    with pytest.raises(ValueError, match="momentum"):
        HalpernOptimizer([{"params": [x], "momentum": 0.9}])


class LearnedNoise(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_variance = nn.Parameter(torch.zeros(()))

    def forward(self, outputs, targets):
        return (outputs - targets) ** 2 / self.log_variance.exp() + self.log_variance


def test_a_losss_own_parameters_are_trained():
    dro = regression(0.3, loss=LearnedNoise())
    fit(dro, passes=300)
    worst = dro.worst_case()
    error = SQUARED(dro.model(worst.points), worst.targets).mean()
    assert dro.loss.log_variance.exp().item() == pytest.approx(error.item(), rel=0.02)


@pytest.mark.parametrize("options", [{}, {"preconditioner": "adam"}, {"weight_decay": 0.1}])
def test_a_parameter_without_a_gradient_stays_where_it_is(options):
    x, y = (torch.ones(1, requires_grad=True) for _ in range(2))
    optimizer = HalpernOptimizer([x, y], lr=0.1, **options)
    for step in range(20):
        optimizer.zero_grad()
        (x + y if step < 8 else x).backward()
        before = x.item(), y.item()
        optimizer.step()
        assert x.item() < before[0] and (y.item() == before[1]) == (step >= 8)


@pytest.mark.parametrize("ascent_steps", [0, 1])
@pytest.mark.parametrize("batch_size", [32, None])
def test_grad_scaler_steps_a_lone_adversary(ascent_steps, batch_size):
    dro, scaler = regression(ascent_steps=ascent_steps), torch.amp.GradScaler("cpu")
    optimizers = torch.optim.AdamW(dro.model.parameters()), HalpernOptimizer(dro.param_groups(model=False))
    for batch in list(dro.loader(batch_size)) * 20:
        scaler.scale(dro(batch)).backward()
        for optimizer in optimizers:
            scaler.step(optimizer)
            optimizer.zero_grad()
        scaler.update()
    assert dro.worst_case().distance == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize("ascent_steps", [0, 1])
def test_an_overflow_in_the_moves_gradient_skips_the_step_and_lowers_the_scale(ascent_steps):
    model = nn.Linear(4, 1, bias=False)
    nn.init.constant_(model.weight, 30.0)
    dataset = TensorDataset(0.01 * torch.randn(64, 4), torch.randn(64, 1))
    dro = WassersteinDRO(model, SQUARED, dataset, 1e-3, ascent_steps=ascent_steps)
    optimizer, scaler = HalpernOptimizer(dro.param_groups(), lr=0.01), torch.amp.GradScaler("cpu")
    with torch.autocast("cpu", torch.float16):
        loss = dro(next(iter(dro.loader(32))))
    scaler.scale(loss).backward()
    scaler.step(optimizer)
    scaler.update()
    assert optimizer.steps == 0 and scaler.get_scale() < 2**16


def test_hooks_see_the_whole_state():
    dro, seen = regression(), []
    optimizer = HalpernOptimizer(dro.param_groups())
    train(dro, optimizer, 2)
    optimizer.register_state_dict_post_hook(lambda _, state: {**state, "had": "halpern" in state})
    optimizer.register_load_state_dict_pre_hook(lambda _, state: seen.append("mean" in state["state"][0]))
    optimizer.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.steps))
    state = optimizer.state_dict()
    train(dro, optimizer, 1)
    optimizer.load_state_dict(state)
    assert state["had"] and seen == [True, 2]


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_torchs_distributed_checkpoint_resumes_a_fresh_optimizer(tmp_path):
    import torch.distributed.checkpoint as files
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

    first, second = regression(), regression()
    old, new = (HalpernOptimizer(dro.param_groups()) for dro in (first, second))
    train(first, old, 4)
    files.save(get_optimizer_state_dict(first, old), checkpoint_id=tmp_path)
    state = get_optimizer_state_dict(second, new)
    files.load(state, checkpoint_id=tmp_path)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    set_optimizer_state_dict(second, new, state)
    assert torch.equal(train(first, old, 3), train(second, new, 3))


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_state_of_each_version_opens_whole_and_goes_on(version):
    saved = torch.load(FIXTURES / f"optimizer-v{version}.pt", weights_only=True)
    dro = regression(loss=LearnedNoise(), ascent_steps=version - 1)
    optimizer = HalpernOptimizer(dro.param_groups())
    dro.load_state_dict(saved["dro"])
    optimizer.load_state_dict(saved["optimizer"])
    then, now = saved["optimizer"]["state"][0], optimizer.state_dict()["state"][0]
    assert all(torch.equal(then[name], now[name]) for name in ("mean", "square", "anchor"))
    before = dro.worst_case().loss
    weights = train(dro, optimizer, 3)
    # Version 1 took fixed steps. Version 2 gave the loss's parameter a learning rate of its own.
    assert version == 1 or torch.allclose(weights, saved["expected"], atol=0.01)
    for _ in range(10):
        train(dro, optimizer, 6)
    assert dro.worst_case().loss < before - 1


@pytest.mark.parametrize("how", [{}, {"batch_size": 8}, {"batch_size": 8, "estimator": "minibatch"}], ids=str)
@pytest.mark.parametrize("ascent_steps", [0, 1])
def test_channels_last_changes_nothing(how, ascent_steps):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Flatten(), nn.Linear(16, 1)).double()
    dataset, found = TensorDataset(torch.randn(32, 3, 4, 4).double(), torch.randn(32, 1).double()), []
    for layout in (torch.contiguous_format, torch.channels_last):
        dro = WassersteinDRO(copy.deepcopy(model), SQUARED, dataset, 0.1, ascent_steps=ascent_steps)
        found.append(fit(dro.to(memory_format=layout), passes=8, **how).objective)
    assert found[0] == pytest.approx(found[1])


def test_page_keeps_persistent_workers_and_takes_the_same_steps():
    weights, started = [], []
    for options in ({}, {"num_workers": 1, "persistent_workers": True}):
        dro = regression()
        page = PAGE(dro.loader(16, **options), seed=0)
        optimizer = HalpernOptimizer(dro.param_groups(), estimator=page)
        with mock.patch("os.fork", side_effect=os.fork) as fork:
            while page.passes < 10:
                optimizer.step(lambda batch, dro=dro: dro(batch).backward())
        weights.append(dro.model.weight)
        started.append(fork.call_count)
    assert torch.equal(*weights) and started[1] <= 1


def test_page_goes_on_after_steps_in_which_the_model_stood_still():
    dro = regression()
    optimizer = HalpernOptimizer(dro.param_groups(), estimator=PAGE(dro.loader(16), seed=0))
    for rate in [1.0] * 4 + [0.0] * 3 + [1.0] * 60:
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step(lambda batch: dro(batch).backward())
    assert dro.worst_case().loss < 0.1


def test_sums_travel_on_a_device_that_the_group_serves():
    tensor, sent = mock.MagicMock(device=torch.device("cpu")), []
    with mock.patch("torch.distributed.get_backend_config", return_value="cuda:nccl"):
        ranks._exchange(sent.append, tensor)
    tensor.to.assert_called_once_with("cuda")
    tensor.copy_.assert_called_once_with(sent[0])
