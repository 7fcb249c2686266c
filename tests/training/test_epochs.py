"""fit's length in epochs, and its defaults for networks."""

import math

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import ReweightedDRO, WassersteinDRO, fit, reweighting

LOSS = nn.CrossEntropyLoss(reduction="none")


def network(samples=70, ascent_steps=None, hidden=True):
    torch.manual_seed(0)
    inputs = torch.randn(samples, 3)
    data = TensorDataset(inputs, (inputs[:, 0] > 0).long())
    model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2)) if hidden else nn.Linear(3, 2)
    if ascent_steps is None:
        return ReweightedDRO(model, LOSS, data, reweighting.CVaR(0.5))
    return WassersteinDRO(model, LOSS, data, 0.1, ascent_steps=ascent_steps)


@pytest.mark.parametrize("ascent_steps", [None, 0, 1, 3])
def test_each_sample_is_visited_once_an_epoch(ascent_steps):
    dro, batches = network(ascent_steps=ascent_steps), []
    dro.register_forward_pre_hook(lambda _, given: batches.append(given[0].indices))
    result = fit(dro, epochs=3)
    assert torch.cat(batches).bincount().tolist() == [3] * 70
    assert result.steps == 3 * math.ceil(70 / 32) and "3 epochs" in result.message


@pytest.mark.parametrize("ascent_steps", [None, 0, 1])
def test_a_network_with_less_than_a_batch_of_data_takes_a_step_an_epoch(ascent_steps):
    dro = network(samples=20, ascent_steps=ascent_steps)
    before, result = dro.attained_loss(), fit(dro, epochs=30, lr=0.05, preconditioner="adam")
    assert result.steps == 30 and result.objective < 0.8 * before


def test_the_cosine_ends_with_a_fraction_of_an_epoch(monkeypatch):
    dro, shares = network(), []
    monkeypatch.setattr(dro, "anneal", shares.append)
    assert fit(dro, epochs=1.5, batch_size=7).steps == 15
    assert shares[::2] == pytest.approx([(1 + math.cos(math.pi * step / 15)) / 2 for step in range(15)])


def test_a_full_batch_epoch_is_a_pass_and_the_assessment_is_extra():
    assert 8 < fit(network(hidden=False), epochs=10, tol=0).passes <= 11


def test_passes_and_epochs_together_are_refused():
    with pytest.raises(ValueError, match="only one"):
        fit(network(), passes=100, epochs=1)
    with pytest.raises(ValueError, match="epochs must be"):
        fit(network(), epochs=0)


@pytest.mark.parametrize(("hidden", "estimator"), [(True, "minibatch"), (False, "page")])
def test_the_default_estimator_follows_the_model(hidden, estimator):
    results = [fit(network(hidden=hidden), passes=4, batch_size=7, estimator=e) for e in (None, estimator)]
    assert results[0].objective == results[1].objective


def test_a_resumed_run_keeps_its_estimator_and_may_get_more_epochs(tmp_path):
    options = {"batch_size": 7, "checkpoint": tmp_path / "run.pt", "resume": True}
    first = fit(network(), epochs=2, estimator="page", **options)
    second = fit(network(), epochs=4, **options)
    assert "PAGE" in second.message and first.passes <= 2 < second.passes <= 4
