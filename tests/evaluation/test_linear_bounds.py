"""Intervals and linear bounds, against plain dense implementations and against the functions they enclose."""

import math
from itertools import pairwise

import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.utils.data import TensorDataset

from drotorch import certify
from drotorch.bound_propagation.crown import relaxations, transposes
from drotorch.bound_propagation.crown.backward import BatchBounds, Network
from drotorch.bound_propagation.crown.perturbations import Region
from drotorch.bound_propagation.ibp import Interval
from drotorch.evaluation.certification.certificate import METHODS
from drotorch.evaluation.certification.trace import Trace
from drotorch.objectives.model import Scorer
from drotorch.projections import Box
from scripts.checks.network_models import ENTRYWISE, Applied
from tests.evaluation.test_curve import CROSS_ENTROPY

INF = math.inf


def mlp():
    return [nn.Linear(6, 12), nn.Linear(12, 10), nn.Linear(10, 8), nn.Linear(8, 3)], (6,)


def cnn():
    head = nn.Sequential(nn.Flatten(), nn.Linear(27, 6))
    return [nn.Conv2d(2, 2, 3, 2, 1), nn.Conv2d(2, 3, 2, 2), head, nn.Linear(6, 3)], (2, 12, 12)


def with_relus(layers):
    return nn.Sequential(*[part for layer in layers for part in (layer, nn.ReLU())][:-1]).double()


def matrices(layers, shape):
    found, point = [], torch.zeros(1, *shape).double()
    for layer in layers:
        bias = layer(point).detach()
        found.append((torch.func.jacrev(layer)(point).detach().reshape(bias.numel(), -1), bias.flatten()))
        point = torch.zeros_like(bias)
    return found


def plain_crown(rows, affine, ranges, lower, upper):
    """An upper bound on `rows` times the result of the `affine` layers, with ReLUs between them."""
    constant = 0
    for (weight, bias), (low, high) in zip(affine[:0:-1], ranges[::-1], strict=True):
        constant, rows = constant + rows @ bias, rows @ weight
        chord = torch.where(low >= 0, 1, torch.where(high <= 0, 0, high / (high - low)))
        constant = constant + rows.relu() @ (chord * (-low).relu())
        rows = torch.where(rows > 0, rows * chord, rows * (high > -low))
    constant, rows = constant + rows @ affine[0][1], rows @ affine[0][0]
    return constant + torch.where(rows > 0, rows * upper, rows * lower).sum(1)


def plain_intervals(weight, bias, low, high):
    center, radius = weight @ (low + high) / 2 + bias, weight.abs() @ (high - low) / 2
    return center - radius, center + radius


def plain_bound(affine, lower, upper, rows, method):
    ranges, ends = [], (lower, upper)
    for depth, (weight, bias) in enumerate(affine[:-1], 1):
        low, high = plain_intervals(weight, bias, *ends)
        if method == "crown":
            units, unstable = torch.eye(len(bias)).double(), (low < 0) & (high > 0)
            up, down = (plain_crown(sign * units, affine[:depth], ranges, lower, upper) for sign in (1, -1))
            low, high = low.maximum(-down).where(unstable, low), high.minimum(up).where(unstable, high)
        ranges.append((low, high))
        ends = low.relu(), high.relu()
    if method == "ibp":
        return plain_intervals(rows @ affine[-1][0], rows @ affine[-1][1], *ends)[1]
    return plain_crown(rows, affine, ranges, lower, upper)


def bounds_of(model, inputs, radius, method, box=None):
    trace = Trace(Scorer(model, None), inputs[:1], None)
    network = Network(trace.input, trace.target, [trace.output], INF, torch.ones(inputs[0].numel()).double())
    region = Region.around(inputs, INF, network.reach, box)
    return trace.output, BatchBounds(network, network.clean_values(inputs, None), region, radius, method)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("build", [mlp, cnn])
def test_the_bounds_agree_with_plain_dense_ones(build, method, monkeypatch):
    blocks, blocks_of = [], transposes.Transposes._blocks_of
    monkeypatch.setattr(transposes.Transposes, "_blocks_of", lambda *of: blocks.append(1) or blocks_of(*of))
    layers, shape = build()
    model, inputs, rows = with_relus(layers), torch.rand(1, *shape).double(), torch.randn(5, 3).double()
    output, bounds = bounds_of(model, inputs, 0.15, method, Box(0, 1))
    lower, upper = ((inputs.flatten() + step).clamp(0, 1) for step in (-0.15, 0.15))
    expected = plain_bound(matrices(layers, shape), lower, upper, rows, method)
    found = bounds.upper_bounds(output, rows[None])[-1].at(0.15)[0]
    assert found.tolist() == pytest.approx(expected.tolist(), abs=1e-9)
    assert bool(blocks) == (build is cnn and method == "crown")


