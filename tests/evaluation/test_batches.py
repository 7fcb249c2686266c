"""The attack and the certificate on dict items, padded batches and outputs with logits."""

import math
from collections import UserDict

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import TensorDataset, default_collate

from drotorch import certify, projections, robustness_curve
from tests.objectives.test_model_outputs import CROSS_ENTROPY, bert, transformers


class Classifier(nn.Module):
    def __init__(self, linear):
        super().__init__()
        self.linear = linear

    def forward(self, x, labels=None):
        logits = self.linear(x)
        loss = None if labels is None else cross_entropy(logits, labels)
        return transformers.modeling_outputs.SequenceClassifierOutput(loss=loss, logits=logits)


def whole_output(out, y):
    return cross_entropy(out.logits, y, reduction="none")


def quick_curve(*arguments, **options):
    return robustness_curve(*arguments, steps=4, restarts=1, **options)


@pytest.mark.parametrize("evaluate", [quick_curve, certify])
@pytest.mark.parametrize("loss", [None, CROSS_ENTROPY, whole_output])
def test_dicts_and_logits_give_what_pairs_and_tensors_do(evaluate, loss):
    linear, x = nn.Linear(4, 3), torch.randn(12, 4)
    y = linear(x).argmax(1)
    expected = evaluate(linear, CROSS_ENTROPY, TensorDataset(x, y), [0, 0.2])
    items = [{"x": row, "label": label, "group": 1, "text": "a"} for row, label in zip(x, y, strict=True)]
    for collate_fn in (None, lambda items: UserDict(default_collate(items))):
        found = evaluate(Classifier(linear), loss, items, [0, 0.2], collate_fn=collate_fn)
        assert found.losses == pytest.approx(expected.losses, rel=1e-4)
        assert found.accuracies == pytest.approx(expected.accuracies, rel=1e-4)


@pytest.mark.parametrize("evaluate", [quick_curve, certify])
def test_a_hugging_face_dataset_is_read_as_it_comes(evaluate):
    datasets = pytest.importorskip("datasets")
    linear, x, y = nn.Linear(4, 3), torch.randn(6, 4), torch.arange(6) % 3
    data = datasets.Dataset.from_dict({"x": x.tolist(), "label": y.tolist(), "text": list("abcdef")})
    expected = evaluate(linear, CROSS_ENTROPY, TensorDataset(x, y), [0.2]).losses
    assert evaluate(Classifier(linear), None, data, [0.2]).losses == pytest.approx(expected, rel=1e-4)


def test_a_multi_label_loss_is_certified_as_its_mean():
    def mean(out, y):
        return binary_cross_entropy_with_logits(out, y, reduction="none").sum(1) / 3

    model, data = nn.Linear(4, 3), TensorDataset(torch.randn(8, 4), torch.randint(2, (8, 3)).float())
    found = certify(model, nn.BCEWithLogitsLoss(reduction="none"), data, [0.2])
    assert found.losses == pytest.approx(certify(model, mean, data, [0.2]).losses)
    data.tensors[1][0, 0] = -100
    with pytest.raises(ValueError, match="padding"):
        certify(model, nn.MSELoss(reduction="none"), data, [0.2])


def padded(items):
    tokens = pad_sequence([item["input_ids"] for item in items], batch_first=True)
    labels = torch.tensor([item["label"] for item in items])
    return UserDict(input_ids=tokens, attention_mask=(tokens > 0).long(), labels=labels)


@pytest.mark.parametrize("norm", [2, math.inf])
def test_a_layer_is_attacked_on_batches_of_differing_lengths(norm):
    model, lengths, sizes = bert(), [2, 4, 6, 3, 5], set()
    items = [{"input_ids": torch.randint(1, 20, (length,)), "label": length % 2} for length in lengths]
    clean = [model(**padded([item])).loss.item() for item in items]
    layer = model.get_input_embeddings()
    layer.register_forward_hook(lambda _, args, output: sizes.add(len(output)))
    options = {"layer": layer, "collate_fn": padded, "order": math.inf, "norm": norm}
    quick_curve(model, None, items, [0], batch_size=1, **options)
    assert sizes == {1}
    curve = quick_curve(model, None, items, [0, 0.3], batch_size=2, **options)
    assert max(sizes) == 2
    assert curve.losses[1] > curve.losses[0] == pytest.approx(sum(clean) / 5)
    assert curve.accuracies[1] <= curve.accuracies[0]
    moved = (curve.worst_inputs != curve.inputs).any(2)
    assert torch.equal(moved, torch.arange(6) < torch.tensor(lengths)[:, None])


class Normalize(nn.Module):
    def forward(self, pixels):
        return (pixels - 0.5) / 0.25


def test_an_image_model_behind_a_normalisation_layer():
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], num_labels=3)
    model = nn.Sequential(Normalize(), transformers.ResNetForImageClassification(config)).eval()
    pixels = torch.rand(6, 3, 8, 8)
    labels = model(pixels).logits.argmax(1)
    items = [{"pixel_values": x, "label": y} for x, y in zip(pixels, labels, strict=True)]
    curve = quick_curve(model, CROSS_ENTROPY, items, [0, 0.1], order=math.inf, support=projections.Box(0, 1))
    assert curve.accuracies[0] == 1 and curve.losses[1] > curve.losses[0]


def test_input_key_names_the_entry_to_perturb():
    model = nn.Bilinear(2, 3, 2)
    items = [{"input1": torch.randn(2), "input2": torch.randn(3), "label": row % 2} for row in range(4)]
    with pytest.raises(ValueError, match="input_key"):
        quick_curve(model, CROSS_ENTROPY, items, [0.1])
    curve = quick_curve(model, CROSS_ENTROPY, items, [0, 0.1], input_key="input2")
    assert curve.inputs.shape == (4, 3) and curve.losses[1] > curve.losses[0]
