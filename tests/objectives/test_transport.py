"""The Wasserstein ball: its projection against CVXPY, and its adversary against closed forms."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from drotorch import WassersteinDRO, fit, projections, robustness_curve
from tests.support.references import nearest, solve

INF = math.inf
SUPPORTS = {
    "free": (None, lambda points: []),
    "box": (projections.Box(-0.6, 0.6), lambda points: [cp.abs(points) <= 0.6]),
    "ball": (projections.Ball(0.9), lambda points: [cp.norm(points, 2, axis=1) <= 0.9]),
}
each_order = pytest.mark.parametrize("order", [1, 1.5, 2, 3, INF])
each_norm = pytest.mark.parametrize("norm", [1, 2, INF])


class Linear(nn.Module):
    """The loss slope·ξ."""

    def __init__(self, slope):
        super().__init__()
        self.slope = slope

    def forward(self, samples):
        return samples @ self.slope


def samples(count=6):
    return torch.rand(count, 3, generator=torch.Generator().manual_seed(1)).double() - 0.5


def ball_constraints(moves, data, radius, order, norm, support, cost):
    finite = np.where(np.isfinite(cost), cost, 1.0)
    lengths = cp.norm(moves @ np.diag(finite), "inf" if norm == INF else norm, axis=1)
    budget = cp.max(lengths) if order == INF else cp.pnorm(lengths, order) / len(data) ** (1 / order)
    fixed = [moves[:, column] == 0 for column in np.flatnonzero(np.isinf(cost))]
    return [budget <= radius, *fixed, *SUPPORTS[support][1](moves + data.numpy())]


@each_order
@each_norm
@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("cost", [None, [0.5, 2.0, INF]], ids=["plain", "costs"])
def test_the_projection_is_within_its_tolerance_of_the_nearest_point(order, norm, support, cost):
    data, point = samples(), torch.randn(6, 3).double()
    dro = WassersteinDRO(
        Linear(data[0]), None, data, 0.4, order, norm, SUPPORTS[support][0], feature_cost=cost
    )
    ball, settings = (
        dro.param_groups()[-1]["projection"],
        (data, 0.4, order, norm, support, np.array(cost or [1] * 3)),
    )
    expected = nearest(point, lambda moves: ball_constraints(moves, *settings))
    for tol in (1e-2, 1e-6):
        assert (ball(point, tol) - expected).norm() <= tol + 1e-7
    assert torch.allclose(ball(expected / 2), expected / 2, atol=1e-8)


@each_order
@each_norm
@pytest.mark.parametrize("how", [{}, {"batch_size": 4}, {"batch_size": 4, "estimator": "minibatch"}], ids=str)
@pytest.mark.slow
def test_the_adversary_attains_the_closed_form_for_a_linear_loss(order, norm, how):
    data, slope = samples(12), torch.tensor([1.0, -2.0, 0.5]).double()
    dro = WassersteinDRO(Linear(slope), None, data, 0.3, order, norm)
    result = fit(dro, passes=60, **how)
    gain = 0.3 * torch.linalg.vector_norm(slope, {1: INF, 2: 2, INF: 1}[norm])
    assert result.objective == pytest.approx(
        float((data @ slope).mean() + gain), abs=2e-3 if "estimator" in how else 1e-6
    )
    assert dro.worst_case().distance <= 0.3 * (1 + 1e-12)


@pytest.mark.parametrize(
    ("order", "norm", "support"),
    [(1, 2, "box"), (2, 1, "box"), (3, INF, "box"), (INF, 2, "box"), (2, 2, "ball"), (INF, 2, "ball")],
)
@pytest.mark.slow
def test_with_a_support_the_gap_is_proven_and_the_evaluation_finds_the_worst_case(order, norm, support):
    data, slope, cost = samples(), torch.tensor([1.0, -2.0, 0.5]).double(), np.array([1, 2, 1.0])
    moves = cp.Variable((6, 3))
    conditions = ball_constraints(moves, data, 0.8, order, norm, support, cost)
    best = solve(cp.Maximize(cp.mean((moves + data.numpy()) @ slope.numpy())), conditions)
    settings = {"order": order, "norm": norm, "support": SUPPORTS[support][0], "feature_cost": cost}
    result = fit(
        WassersteinDRO(Linear(slope), None, data, 0.8, convex_concave=True, **settings), passes=300, tol=1e-5
    )
    assert result.converged and result.lower_bound - 1e-7 <= best <= result.upper_bound + 1e-7
    (found,) = robustness_curve(Linear(slope), None, data, [0.8], steps=15, **settings).losses
    assert best - 5e-3 <= found <= best + 1e-7


@pytest.mark.parametrize(
    "how", [{}, {"batch_size": 10}, {"batch_size": 10, "estimator": "minibatch"}], ids=str
)
@pytest.mark.parametrize(("scale", "copies"), [(1, 1), (1e-8, 1), (1, 100)])
def test_neither_the_scale_of_the_loss_nor_n_weakens_the_adversary(scale, copies, how):
    data, steepness = samples(20).repeat(copies, 1), torch.linspace(0.1, 3, 20).double().repeat(copies)
    slope = torch.tensor([0.6, 0.8, 0.0]).double()
    dataset = torch.utils.data.TensorDataset(data, steepness)
    dro = WassersteinDRO(Linear(slope), lambda values, weights: scale * values * weights, dataset, 0.5)
    fit(dro, passes=15, **how)
    gain = ((dro.worst_case().points - data) @ slope * steepness).mean()
    assert gain >= 0.98 * 0.5 * steepness.square().mean().sqrt()


def test_order_and_ground_norm_are_separate():
    dataset = torch.utils.data.TensorDataset(torch.zeros(2, 2).double(), torch.tensor([1.0, 3.0]))
    for order, norm, expected in [(1, INF, 3 * 2), (INF, 1, 2 * 1), (2, 2, math.sqrt(5 * 2))]:
        dro = WassersteinDRO(Linear(torch.ones(2).double()), torch.mul, dataset, 1.0, order=order, norm=norm)
        assert fit(dro).objective == pytest.approx(expected, rel=1e-5)
