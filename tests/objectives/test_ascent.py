"""The ascent step before the model's gradient, with stored perturbations and without."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch.utils import checkpoint, data

from drotorch import HalpernOptimizer, WassersteinDRO, fit, projections

INF = math.inf
CROSS_ENTROPY = nn.CrossEntropyLoss(reduction="none")


def points(count=32):
    inputs = torch.rand(count, 6)
    return data.TensorDataset(inputs, (inputs[:, 0] > 0.5).long())


def network(*middle):
    return nn.Sequential(nn.Linear(6, 8), *middle, nn.Tanh(), nn.Linear(8, 2))


def first_batch(dro, dataset):
    return next(iter(dro.loader(8))) if dro.scheme.exact else dataset[:8]


each_kind = pytest.mark.parametrize("keeps", [True, False])


@each_kind
@pytest.mark.parametrize("order", [1, 2, 3, INF])
@pytest.mark.parametrize("norm", [1, 2, INF])
def test_the_first_batch_already_meets_the_worst_case_of_a_linear_loss(keeps, order, norm):
    slope, inputs, cost = torch.tensor([1.0, -2.0, 0.5]), torch.zeros(16, 3), torch.tensor([0.25, 1, INF])
    dro = WassersteinDRO(
        nn.Identity(),
        lambda x: x @ slope,
        inputs if keeps else None,
        0.3,
        order,
        norm,
        feature_cost=cost,
        ascent_steps=2,
    )
    best = 0.3 * torch.linalg.vector_norm(slope / cost, {1: INF, 2: 2, INF: 1}[norm])
    found = dro(next(iter(dro.loader(8))) if keeps else inputs).item()
    assert (0.9 if order in (2, INF) else 0.7) * best <= found <= best * (1 + 1e-5)


def test_a_step_by_hand():
    inputs, slopes = torch.randn(8, 3).double(), torch.randn(8, 3).double()
    dro = WassersteinDRO(
        nn.Identity(), lambda x, y: (x * y).sin().sum(1), data.TensorDataset(inputs, slopes), 0.1
    )
    optimizer, moves = HalpernOptimizer(dro.param_groups()), torch.zeros(4, 3).double()
    batch = next(iter(dro.loader(4)))
    for _ in range(2):
        gradient = ((inputs[:4] + moves) * slopes[:4]).cos() * slopes[:4]
        moves = moves + 0.2 * gradient / gradient.norm()
        moves = moves * 0.2 / moves.norm()
        loss = dro(batch)
        assert loss.item() == pytest.approx(((inputs[:4] + moves) * slopes[:4]).sin().sum(1).mean().item())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert torch.allclose(dro.worst_case().points[:4], inputs[:4] + moves)


@each_kind
@pytest.mark.parametrize("order", [1.5, 2, INF])
@pytest.mark.parametrize("norm", [1, 2, INF])
def test_what_the_model_meets_is_in_the_ball_and_the_box(keeps, order, norm):
    dataset, model, seen, cost = points(), network(), [], torch.tensor([1, 2, INF, 1, 0.5, 1])
    dro = WassersteinDRO(
        model,
        CROSS_ENTROPY,
        dataset if keeps else None,
        0.4,
        order,
        norm,
        projections.Box(0, 1),
        feature_cost=cost,
    )
    model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].detach()))
    dro(first_batch(dro, dataset))
    moves = seen[-1] - dataset.tensors[0][:8]
    lengths = torch.linalg.vector_norm(moves * cost.nan_to_num(posinf=0), norm, 1)
    assert 0.2 < torch.linalg.vector_norm(lengths, order) / 8 ** (1 / order) <= 0.4 * (1 + 1e-5)
    assert not moves[:, 2].any() and -1e-6 <= seen[-1].min() <= seen[-1].max() <= 1 + 1e-6


@each_kind
def test_the_extra_evaluations_are_counted_and_leave_no_trace(keeps):
    dataset, model, masks = points(), network(nn.BatchNorm1d(8), nn.Dropout()), []
    dro = WassersteinDRO(model, CROSS_ENTROPY, dataset if keeps else None, 0.1, INF, INF, ascent_steps=3)
    model[2].register_forward_hook(lambda module, _, out: masks.append(out == 0) if module.training else None)
    dro(first_batch(dro, dataset))
    assert all(parameter.grad is None for parameter in model.parameters())
    assert model[1].num_batches_tracked == 1 and dro.shard.evaluations == 32
    assert len(masks) >= 4 and all(torch.equal(mask, masks[-1]) for mask in masks[-4:])


@pytest.mark.parametrize("estimator", ["page", "minibatch"])
def test_fit_counts_every_evaluation(estimator):
    dro, counted = WassersteinDRO(network(), CROSS_ENTROPY, points(), 0.1, ascent_steps=2), []
    dro.model.register_forward_hook(lambda _, __, out: counted.append(len(out) * out.requires_grad))
    result = fit(dro, passes=40, batch_size=4, estimator=estimator)
    assert 36 < sum(counted) / 32 == result.passes == dro.passes <= 40


def test_accumulated_batches_that_overlap_stay_within_the_budget():
    dro = WassersteinDRO(network(), CROSS_ENTROPY, points(8), 0.3)
    optimizer = HalpernOptimizer(dro.param_groups())
    for _ in range(20):
        for batch in dro.loader(batch_sampler=[torch.randint(8, (5,)).tolist() for _ in range(3)]):
            dro(batch).backward()
        optimizer.step()
        optimizer.zero_grad()
        assert dro.worst_case().distance <= 0.3 * (1 + 1e-5)


@pytest.mark.parametrize("ascent_steps", [0, 1])
def test_no_scheduler_weakens_the_adversary(ascent_steps):
    dro = WassersteinDRO(network(), CROSS_ENTROPY, points(), 0.3, ascent_steps=ascent_steps)
    optimizer = HalpernOptimizer(dro.param_groups(), lr=0.01)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-3, total_steps=12)
    for batch in list(dro.loader(8)) * 3:
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()
        scheduler.step()
    assert dro.worst_case().distance > 0.29


class Through(nn.Module):
    def __init__(self, change):
        super().__init__()
        self.change, self.inner = change, network()

    def forward(self, x):
        return self.change(self.inner, x)


@each_kind
@pytest.mark.parametrize("change", [torch.round, torch.detach, lambda x: torch.tensor(x.detach().numpy())])
def test_a_model_without_an_input_gradient_is_refused(keeps, change):
    dataset, model = points(), Through(lambda inner, x: inner(change(x)))
    with pytest.raises(ValueError, match="no gradient"):
        dro = WassersteinDRO(model, CROSS_ENTROPY, dataset if keeps else None, 0.3)
        dro(first_batch(dro, dataset))


def test_a_last_layer_of_zeros_is_no_cause_for_a_warning_and_is_left_as_it_was():
    model = network()
    nn.init.zeros_(model[-1].weight)
    before, random = copy.deepcopy(model.state_dict()), (dataset := points(), torch.get_rng_state())[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert WassersteinDRO(model, CROSS_ENTROPY, dataset, 0.3, INF, INF).scheme.network
    assert all(map(torch.equal, before.values(), model.state_dict().values()))
    assert torch.equal(random, torch.get_rng_state())


@each_kind
@pytest.mark.parametrize(
    "change",
    [
        lambda inner, x: inner(x.mul_(2).div_(2)),
        lambda inner, x: checkpoint.checkpoint(inner, x * 1, use_reentrant=False),
        lambda inner, x: checkpoint.checkpoint(inner, x + 0 * inner[0].bias[0], use_reentrant=True),
    ],
    ids=["in place", "checkpoint", "reentrant checkpoint"],
)
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_models_that_treat_their_input_oddly_get_the_same_gradient(keeps, change):
    dataset, odd, gradients = points(), Through(change), []
    before = dataset.tensors[0].clone()
    for model in (copy.deepcopy(odd.inner), odd):
        dro = WassersteinDRO(model, CROSS_ENTROPY, dataset if keeps else None, 0.3)
        dro(first_batch(dro, dataset)).backward()
        gradients.append(next(model.parameters()).grad)
    assert torch.allclose(*gradients) and dataset.tensors[0]._version == 0
    assert torch.equal(before, dataset.tensors[0])


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = network()

    def forward(self, pixels, mask):
        return self.inner(pixels * mask)


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (lambda x, y: [x, y], {}),
        (lambda x, y: {"image": x, "label": y, "name": ["a"] * len(y)}, {}),
        (lambda x, y: ({"input": x}, y), {}),
        (lambda x, y: {"weight": x[:, 0], "image": x, "label": y}, {"input_key": "image"}),
        (lambda x, y: {"pixels": x, "mask": x > -1, "labels": y, "id": y}, {"pair": True}),
        (lambda x, y: (x, x > -1, y), {"pair": True}),
        (lambda x, y: ({"mask": x * 0 + 1, "pixels": x}, y), {"pair": True, "input_key": "pixels"}),
    ],
)
def test_every_form_of_batch_gives_the_same_loss(form, options):
    model, batch, options = Pair(), points()[:], dict(options)
    expected = WassersteinDRO(model.inner, CROSS_ENTROPY, None, 0.3)(batch)
    dro = WassersteinDRO(
        model if options.pop("pair", False) else model.inner, CROSS_ENTROPY, None, 0.3, **options
    )
    assert dro(form(*batch)).item() == pytest.approx(expected.item())
    with torch.inference_mode():
        assert dro(form(*(part.clone() for part in batch))).item() == pytest.approx(expected.item())


class Words(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(10, 4), nn.Linear(4, 1)

    def forward(self, tokens):
        return self.head(self.embed(tokens).sum(1))[:, 0]


def test_a_layers_output_moves_by_the_closed_form_at_any_length():
    model = Words()
    dro = WassersteinDRO(model, None, None, 0.2, layer=model.embed)
    for length in (3, 7):
        tokens = torch.randint(10, (5, length))
        gain = 0.2 * model.head.weight.norm() * length**0.5
        assert dro(tokens).item() == pytest.approx((model(tokens).mean() + gain).item(), abs=1e-5)
    assert not model.embed._forward_hooks


@pytest.mark.parametrize(
    "how", [{}, {"batch_size": 16}, {"batch_size": 16, "estimator": "minibatch"}], ids=str
)
def test_fit_trains_a_token_model(how, tmp_path):
    model, tokens = Words(), torch.randint(10, (64, 3))
    dataset = data.TensorDataset(tokens, (tokens == 0).sum(1).float())
    dro = WassersteinDRO(model, nn.MSELoss(reduction="none"), dataset, 0.05, layer=model.embed)
    assert fit(dro, passes=150, log_dir=tmp_path, checkpoint=tmp_path / "c.pt", **how).objective < 0.05


def test_a_dataset_that_changes_between_reads_is_pointed_to_dataset_none():
    class Noisy(data.TensorDataset):
        def __getitem__(self, index):
            x, y = super().__getitem__(index)
            return x.flip(0) if torch.rand(()) < 0.5 else x, y

    with pytest.raises(ValueError, match="dataset=None"):
        WassersteinDRO(network(), CROSS_ENTROPY, Noisy(*points().tensors), 0.1)


def test_misuse_without_kept_moves_is_refused_by_name():
    model, (x, y) = network(), points()[:]
    for options, call, message in [
        ({"ascent_steps": 0}, None, "ascent_steps"),
        ({"layer": nn.Linear(2, 2)}, None, "one of the model's modules"),
        ({}, fit, "your own loader"),
        ({}, lambda dro: dro.worst_case(), "no moves are kept"),
        ({}, lambda dro: dro((x.long(), y)), "layer="),
        ({}, lambda dro: dro(((x, x + 1), y)), "input_key"),
        ({"support": projections.Box(0, 0.5)}, lambda dro: dro((x, y)), "outside the support"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call(WassersteinDRO(model, CROSS_ENTROPY, None, 0.1, **options))


@each_kind
@pytest.mark.parametrize("scale", [1e-7, 1, 1e6])
def test_float16_neither_loses_nor_overflows_the_ascent(keeps, scale):
    dataset = points()
    dro = WassersteinDRO(network(), lambda t, y: scale * CROSS_ENTROPY(t, y), dataset if keeps else None, 0.5)
    expected, optimizer = (
        dro(first_batch(dro, dataset)).item(),
        HalpernOptimizer(dro.param_groups(model=False)),
    )
    for _ in range(6):
        with torch.autocast("cpu", torch.float16):
            loss = dro(first_batch(dro, dataset))
        assert 0.995 * expected < loss.item() < 1.1 * expected
        loss.backward()
        optimizer.step()


def test_a_models_own_buffers_advance_once_and_lazy_layers_work():
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, x):
            self.calls = self.calls + self.training
            return x

    model = network(Counting(), nn.LazyBatchNorm1d())
    WassersteinDRO(model, CROSS_ENTROPY, None, 0.1)(points()[:]).backward()
    assert model[1].calls == 1


def test_a_gradient_cut_in_training_mode_alone_and_a_moved_mask_are_refused():
    model = Through(lambda inner, x: inner(x.detach() if inner.training else x))
    with pytest.raises(ValueError, match="no gradient"):
        WassersteinDRO(model, CROSS_ENTROPY, points(), 0.3)
    with pytest.raises(ValueError, match="layer="):
        batch = {"pixels": torch.ones(4, 6).long(), "mask": torch.ones(4, 6), "y": torch.ones(4).long()}
        WassersteinDRO(Pair(), CROSS_ENTROPY, None, 0.3)(batch)
