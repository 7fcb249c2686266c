"""WassersteinDRO: its batches, its minibatch adversary, and what it refuses."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.utils import data

from drotorch import HalpernOptimizer, WassersteinDRO, fit, projections, robustness_curve

CROSS_ENTROPY = nn.CrossEntropyLoss(reduction="none")


def images(count=40):
    inputs = torch.rand(count, 1, 4, 4)
    return data.TensorDataset(inputs, (inputs[:, 0, 0].mean(1) > 0.5).long())


def network(*middle):
    return nn.Sequential(nn.Flatten(), nn.Linear(16, 12), *middle, nn.ELU(), nn.Linear(12, 2))


def epoch(dro, optimizer, loader):
    for batch in loader:
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()


def along_the_target(inputs, targets):
    return (inputs * targets).sum(1)


@pytest.mark.parametrize(
    "options",
    [
        {"shuffle": True},
        {"shuffle": True, "num_workers": 2},
        {"sampler": [0, 0, 3, 1, 2, 2, 4, 5, 6, 7, 7, 0]},
    ],
)
def test_a_samples_variable_follows_it(options):
    inputs, directions = torch.randn(12, 5), nn.functional.normalize(torch.randn(12, 5))
    chosen = [11, 3, 5, 0, 7, 2, 9, 4]
    dro = WassersteinDRO(
        nn.Identity(), along_the_target, data.Subset(data.TensorDataset(inputs, directions), chosen), 0.5
    )
    optimizer = HalpernOptimizer(dro.param_groups())
    for _ in range(4):
        epoch(dro, optimizer, dro.loader(3, **options))
    moves = dro.worst_case().points - inputs[chosen]
    assert torch.allclose(nn.functional.normalize(moves), directions[chosen], atol=1e-5)
    assert moves.norm(dim=1).tolist() == pytest.approx([0.5] * 8, abs=0.1)


def test_the_lazy_minibatch_update_equals_a_dense_reference():
    inputs, slopes, radius = torch.randn(10, 3).double(), torch.randn(10, 3).double(), 0.3
    dro = WassersteinDRO(
        nn.Identity(),
        lambda x, y: (x * y).sin().sum(1),
        data.TensorDataset(inputs, slopes),
        radius,
        ascent_steps=0,
    )
    optimizer, batches = HalpernOptimizer(dro.param_groups()), torch.randperm(10).repeat(3).split(5)
    batches = [*batches[:2], *torch.randperm(10).split(2), *batches[2:]]
    moves, allowances, prices = torch.zeros_like(inputs), torch.ones(10).double(), torch.zeros(10).double()
    square, seen, setbacks = None, 0, 0.0
    for rows, batch in zip(
        batches, dro.loader(batch_sampler=[rows.tolist() for rows in batches]), strict=True
    ):
        epoch(dro, optimizer, [batch])
        visited = torch.zeros(10, dtype=torch.bool).index_fill(0, rows, True)
        gradient = ((inputs + moves) * slopes).cos() * slopes * visited[:, None]
        mean_square = gradient.square().sum() / len(rows)
        square = mean_square if square is None else 0.9 * square + 0.1 * mean_square
        setbacks = max(setbacks + len(rows) / 10 * (1 if (gradient * moves).sum() < 0 else -0.5), 0)
        pace = 1 / max(setbacks, 1)
        step, budget = pace * radius / square.sqrt(), allowances[visited].sum()
        wanted = moves + step * gradient
        shrink = (radius * budget.sqrt() / wanted[visited].norm()).clamp_max(1)
        moves = torch.where(visited[:, None], shrink * wanted, moves)
        spent = moves.square().sum(1) / radius**2
        allowances = torch.where(visited, spent + (budget - spent[visited].sum()) / len(rows), allowances)
        prices, seen = torch.where(visited, (1 / shrink - 1) / step, prices), seen + len(rows)
        if seen >= 10:
            factors = (
                1 + 0.1 * pace * (10 * prices / (allowances @ prices) - 1) if prices.any() else torch.ones(10)
            )
            seen, allowances, moves = 0, allowances * factors, moves * factors.clamp_max(1).sqrt()[:, None]
        assert torch.allclose(dro.worst_case().points, inputs + moves, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("order", "norm"), [(2, 2), (1, 2), (math.inf, math.inf), (3, 1)])
def test_the_worst_case_is_always_in_the_ball_and_the_support_and_attains_its_loss(order, norm):
    dataset, model = images(), network()
    dro = WassersteinDRO(model, CROSS_ENTROPY, dataset, 0.4, order, norm, projections.Box(0, 1))
    optimizer = HalpernOptimizer(dro.param_groups(), lr=0.1)
    for size in (7, 7, None, 40, 16):
        for batch in dro.loader(size, shuffle=True):
            epoch(dro, optimizer, [batch])
            worst = dro.worst_case()
            lengths = torch.linalg.vector_norm((worst.points - dataset.tensors[0]).flatten(1), norm, 1)
            assert torch.linalg.vector_norm(lengths, order) / 40 ** (1 / order) <= 0.4 * (1 + 1e-5)
            assert 0 <= worst.points.min() <= worst.points.max() <= 1
    assert worst.weights.sum() == pytest.approx(1) and worst.distance > 0.35
    assert (worst.weights @ CROSS_ENTROPY(model(worst.points), dataset.tensors[1])).item() == pytest.approx(
        worst.loss
    )


@pytest.mark.parametrize("batch_size", [None, 10])
def test_radius_zero_is_ordinary_training_on_standardised_data(batch_size):
    X, y = torch.randn(50, 3).double(), torch.randn(50, 1).double()
    model = nn.Linear(3, 1, bias=False).double()
    dro = WassersteinDRO(model, nn.MSELoss(reduction="none"), data.TensorDataset(X, y), 0)
    assert fit(dro, passes=500, batch_size=batch_size).converged
    assert torch.allclose(model.weight.T, torch.linalg.lstsq(X, y).solution, atol=1e-5)
    assert torch.equal(dro.worst_case().points, X)


def test_a_maximum_inside_the_ball_is_found_without_a_scheduler():
    inputs = torch.randn(40, 3)
    dro = WassersteinDRO(nn.Identity(), lambda x: -x.square().sum(1), inputs, radius=10)
    optimizer = HalpernOptimizer(dro.param_groups())
    for _ in range(100):
        epoch(dro, optimizer, dro.loader(8, shuffle=True))
    assert dro.worst_case().loss > -0.02 * inputs.square().sum(1).mean()


def test_gradient_accumulation_equals_one_large_batch():
    dataset, model, ends = images(), network(), []
    for parts in (1, 2):
        dro = WassersteinDRO(copy.deepcopy(model), CROSS_ENTROPY, dataset, 0.3, ascent_steps=0)
        optimizer = HalpernOptimizer(dro.param_groups(), lr=0.1)
        for count, batch in enumerate(dro.loader(10 // parts), 1):
            (dro(batch) / parts).backward()
            if count % parts == 0:
                nn.utils.clip_grad_norm_(dro.model.parameters(), 0.05)
                optimizer.step()
                optimizer.zero_grad()
        ends.append(torch.cat([dro.worst_case().points.flatten(), dro.model[1].weight.flatten()]))
    assert torch.allclose(*ends, atol=1e-5)


def test_ones_own_optimizer_trains_the_model_while_ours_moves_the_adversary():
    dro = WassersteinDRO(network(), CROSS_ENTROPY, images(), 0.05)
    own, adversary = (
        torch.optim.AdamW(dro.model.parameters(), 0.02),
        HalpernOptimizer(dro.param_groups(model=False)),
    )
    for _ in range(30):
        for batch in dro.loader(10, shuffle=True):
            dro(batch).backward()
            for optimizer in (own, adversary):
                optimizer.step()
                optimizer.zero_grad()
    assert dro.worst_case().loss < 0.3 and dro.worst_case().distance == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize("estimator", ["minibatch", "page"])
@pytest.mark.parametrize("kind", ["dropout", "batch norm", "autocast", "compiled", "frozen", "bfloat16"])
@pytest.mark.slow
def test_real_models_train(kind, estimator):
    model = network(*{"dropout": [nn.Dropout(0.1)], "batch norm": [nn.BatchNorm1d(12)]}.get(kind, []))
    model[-1].bias.requires_grad_(kind != "frozen")
    model.register_parameter("unused", nn.Parameter(torch.ones(2)))
    model = model.bfloat16() if kind == "bfloat16" else model
    bias, dataset = model[-1].bias.clone(), images(160)
    dro = WassersteinDRO(
        torch.compile(model, backend="aot_eager") if kind == "compiled" else model,
        CROSS_ENTROPY,
        dataset,
        0.03,
    )
    with torch.autocast("cpu", torch.bfloat16, enabled=kind == "autocast"):
        result = fit(dro, passes=30, batch_size=20, estimator=estimator)
    assert result.objective < 0.45 and not result.converged and model.training
    assert torch.equal(model[-1].bias, bias) == (kind == "frozen") and model.unused.tolist() == [1, 1]


def test_the_model_can_be_on_another_device_than_the_sample_variables():
    dro = WassersteinDRO(network().to("meta"), CROSS_ENTROPY, images(), 0.1, sample_device="cpu")
    assert dro(next(iter(dro.loader(8)))).device.type == "meta"
    assert dro.param_groups()[1]["params"][0].device.type == "cpu"


def test_the_robustness_curve_matches_a_closed_form_and_leaves_the_model_alone():
    X, y, model = torch.randn(30, 3).double(), torch.randn(30, 1).double(), nn.Linear(3, 1).double()
    curve = robustness_curve(model, nn.MSELoss(reduction="none"), data.TensorDataset(X, y), [0.5, 0, 0.1])
    assert model.training and model.weight.grad is None and curve.accuracies is None
    error, slope = (model(X) - y).square().mean().sqrt().item(), model.weight.norm().item()
    assert curve.losses == pytest.approx([(error + radius * slope) ** 2 for radius in curve.radii], rel=1e-5)


NAN_INPUT = data.TensorDataset(
    torch.rand(5, 16).index_fill(0, torch.tensor(3), math.nan), torch.zeros(5).long()
)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"radius": -1}, ValueError, "radius"),
        ({"order": 0.5}, ValueError, "order"),
        ({"norm": 3}, ValueError, "norm"),
        ({"dataset": NAN_INPUT}, ValueError, "sample 3 contains NaN"),
        ({"dataset": []}, ValueError, "empty"),
        ({"dataset": torch.ones(4, 16).long()}, TypeError, "floating point"),
        ({"loss": nn.CrossEntropyLoss()}, ValueError, 'reduction="none"'),
        ({"loss": lambda outputs, _: outputs}, ValueError, "per-sample"),
        ({"support": projections.Box(0, 0.5)}, ValueError, "outside the support"),
        ({"constraint": projections.BoxedSimplex(0, 1e-6)}, ValueError, "empty"),
        ({"feature_cost": [1, 2]}, ValueError, "feature_cost"),
        ({"max_memory": 100}, MemoryError, r"need .* GiB"),
    ],
)
def test_bad_input_is_refused_by_name_before_anything_changes(settings, error, message):
    model = network(nn.BatchNorm1d(12))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(error, match=message):
        WassersteinDRO(
            **{"model": model, "loss": CROSS_ENTROPY, "dataset": images(), "radius": 0.1, **settings}
        )
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
