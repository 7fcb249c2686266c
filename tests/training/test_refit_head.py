"""`refit_head`: the models and data that it takes, and what it leaves alone."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from drotorch import refit_head
from drotorch.linear import WassersteinClassifier
from drotorch.reweighting import WorstGroup

pytestmark = pytest.mark.filterwarnings("error")
QUICK = {"radii": [0.05], "cv": 2}
Y = torch.arange(90) % 3
X = torch.randn(90, 4, generator=torch.Generator().manual_seed(0)) + 2 * torch.eye(4)[Y]
TWO = (Y == 1).long()
GROUPS = (2 * TWO + (torch.arange(90) % 5 == 0)).tolist()
PAIRS = TensorDataset(X, TWO)


def network(*last):
    """Its first three layers give the features."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(), *last)


def features_of(model):
    body = copy.deepcopy(model[:3]).eval()
    return body(X.to(body[0].weight.dtype)).detach().double().numpy()


@pytest.mark.parametrize(
    ("last", "targets"),
    [
        ([nn.Linear(6, 1)], TWO[:, None].float()),
        ([nn.Linear(6, 1, bias=False), nn.Sigmoid()], 2 * TWO - 1),
        ([nn.Linear(6, 2), nn.LogSoftmax(1)], torch.eye(2)[TWO]),
        ([nn.Linear(6, 3), nn.Softmax(1)], Y),
        ([nn.Unflatten(1, (6, 1, 1)), nn.Conv2d(6, 2, 1), nn.Flatten()], TWO),
    ],
)
def test_the_head_gives_the_searchs_probabilities_and_nothing_else_changes(last, targets):
    model = network(*last)
    model[2].eval()
    before, modes = copy.deepcopy(model[:3].state_dict()), [part.training for part in model.modules()]
    search = refit_head(model, model, TensorDataset(X, targets), batch_size=32, **QUICK)
    assert [part.training for part in model.modules()] == modes
    torch.testing.assert_close(model[:3].state_dict(), before, rtol=0, atol=0)
    body = model[:-1] if isinstance(model[-1], nn.Sigmoid | nn.Softmax) else model
    logits = body.eval()(X).detach()
    logits = torch.cat([0 * logits, logits], 1) if logits.shape[1] == 1 else logits
    assert logits.softmax(1).numpy() == pytest.approx(search.predict_proba(features_of(model)), abs=1e-5)


@pytest.mark.parametrize(
    "targets", [3 * TWO + 1, 2 * Y, torch.arange(90) % 5 - 104 * (torch.arange(90) % 5 == 4)]
)
def test_a_dataset_that_lacks_a_class_leaves_the_head_as_it_was(targets):
    model = network(nn.Linear(6, 5))
    before = {name: part.clone() for name, part in model.state_dict().items()}
    with pytest.raises(ValueError, match="of the head's 5 classes"):
        refit_head(model, model[3], TensorDataset(X, targets), **QUICK)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_missing_groups_are_one_group_of_their_own():
    gaps, numbers = [None, float("nan")], [row % 3 for row in range(90)]
    holed = [gaps[row % 2] if number == 2 else number for row, number in enumerate(numbers)]
    model = network(nn.Linear(6, 2))
    found, expected = (
        refit_head(model, model[3], TensorDataset(X, TWO), groups, **QUICK).best_estimator_
        for groups in (holed, numbers)
    )
    assert list(found.group_radii_) == [0, 1, None] and found.coef_ == pytest.approx(expected.coef_)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(PAIRS[place] for place in range(90))


DICTS = [{"x": x, "label": y, "site": f"s{group}"} for x, y, group in zip(X, TWO, GROUPS, strict=True)]
EXTRA = TensorDataset(torch.cat([-X[:9], X]), torch.cat([TWO[:9], TWO]))
IGNORED = TensorDataset(EXTRA.tensors[0], torch.cat([torch.full((9,), -100), TWO]))


