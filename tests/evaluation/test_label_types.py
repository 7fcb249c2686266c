"""The type in which labels are stored does not change a certificate."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import certify, robustness_curve


@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss, nn.NLLLoss])
def test_labels_in_bytes_give_the_same_bounds(loss):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 3), nn.LogSoftmax(1))
    inputs, labels = torch.randn(20, 4), torch.randint(3, (20,))
    found, expected = (
        list(certify(model, loss(reduction="none"), TensorDataset(inputs, each), [0.0, 0.3]).losses)
        for each in (labels.byte(), labels)
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("offset", [0.0, 1000.0, -0.25])
def test_a_constant_in_the_loss_does_not_move_the_threshold_between_two_classes(offset):
    inputs = torch.tensor([[0.3], [-0.3]])
    dataset = TensorDataset(inputs, (inputs > 0).float())

    def loss(logits, labels):
        return nn.functional.softplus(logits) - labels * logits + offset

    assert list(robustness_curve(nn.Identity(), loss, dataset, [0.0]).accuracies) == [1]
