"""What is decided from trial evaluations does not depend on the loss's units."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, WassersteinDRO, projections

SQUARED = nn.MSELoss(reduction="none")
each_unit = pytest.mark.parametrize(
    ("mean", "scale", "offset"),
    [(0, 1, 0), (2e5, 1, 0), (1e9, 1, 0), (0, 1e-9, 0), (0, 1, 1e7), (0, 1e6, -1e9)],
)


class SumOfLayers(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(4, 1), nn.Linear(4, 1)

    def forward(self, x):
        return self.first(x) + self.second(x.square())


def is_network(model, mean, scale, offset):
    x = torch.randn(64, 4)
    data = TensorDataset(x, mean * (1 + x[:, :1] / 4) + x[:, 1:2])
    return WassersteinDRO(model, lambda t, y: scale * SQUARED(t, y) + offset, data, 0.1).scheme.network


@each_unit
@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh, nn.Identity])
def test_a_network_is_seen_in_any_units(activation, mean, scale, offset):
    assert is_network(nn.Sequential(nn.Linear(4, 8), activation(), nn.Linear(8, 1)), mean, scale, offset)


@each_unit
def test_a_convex_model_of_several_layers_is_seen_in_any_units(mean, scale, offset):
    assert not is_network(SumOfLayers(), mean, scale, offset)


def test_a_first_batch_without_labels_is_not_taken_for_a_model_without_a_gradient():
    x = torch.randn(4, 3)
    dro = WassersteinDRO(nn.Linear(3, 2), nn.CrossEntropyLoss(reduction="none"), None, 0.5)
    assert dro((x, torch.full((4,), -100))) == 0
    labels = torch.arange(4) % 2
    assert dro((x, labels)) > nn.functional.cross_entropy(dro.model(x), labels)


def test_an_empty_batch_is_refused_by_name():
    with pytest.raises(ValueError, match="empty"):
        WassersteinDRO(nn.Linear(4, 1), SQUARED, None, 0.1)((torch.zeros(0, 4), torch.zeros(0, 1)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("stored", [True, False])
def test_data_on_the_edge_of_the_support_may_be_rounded(dtype, stored):
    x = nn.functional.normalize(torch.randn(32, 5)).to(dtype)

    def loss_at(x):
        dro = WassersteinDRO(nn.Linear(5, 1), None, x if stored else None, 0.1, support=projections.Ball(1))
        return dro(next(iter(dro.loader(8))) if stored else x)

    assert loss_at(x).isfinite()
    with pytest.raises(ValueError, match="outside the support"):
        loss_at(1.2 * x)


def test_a_float_beside_integers_is_perturbed_once_it_is_named():
    class Mixed(nn.Linear):
        def forward(self, kinds, numbers):
            return super().forward(numbers) + kinds

    batch, model = (torch.ones(4, 2).long(), torch.rand(4, 2), torch.zeros(4, 2)), Mixed(2, 2)
    with pytest.raises(ValueError, match="input_key"):
        WassersteinDRO(model, SQUARED, None, 0.3)(batch)
    assert WassersteinDRO(model, SQUARED, None, 0.3, input_key=1)(batch) > model(*batch[:2]).square().mean()


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss(reduction="none"), SQUARED])
@pytest.mark.parametrize(("scale", "offset"), [(1, 1000), (1, -50), (1e-4, 0), (1e4, 1e6)])
def test_the_first_learning_rate_does_not_depend_on_the_losss_units(stored, loss, scale, offset):
    def first_rate(loss_function):
        torch.manual_seed(0)
        x, model = torch.randn(32, 100), nn.Sequential(nn.Linear(100, 200), nn.ReLU(), nn.Linear(200, 3))
        y = x[:, :3] if loss is SQUARED else x[:, :3].argmax(1)
        dro = WassersteinDRO(model, loss_function, TensorDataset(x, y) if stored else None, 0.01)
        optimizer = HalpernOptimizer(dro.param_groups())
        dro(next(iter(dro.loader(16))) if stored else (x, y)).backward()
        optimizer.step()
        return optimizer.step_sizes[0]

    assert first_rate(lambda t, y: scale * loss(t, y) + offset) == pytest.approx(first_rate(loss), rel=0.2)
