"""`certify` with propagated bounds: closed forms in norm infinity, far samples, and edge cases."""

import io
import math
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import certify
from drotorch.evaluation.certification import radius_grid
from drotorch.projections import Box
from scripts.checks.network_models import NOT_MONOTONE, Applied
from tests.evaluation.test_curve import CROSS_ENTROPY

INF = math.inf
L1 = nn.L1Loss(reduction="none")
COST = torch.tensor([1, 2, 0.5, INF]).double()
BOXES = {"none": (-INF, INF), "finite": (0.0, 1.0), "half": (0.0, INF)}
EACH_FEATURE = {"order": INF, "norm": INF}


def labelled(model, inputs):
    """With the outputs centred, so that every class occurs."""
    last = [layer for layer in model.modules() if isinstance(layer, nn.Linear)][-1]
    last.bias.data -= model(inputs).mean(0).detach()
    return TensorDataset(inputs, model(inputs).argmax(1))


def mlp(width=8, outputs=3):
    layers = nn.Linear(4, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs)
    return nn.Sequential(*layers)


def options(box, cost=None):
    return {"norm": INF, "support": None if box == "none" else Box(*BOXES[box]), "feature_cost": cost}


def corner(inputs, direction, distance, box, cost):
    return (inputs + distance * direction.sign() / cost).clamp(*BOXES[box])


@pytest.mark.parametrize(("box", "cost"), [("none", None), ("finite", COST), ("half", None)])
@pytest.mark.parametrize(
    ("outputs", "loss", "targets"),
    [
        (2, CROSS_ENTROPY, lambda u: (u > 0.5).long()[:, 0]),
        (2, CROSS_ENTROPY, lambda u: torch.cat([u, 1 - u], 1)),
        (1, nn.BCEWithLogitsLoss(reduction="none"), lambda u: u),
        (1, nn.MSELoss(reduction="none"), lambda u: u),
        (1, nn.HuberLoss(reduction="none", delta=0.2), lambda u: u),
    ],
)
def test_a_linear_models_loss_is_exact(box, cost, outputs, loss, targets):
    model, inputs = nn.Linear(4, outputs).double(), torch.rand(9, 4).double()
    targets, radii = targets(torch.rand(9, 1).double()), [0, 0.2, 5]
    slope = model.weight[0] - model.weight[1:].sum(0)
    proof = certify(model, loss, TensorDataset(inputs, targets), radii, order=INF, **options(box, cost))
    for radius, bound in zip(radii, proof.losses, strict=True):
        ends = (corner(inputs, sign * slope, radius, box, 1 if cost is None else cost) for sign in (-1, 1))
        exact = torch.maximum(*(loss(model(end), targets) for end in ends)).mean().item()
        assert exact <= bound <= exact + 1e-8


@pytest.mark.parametrize("order", [1, 3, INF])
@pytest.mark.parametrize(("box", "cost"), [("none", COST), ("finite", None), ("half", COST)])
def test_a_linear_models_accuracy_is_exact(order, box, cost):
    model = nn.Linear(4, 3).double()
    inputs, labels = (data := labelled(model, torch.rand(12, 4).double())).tensors
    slopes, low, high = model.weight - model.weight[labels, None], torch.zeros(12, 3, 1).double(), 1e4
    for _ in range(60):
        middle = (low + high) / 2
        scores = model(corner(inputs[:, None], slopes, middle, box, 1 if cost is None else cost))
        holds = (scores.argmax(2) == labels[:, None])[..., None]
        low, high = middle.where(holds, low), torch.where(holds, high, middle)
    distances = np.sort(low.amin((1, 2)).numpy())
    exact = np.mean(distances > 0.1)
    if order < INF:
        spent = np.cumsum([0, *distances**order]) / 12
        exact = 1 - np.interp(0.1**order, spent, np.arange(13) / 12)
    proof = certify(model, CROSS_ENTROPY, data, [0.1], order=order, **options(box, cost))
    assert 0 < exact < 1 and proof.accuracies == pytest.approx([exact], abs=1e-7)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("support", [None, Box(0, 300), Box(0, INF)])
def test_the_last_grid_point_covers_a_sample_that_goes_very_far(order, support):
    """The model is flat for 2,000 radii, and steep beyond."""
    model = Applied(lambda x: torch.cat([0 * x + 1, 1e6 * (x - 200).relu()], 1))
    data = TensorDataset(torch.zeros(50, 1), torch.zeros(50).long())
    proof = certify(model, CROSS_ENTROPY, data, [0.1], order=order, norm=INF, support=support)
    far_loss = 1e8 * (0.1 / 300) ** order
    assert proof.losses[0] >= far_loss and 0.85 < proof.accuracies[0] <= 1 - (0.1 / 200.001) ** order
    if support is not None and support.upper == 300 and order == 1:
        assert proof.losses[0] < 4 * far_loss


