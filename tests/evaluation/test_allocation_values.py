"""The use of a transport budget, against the linear programs that it solves."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from drotorch.evaluation.attacks.allocation import best_plan, least_accuracy

ORDERS = pytest.mark.parametrize("order", [1, 2, 3.5, math.inf])
RADII = pytest.mark.parametrize("radius", [0.0, 0.2, 0.7, 9.0])


def greatest_mean(distances, values, radius, order):
    """Each sample is split among its perturbations."""
    samples, choices = distances.shape
    if order == math.inf:
        return float(values.masked_fill(distances > radius, -math.inf).amax(1).mean())
    costs, whole = (distances**order).reshape(1, -1), np.kron(np.eye(samples), np.ones(choices))
    return -linprog(-values.flatten(), costs, samples * radius**order, whole, np.ones(samples)).fun / samples


@ORDERS
@RADII
def test_the_best_plan_is_the_linear_programs(order, radius):
    distances, values = 2 * torch.rand(6, 4).double(), torch.randn(6, 4).double()
    distances[:, 0] = 0
    plan = best_plan(distances, values, radius, order)
    assert plan.value == pytest.approx(greatest_mean(distances, values, radius, order))
    assert distances.gather(1, plan.choices[:, None]).norm(order) <= radius * 6 ** (1 / order)


@ORDERS
@RADII
def test_the_least_accuracy_is_the_linear_programs(order, radius):
    distances, right = 2 * torch.rand(9).double(), torch.arange(9) % 4 > 0
    errors = torch.stack([~right, torch.ones(9, dtype=torch.bool)], 1).double()
    worst = greatest_mean(torch.stack([0 * distances, distances], 1), errors, radius, order)
    assert least_accuracy(distances, right, 9, radius, order) == pytest.approx(1 - worst)
