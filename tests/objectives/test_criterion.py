"""`ReweightedLoss` against the risk of the whole stream, and against CVXPY's optimum."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load, save
from torch import nn

from drotorch import ReweightedLoss
from drotorch.reweighting import KL, ChiSquare, CVaR, Spectral, TotalVariation, WorstGroup
from scripts.checks.risk_reference import ReferenceRisk
from tests.support.references import solve

SETTINGS = {CVaR: 0.1, ChiSquare: 1.0, KL: 0.3, TotalVariation: 0.1, Spectral: (1, 1, 2, 6), WorstGroup: None}
BOTH_KINDS = pytest.mark.parametrize("risk", [WorstGroup(), CVaR(0.2)], ids=repr)


def risk_of(kind):
    return kind() if kind is WorstGroup else kind(SETTINGS[kind])


def stream(batches, size=8):
    groups = torch.multinomial(torch.tensor([0.7, 0.2, 0.1]), batches * size, True).view(batches, size)
    return list(zip(torch.rand(batches, size) + groups / 4, groups, strict=True))


@pytest.mark.parametrize("balanced", [False, True], ids=["plain", "balanced"])
@pytest.mark.parametrize("kind", SETTINGS, ids=lambda kind: kind.__name__)
def test_training_reaches_the_optimum_of_the_whole_dataset(kind, balanced):
    groups = torch.repeat_interleave(sizes := torch.tensor([90, 20, 10]))
    x = torch.cat([torch.randn(120, 2), torch.ones(120, 1)], 1).double()
    y = x[:, 0] * torch.tensor([1.0, 0.0, -1.0])[groups] + groups / 2 + 0.3 * torch.randn(120)
    reference = ReferenceRisk(kind.__name__, SETTINGS[kind], np.full(120, 1 / 120), groups.numpy())
    value, conditions = reference.expression(cp.square(x.numpy() @ cp.Variable(3) - y.numpy()))
    optimum = solve(cp.Minimize(value), conditions)

    criterion = ReweightedLoss(risk_of(kind), 3, sizes if balanced and kind is not WorstGroup else None)
    chances, steps = 1 / sizes[groups] if balanced else torch.ones(120), 800
    lr = 0.05 if kind is WorstGroup else 0.01  # The model must keep up with the groups' weights.
    w, iterates = torch.zeros(3, dtype=torch.float64, requires_grad=True), []
    for step, rows in enumerate(torch.multinomial(chances, steps * 32, True).view(steps, 32)):
        (grad,) = torch.autograd.grad(criterion((x[rows] @ w - y[rows]).square(), groups[rows]), w)
        w.data -= lr * (1 - step / steps) ** 2 * grad
        iterates.append(w.detach().clone())
    # In a min-max problem it is the mean of the iterates that converges.
    w = torch.stack(iterates[steps // 4 :]).mean(0)
    found, ordinary = (reference((x @ v - y).square().detach().numpy()) for v in (w, x.pinverse() @ y))
    assert found <= 1.02 * optimum < ordinary


@pytest.mark.parametrize("risk", [CVaR(0.05), ChiSquare(2.0), KL(0.5)], ids=repr)
def test_tiny_batches_estimate_the_risk_of_the_stream(risk):
    criterion, losses = ReweightedLoss(risk), torch.rand(4000)
    for batch in losses.split(100):
        criterion(batch)
    estimate = torch.stack([criterion.estimate(batch) for batch in losses.split(4)]).mean()
    by_batch = torch.stack([risk(batch) for batch in losses[:400].split(4)]).mean()
    assert estimate == pytest.approx(float(risk(losses)), rel=0.1) and by_batch < 0.95 * risk(losses)


@pytest.mark.parametrize("chances", [(19, 1, 0), (1, 1, 0), (1, 9, 0)])
@BOTH_KINDS
def test_no_sampler_or_absent_group_changes_the_total_weight(risk, chances):
    criterion = ReweightedLoss(risk, group_sizes=[950, 50, 20])
    groups = torch.multinomial(torch.tensor(chances).double(), 5000, True).view(100, 50)
    values = torch.stack([criterion(torch.ones(50), batch) for batch in groups])
    assert values.mean() == pytest.approx(1, abs=0.05) and criterion.group_weights[2] == 0


@BOTH_KINDS
def test_accumulated_parts_give_the_whole_batch(risk):
    whole, parts = ReweightedLoss(risk, 3, memory=128), ReweightedLoss(risk, 3, memory=128)
    for losses, groups in stream(20, 32):
        found = sum(map(parts, losses.split(8), groups.split(8))) / 4
        assert found == pytest.approx(float(whole(losses, groups)), rel=1e-5)


def test_weights_follow_losses_that_fall_and_batches_beyond_the_memory():
    criterion = ReweightedLoss(CVaR(0.25), memory=256)
    criterion(torch.linspace(10, 11, 3000))
    assert criterion.eval()(torch.linspace(10, 11, 400)) == pytest.approx(10.875, rel=0.02)
    assert criterion.train()(torch.linspace(0, 1, 400)) == pytest.approx(0.875, rel=0.02)


@BOTH_KINDS
def test_state_survives_safetensors_and_a_parent_in_half_precision(risk):
    first, second = (nn.ModuleList([ReweightedLoss(risk, 3)]) for _ in range(2))
    for batch in stream(15):
        first[0](*batch)
    second.half().load_state_dict(load(save(first.state_dict())))
    second.to(torch.bfloat16)
    assert all(torch.equal(first[0](*batch), second[0](*batch)) for batch in stream(15))
    assert all(buffer.is_meta for buffer in second.to("meta", torch.half).buffers())


@BOTH_KINDS
def test_evaluation_and_losses_that_are_not_finite_leave_the_state(risk):
    criterion, batches = ReweightedLoss(risk, 3), stream(10)
    for batch in batches:
        criterion(*batch)
    before = save(criterion.state_dict())
    assert not criterion(torch.tensor([math.nan, math.inf]), [0, 1]).isfinite()
    with torch.no_grad():
        criterion(*batches[0])
    criterion.eval()(*batches[0])
    assert save(criterion.state_dict()) == before
    criterion.train()(torch.tensor([math.nan, 3e38, 1.0] * 40), [0, 1, 2] * 40)
    assert all(buffer.isfinite().all() for buffer in criterion.buffers())


@pytest.mark.parametrize(
    ("losses", "groups", "message"),
    [
        (torch.ones(2), None, "needs groups"),
        (torch.ones(2), [0, 3], "from 0 to 2, got 3"),
        (torch.ones(2), [0, -1], "got -1"),
        (torch.ones(2), torch.tensor([1, 0.5]), "got 0.5"),
        (torch.ones(2), [0, None], "none missing"),
        (torch.ones(2), ["a", "b"], "number other labels"),
        (torch.ones(2), [0], "there are 2 losses"),
        (torch.ones(()), [0], 'reduction="none"'),
        (torch.ones(0), [], "empty"),
    ],
)
def test_bad_batches_are_refused(losses, groups, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ReweightedLoss(WorstGroup(), 3)(losses, groups)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((), "needs num_groups"), ((3, [1, 2]), "2 entries"), ((None, [4, 0]), "above 0"), ((0,), "at least 1")],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ReweightedLoss(WorstGroup(), *arguments)


@pytest.mark.parametrize(
    "groups",
    [
        torch.tensor([1.0, 0.0, 1.0]),
        [True, 0, 1.0],
        pd.Series([1, 0, 1], [2, 0, 1], "Int8"),
        np.uint16([1, 0, 1]),
    ],
)
def test_groups_are_numbers_of_any_dtype(groups):
    criterion = ReweightedLoss(WorstGroup(), initial_weights=[3, 1], num_groups=2)
    assert criterion(torch.tensor([2.0, 8.0, 6.0]), groups) == pytest.approx(0.75 * 8 + 0.25 * 4)


def test_an_evaluation_before_any_update_gives_the_risk_of_its_batch():
    losses, groups = torch.tensor([1.0, 3.0, 4.0, 6.0]), torch.tensor([0, 0, 1, 1])
    criterion = ReweightedLoss(WorstGroup(), 2).eval()
    with torch.no_grad():
        assert criterion(losses, groups) == pytest.approx(5.0)
    assert criterion(losses, groups) == pytest.approx(3.5)
