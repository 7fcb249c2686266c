"""fit's length in epochs, and its defaults for networks."""

import math

import pytest
import torch
from sklearn.datasets import load_digits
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


@pytest.mark.parametrize("ascent_steps", [None, 0, 1])
@pytest.mark.parametrize(("samples", "batches"), [(70, 3), (20, 1)])
@pytest.mark.parametrize("passes", [None, 6])
def test_a_network_trains_on_minibatches_whatever_the_budget(ascent_steps, samples, batches, passes):
    result = fit(network(samples, ascent_steps), passes=passes)
    assert result.steps == batches * (passes or 100) // (1 + (ascent_steps or 0))


def test_a_lone_batch_takes_adams_steps():
    dro, plain = network(samples=20), network(samples=20)
    fit(WassersteinDRO(dro.model, LOSS, dro.shard.samples.source, 0.0), epochs=10, lr=0.01)
    inputs, labels = plain.shard.samples.tensors
    adam = torch.optim.Adam(plain.model.parameters(), 0.01)
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(adam, 10)
    for _ in range(10):
        adam.zero_grad()
        LOSS(plain.model(inputs), labels).mean().backward()
        adam.step()
        cosine.step()
    torch.testing.assert_close(dro.model.state_dict(), plain.model.state_dict(), atol=1e-4, rtol=0)


def test_a_convex_problem_and_page_on_all_the_data_take_exact_steps():
    for dro, options in [(network(hidden=False), {}), (network(), {"batch_size": 70, "estimator": "page"})]:
        sizes = set()
        dro.register_forward_pre_hook(lambda _, given, sizes=sizes: sizes.add(len(given[0].indices)))
        assert "residual" in fit(dro, passes=6, **options).message and sizes == {70}


def test_a_stated_lr_scores_on_digits_as_adam_does():
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    data, accuracies = TensorDataset(inputs := pixels.float() / 16, labels), []
    for with_adam in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 128), nn.ELU(), nn.Linear(128, 10))
        dro = WassersteinDRO(model, LOSS, data, 0.1)
        if with_adam:
            adam, loader = torch.optim.Adam(model.parameters(), 1e-3), dro.loader(32, shuffle=True)
            cosine = torch.optim.lr_scheduler.CosineAnnealingLR(adam, 5 * len(loader))
            for batch in (batch for _ in range(5) for batch in loader):
                adam.zero_grad()
                dro(batch).backward()
                adam.step()
                cosine.step()
        else:
            fit(dro, epochs=5, lr=1e-3)
        accuracies.append(float((model(inputs).argmax(1) == labels).float().mean()))
    assert accuracies[0] == pytest.approx(accuracies[1], abs=0.015) and accuracies[0] > 0.88
