"""Proofs for networks: exact where the model is linear, never beaten elsewhere, and refused where unknown."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from drotorch import OrthogonalMLP, WassersteinDRO, certify, fit, robustness_curve
from drotorch.bound_propagation import lipschitz
from drotorch.evaluation.certification.trace import Trace
from drotorch.objectives.model import Scorer
from scripts.checks import network_proofs
from tests.evaluation.test_curve import CROSS_ENTROPY, FORMS, Then, exact_accuracy, linear

INF = math.inf


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 40))]
)
def test_no_attack_beats_a_proof(seed):
    assert network_proofs.faults(seed) == []


@pytest.mark.parametrize("order", [1, 2, 5, INF])
@pytest.mark.parametrize(
    "form", ["one-hot", "log-probabilities", "one logit", "one probability", "least squares"]
)
def test_a_binary_linear_models_accuracy_is_exact(order, form):
    (model, inputs, labels), (finish, loss, encode) = linear(2, 3), FORMS[form]
    cost = torch.tensor([1, 2, 0.5, INF, 1, 1, 1, 1])
    proof = certify(
        Then(model, finish),
        loss,
        TensorDataset(inputs, encode(labels)),
        [0, 0.2],
        order=order,
        feature_cost=cost,
    )
    exact = [exact_accuracy(model, inputs, labels, radius, order, 2, cost.numpy()) for radius in (0, 0.2)]
    assert proof.accuracies == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3, INF])
@pytest.mark.parametrize(
    "loss",
    [
        nn.L1Loss(reduction="none"),
        nn.MSELoss(reduction="none"),
        nn.HuberLoss(reduction="none", delta=0.5),
        nn.SmoothL1Loss(reduction="none", beta=2.0),
        lambda t, y: 0.5 * (y - t).pow(2).sum(1) + 1,
        lambda t, y: (t[:, 0] - y[:, 0]).abs(),
        lambda t, y: functional.binary_cross_entropy_with_logits(t, (y > 0).float(), reduction="none"),
    ],
)
def test_a_linear_models_loss_is_tight(order, loss):
    model, data = (
        nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)),
        TensorDataset(torch.randn(30, 3), torch.randn(30, 1)),
    )
    (proven,), (found,) = (
        judge(model, loss, data, [0.5], order=order).losses for judge in (certify, robustness_curve)
    )
    unbounded = order == 1 and loss(torch.tensor([[2e3]]), torch.zeros(1, 1)) > 1e5
    assert proven == INF if unbounded else found <= proven <= 1.02 * found
    assert model.training


@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.Conv2d(2, 3, 3, padding=1),
        lambda: nn.Conv2d(2, 4, (4, 2), stride=(2, 3), padding=1, groups=2),
        lambda: nn.Conv2d(2, 2, 3, stride=2, dilation=2, padding=2, padding_mode="reflect"),
        lambda: nn.Conv2d(2, 2, 2, padding="same"),
        lambda: nn.ConvTranspose2d(2, 3, 3, stride=2),
        lambda: nn.Sequential(nn.Flatten(2), nn.Conv1d(2, 2, 5, stride=2), nn.AvgPool1d(3, 2)),
        lambda: nn.Sequential(nn.BatchNorm2d(2), nn.AdaptiveAvgPool2d(3), nn.Linear(3, 2)),
        lambda: Then(
            nn.Upsample(scale_factor=2, mode="bilinear"),
            lambda x: torch.cat([x, -2 * x, x], 1) / 3 - x[:, :1],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Using padding")
def test_norms_without_the_matrix_never_underestimate(layer, monkeypatch):
    monkeypatch.setattr(lipschitz, "MOST_ENTRIES", 0)
    model, inputs = layer().double().eval(), torch.randn(1, 2, 7, 7).double()
    trace = Trace(Scorer(model, None), inputs, None)
    exact = torch.linalg.matrix_norm(torch.autograd.functional.jacobian(model, inputs).reshape(-1, 98), 2)
    assert exact <= lipschitz.LipschitzBounds(trace.input, None).of(trace.output) <= 3 * exact


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (torch.exp, "exp"),
        (lambda x: x * x, "mul of several"),
        (lambda x: 1 / x, "div|reciprocal"),
        (lambda x: functional.layer_norm(x, (3,)), "layer_norm"),
        (lambda x: functional.dropout(x, training=True), "dropout|random"),
        (lambda x: x + torch.randn(3), "random"),
        (lambda x: x if x.sum() > 0 else -x, "bool"),
        (lambda x: x + torch.tensor(x.detach().numpy()), "numpy"),
        (lambda x: x + x.round(), "round"),
        (lambda x: x + x.long(), "long"),
        (lambda x: x + x.sort(1).indices, "sort"),
        (lambda x: x - x.mean(0), "rest of its batch"),
    ],
)
def test_what_cannot_be_bounded_is_refused_by_name(change, message):
    model = nn.Sequential(Then(nn.Linear(3, 3), change), nn.Linear(3, 2))
    with pytest.raises(ValueError, match=message):
        certify(model, CROSS_ENTROPY, TensorDataset(torch.randn(9, 3), torch.randint(2, (9,))), [0.1])


def test_unknown_losses_and_norms_are_refused():
    model, data = nn.Linear(3, 1), TensorDataset(torch.randn(9, 3), torch.randn(9, 1))
    for loss, options, message in [
        (lambda t, y: (t - y) ** 4, {}, "power"),
        (lambda t, y: -(t - y).abs(), {}, "abs"),
        (lambda t, y: (t - y).abs() * y, {}, "mul"),
        (nn.PoissonNLLLoss(reduction="none"), {}, "poisson"),
        (nn.L1Loss(reduction="none"), {"method": "exact"}, "method"),
    ]:
        with pytest.raises(ValueError, match=message):
            certify(model, loss, data, [0.1], **options)


def test_the_orthogonal_network_trains_to_a_tight_proof():
    inputs = torch.randn(256, 6)
    data, model = (
        TensorDataset(inputs, (inputs[:, :2].prod(1) > 0).long()),
        OrthogonalMLP(6, 2, hidden=(16, 16)),
    )
    fit(WassersteinDRO(model, CROSS_ENTROPY, data, 0.1), passes=60, batch_size=32)
    proof, curve = (judge(model, CROSS_ENTROPY, data, [0, 0.1]) for judge in (certify, robustness_curve))
    assert curve.accuracies[0] > 0.9 and curve.losses[1] <= proof.losses[1] < 1.25 * curve.losses[1]
    assert curve.accuracies[1] - 0.06 < proof.accuracies[1] <= curve.accuracies[1]


class Applied(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def hidden_ramp(x):
    return 100 * torch.relu(x - 30)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_operations_that_only_resemble_known_ones_are_refused():
    images = TensorDataset(torch.rand(4, 1, 3, 3), torch.zeros(4))
    scripted, functional = torch.jit.script(hidden_ramp), nn.functional
    cases = {
        "TorchScript": lambda x: x + scripted(x),
        "interpolate": lambda x: functional.interpolate(x, size=6, mode="bicubic"),
        "fractional": lambda x: functional.fractional_max_pool2d(
            x, 2, output_size=2, _random_samples=torch.full((len(x), 1, 2), 0.5)
        ),
    }
    for name, function in cases.items():
        model = Applied(lambda x, function=function: function(x).sum((1, 2, 3)))
        with pytest.raises(ValueError, match=name):
            certify(model, nn.L1Loss(reduction="none"), images, [0.1])


def test_a_weighted_absolute_loss_on_large_outputs_is_bounded_or_refused():
    model, x = nn.Linear(4, 2), torch.randn(20, 4)
    model.bias.data += 1e4
    y = model(x).detach() + 10 * torch.randn(20, 2)

    def loss(outputs, targets):
        weight = torch.tensor([1.0, 5.0]).repeat(len(outputs), 1)
        return nn.functional.l1_loss(outputs, targets, reduction="none", weight=weight).sum(1)

    try:
        assert certify(model, loss, TensorDataset(x, y), [0]).losses[0] >= loss(model(x), y).mean()
    except ValueError as refusal:
        assert "weight" in str(refusal)


def test_a_squeezed_output_swapped_arguments_and_inference_tensors_change_nothing():
    with torch.inference_mode():
        layer = nn.Linear(3, 1)
    data, absolute = TensorDataset(torch.randn(9, 3), torch.randn(9)), nn.L1Loss(reduction="none")
    plain = certify(nn.Sequential(layer, nn.Flatten(0)), absolute, data, [0.3])
    squeezed = nn.Sequential(layer, Applied(torch.squeeze))
    assert certify(squeezed, lambda out, y: absolute(y, out), data, [0.3]).losses == pytest.approx(
        plain.losses
    )
