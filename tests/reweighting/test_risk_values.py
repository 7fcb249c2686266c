"""Each risk's worst weights and projection against CVXPY, with equal and with unequal probabilities."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.special import wrightomega

from drotorch.reweighting import KL, ChiSquare, CVaR, Spectral, TotalVariation, risks
from drotorch.reweighting.population import Population, sample_weights
from tests.support.references import solve

LOSSES = np.array([0.3, 2.5, -1.0, 0.9, 2.5, 0.0, 1.4, -3.0])
SETS = {
    CVaR(0.45): lambda q, p: [q <= p / 0.45],
    TotalVariation(0.2): lambda q, p: [cp.norm1(q - p) <= 0.4],
    ChiSquare(0.1): lambda q, p: [p @ cp.square(q / p - 1) <= 0.1],
    ChiSquare(1.2): lambda q, p: [p @ cp.square(q / p - 1) <= 1.2],
    KL(0.3): lambda q, p: [cp.sum(cp.rel_entr(q, p)) <= 0.3],
    KL(3.0): lambda q, p: [cp.sum(cp.rel_entr(q, p)) <= 3.0],
    # Half the mean, and half the mean of the worse half.
    Spectral([1, 3]): lambda q, p: [q >= p / 2, q <= 1.5 * p],
}


@pytest.mark.parametrize("masses", [np.full(8, 1 / 8), np.arange(1, 9) / 36], ids=["equal", "unequal"])
@pytest.mark.parametrize("risk", SETS, ids=repr)
def test_the_worst_weights_and_the_projection_are_the_conic_ones(risk, masses):
    q, population = cp.Variable(8, nonneg=True), Population(torch.tensor(masses))
    inside = [cp.sum(q) == 1, *SETS[risk](q, masses)]
    worst = risk.maximiser(torch.tensor(LOSSES), population).numpy() * masses
    assert worst.sum() == pytest.approx(1)
    assert worst @ LOSSES == pytest.approx(solve(cp.Maximize(q @ LOSSES), inside))
    solve(cp.Minimize(masses @ cp.square(q / masses - LOSSES)), inside)
    assert risk.nearest(torch.tensor(LOSSES), population).numpy() == pytest.approx(q.value / masses, abs=1e-4)


def test_a_projection_keeps_its_digits_far_from_the_origin():
    point, population = torch.tensor(LOSSES * 10).round() / 8, Population(torch.arange(1, 9).double() / 36)
    near, far = (ChiSquare(0.5).nearest(point + shift, population) for shift in (0.0, 2.0**46))
    assert torch.allclose(near, far, rtol=0, atol=1e-12)


def test_wrights_omega_is_scipys():
    values = np.concatenate([np.linspace(-30, 30, 121), [-600, 1e3, 1e12]])
    assert risks._omega(torch.tensor(values)).numpy() == pytest.approx(wrightomega(values), rel=1e-12, abs=0)


def test_samples_weigh_one_by_default():
    assert sample_weights(None, 2).tolist() == [1, 1] and sample_weights(3, 2).tolist() == [3, 3]