@pytest.mark.parametrize(("order", "norm", "count"), [(INF, INF, 30), (INF, 1, 30), (8, 2, 60)])
def test_no_method_proves_less_than_the_one_before(order, norm, count):
    layers, shape = mlp()
    model, inputs = with_relus(layers), 3 * torch.randn(count, *shape).double()
    layers[-1].bias.data -= model(inputs).mean(0).detach()
    labels, radii = model(inputs).argmax(1), [0.1, 0.3] if order == INF else [0.3]
    data = TensorDataset(inputs, labels)
    proofs = [certify(model, CROSS_ENTROPY, data, radii, order=order, norm=norm, method=m) for m in METHODS]
    for before, after in pairwise(proofs):
        assert all(new <= old + 1e-9 for new, old in zip(after.losses, before.losses, strict=True))
        assert all(new >= old - 1e-9 for new, old in zip(after.accuracies, before.accuracies, strict=True))
    assert proofs[-1].losses[-1] < proofs[-2].losses[-1] < proofs[0].losses[-1]
    assert proofs[-1].accuracies[-1] > proofs[0].accuracies[-1]
    if norm == INF:
        affine, units = matrices(layers, shape), torch.eye(3).double()
        pairs = zip(inputs, one_hot(labels), strict=True)
        raised = torch.stack([plain_bound(affine, x - 0.1, x + 0.1, units - y, "ibp") for x, y in pairs])
        assert proofs[1].losses[0] <= raised.logsumexp(1).mean() + 1e-9
        assert proofs[1].accuracies[0] >= ((raised < 0).sum(1) == 2).double().mean() > 0


@pytest.mark.parametrize("smoothing", [0.0, 0.2])
@pytest.mark.parametrize("classes", [3, 6])
def test_the_joint_bound_on_cross_entropy_is_near_the_worst_corner(classes, smoothing):
    model, inputs = nn.Linear(5, classes).double(), torch.randn(20, 5).double()
    loss, labels = nn.CrossEntropyLoss(reduction="none", label_smoothing=smoothing), model(inputs).argmax(1)
    corners = 0.5 * torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 5)
    exact = torch.stack([loss(model(inputs + corner), labels) for corner in corners]).amax(0).mean()
    apart, joint = (
        certify(model, loss, TensorDataset(inputs, labels), [0.5], order=INF, norm=INF, method=method).losses[
            0
        ]
        for method in ("ibp", "crown-ibp")
    )
    assert exact <= joint < exact + 0.5 * (apart - exact)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("constant", [2.0, -2.0])
def test_a_constant_in_the_loss_shifts_its_bound(method, constant):
    model, inputs = nn.Linear(5, 4).double(), torch.randn(20, 5).double()
    data = TensorDataset(inputs, model(inputs).argmax(1))
    plain, shifted = (
        certify(model, loss, data, [0.3], order=INF, norm=INF, method=method).losses[0]
        for loss in (CROSS_ENTROPY, lambda outputs, labels: CROSS_ENTROPY(outputs, labels) + constant)
    )
    assert shifted == pytest.approx(plain + constant, abs=1e-9)


@pytest.mark.parametrize("name", ENTRYWISE)
def test_an_activations_lines_enclose_it(name):
    function = ENTRYWISE[name]
    center, radius = 2 * torch.randn(60, 1, 4).double(), (3 * torch.randn(60, 1, 4).double() - 1).exp()
    center[:5], radius[3:8] = 0, 0
    node = Trace(Scorer(Applied(function), None), center[0], None).output
    # The traced activation alone, without a factor before it.
    at = torch.vmap(lambda values: node.applied(lambda _: values.clone()))
    lines = relaxations.relax(node, Interval(center, radius), Interval(center, radius), center, at(center))
    kinks = [(kink - center).clamp(-radius, radius) for kink in (0, 0.3, -0.3, 0.7, 0.1, -0.1)]
    steps = torch.cat([torch.linspace(-1, 1, 101).double().view(-1, 1, 1, 1) * radius, torch.stack(kinks)])
    changes, steps = (torch.vmap(at)(center + steps) - at(center)).flatten(2), steps.flatten(2)
    slack = lines.slope_radius * steps + lines.offset_radius
    strays = (changes - lines.slope * steps - lines.offset).abs()
    # Softplus jumps by 2e-9 at its threshold.
    assert (strays <= slack + (3e-9 if "softplus" in name else 1e-12)).all()
    assert (slack[50] <= 2 * changes.abs().amax(0) + 1e-9).all()


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("first", [torch.relu, torch.clone])
def test_a_huge_end_of_an_interval_does_not_hide_the_other(method, first):
    model, inputs = Applied(lambda x: (first(x) - 1).clamp_max(2)), torch.ones(1, 1).double()
    output, bounds = bounds_of(model, inputs, 1e20, method, Box(0, INF))
    assert all(bound.at(1e20) >= 1 for bound in bounds.upper_bounds(output, -inputs[None]))
