"""`WorstGroup(size_adjustment=)` in the objective, the criterion and `fit`, against CVXPY and by hand."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import ReweightedDRO, ReweightedLoss, fit, projections
from drotorch.reweighting import WorstGroup
from tests.support.references import solve

SIZES = np.array([64, 25, 7])
RANDOM, GROUPS = np.random.default_rng(0), np.repeat([0, 1, 2], SIZES)
X = RANDOM.normal(size=(96, 2))
Y = X[:, 0] * np.array([1.0, 0.0, -1.0])[GROUPS] + GROUPS / 2 + 0.3 * RANDOM.normal(size=96)
DATA = TensorDataset(torch.tensor(X), torch.tensor(Y)[:, None])
LOSS, RISK = nn.MSELoss(reduction="none"), WorstGroup(size_adjustment=3)


def problem(risk=RISK, **options):
    torch.manual_seed(0)
    return ReweightedDRO(nn.Linear(2, 1).double(), LOSS, DATA, risk, GROUPS, **options)


def group_losses(model, rows=slice(None)):
    losses = LOSS(model(DATA.tensors[0]), DATA.tensors[1]).detach().numpy()[rows, 0]
    return np.bincount(GROUPS[rows], losses) / np.bincount(GROUPS[rows])


def risk_of(model):
    return (group_losses(model) + 3 / np.sqrt(SIZES)).max()


@pytest.fixture(scope="module")
def optimum():
    residuals = X @ cp.Variable(2) + cp.Variable() - Y
    means = cp.hstack([cp.mean(cp.square(residuals[group == GROUPS])) for group in range(3)])
    solve(cp.Minimize(cp.max(means)), [])
    unadjusted = (means.value + 3 / np.sqrt(SIZES)).max()
    value = solve(cp.Minimize(cp.max(means + 3 / np.sqrt(SIZES))), [])
    assert unadjusted > 1.15 * value
    return value


def test_proven_bounds_enclose_the_optimum(optimum):
    result = fit(problem(constraint=projections.Ball(10), convex_concave=True), passes=600, tol=1e-4)
    assert result.converged and result.lower_bound - 1e-7 <= optimum <= result.upper_bound + 1e-7


@pytest.mark.parametrize("estimator", ["page", "minibatch"])
def test_small_batches_take_the_steps_of_a_loss_that_holds_the_adjustment(estimator):
    def loss(outputs, targets):
        return (outputs[:, 0] - targets[:, 0]).square() + targets[:, 1]

    data = TensorDataset(torch.tensor(X), torch.tensor(np.column_stack([Y, 3 / np.sqrt(SIZES)[GROUPS]])))
    dro = problem()
    by_hand = ReweightedDRO(copy.deepcopy(dro.model), loss, data, WorstGroup(), GROUPS)
    ours, expected = (
        fit(each, passes=12, batch_size=16, estimator=estimator, seed=0) for each in (dro, by_hand)
    )
    assert ours.objective == pytest.approx(expected.objective) == risk_of(dro.model)


def test_the_value_is_adjusted_and_the_reported_losses_are_not():
    dro = problem(WorstGroup(size_adjustment=30))
    means = group_losses(dro.model)
    value, worst = dro(next(iter(dro.loader(None)))), dro.worst_case()
    assert value.item() == pytest.approx(means[2] + 30 / 7**0.5) == worst.loss
    assert worst.weights.numpy() == pytest.approx((GROUPS == 2) / 7)
    logged = dro.summarize_adversary()[0]
    assert [logged[f"group_loss/{group}"] for group in range(3)] == pytest.approx(means)
    assert list(worst.group_losses.values()) == pytest.approx(means)


def test_a_checkpoint_belongs_to_one_adjustment(tmp_path):
    options = {"passes": 2, "checkpoint": tmp_path / "run.pt", "resume": True}
    fit(problem(), **options)
    with pytest.raises(ValueError, match="risk"):
        fit(problem(WorstGroup()), **options)


def test_validation_adjusts_one_score_by_its_own_sizes():
    rows = slice(None, None, 2)
    held_out = {"validation": TensorDataset(*DATA[rows]), "validation_groups": GROUPS[rows]}
    scores = fit(dro := problem(), epochs=2, select="worst_group_loss", **held_out).best_scores
    means = group_losses(dro.model, rows)
    assert scores.worst_group_loss == pytest.approx(means.max())
    expected = (means + 3 / np.sqrt(np.bincount(GROUPS[rows]))).max()
    assert scores.scalars()["validation/adjusted_worst_group_loss"] == pytest.approx(expected)


def test_the_criterion_takes_sizes_from_the_dataset_and_not_from_a_balanced_stream():
    criterion, groups = ReweightedLoss(RISK, group_sizes=[900, 9]), torch.arange(32) % 2
    for _ in range(200):
        value = criterion(torch.tensor([1.0, 0.5])[groups], groups)
    assert value.item() == pytest.approx(0.5 + 3 / 9**0.5, rel=0.01) and criterion.group_weights[1] > 0.99
    with pytest.raises(ValueError, match="size_adjustment needs group_sizes"):
        ReweightedLoss(RISK, num_groups=2)