@pytest.mark.parametrize("order", [2, INF])
def test_in_norm_2_an_ordinary_network_gets_more_than_its_lipschitz_bound(order):
    model = mlp(32)
    data = labelled(model, torch.randn(20, 4))
    old, new = (
        certify(model, CROSS_ENTROPY, data, [0.05], order=order, method=m) for m in ("lipschitz", "crown")
    )
    assert new.accuracies[0] > old.accuracies[0] + 0.1 and new.losses[0] < old.losses[0]


@pytest.mark.parametrize(("order", "norm", "box"), [(4, INF, "finite"), (2, 2, "none"), (1, 2, "finite")])
def test_bounds_for_the_deciding_samples_prove_as_much_as_bounds_for_all(order, norm, box, monkeypatch):
    model, counts, bound = mlp(), [], radius_grid.GridBounds._bound
    monkeypatch.setattr(radius_grid.GridBounds, "_bound", lambda *of: counts.append(len(of[1])) or bound(*of))
    data = labelled(model, torch.rand(60, 4))
    settings = options(box) | {"order": order, "norm": norm, "method": "crown-ibp"}
    few, work = certify(model, CROSS_ENTROPY, data, [0, 0.02], **settings), sum(counts)
    monkeypatch.setattr(radius_grid.RadiusGrid, "deciding", lambda *_: lambda losses: (losses > -INF).all(2))
    every = certify(model, CROSS_ENTROPY, data, [0, 0.02], **settings)
    assert few.accuracies == pytest.approx(every.accuracies, abs=1e-4)
    assert abs(few.losses[1] - every.losses[1]) < 0.002 * (every.losses[1] - every.losses[0])
    assert work < sum(counts) - work


@pytest.mark.parametrize("order", [2, INF])
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e4), (1, -1e4), (1e-12, 0), (1e12, 0)])
@pytest.mark.parametrize("classes", [True, False])
def test_a_certificate_follows_the_losss_offset_and_scale(classes, scale, offset, order):
    model, inputs = mlp(16, 3 if classes else 1).double(), torch.randn(8, 4).double()
    model[-1].weight.data *= 100
    data = labelled(model, inputs) if classes else TensorDataset(inputs, torch.randn(8, 1).double())
    loss = CROSS_ENTROPY if classes else L1
    plain, changed = (
        certify(model, own, data, [0.2], order=order)
        for own in (loss, lambda outputs, targets: scale * loss(outputs, targets) + offset)
    )
    assert (changed.losses[0] - offset) / scale == pytest.approx(plain.losses[0], rel=1e-5)
    assert changed.accuracies == (pytest.approx(plain.accuracies) if classes else None)


@pytest.mark.parametrize("spread", [1, 1000])
@pytest.mark.parametrize("radius", [0, 0.3, 300])
def test_smoothed_labels_get_the_lipschitz_bound_of_each_class(radius, spread):
    model, inputs, labels = nn.Linear(4, 7).double(), spread * torch.randn(9, 4).double(), torch.arange(9) % 7
    loss, scores = nn.CrossEntropyLoss(reduction="none", label_smoothing=0.2), model(inputs)
    raised = scores[:, None] - scores[..., None] + radius * torch.cdist(model.weight, model.weight)
    expected = (raised.logsumexp(2) * (0.8 * torch.eye(7).double()[labels] + 0.2 / 7)).sum(1).mean().item()
    proof = certify(model, loss, TensorDataset(inputs, labels), [radius], order=INF, method="lipschitz")
    assert proof.losses == pytest.approx([expected], rel=1e-7)


def test_hidden_layers_are_tightened_for_a_regression_too():
    model, data = mlp(16, 1), TensorDataset(torch.randn(8, 4), torch.randn(8, 1))
    loose, tight = (certify(model, L1, data, [0.5], method=m, **EACH_FEATURE) for m in ("crown-ibp", "crown"))
    assert tight.losses[0] < loose.losses[0]


@pytest.mark.parametrize("name", [*NOT_MONOTONE, "softmax"])
def test_an_activation_that_is_not_monotone_is_refused_by_name_in_norm_infinity(name):
    model = nn.Sequential(Applied(NOT_MONOTONE.get(name, nn.Softmax(1))), nn.Linear(4, 2))
    data = labelled(model, torch.rand(3, 4))
    with pytest.raises(ValueError, match=f"the operation {name} in norm infinity"):
        certify(model, CROSS_ENTROPY, data, [0.1], norm=INF)
    assert certify(model, CROSS_ENTROPY, data, [0.1], norm=INF, method="lipschitz").losses[0] < INF


