"""Evaluation in small batches follows a model that changes without training."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import ReweightedDRO, fit, reweighting


def test_small_batches_give_the_risk_of_loaded_parameters():
    torch.manual_seed(0)
    data = TensorDataset(torch.randn(60, 3), torch.randn(60, 1))
    dro = ReweightedDRO(nn.Linear(3, 1), nn.MSELoss(reduction="none"), data, reweighting.CVaR(0.1))
    fit(dro, passes=2, batch_size=16, estimator="minibatch")
    for _ in range(3):
        dro.model.load_state_dict(nn.Linear(3, 1).state_dict())
        with torch.no_grad():
            found = sum(float(dro(batch)) for batch in dro.loader(20)) / 3
        assert found == pytest.approx(dro.worst_case().loss, rel=1e-5)
