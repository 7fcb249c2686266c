"""The reweighting adversary's weights: how they settle, where they start, and their use in evaluation."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import ReweightedDRO, ReweightedLoss
from drotorch.reweighting import KL, ChiSquare, CVaR, Spectral, TotalVariation, WorstGroup

BY_LOSS = [CVaR(0.25), ChiSquare(1.0), KL(0.5), TotalVariation(0.2), Spectral([1, 2, 6])]
each_risk = pytest.mark.parametrize("risk", [WorstGroup(), *BY_LOSS], ids=lambda risk: type(risk).__name__)
START, GROUPS = [0.7, 0.2, 0.1], torch.tensor([0] * 6 + [1] * 10 + [2] * 20)


def identity_dro(losses, risk, groups=None, **options):
    """Each sample's loss is its input."""
    model = nn.Linear(1, 1).to(losses.dtype)
    nn.init.ones_(model.weight), nn.init.zeros_(model.bias)
    return ReweightedDRO(model, None, losses[:, None], risk, groups, **options)


def shares_in_training(criterion):
    losses = torch.ones(len(GROUPS), requires_grad=True)
    criterion(losses, GROUPS).backward()
    return torch.bincount(GROUPS, losses.grad).tolist()


@pytest.mark.parametrize("dataset", [False, True], ids=["criterion", "objective"])
@each_risk
def test_a_new_head_learns_both_classes(risk, dataset):
    torch.manual_seed(0)
    labels, loss = torch.randint(2, (2400,)), nn.CrossEntropyLoss(reduction="none")
    # The features' common part is far larger than the part that tells the classes apart.
    x = 0.4 + 0.1 * torch.randn(2400, 48) + 0.07 * (2 * labels[:, None] - 1) * (-1) ** torch.arange(48)
    head = nn.Linear(48, 2)
    nn.init.zeros_(head.weight), nn.init.zeros_(head.bias)
    dro, criterion = (
        ReweightedDRO(head, loss, TensorDataset(x, labels), risk, labels),
        ReweightedLoss(risk, 2),
    )
    optimizer = torch.optim.Adam(head.parameters())
    for step, batch in enumerate(dro.loader(20)):
        optimizer.param_groups[0]["lr"] = 1e-3 * (1 - step / 120)
        optimizer.zero_grad()
        (
            dro(batch) if dataset else criterion(loss(head(batch.inputs), batch.targets), batch.targets)
        ).backward()
        optimizer.step()
    right = (head(x).argmax(1) == labels).double()
    assert min(right[labels == 0].mean(), right[labels == 1].mean()) > 0.95
    assert criterion.group_weights.tolist() == pytest.approx([0.5, 0.5], abs=0.3 if risk in BY_LOSS else 0.1)


def test_equal_losses_move_no_weight():
    losses, criterion = torch.full((36,), math.log(2), dtype=torch.float64), ReweightedLoss(WorstGroup(), 3)
    for _ in range(5):
        criterion(losses, GROUPS)
    assert criterion.group_weights.tolist() == pytest.approx([1 / 3] * 3)
    assert WorstGroup().weights(losses, GROUPS).tolist() == pytest.approx([1 / 36] * 36)


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 2.0**30), (2.0**-200, 0.0), (2.0**200, -(2.0**210))])
@each_risk
def test_no_weight_depends_on_the_offset_or_scale(risk, scale, offset):
    torch.manual_seed(0)
    plain, moved = ReweightedLoss(risk, 3), ReweightedLoss(risk, 3).float()
    for losses in (torch.randint(2**16, (6, 36)) / 2**16 + GROUPS / 4).double():
        both = losses.clone().requires_grad_(), (scale * losses + offset).requires_grad_()
        (plain(both[0], GROUPS) + moved(both[1], GROUPS)).backward()
        torch.testing.assert_close(both[1].grad, both[0].grad, rtol=1e-4, atol=1e-6)


def test_neighbouring_float32_losses_stay_apart():
    losses = 2.0**23 + torch.arange(64.0)
    for tail in (16, 17):  # The edge between two neighbours rounds up for one of these.
        dro = identity_dro(losses, CVaR(tail / 64))
        for batch in [*dro.loader(32)] * 3:
            dro(batch)
        terms = dro(next(iter(dro.loader(63))), reduction="none")
        assert terms.nonzero()[:, 0].tolist() == list(range(64 - tail, 63))


@pytest.mark.parametrize("with_grad", [False, True])
@each_risk
def test_evaluation_is_a_weighted_mean_of_the_losses_given(risk, with_grad):
    torch.manual_seed(0)
    criterion = ReweightedLoss(risk, 4)
    for _ in range(10):
        criterion(torch.rand(36) + GROUPS, GROUPS)
    groups, losses = torch.tensor([1, 1, 1, 0, 1]), torch.tensor([7.0, 9.0, 8.0, 5.0, 8.0])
    shares = criterion.group_weights[:2]
    expected = risk(losses) if risk in BY_LOSS else shares @ torch.tensor([5.0, 8.0]) / shares.sum()
    with torch.set_grad_enabled(with_grad):
        criterion.train(not with_grad)
        for offset in (0, -20):
            assert criterion(losses + offset, groups) == pytest.approx(float(expected) + offset)
        # No weight is known for a group that training has not seen.
        assert criterion(losses, 3 * groups) == pytest.approx(float(risk(losses, groups)))


@each_risk
def test_an_objective_without_exact_weights_evaluates_to_a_weighted_mean(risk):
    torch.manual_seed(0)
    dro = identity_dro(torch.rand(36), risk, GROUPS)
    batches = list(dro.loader(6, shuffle=True))
    dro.eval()(batches[0])
    held_out = batches[0]._replace(inputs=5 + torch.rand(6, 1))
    assert 5 <= dro(held_out) <= 6
    dro.train()(batches[0])
    dro.model.bias.data += 10
    assert all(10 <= dro.eval()(batch) <= 11 for batch in batches[:3])