@pytest.mark.parametrize("progress", [True, False])
def test_a_terminal_gets_a_progress_bar(progress, monkeypatch):
    terminal, model = io.StringIO(), mlp()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    certify(model, CROSS_ENTROPY, labelled(model, torch.rand(7, 4)), [0.1], progress=progress, **EACH_FEATURE)
    assert "0/7" in terminal.getvalue() if progress else not terminal.getvalue()


@pytest.mark.parametrize("order", [2, INF])
@pytest.mark.parametrize("fixed", ["radius", "costs", "box"])
def test_a_sample_that_cannot_move_keeps_its_clean_figures(order, fixed):
    model, point = mlp(), torch.rand(1, 4)
    label = model(point).argmax(1)
    settings = {"radius": {}, "costs": {"feature_cost": INF}, "box": {"support": Box(point[0], point[0])}}
    data, radii = TensorDataset(point, label), [0.0 if fixed == "radius" else 3.0]
    proof = certify(model, CROSS_ENTROPY, data, radii, order=order, norm=INF, **settings[fixed])
    assert proof.losses == pytest.approx([CROSS_ENTROPY(model(point), label).item()], rel=1e-4)
    assert proof.accuracies == [1] and type(proof.losses[0]) is float


@pytest.mark.parametrize("order", [1, INF])
def test_radii_beyond_the_box_add_nothing(order):
    model = mlp()
    data = labelled(model, torch.rand(5, 4))
    whole = certify(model, CROSS_ENTROPY, data, [1], order=INF, method="ibp", **options("finite")).losses[0]
    proof = certify(model, CROSS_ENTROPY, data, [50, 1e9], order=order, method="ibp", **options("finite"))
    assert proof.losses == pytest.approx([whole] * 2, rel=1e-3)


def test_ignored_labels_add_no_loss_and_do_not_count():
    model = mlp()
    inputs, labels = labelled(model, torch.rand(12, 4)).tensors
    datasets = (inputs, labels), (inputs.repeat(2, 1), torch.cat([labels, torch.full_like(labels, -100)]))
    plain, padded = (
        certify(model, CROSS_ENTROPY, TensorDataset(*parts), [0.02], **EACH_FEATURE) for parts in datasets
    )
    assert padded.accuracies == plain.accuracies and 0 < plain.accuracies[0] < 1
    assert padded.losses == pytest.approx([plain.losses[0] / 2], rel=1e-5)


@pytest.mark.parametrize("activation", [nn.ReLU(), nn.Tanh(), nn.MaxPool1d(3, 1, 1)])
def test_intervals_that_overflow_prove_nothing(activation):
    hidden = [part for _ in range(4) for part in (nn.Linear(4, 4), Applied(lambda x: 1e9 * x), activation)]
    model = nn.Sequential(*hidden, nn.Linear(4, 2)).double()
    data = labelled(model, torch.randn(6, 4).double())
    proof = certify(model, CROSS_ENTROPY, data, [0, 1e300], **EACH_FEATURE)
    assert proof.accuracies[1] == 0 and proof.losses[1] > proof.losses[0]


@pytest.mark.parametrize("classes", [True, False])
def test_many_outputs_are_bounded_in_parts_with_the_same_result(classes, monkeypatch):
    model = mlp(outputs=40)
    data = (
        labelled(model, torch.randn(3, 4))
        if classes
        else TensorDataset(torch.randn(3, 4), torch.randn(3, 40))
    )
    arguments = model, CROSS_ENTROPY if classes else L1, data, [0.02]
    whole = certify(*arguments, order=50, norm=INF, method="crown-ibp")
    monkeypatch.setattr(radius_grid, "CACHED_ENTRIES", 1000)
    parts = certify(*arguments, order=50, norm=INF, method="crown-ibp")
    assert parts.losses == pytest.approx(whole.losses) and parts.accuracies == pytest.approx(whole.accuracies)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_float64_and_a_mode_without_gradients_change_nothing(mode):
    model = mlp()
    inputs, labels = labelled(model, torch.rand(8, 4)).tensors
    plain = certify(model, CROSS_ENTROPY, TensorDataset(inputs, labels), [0.05], **EACH_FEATURE)
    with mode():
        data = TensorDataset(inputs.double(), labels.clone())
        found = certify(model.double(), CROSS_ENTROPY, data, [0.05], **EACH_FEATURE)
    assert found.losses == pytest.approx(plain.losses, rel=1e-5) and found.accuracies == plain.accuracies
