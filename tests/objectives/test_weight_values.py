"""The minibatch estimates of the worst weights, and the model's trials, against steps by hand."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional

from drotorch import ReweightedLoss
from drotorch.objectives import outputs, probes
from drotorch.objectives.reweighted import weights
from drotorch.reweighting import CVaR, WorstGroup
from drotorch.reweighting.population import Population

EVEN = torch.full((8,), 1 / 8, dtype=torch.float64)


def after_one_update(risk):
    estimator = weights.ByLoss(risk, Population(EVEN))
    estimator.update(torch.arange(8), torch.arange(8.0).double())
    return estimator


def test_a_batch_is_weighed_by_the_stored_losses_unless_all_have_fallen():
    estimator = after_one_update(CVaR(0.25))
    lowest = 3.5 - weights.FALL * math.sqrt(63 / 12) / 2
    rows, spread = torch.arange(4), torch.tensor([-0.3, -0.1, 0.1, 0.3])
    assert estimator.density(rows, torch.tensor([5.4, 5.6, 0.0, 99.0])).tolist() == [0, 4, 0, 4]
    assert estimator.density(rows, lowest + 0.01 + spread).tolist() == [0, 0, 0, 0]
    assert estimator.density(rows, lowest - 0.01 + spread).tolist() == [0, 0, 0, 4]


def test_drift_is_in_standard_errors_of_the_ranks_or_of_the_weights():
    error, estimator = math.sqrt(1 / 8 + 1 / 2), after_one_update(CVaR(0.25))
    assert estimator._drift(torch.tensor([6.5, 6.5]).double()) == pytest.approx((4 - 1) / 3**0.5 / error)
    assert estimator._drift(torch.tensor([0.5, 1.0]).double()) == pytest.approx(11 / 32 * 12**0.5 / error)


def test_a_step_on_the_groups_is_optimistic_exponentiated_gradient():
    groups = torch.tensor([0, 0, 0, 0, 0, 0, 1, 1])
    estimator = weights.ByGroup(WorstGroup(), Population(EVEN, groups, (0, 1)))
    assert estimator.density(torch.tensor([0, 7]), torch.zeros(2)).tolist() == pytest.approx([2 / 3, 2])
    logits, steps, total, square = torch.zeros(2).double(), 0.0, 0.0, 0.0
    for means in torch.tensor([[1.0, 3.0]] * 9 + [[2.0, 0.5]]).double():
        estimator.update(torch.arange(8), means[groups])
        grads = means - logits.softmax(0) @ means
        total, square = total + grads, square + float(grads.abs().max()) ** 2
        size = 0.05 + 0.5 * (total.abs().max() / square**0.5 / 3.5) ** 6
        steps += size * grads / square**0.5
        logits = steps + grads / square**0.5
    found = estimator.density(torch.tensor([0, 7]), torch.zeros(2).double())
    assert torch.allclose(found * torch.tensor([0.75, 0.25]), logits.softmax(0))


def test_a_criterion_undoes_the_groups_frequencies_in_its_stream():
    criterion, groups = ReweightedLoss(WorstGroup(), num_groups=3), torch.tensor([0] * 47 + [1] * 15)
    criterion(torch.ones(62, requires_grad=True), groups).backward()
    assert criterion.group_weights.tolist() == pytest.approx([0.5, 0.5, 0])
    ratios = criterion._ratios(torch.tensor([3.0, 3.0, 5.0]))
    assert ratios.tolist() == pytest.approx([0.5 / 0.75, 0.5 / 0.25, 1])


def test_a_criterion_takes_its_groups_as_a_column_too():
    losses, groups = torch.rand(6), torch.arange(6) % 2
    flat, column = (ReweightedLoss(WorstGroup(), num_groups=2)(losses, g) for g in (groups, groups[:, None]))
    assert flat == column
    with pytest.raises(ValueError, match="from 0 to 1, got 2"):
        ReweightedLoss(WorstGroup(), num_groups=2)(losses, groups + 1)


def test_a_trial_grows_the_first_matrix_as_it_shrinks_the_last_and_restores_both():
    first, middle, last = (nn.Parameter(torch.ones(2, 2)) for _ in range(3))
    with probes._perturbed_parameters([first, middle, last], None, 0.25):
        assert (first == 1.25).all() and (middle == 1).all() and (last == 0.75).all()
    assert (first == 1).all() and (last == 1).all()


def test_a_trials_noise_follows_each_parameters_size():
    large, zero = nn.Parameter(torch.full((4000,), 3.0)), nn.Parameter(torch.zeros(4000))
    with probes._perturbed_parameters([large, zero], 1, 0.5), torch.no_grad():
        assert [float(large.std()), float(zero.std())] == pytest.approx([1.5, 0.05], rel=0.05)


def test_a_models_mean_loss_is_split_by_whichever_usual_loss_gives_it():
    logits, targets = torch.randn(5, 3), torch.rand(5, 3)
    for loss in (functional.mse_loss, functional.binary_cross_entropy_with_logits, functional.cross_entropy):
        found = outputs._split_by_sample(nn.Identity(), loss(logits, targets), logits, targets)
        assert torch.allclose(found, loss(logits, targets, reduction="none").reshape(5, -1).mean(1))


def test_a_prompts_tokens_come_first_and_have_no_labels(monkeypatch):
    monkeypatch.setattr(outputs, "is_causal", lambda model: True)
    padded = outputs.padded_for_prompt(nn.Identity(), torch.zeros(1, 5, 9), torch.tensor([[4, 7, 1]]))
    assert padded.tolist() == [[-100, -100, 4, 7, 1]]