def write_entries(criterion):
    for group, weight in enumerate(START):
        criterion.group_weights[group] = weight


@pytest.mark.parametrize("updates", [0, 40])
@pytest.mark.parametrize(
    "write",
    [
        lambda criterion: criterion.group_weights.copy_(torch.tensor(START)),
        lambda criterion: criterion.group_weights.data.copy_(10 * torch.tensor(START)),
        lambda criterion: np.copyto(criterion.group_weights.numpy(), START),
        lambda criterion: setattr(criterion, "group_weights", START),
        write_entries,
    ],
)
def test_a_write_to_the_group_weights_takes_effect(write, updates):
    criterion, loaded, history = ReweightedLoss(WorstGroup(), 3), ReweightedLoss(WorstGroup(), 3), []
    for _ in range(updates):
        history.append(criterion.group_weights)
        criterion(GROUPS.float(), GROUPS)
    write(criterion)
    loaded.load_state_dict(copy.deepcopy(criterion).state_dict())
    for each in (criterion, loaded):
        assert shares_in_training(each) == pytest.approx(START, rel=0.01)
        assert each.group_weights.tolist() == pytest.approx(START)
    assert not history or history[0].tolist() == pytest.approx([1 / 3] * 3)


def test_a_write_that_cannot_take_effect_fails():
    by_loss, by_group = ReweightedLoss(CVaR(0.5), 3), ReweightedLoss(WorstGroup(), 3)
    with pytest.raises(ValueError, match="only for WorstGroup"):
        by_loss.group_weights = START
    for criterion, message in ((by_loss, "only for WorstGroup"), (by_group, "each of group_weights")):
        criterion.group_weights[0] = -1
        with pytest.raises(ValueError, match=message):
            criterion(GROUPS.float(), GROUPS)
        assert criterion.group_weights.tolist() == pytest.approx([1 / 3] * 3)


def test_a_criterion_starts_from_its_initial_weights():
    criterion = ReweightedLoss(WorstGroup(), 3, initial_weights=[7, 2, 1])
    assert criterion.group_weights.tolist() == pytest.approx(START)
    with torch.no_grad():
        assert criterion(GROUPS.float(), GROUPS) == pytest.approx(0.4)
    assert shares_in_training(criterion) == pytest.approx(START)
    for _ in range(100):
        criterion(GROUPS.float(), GROUPS)
    assert criterion.group_weights[2] > 0.99


@pytest.mark.parametrize(
    "weights", [[2, 7, 1], {math.nan: 1, "b": 7, "a": 2}, pd.Series([7, 1, 2], ["b", None, "a"])]
)
def test_an_objective_starts_from_its_initial_weights(weights):
    labels = [["b", "a", None][group] for group in GROUPS]
    dro = identity_dro(torch.ones(36), WorstGroup(), labels, initial_weights=weights)
    terms = torch.cat([dro(batch, reduction="none") for batch in dro.loader(12)]).detach()
    assert (torch.bincount(GROUPS, terms) / 36).tolist() == pytest.approx(START)
    assert list(dro.worst_case().group_losses) == ["a", "b", None]


@pytest.mark.parametrize(
    ("risk", "weights", "message"),
    [
        (CVaR(0.5), START, "only for WorstGroup"),
        (WorstGroup(), [1, 1], "each of the 3 groups"),
        (WorstGroup(), [1, 0, 1], "above 0"),
        (WorstGroup(), {0: 1, 1: 1, 5: 1}, "names 5"),
    ],
)
def test_bad_initial_weights_are_refused(risk, weights, message):
    with pytest.raises(ValueError, match=message):
        ReweightedLoss(risk, 3, initial_weights=weights)
    with pytest.raises(ValueError, match=message):
        identity_dro(torch.ones(36), risk, GROUPS, initial_weights=weights)


def test_the_memory_holds_a_small_tail():
    criterion, losses = ReweightedLoss(CVaR(1e-4)), torch.arange(50_000.0)
    criterion(losses)
    assert criterion.estimate(losses) == pytest.approx(49_997, rel=1e-5)
    with pytest.raises(ValueError, match="holds none of the tail"):
        ReweightedLoss(CVaR(1e-4), memory=2048)


def test_a_state_with_the_shorter_memory_in_float32_opens():
    short, long = ReweightedLoss(CVaR(0.001), memory=2048), ReweightedLoss(CVaR(0.001))
    short(losses := torch.arange(2000.0))
    state = short.state_dict()
    state["edges"] = torch.tensor(1998.0).nextafter(torch.zeros(2048))
    long.load_state_dict({name: x.float() if x.is_floating_point() else x for name, x in state.items()})
    assert long.estimate(losses) == pytest.approx(1998.5) and torch.equal(long.stored_losses[:2000], losses)


def test_an_objective_goes_on_from_a_state_with_only_logits_and_a_square():
    dro = identity_dro(GROUPS.float(), WorstGroup(), GROUPS)
    logits = torch.tensor(START).double().log()
    player = {"seen": 99, "logits": logits, "square": 1e12, "levels": logits.exp() * 36 / GROUPS.bincount()}
    dro._set.set_extra_state({"player": player, "lessons": []})
    for _ in range(2):
        terms = torch.cat([dro(batch, reduction="none") for batch in dro.loader(12)])
        assert terms.mean().item() == pytest.approx(0.4, rel=1e-4)
    assert dro._set.estimator.state["num_updates"] == 2
