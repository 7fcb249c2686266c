"""Each set of weights against its definition in CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from drotorch.reweighting import KL, ChiSquare, CVaR, Spectral, TotalVariation, WorstGroup
from drotorch.reweighting.population import population_of
from tests.support.references import solve

RISKS = [CVaR(0.3), CVaR(1), ChiSquare(0.5), ChiSquare(50), KL(0.3), KL(9), TotalVariation(0.2), WorstGroup()]
each_risk = pytest.mark.parametrize("risk", [*RISKS, Spectral([0, 1, 3, 4])], ids=str)
GROUPS = np.array([0, 1, 1, 2, 1, 0, 1, 1])


def definition(risk, base):
    """The weights as a variable, and the conditions that define the set."""
    q = cp.Variable(len(base), nonneg=True)
    if isinstance(risk, WorstGroup):
        members = (np.arange(3)[:, None] == GROUPS) * base
        conditions = [q == cp.Variable(3) @ (members / members.sum(1, keepdims=True))]
    elif isinstance(risk, Spectral):
        # Each quarter of the probability takes one weight of the spectrum.
        plan = cp.Variable((len(base), 4), nonneg=True)
        conditions = [plan.sum(1) == base, plan.sum(0) == 0.25, q == 4 * plan @ np.array(risk.spectrum)]
    elif isinstance(risk, CVaR):
        conditions = [q <= base / risk.tail]
    else:
        distance = {
            ChiSquare: cp.sum_squares((q - base) / base**0.5),
            KL: cp.sum(cp.rel_entr(q, base)),
            TotalVariation: cp.norm1(q - base) / 2,
        }
        conditions = [distance[type(risk)] <= risk.radius]
    return q, [*conditions, cp.sum(q) == 1]


@each_risk
@pytest.mark.parametrize("seed", range(4))
def test_the_risk_its_weights_and_the_projection_match_the_definition(risk, seed):
    rng = np.random.default_rng(seed)
    losses = rng.normal(size=8).round(0 if seed == 3 else 6)
    base = rng.dirichlet(np.ones(8)) if seed % 2 else np.full(8, 1 / 8)
    q, conditions = definition(risk, base)
    best, given = solve(cp.Maximize(q @ losses), conditions), torch.tensor(losses, requires_grad=True)
    value = risk(given, GROUPS, sample_weight=base)
    value.backward()
    assert value.item() == pytest.approx(best, abs=1e-6)
    assert torch.equal(given.grad, risk.weights(given, GROUPS, sample_weight=base))
    if seed < 3:
        assert given.grad.numpy() == pytest.approx(q.value, abs=1e-5)
    assert solve(cp.Minimize(cp.norm1(q - given.grad.numpy())), conditions) < 1e-6
    point = 1 + 2 * losses
    nearest = risk.nearest(torch.tensor(point), population_of(torch.tensor(base), GROUPS, 8)).numpy()
    solve(cp.Minimize(cp.sum_squares((q - base * point) / base**0.5)), conditions)
    assert base * nearest == pytest.approx(q.value, abs=1e-5)


@each_risk
def test_huge_losses_ties_and_one_sample(risk):
    losses = torch.randn(8, dtype=torch.float64)
    weights = risk.weights(losses, GROUPS)
    for changed in (losses * 1e307, losses * 1e-300, losses + 1e6):
        assert torch.allclose(risk.weights(changed, GROUPS), weights, atol=1e-7)
    assert torch.allclose(risk.weights(torch.full((8,), 3.0), GROUPS), torch.full((8,), 1 / 8))
    assert risk(torch.tensor([2.5]), ["only"]) == 2.5
    absent = risk.weights(torch.cat([losses, losses[:1] + 99]), [*GROUPS, 7], sample_weight=[1] * 8 + [0])
    assert torch.allclose(absent[:8], weights) and absent[8] == 0


@pytest.mark.parametrize(
    "groups",
    [
        ["a", "b", "a"],
        [("f", 1), ("f", 0), ("f", 1)],
        torch.tensor([[0, 5], [1, 5], [0, 5]]),
        pd.Series([1.5, "x", 1.5]),
    ],
)
def test_groups_are_any_labels(groups):
    assert WorstGroup()(torch.tensor([1.0, 2.0, 5.0]), groups) == 3


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: CVaR(0), "tail"),
        (lambda: CVaR(1.5), "tail"),
        (lambda: KL(-1), "radius"),
        (lambda: Spectral([0.6, 0.4]), "spectrum must not fall"),
        (lambda: WorstGroup()(torch.ones(3), [0, 1]), "groups has 2 labels"),
        (lambda: WorstGroup()(torch.ones(3)), "needs groups"),
        (lambda: CVaR(0.5)(torch.ones(())), "reduction"),
        (lambda: CVaR(0.5)(torch.tensor([1, torch.nan])), "loss 1 is NaN"),
    ],
)
def test_bad_input_is_refused_by_name(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()
