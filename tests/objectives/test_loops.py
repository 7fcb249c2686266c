"""What trainers and their data ask of both objectives, in one process."""

import copy
from collections import UserDict

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import TensorDataset, WeightedRandomSampler, default_collate

from drotorch import ReweightedDRO, WassersteinDRO, fit, projections, reweighting
from drotorch.objectives import saving

LOSS = nn.CrossEntropyLoss(reduction="none")
INPUTS = torch.rand(20, 3, generator=torch.Generator().manual_seed(0))
LABELS = (INPUTS[:, 0] > 0.5).long()
PAIRS = TensorDataset(INPUTS, LABELS)
COLUMNS = {"labels": LABELS.tolist(), "text": ["a b"] * 20, "pixel_values": INPUTS.tolist()}
ITEMS = [dict(zip(COLUMNS, values, strict=True)) for values in zip(*COLUMNS.values(), strict=True)]
both = pytest.mark.parametrize("kind", ["wasserstein", "reweighted"])


class Classifier(nn.Linear):
    def forward(self, pixel_values, scale=1.0):
        return super().forward(pixel_values * scale)


def build(kind, dataset=PAIRS, **options):
    torch.manual_seed(0)
    if kind == "wasserstein":
        return WassersteinDRO(Classifier(3, 2), LOSS, dataset, 0.1, support=projections.Box(0, 1), **options)
    return ReweightedDRO(Classifier(3, 2), LOSS, dataset, reweighting.CVaR(0.3), **options)


def trained(dro, call=None):
    optimizer = torch.optim.SGD(dro.model.parameters(), 0.3)
    for batch in [*dro.loader(6)] * 2:
        optimizer.zero_grad()
        (call or dro)(batch).backward()
        optimizer.step()
    return torch.cat([dro.model.weight.detach().flatten(), torch.tensor([dro.worst_case().loss])])


@both
def test_the_wrapper_is_called_and_the_losses_have_the_default_mean(kind):
    dro, calls = build(kind), []
    wrapper = nn.Sequential(dro.model)
    wrapper.register_forward_hook(lambda *_: calls.append(None))
    result = trained(
        dro, lambda batch: dro(batch, model=wrapper, reduction="none").sum() / len(batch.indices)
    )
    torch.testing.assert_close(result, trained(build(kind)))
    assert len(calls) >= 8
    for options in ({"model": nn.Linear(3, 2)}, {"reduction": "sum"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            dro(next(iter(dro.loader(4))), **options)


@both
def test_a_batch_may_be_rebuilt_as_a_plain_tuple_would(kind):
    dro = build(kind)
    assert torch.equal(trained(dro, lambda b: dro(type(b)(part for part in b))), trained(build(kind)))


@both
@pytest.mark.parametrize("form", [None, "torch", "numpy", "pandas", "arrow"])
def test_a_hugging_face_dataset_trains_as_its_tensors_do(kind, form):
    dataset = pytest.importorskip("datasets").Dataset.from_dict(COLUMNS).with_format(form)
    torch.testing.assert_close(trained(build(kind, dataset)), trained(build(kind)))


@both
def test_a_collator_may_refuse_text_and_return_any_mapping(kind):
    def collator(items):
        return UserDict({key: torch.tensor([item[key] for item in items]) for key in items[0]})

    assert torch.equal(trained(build(kind, ITEMS, collate_fn=collator)), trained(build(kind)))


def test_one_of_several_inputs_is_perturbed():
    expected, ones = trained(plain := build("wasserstein")), torch.ones(20, 1)
    dicts = [{**item, "scale": [1.0]} for item in ITEMS]
    for dataset, key in ((dicts, "pixel_values"), (TensorDataset(INPUTS, ones, LABELS), 0)):
        with pytest.raises(TypeError, match="input_key"):
            build("wasserstein", dataset)
        dro = build("wasserstein", dataset, input_key=key)
        assert torch.equal(trained(dro), expected)
        worst = dro.worst_case()
        assert torch.equal(worst.points, plain.worst_case().points) and torch.equal(worst.targets, LABELS)


def test_a_collator_pads_sequences_whose_embeddings_are_perturbed():
    def pad(items):
        return pad_sequence([tokens for tokens, _ in items], True), default_collate([y for _, y in items])

    torch.manual_seed(0)
    model = nn.Sequential(nn.EmbeddingBag(9, 4, padding_idx=0), nn.Linear(4, 2))
    dataset = [(torch.randint(1, 9, (1 + index % 4,)), index % 2) for index in range(8)]
    dro = WassersteinDRO(model, LOSS, dataset, 0.1, layer=model[0], collate_fn=pad)
    batch = next(iter(dro.loader(8)))
    assert (dro(batch, reduction="none") > LOSS(model(batch.inputs), batch.targets)).all()


@both
def test_no_evaluation_is_larger_than_the_batch(kind):
    dro, sizes = build(kind, convex_concave=kind == "reweighted"), []
    dro.model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    fit(dro, passes=4, batch_size=3)
    dro.worst_case()
    assert max(sizes) == 3


def test_a_large_model_is_tried_on_two_samples():
    model, sizes = nn.Sequential(nn.Linear(3, 2**18), nn.Tanh(), nn.Linear(2**18, 2)), []
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    WassersteinDRO(model, LOSS, PAIRS, 0.1)
    assert max(sizes) == 2


@pytest.mark.parametrize("risk", [reweighting.CVaR(0.3), reweighting.WorstGroup()], ids=repr)
def test_a_balanced_sampler_leaves_the_risk_as_it_is(risk):
    torch.manual_seed(0)
    groups = (torch.arange(1000) < 100).long()
    losses = torch.rand(1000, 1) + groups[:, None]
    model = nn.Linear(1, 1)
    nn.init.ones_(model.weight), nn.init.zeros_(model.bias)
    dro = ReweightedDRO(model, None, losses, risk, groups)
    sampler = WeightedRandomSampler(1 / torch.bincount(groups)[groups].double(), 30000)
    values = torch.stack([dro(batch).detach() for batch in dro.loader(100, sampler=sampler)])
    assert float(values[150:].mean()) == pytest.approx(float(risk(losses[:, 0], groups)), rel=0.05)


@pytest.mark.parametrize("sampler", [WeightedRandomSampler(range(1, 21), 10, False), [0] * 30 + [1] * 10])
def test_an_uneven_sampler_without_known_probabilities_is_named(sampler):
    with pytest.warns(UserWarning, match="more often"):
        list(build("reweighted").loader(5, sampler=sampler))


@both
def test_the_state_is_all_tensors_and_resumes_bit_for_bit(kind):
    constraint = projections.Intersection(projections.Box(-9, 9), projections.Ball(9))
    state = build(kind, constraint=constraint).state_dict()
    assert all(isinstance(value, torch.Tensor) for value in state.values())
    first, second = build(kind), build(kind)
    trained(first)
    nn.Sequential(second).load_state_dict(copy.deepcopy(nn.Sequential(first).state_dict()))
    assert torch.equal(trained(first), trained(second))


def test_a_state_of_a_later_version_is_refused(monkeypatch):
    dro = build("wasserstein")
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
        state = dro.state_dict()
    with pytest.raises(ValueError, match="upgrade"):
        dro.load_state_dict(state)
