"""Certificates of models so small that their worst case has a closed form."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from drotorch import certify
from drotorch.bound_propagation import lipschitz
from drotorch.evaluation.certification import duality, losses, soundness
from tests.support.references import solve

X, Y = torch.tensor([[0.5], [-1.0], [2.0]]), torch.tensor([[1.0], [1.0], [4.5]])
ERRORS = (2 * X - Y).abs().double()
L1 = nn.L1Loss(reduction="none")


def line(slope):
    layer = nn.Linear(1, 1, bias=False)
    nn.init.constant_(layer.weight, slope)
    return layer


@pytest.mark.parametrize(
    "of_error",
    [
        lambda u, y: 3 * functional.l1_loss(u, y, reduction="none") + 7,
        lambda u, y: functional.mse_loss(u, y, reduction="none") / 4 - 1,
        lambda u, y: functional.huber_loss(u, y, reduction="none", delta=1.5),
        lambda u, y: functional.smooth_l1_loss(u, y, reduction="none", beta=1.5),
    ],
)
def test_at_order_infinity_every_error_grows_by_the_slope_times_the_radius(of_error):
    (bound,) = certify(line(2.0), of_error, TensorDataset(X, Y), [0.25], order=math.inf).losses
    exact = float(of_error(ERRORS + 0.5, 0 * ERRORS).mean())
    # A model in float32 may round its loss upwards, and the bound leaves room for that.
    assert exact * (1 + 8 * torch.finfo().eps) <= bound <= exact * (1 + 1e-5)


@pytest.mark.parametrize("alpha", [0.5, 3.0])
def test_at_order_1_the_loss_grows_by_the_steepest_slope(alpha):
    proof = certify(nn.Sequential(line(2.0), nn.ELU(alpha)), L1, TensorDataset(X, Y), [0.0, 1.0], order=1)
    assert proof.losses[1] - proof.losses[0] == pytest.approx(2 * max(alpha, 1), rel=1e-4)


@pytest.mark.parametrize("radius", [1e-3, 0.3, 20.0])
@pytest.mark.parametrize("order", [2.2, 4])
def test_duality_gives_the_worst_case_of_a_squared_loss(order, radius):
    errors, costs = ERRORS[:, 0], cp.Variable(3)
    # In terms of the samples' costs, the gain is concave.
    gains = 2 * errors.numpy() @ costs ** (1 / order) + radius * cp.sum(costs ** (2 / order))
    gain = radius * solve(cp.Maximize(gains / 3), [cp.sum(costs) <= 3])
    envelope = losses.Envelope(lambda t: (errors + t) ** 2, 2 * float(errors.max()), 1.0)
    found = duality.worst_case_bound(envelope, radius, order) - float(errors.square().mean())
    assert gain * (1 - 1e-6) <= found <= gain * 1.01


def test_a_last_sigmoid_costs_no_certified_accuracy():
    data, radii = TensorDataset(X, (X > 0).float()), [0.4, 0.6, 1.5, 2.1]
    proof = certify(
        nn.Sequential(line(2.0), nn.Sigmoid()), nn.BCELoss(reduction="none"), data, radii, order=math.inf
    )
    assert proof.accuracies == pytest.approx([1, 2 / 3, 1 / 3, 0])


def test_a_convolution_is_bounded_by_the_smallest_circular_one_that_holds_it(monkeypatch):
    monkeypatch.setattr(lipschitz, "MOST_ENTRIES", 0)
    layer, kernel = nn.Conv1d(1, 1, 3, bias=False), [1.0, 2.0, -1.5]
    layer.weight.data[0, 0] = torch.tensor(kernel)
    data = TensorDataset(torch.randn(2, 1, 5), torch.zeros(2, 1, 3))
    proof = certify(nn.Sequential(layer, nn.ReLU()), L1, data, [0.0, 1.0], order=1)
    circular = np.stack([np.roll([*kernel, 0, 0], shift) for shift in range(5)])
    assert proof.losses[1] - proof.losses[0] == pytest.approx(np.linalg.norm(circular, 2), rel=1e-4)


def test_probes_and_tolerances_follow_the_size_of_the_values():
    for size in (0.0, 1.0, -50.0):
        change = soundness.perturbed(torch.full((4000,), size), 3.0) - size
        assert float(change.std()) == pytest.approx(3 * (1 + abs(size)), rel=0.05)
    tolerances = soundness.loss_tolerance(torch.tensor([0.0, -1e6]).double(), 1e-8)
    assert tolerances.tolist() == pytest.approx([soundness.ROUNDINGS * 1e-8, 100])


def test_a_replay_holds_no_more_than_a_batch_of_rows(monkeypatch):
    sizes, replayed = [], soundness._replayed
    monkeypatch.setattr(soundness, "BATCH", 2)
    monkeypatch.setattr(
        soundness, "_replayed", lambda *parts: sizes.append(len(parts[2])) or replayed(*parts)
    )
    certify(line(2.0), L1, TensorDataset(X, Y), [0.1])
    assert max(sizes) == 2
