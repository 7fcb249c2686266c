"""A criterion that an earlier release pickled inside a model trains on."""

import pickle

import pytest
import torch

from drotorch import ReweightedLoss
from drotorch.reweighting import CVaR, WorstGroup

LOSSES, GROUPS = torch.arange(64.0) % 7 + torch.arange(64) % 2, torch.arange(64) % 2


@pytest.mark.parametrize("risk", [WorstGroup(), CVaR(0.25)])
def test_it_goes_on_as_its_saved_state_does(risk):
    old, loaded = ReweightedLoss(risk, 2), ReweightedLoss(risk, 2)
    for name, buffer in list(old.named_buffers()):
        setattr(old, name, buffer.float() if buffer.is_floating_point() else buffer)
    old(LOSSES, GROUPS)
    for name in "_shown", "initial_weights", "gradient_sums", "optimism", "num_updates":
        if hasattr(old, name):
            delattr(old, name)
    loaded.load_state_dict(dict(old.named_buffers()))
    opened = pickle.loads(pickle.dumps(old))
    for _ in range(3):
        assert opened(LOSSES, GROUPS) == loaded(LOSSES, GROUPS) > LOSSES.mean()
    torch.testing.assert_close(opened.state_dict(), loaded.state_dict())
