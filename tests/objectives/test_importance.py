"""Importance weights undo a sampler's preferences, with and without workers."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset, WeightedRandomSampler

from drotorch import ReweightedDRO
from drotorch.reweighting import CVaR

with_workers = pytest.mark.parametrize(
    "options", [{}, {"num_workers": 1}, {"num_workers": 1, "persistent_workers": True}], ids=str
)


def loader_of(sampler, **options):
    data = TensorDataset(torch.zeros(40, 1), torch.zeros(40, 1))
    dro = ReweightedDRO(nn.Linear(1, 1), nn.MSELoss(reduction="none"), data, CVaR(0.5))
    return dro.loader(20, sampler=sampler, **options)


def assert_undoes(batches, weights):
    for batch in batches:
        torch.testing.assert_close(batch.importance, (weights.mean() / weights[batch.indices]).float())


@with_workers
def test_importance_is_that_of_the_weights_that_drew_the_epoch(options):
    sampler = WeightedRandomSampler(torch.ones(40), 200)
    loader = loader_of(sampler, **options)
    assert_undoes(loader, torch.ones(40))
    sampler.weights = torch.arange(1.0, 41.0).double()
    next(batches := iter(loader))
    sampler.weights[:5] = 100
    assert_undoes(batches, torch.arange(1.0, 41.0))
    assert_undoes(loader, sampler.weights)


def test_a_loader_that_a_trainer_rebuilds_follows_writes_to_the_weights():
    sampler, options = (
        WeightedRandomSampler(torch.ones(40), 40),
        {"num_workers": 1, "persistent_workers": True},
    )
    own = loader_of(sampler, **options)
    rebuilt = DataLoader(own.dataset, batch_sampler=own.batch_sampler, collate_fn=own.collate_fn, **options)
    list(rebuilt)
    sampler.weights[:5] = 9
    assert_undoes(rebuilt, sampler.weights)


@with_workers
def test_a_sampler_without_probabilities_is_undone_from_its_counts(options):
    order = [index for other in range(1, 40) for index in (0, other)] + [0, 0]
    loader = loader_of(order, **options)
    with pytest.warns(UserWarning, match="more often than others"):
        batches = [batch for _ in range(6) for batch in loader][-4:]
    totals = sum(torch.bincount(batch.indices, batch.importance, 40) for batch in batches)
    assert (totals / totals.mean()).tolist() == pytest.approx([1] * 40, rel=0.15)


@pytest.mark.filterwarnings("ignore:.*more often than others")
@pytest.mark.parametrize(
    "sampler", [SubsetRandomSampler(range(10)), WeightedRandomSampler([2] * 10 + [0] * 30, 9)]
)
def test_the_samples_of_a_subset_count_equally(sampler):
    loader = loader_of(sampler)
    assert all((batch.importance == 1).all() for _ in range(20) for batch in loader)


def test_weights_of_another_length_are_refused():
    with pytest.raises(ValueError, match="2 weights, but the dataset has 40"):
        loader_of(WeightedRandomSampler([0.9, 0.1], 40))
