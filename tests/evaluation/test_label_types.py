"""The type in which labels are stored does not change a certificate."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import certify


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
