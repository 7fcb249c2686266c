"""The evaluating adversary, against exact answers for linear models."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import projections, robustness_curve
from drotorch.evaluation.attacks.allocation import best_plan
from tests.support.references import solve

INF = math.inf
CROSS_ENTROPY = nn.CrossEntropyLoss(reduction="none")


def linear(classes, scale=1.0, rows=200):
    model, inputs = nn.Linear(8, classes), torch.randn(rows, 8)
    labels = (model(inputs) + 0.05 * torch.randn(rows, classes)).argmax(1)
    for parameter in model.parameters():
        parameter.data *= scale
    return model, inputs, labels


def exact_accuracy(model, inputs, labels, radius, order, norm=2, cost=1.0):
    weight, scores = model.weight.detach().double().numpy(), model(inputs).detach().double().numpy()
    distances = []
    for row, label in zip(scores, labels.tolist(), strict=True):
        slopes = np.linalg.norm(
            np.delete(weight - weight[label], label, 0) / cost, {1: INF, 2: 2, INF: 1}[norm], 1
        )
        distances.append(max(min((row[label] - np.delete(row, label)) / slopes), 0))
    distances = np.sort(distances)
    if order == INF:
        return np.mean(distances > radius)
    return 1 - np.interp(
        radius**order, np.cumsum(distances**order) / len(labels), np.arange(1, len(labels) + 1)
    ) / len(labels)


@pytest.mark.parametrize("classes", [2, 10])
@pytest.mark.parametrize("order", [1, 2, INF])
@pytest.mark.parametrize(("scale", "norm"), [(1e-3, 2), (1, 2), (1e4, 2), (30, 1), (1e4, INF)])
def test_a_linear_models_accuracy_is_exact_at_any_scale(classes, order, scale, norm):
    model, inputs, labels = linear(classes, scale)
    radii, cost = [0, 0.03, 0.15], np.array([1, 2, 0.5, INF, 1, 1, 1, 1])
    options = {"order": order, "norm": norm, "feature_cost": cost, "steps": 20, "batch_size": 120}
    curve = robustness_curve(model, CROSS_ENTROPY, TensorDataset(inputs, labels), radii, **options)
    for radius, found in zip(radii, curve.accuracies, strict=True):
        assert -1e-6 <= found - exact_accuracy(model, inputs, labels, radius, order, norm, cost) < 0.01


@pytest.mark.parametrize("scale", [1, 1000])
def test_the_loss_of_a_confident_model_nears_its_supremum_at_order_one(scale):
    model, inputs, labels = linear(2, scale)
    curve = robustness_curve(model, CROSS_ENTROPY, TensorDataset(inputs, labels), [0, 0.2], order=1)
    gain = 0.2 * (model.weight[0] - model.weight[1]).norm().item()
    assert 0.97 * gain < curve.losses[1] - curve.losses[0] <= gain * (1 + 1e-5)


def test_errors_within_a_box_match_cvxpy():
    model, inputs, _ = linear(2, rows=12)
    inputs = inputs.sigmoid()
    labels, slope = model(inputs).argmax(1), (model.weight[1] - model.weight[0]).detach().double().numpy()
    distances = []
    for row, gap in zip(inputs.double().numpy(), model(inputs).diff().flatten().tolist(), strict=True):
        move = cp.Variable(8)
        distances.append(
            solve(cp.Minimize(cp.norm(move)), [slope @ move == -gap, row + move >= 0, row + move <= 1])
        )
    radius = sum(sorted(distances)[:6]) / 12
    options = {"order": 1, "support": projections.Box(0, 1)}
    curve = robustness_curve(model, CROSS_ENTROPY, TensorDataset(inputs, labels), [radius], **options)
    assert (
        0.5 <= curve.accuracies[0] < 0.505 and 0 <= curve.worst_inputs.min() <= curve.worst_inputs.max() <= 1
    )


@pytest.mark.parametrize("order", [1, 2, 3.5])
def test_the_budget_is_shared_as_a_linear_program_would(order):
    distances, values = torch.rand(9, 5).double() * torch.arange(5), torch.randn(9, 5).double()
    shares = cp.Variable((9, 5), nonneg=True)
    limits = [
        cp.sum(shares, axis=1) == 1,
        cp.sum(cp.multiply(shares, distances.numpy() ** order)) <= 9 * 0.4**order,
    ]
    best = solve(cp.Maximize(cp.sum(cp.multiply(shares, values.numpy())) / 9), limits)
    assert best_plan(distances, values, 0.4, order).value == pytest.approx(best, abs=1e-7)


class Then(nn.Module):
    def __init__(self, model, finish):
        super().__init__()
        self.model, self.finish = model, finish

    def forward(self, inputs):
        return self.finish(self.model(inputs))


def column(scores):
    return scores[:, 1] - scores[:, 0]


FORMS = {
    "probabilities": (
        lambda s: s.softmax(1),
        lambda p, y: -(p.gather(1, y[:, None]) + 1e-9).log(),
        torch.clone,
    ),
    "log-probabilities": (lambda s: s.log_softmax(1), nn.NLLLoss(reduction="none"), torch.clone),
    "one-hot": (torch.clone, CROSS_ENTROPY, lambda y: nn.functional.one_hot(y).float()),
    "one logit": (
        column,
        nn.BCEWithLogitsLoss(reduction="none", pos_weight=torch.tensor(3)),
        torch.Tensor.float,
    ),
    "one probability": (lambda s: column(s).sigmoid(), nn.BCELoss(reduction="none"), torch.Tensor.float),
    "signs and a hinge": (column, lambda t, y: (1 - t * y).relu(), lambda y: 2.0 * y - 1),
    "least squares": (lambda s: column(s) + 0.5, nn.MSELoss(reduction="none"), torch.Tensor.float),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_usual_output_gives_the_same_accuracy(form):
    (model, inputs, labels), (finish, loss, encode) = linear(2, 1000), FORMS[form]
    with torch.inference_mode():
        curve = robustness_curve(
            Then(model, finish), loss, TensorDataset(inputs, encode(labels)), [0.2], steps=10
        )
    assert curve.accuracies[0] == pytest.approx(exact_accuracy(model, inputs, labels, 0.2, 2), abs=0.005)


def test_accuracy_is_absent_where_the_targets_are_no_classes():
    model, inputs, labels = linear(2, rows=20)
    for finish, loss, targets in [
        (column, nn.MSELoss(reduction="none"), torch.arange(20.0)),
        (column, lambda t, y: (t - 3 * y) ** 2, labels.float()),
        (torch.clone, lambda t, y: (t - y).square().sum(1), torch.ones(20, 2)),
    ]:
        assert (
            robustness_curve(Then(model, finish), loss, TensorDataset(inputs, targets), [0]).accuracies
            is None
        )


def test_ignored_labels_count_neither_way():
    model, inputs, labels = linear(3)
    marked = labels.index_fill(0, torch.arange(0, 200, 2), -100)
    curve = robustness_curve(
        model, CROSS_ENTROPY, TensorDataset(inputs, marked), [0, 0.1], order=INF, steps=8
    )
    assert curve.accuracies == [exact_accuracy(model, inputs[1::2], labels[1::2], r, INF) for r in (0, 0.1)]


def test_a_metric_of_ones_own_is_made_as_low_as_can_be():
    model, inputs, squared = nn.Linear(3, 1), torch.randn(50, 3), nn.MSELoss(reduction="none")
    data, slope = TensorDataset(inputs, model(inputs).detach() + 0.1), model.weight.norm().item()
    near = robustness_curve(
        model, squared, data, [0.2 / slope], order=1, metric=lambda t, y: (t - y).abs() < 0.5
    )
    graded = robustness_curve(model, squared, data, [0.2], order=INF, metric=lambda t, y: -(t - y).abs())
    assert near.accuracies == [pytest.approx(0.5, abs=0.005)]
    assert graded.accuracies == [pytest.approx(-0.1 - 0.2 * slope)]


def test_a_token_model_is_attacked_at_its_embeddings():
    model = nn.Sequential(nn.Embedding(5, 2), nn.Flatten(), nn.Linear(6, 1))
    curve = robustness_curve(model, None, torch.randint(5, (7, 3)), [0, 0.3], layer=model[0], steps=8)
    assert curve.losses[1] - curve.losses[0] == pytest.approx(0.3 * model[2].weight.norm().item(), rel=1e-4)


@pytest.mark.parametrize("order", [2, INF])
@pytest.mark.parametrize("right", [True, False])
@pytest.mark.parametrize("mask", [torch.round, torch.sign, torch.detach, lambda x: (1e9 * x).tanh()])
def test_a_model_that_hides_its_gradients_is_refused(mask, right, order):
    model, inputs, labels = linear(2, rows=20)
    masked, data = Then(nn.Identity(), lambda x: model(mask(x))), TensorDataset(inputs, labels ^ (not right))
    with pytest.raises(ValueError, match="vanished on 20 of 20"):
        robustness_curve(masked, CROSS_ENTROPY, data, [0.01], order=order, steps=4)
    clean = CROSS_ENTROPY(masked(inputs), data.tensors[1]).mean().item()
    assert robustness_curve(masked, CROSS_ENTROPY, data, [0]).losses == pytest.approx([clean])


@pytest.mark.parametrize("support", [None, projections.Box(-9, 9)])
@pytest.mark.parametrize("first", [torch.zeros_like, lambda x: 0 * x, lambda x: (-x.abs()).relu()])
def test_a_constant_model_gets_its_flat_curve(first, support):
    model, inputs, labels = linear(3, rows=20)
    constant, data = Then(nn.Identity(), lambda x: model(first(x))), TensorDataset(inputs, labels)
    curve = robustness_curve(constant, CROSS_ENTROPY, data, [0, 1], support=support, steps=4)
    assert curve.losses == pytest.approx([CROSS_ENTROPY(constant(inputs), labels).mean().item()] * 2)
    assert curve.accuracies == pytest.approx([(labels == model.bias.argmax()).float().mean().item()] * 2)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 5), (1, -50), (1e-12, 0), (1e9, 1e9)])
def test_a_flat_hinge_is_left_by_the_margin_at_any_offset_and_scale(scale, offset):
    model, inputs = nn.Linear(8, 1), torch.randn(40, 8)
    model.weight.data *= 5 / model.weight.norm()
    inputs = inputs[model(inputs)[:, 0].abs() > 1]
    signs = model(inputs).sign().detach()

    def loss(outputs, targets):
        return scale * (1 - outputs * targets).relu() + offset

    curve = robustness_curve(model, loss, TensorDataset(inputs, signs), [0.8], order=INF, steps=8, restarts=0)
    worst = (1 + 5 * 0.8 - model(inputs).abs()).relu().mean().item()
    assert (curve.losses[0] - offset) / scale == pytest.approx(worst, rel=1e-3)


class Squeezed(nn.Linear):
    def forward(self, x):
        return super().forward(x).squeeze()


def test_a_loss_in_a_lambda_is_read_like_its_module_and_one_sample_may_be_left():
    model, x, functional = Squeezed(4, 1), torch.randn(30, 4), nn.functional
    distances = (model(x).abs() / model.weight.norm()).detach().sort().values
    curve = robustness_curve(
        model,
        lambda out, y: functional.binary_cross_entropy_with_logits(
            out, y, pos_weight=torch.tensor(2.05), reduction="none"
        ),
        TensorDataset(x, (model(x) > 0).float()),
        [0, float(distances[-2:].mean())],
        order=math.inf,
        steps=6,
    )
    assert curve.accuracies == pytest.approx([1, 1 / 30])
    model = nn.Linear(4, 3)
    labels = model(x).argmax(1).index_fill(0, torch.arange(10), 0)

    def accuracies(loss, labels):
        return robustness_curve(model, loss, TensorDataset(x, labels), [0]).accuracies

    assert accuracies(
        lambda out, y: functional.cross_entropy(out, y, ignore_index=0, reduction="none"), labels
    ) == [1]
    assert (
        accuracies(lambda out, y: functional.cross_entropy(out, y - 1, reduction="none"), labels + 1) is None
    )