@pytest.mark.parametrize(
    ("dataset", "groups"),
    [
        (DataLoader(PAIRS, 32, shuffle=True, drop_last=True), GROUPS),
        (DataLoader(EXTRA, 32, sampler=SubsetRandomSampler(range(9, 99))), [7] * 9 + GROUPS),
        (IGNORED, torch.tensor([7] * 9 + GROUPS)),
        (Stream(), np.array(GROUPS)),
        (DICTS, "site"),
        (DataLoader(DICTS, 32, shuffle=True), "site"),
    ],
)
def test_each_kind_of_data_gives_the_fit_on_features_taken_by_hand(dataset, groups):
    model = network(nn.Linear(6, 2))
    search = refit_head(
        model, model[3], dataset, groups, validation=dataset, validation_groups=groups, radii=[0.1]
    )
    by_hand = WassersteinClassifier(reweighting=WorstGroup(), radius_by_group="size")
    by_hand.fit(features_of(model), TWO, groups=GROUPS)
    assert search.best_estimator_.objective_ == pytest.approx(by_hand.objective_, rel=2e-4)
    correct = model.eval()(X).argmax(1) == TWO
    worst = min(correct[torch.tensor(GROUPS) == group].double().mean() for group in range(4))
    assert search.best_score_ == pytest.approx(float(worst))


def test_a_half_precision_model_agrees_up_to_rounding():
    model = network(nn.Linear(6, 2)).bfloat16()
    search = refit_head(model, model[3], PAIRS, **QUICK)
    chances = model.eval()(X.bfloat16()).float().softmax(1).detach().numpy()
    assert chances == pytest.approx(search.predict_proba(features_of(model)), abs=0.02)


@pytest.mark.slow
def test_a_hugging_face_model_on_padded_batches():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    config = transformers.RobertaConfig(vocab_size=9, initializer_range=0.5, **sizes)
    model = transformers.RobertaForSequenceClassification(config)
    items = [{"input_ids": torch.randint(2 + 3 * y, 6 + 3 * y, (3 + y,)), "labels": y} for y in TWO.tolist()]

    def padded(batch):
        tokens = pad_sequence([item["input_ids"] for item in batch], batch_first=True, padding_value=1)
        labels = torch.tensor([item["labels"] for item in batch])
        return {"input_ids": tokens, "attention_mask": tokens != 1, "labels": labels}

    def worst():
        correct = model.eval()(**padded(items)).logits.argmax(1) == TWO
        return min(float(correct[label == TWO].double().mean()) for label in (0, 1))

    before = worst()
    search = refit_head(model, model.classifier, items, validation=items, collate_fn=padded, radii=[0.01])
    assert search.best_score_ == pytest.approx(worst()) and search.best_score_ > before


def tied():
    model = network(nn.Linear(6, 6), nn.Linear(6, 6))
    model[4].weight = model[3].weight
    return model


@pytest.mark.parametrize(
    ("model", "dataset", "options", "message"),
    [
        (tied(), PAIRS, {}, "tied to 3.weight"),
        (network(*[nn.Linear(6, 6)] * 2), PAIRS, {}, "2 times"),
        (network(nn.Unflatten(1, (3, 2)), nn.Linear(2, 2)), PAIRS, {}, "Pool over tokens"),
        (network(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.ReLU()), PAIRS, {}, "pass the last layer"),
        (network(nn.utils.parametrizations.weight_norm(nn.Linear(6, 2))), PAIRS, {}, "parametrized"),
        (network(nn.Linear(6, 2)), TensorDataset(X, Y), {}, "from 0 to 1, got 2"),
        (network(nn.Linear(6, 2)), TensorDataset(X, torch.ones(90, 2)), {}, "one class"),
        (network(nn.Linear(6, 2)), TensorDataset(X, 0 * Y), {}, "lacks 1 of"),
        (network(nn.Linear(6, 2)), X, {}, "no targets"),
        (network(nn.Linear(6, 2)), PAIRS, {"groups": GROUPS[1:]}, "89 labels"),
        (network(nn.Linear(6, 2)), PAIRS, {"groups": "site"}, "no entry 'site'"),
        (network(nn.Linear(6, 2)), PAIRS, {"groups": GROUPS, "validation": PAIRS}, "validation_groups"),
        (network(nn.Linear(6, 2)), PAIRS, {"head": nn.Linear(6, 2)}, "module of the model"),
    ],
)
def test_an_error_names_its_cause_and_leaves_the_model_alone(model, dataset, options, message):
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        refit_head(model, **{"head": model, "dataset": dataset, **options})
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(part.training and not part._forward_hooks for part in model.modules())


def test_memorised_samples_are_pointed_out_unless_the_task_is_easy():
    model = network(nn.Linear(6, 2)).eval()
    model[3].bias.data -= model(X).detach().mean(0)
    fitted = TensorDataset(X, model(X).argmax(1))
    for options in (QUICK, {"validation": PAIRS, "radii": [0.05]}):
        with pytest.warns(UserWarning, match="memorised"):
            refit_head(again := copy.deepcopy(model), again[3], fitted, **options)
    refit_head(model, model[3], fitted, validation=fitted, radii=[0.05])
