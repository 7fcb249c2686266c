"""PAGE inside the optimizer, with the things that real models and loaders do."""

import copy

import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.preprocessing import scale
from torch import nn
from torch.utils import data

from drotorch import PAGE, HalpernOptimizer, WassersteinDRO, fit

POINTS = torch.randn(23, 3, generator=torch.Generator().manual_seed(0)).double()


def mean_finder(loader, **options):
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = HalpernOptimizer([x], lr=1.0, estimator=PAGE(loader, **options))
    return x, optimizer, lambda batch: ((x - batch).square().sum(1).mean() / 2).backward()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"drop_last": True, "shuffle": True},
        {"sampler": data.DistributedSampler(POINTS, num_replicas=2, rank=1)},
        {"num_workers": 1},
    ],
)
def test_a_full_pass_is_exact(options):
    x, optimizer, closure = mean_finder(data.DataLoader(POINTS, batch_size=5, **options))
    optimizer.step(closure)
    assert torch.allclose(x, POINTS.mean(0), atol=1e-14, rtol=0) and optimizer.estimator.passes == 1


def test_a_correction_by_hand_and_its_cost():
    x, batches = torch.ones(3, dtype=torch.float64, requires_grad=True), []
    estimator = PAGE(data.DataLoader(POINTS, batch_size=1), probability=1e-9)
    optimizer = HalpernOptimizer([x], lr=0.1, estimator=estimator, restart=False)

    def closure(batch):
        batches.append(batch)
        ((batch @ x).square().mean() / 2).backward()

    optimizer.step(closure)
    start, first = torch.ones_like(x), x.detach().clone()
    optimizer.step(closure)
    estimate = POINTS.T @ POINTS @ start / 23 + batches[-1].T @ batches[-1] @ (first - start)
    assert torch.allclose(x, (start + 2 * (first - 0.1 * estimate)) / 3)
    assert estimator.passes == 25 / 23 and not optimizer.residual_is_exact


def network_run(model, lr=0.1, wrap=lambda call: call()):
    loader = data.DataLoader(POINTS.float(), batch_size=6)
    optimizer = HalpernOptimizer(model.parameters(), lr=lr, estimator=PAGE(loader, probability=1e-9, seed=0))
    outputs = []

    def closure(batch):
        outputs.append(model(batch))
        outputs[-1].float().square().mean().backward()

    wrap(lambda: [optimizer.step(closure) for _ in range(4)])
    return outputs[4:]


def test_paired_evaluations_share_dropout_masks_and_the_global_generator_moves_on():
    # So short a step leaves the point where it was.
    outputs = network_run(nn.Sequential(nn.Linear(3, 50), nn.Dropout()), lr=1e-30)
    assert all(torch.equal(now, before) for now, before in zip(outputs[::2], outputs[1::2], strict=True))
    assert not torch.equal(outputs[0][0] == 0, outputs[2][0] == 0)


def test_batch_norm_statistics_advance_once_a_step():
    paired, searched = (nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)) for _ in range(2))
    network_run(paired)
    optimizer = HalpernOptimizer(searched.parameters())
    for _ in range(4):
        optimizer.step(lambda: (searched(POINTS.float()) - 1).square().mean().backward())
    assert paired[1].num_batches_tracked == searched[1].num_batches_tracked == 4


def test_an_outer_autocast_does_not_serve_swapped_parameters_from_its_cache():
    model, ends = nn.Linear(3, 4), []
    for cache in (True, False):
        autocast = torch.autocast("cpu", torch.bfloat16, cache_enabled=cache)
        ends.append(network_run(copy.deepcopy(model), wrap=lambda call, autocast=autocast: autocast(call)()))
    assert all(map(torch.equal, *ends)) and not torch.equal(*ends[0][:2])


def test_a_deep_copy_keeps_the_estimator():
    _, optimizer, closure = mean_finder(data.DataLoader(POINTS, batch_size=5))
    optimizer.step(closure)
    twin = copy.deepcopy(optimizer)
    assert twin.estimator is not optimizer.estimator
    assert torch.equal(
        twin.estimator.state_dict()["estimate"][0], optimizer.estimator.state_dict()["estimate"][0]
    )


def test_a_stochastic_min_max_problem_converges():
    x, y = (torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = HalpernOptimizer(groups, estimator=PAGE(data.DataLoader(POINTS, batch_size=6)))

    def closure(batch):
        ((batch @ x - 1).square().mean() / 2 + (batch @ x * (batch @ y)).mean() - y @ y / 2).backward()

    for _ in range(600):
        optimizer.step(closure)
    moment = POINTS.T @ POINTS / 23
    assert torch.allclose(x, torch.linalg.solve(moment + moment @ moment, POINTS.mean(0)), atol=1e-6)


@pytest.mark.parametrize(("radius", "bound"), [(0.1, 0.15), (1.0, 0.7)])
@pytest.mark.slow
def test_found_steps_survive_the_few_samples_that_hold_the_curvature(radius, bound):
    # Standardised, the rarely inked pixels reach 40 standard deviations.
    pixels, labels = load_digits(return_X_y=True)
    dataset = data.TensorDataset(torch.tensor(scale(pixels)).float(), torch.tensor(labels))
    model = nn.Sequential(nn.Linear(64, 64), nn.ELU(), nn.Linear(64, 10))
    dro = WassersteinDRO(model, nn.CrossEntropyLoss(reduction="none"), dataset, radius)
    assert fit(dro, passes=60, batch_size=64, seed=1).objective < bound


def test_by_default_corrections_never_outweigh_a_refresh():
    _, optimizer, closure = mean_finder(data.DataLoader(POINTS, batch_size=3))
    exact = ""
    for _ in range(100):
        optimizer.step(closure)
        exact += "R" if optimizer.residual_is_exact else "c"
    assert max(map(len, exact.split("R"))) == 4 > min(map(len, exact.strip("cR").split("R")))


def test_loaders_without_an_exact_pass_are_refused():
    with pytest.raises(ValueError, match="WeightedRandomSampler"):
        PAGE(data.DataLoader(POINTS, sampler=data.WeightedRandomSampler([1] * 23, 5)))
    with pytest.raises(ValueError, match="empty"):
        PAGE(data.DataLoader([]))
    with pytest.raises(TypeError, match="DataLoader"):
        PAGE([POINTS])


def test_a_constant_in_the_loss_changes_no_step():
    def end(offset):
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        # A few rows hold the curvature, so some cycles between refreshes overshoot and are undone.
        rows = POINTS * torch.logspace(-1, 1.5, len(POINTS)).double()[:, None]
        optimizer = HalpernOptimizer(
            [x], estimator=PAGE(data.DataLoader(rows, batch_size=2), probability=0.1, seed=0)
        )

        def closure(batch):
            (loss := (batch @ x - 1).square().mean() + offset).backward()
            return loss

        for _ in range(80):
            optimizer.step(closure)
        return x.detach()

    torch.testing.assert_close(end(1e4), end(0.0))
    torch.testing.assert_close(end(-0.8), end(0.0))
