"""The adversary reaches inputs that resemble a mask, or that a model sometimes drops."""

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO

RADIUS = 0.25
FEATURES = torch.linspace(-2, 2, 12).view(4, 3)
TOKENS = torch.arange(12).view(4, 3)


class Summing(nn.Module):
    """Adds up its last input, which it drops for a whole batch with the chance `drop`."""

    def __init__(self, drop=0.0):
        super().__init__()
        self.weight, self.drop = nn.Parameter(torch.ones(())), drop

    def forward(self, *inputs, **named):
        kept = not (self.training and torch.rand(()) < self.drop)
        return self.weight * kept * tree_leaves((inputs, named))[-1].flatten(1).sum(1)


def objective(model, dataset=None):
    return WassersteinDRO(model, torch.add, dataset, RADIUS, order=torch.inf, norm=torch.inf, ascent_steps=5)


@pytest.mark.parametrize(
    "inputs",
    [
        (TOKENS, FEATURES),
        (TOKENS[:, :2], FEATURES.sigmoid()),
        (TOKENS[:, 0], FEATURES.sigmoid()),
        {"masked_image": FEATURES},
    ],
)
def test_numeric_features_are_no_mask(inputs):
    features = inputs["masked_image"] if isinstance(inputs, dict) else inputs[1]
    found = objective(Summing())((inputs, torch.zeros(4)))
    torch.testing.assert_close(found, features.sum(1).mean() + 3 * RADIUS)


@pytest.mark.parametrize(
    "mask", [torch.ones(4, 3), torch.full((4, 3, 3), -torch.inf).triu(1), torch.full((4,), 3.0)]
)
def test_a_mask_or_the_lengths_of_tokens_are_refused(mask):
    with pytest.raises(ValueError, match="looks like a mask"):
        objective(Summing())(((TOKENS, mask), torch.zeros(4)))


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_an_input_that_is_dropped_at_random_is_still_attacked(seed, stored):
    torch.manual_seed(seed)
    dro = objective(model := Summing(0.8), TensorDataset(FEATURES, torch.zeros(4)) if stored else None)
    batch = next(iter(dro.loader(2))) if stored else (FEATURES, torch.zeros(4))
    dro(batch)
    model.drop = 0.0
    assert dro(batch) > FEATURES[: 2 if stored else 4].sum(1).mean() + RADIUS
