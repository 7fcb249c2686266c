"""Certified training and `certify` accept the same models, and bound the function that the model computes."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

from drotorch import OrthogonalMLP, WassersteinDRO, certify
from tests.evaluation.test_certified_losses import Subclass
from tests.evaluation.test_curve import CROSS_ENTROPY

RADIUS, BALL = 0.1, {"order": math.inf, "norm": math.inf}
LEFT = torch.arange(6) < 3


class Around(nn.Module):
    """`middle` takes the hidden values, and the model for its layers."""

    def __init__(self, middle):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last, self.middle = nn.Linear(4, 6), nn.Linear(6, 3), middle
        self.block = nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.ReLU(True), nn.Dropout(0.3))
        self.inner = OrthogonalMLP(6, 6, hidden=(6,))
        self.double()

    def forward(self, inputs):
        return self.last(self.middle(self.first(inputs), self))


def batch():
    inputs = torch.rand(8, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return inputs, inputs[:, :3].argmax(1)


def bounded_loss(model, training):
    dro = WassersteinDRO(model, CROSS_ENTROPY, None, RADIUS, **BALL, certified=1.0, warmup_steps=0)
    return dro.train(training)(batch())


def certified_loss(model, method="ibp"):
    return certify(model, CROSS_ENTROPY, TensorDataset(*batch()), [RADIUS], **BALL, method=method).losses[0]


def after(change):
    return lambda x, _: (change(x), x)[1]


def augmented(x):
    x[:, :3] *= 10


def assigned(x):
    x[:, [0, 1, 2]] = x[:, 3:].relu()


def through_the_base(x, _):
    view = x.view(-1, 2, 3).transpose(1, 2)
    x.relu_()
    return view.flatten(1)


def into_a_constant(x, _):
    result = x.new_ones(x.shape)
    result[:, :3] = x[:, 3:]
    return result


def with_a_constant_that_changes(x, _):
    factor = torch.full((6,), 2.0, dtype=x.dtype)
    x = x + factor
    factor.mul_(-3)
    return x.relu() + factor


def overlapping(x):
    left, middle = x[:, :3], x[:, 2:5]
    left.neg_()
    middle.relu_()


def overlapping_apart(x, _):
    x = torch.where(LEFT, -1, 1) * x
    return torch.cat([x[:, :2], x[:, 2:5].relu(), x[:, 5:]], 1)


def with_a_backward_hook(x, _):
    (layer := nn.Tanh()).register_full_backward_hook(lambda *_: None)
    return layer(x)


def scaled(x, _):
    return x * torch.where(LEFT, 10, 1)


def plain_block(x, model):
    return model.block(x)


# Each beside the same function, written plainly.
SPELLINGS = {
    "a slice": (after(lambda x: x[:, :3].mul_(10)), scaled),
    "a narrowing": (after(lambda x: x.narrow(1, 0, 3).mul_(10)), scaled),
    "an augmented assignment": (after(augmented), scaled),
    "an assignment": (after(assigned), lambda x, _: torch.cat([x[:, 3:].relu(), x[:, 3:]], 1)),
    "zeros": (after(lambda x: x[:, 3:].zero_()), lambda x, _: x * LEFT),
    "a filling": (after(lambda x: x[:, 3:].fill_(2)), lambda x, _: x * LEFT + 2 * ~LEFT),
    "a copy": (after(lambda x: x[:, :3].copy_(x[:, 3:])), lambda x, _: x[:, 3:].repeat(1, 2)),
    "a flat view": (after(lambda x: F.relu(x.view(-1), inplace=True)), lambda x, _: x.relu()),
    "the base": (through_the_base, lambda x, _: x.relu()[:, [0, 3, 1, 4, 2, 5]]),
    "overlapping views": (after(overlapping), overlapping_apart),
    "a constant's entries": (into_a_constant, lambda x, _: F.pad(x[:, 3:], (0, 3), value=1)),
    "a constant that changes": (with_a_constant_that_changes, lambda x, _: (x + 2).relu() - 6),
    "a type's name": (lambda x, _: x.type(x.type()), lambda x, _: x),
    "a constant of its form": (lambda x, _: x + torch.full_like(input=x, fill_value=2), lambda x, _: x + 2),
    "a backward hook": (with_a_backward_hook, lambda x, _: x.tanh()),
    "MaxMin": (
        lambda x, _: torch.cat([torch.minimum(*(pair := x.chunk(2, 1))), torch.max(*pair[::-1])], 1),
        lambda x, _: x.view(-1, 2, 3).sort(1).values.flatten(1),
    ),
    "a checkpoint": (lambda x, model: checkpoint(model.block, x, use_reentrant=False), plain_block),
    "a reentrant one": (lambda x, model: checkpoint(model.block, x, use_reentrant=True), plain_block),
}


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_of_a_model_gets_the_same_bounds_and_gradients(name):
    results = []
    for middle in SPELLINGS[name]:
        model = Around(middle)
        proven, evaluated = certified_loss(model), bounded_loss(model, False).item()
        assert proven <= evaluated + 1e-9
        torch.manual_seed(2)
        (trained := bounded_loss(model, True)).backward()
        results.append([proven, evaluated, trained, [part.grad for part in model.parameters()]])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    "middle",
    [
        *(pair[0] for pair in SPELLINGS.values()),
        lambda x, model: model.inner(x),
        lambda x, model: F.alpha_dropout(x, 0.2, model.training),
        after(lambda x: x.data[:, :3].mul_(10)),
    ],
)
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_no_corner_of_the_box_beats_either_bound(middle):
    model, (inputs, labels) = Around(middle), batch()
    assert bounded_loss(model, True).isfinite()
    corners = RADIUS * torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * 4)
    worst = torch.stack([CROSS_ENTROPY(model.eval()(inputs + corner), labels) for corner in corners]).amax(0)
    assert worst.mean() <= min(certified_loss(model, "crown"), bounded_loss(model, False)) + 1e-9


@pytest.mark.parametrize("dropout", [F.dropout, F.alpha_dropout, F.dropout1d])
def test_at_a_tiny_radius_the_bound_is_the_training_models_own_loss(dropout):
    model, seen = Around(lambda x, model: dropout(x[..., None], 0.4, model.training)[..., 0]), []
    model.register_forward_hook(lambda _, given, outputs: seen.append(outputs))
    dro = WassersteinDRO(model, CROSS_ENTROPY, None, 1e-10, **BALL, certified=1.0, warmup_steps=0)
    torch.testing.assert_close(dro(batch()), CROSS_ENTROPY(seen[-1], batch()[1]).mean())


def test_layers_that_run_without_gradients_get_none_from_the_bound():
    def middle(x, model):
        with torch.no_grad():
            branch = model.block[0](x)
        return x + branch

    bounded_loss(model := Around(middle), True).backward()
    assert model.block[0].weight.grad is None and model.first.weight.grad.any()


def ramp(x):
    return 100 * torch.relu(x - 30)


def masked(x):
    x[x < 0] = 0


class Features(list):
    pass


REFUSED = {
    "full_like": lambda x, _: x + torch.full_like(x, ramp(x).max().detach()),
    "new_full": lambda x, _: x + torch.ones(1).new_full((6,), ramp(x).max().detach()),
    "view whose shape": lambda x, _: x.view(-1, 2 + (x.max() > 30)).flip(1).view(-1, 6),
    "nonzero": lambda x, _: 9 * x if len((x > 30).nonzero()) else x,
    "shape": lambda x, _: x + x[x > 30].relu().numel(),
    "class that hides": lambda x, _: x + torch.cat(Features([ramp(x)])),
    "the operation exp": lambda x, _: x.exp(),
    "the operation gelu": lambda x, _: F.gelu(x),
    "layer_norm": lambda x, _: F.layer_norm(x, (6,)),
    "mul of several": lambda x, _: x * x.sigmoid(),
    "the operation sin": after(lambda x: x[:, :3].sin_()),
    "places that depend on the sample": after(masked),
    "item": lambda x, _: x / (1 + x.abs().max().item()),
    "bool": lambda x, _: x if x.sum() > 0 else -x,
    "numpy": lambda x, _: x + torch.tensor(x.detach().numpy()),
    "TorchScript": lambda x, _: x + torch.jit.script(ramp)(x),
    "vmap": lambda x, _: x + torch.vmap(torch.relu)(x),
    "float16": lambda x, _: x.half().double(),
    "threshold": lambda x, _: F.softplus(x, 1.0, 2.0),
    "alpha": lambda x, _: F.celu(x, -1.0),
    "Subclass": lambda x, _: (x * torch.ones(6).as_subclass(Subclass)).as_subclass(torch.Tensor),
    "dropout": lambda x, _: F.dropout(x, 0.5, True),
    "random": lambda x, _: x + torch.randn(6),
    "batch_norm": lambda x, _: F.batch_norm(x[..., None].repeat(1, 1, 2), None, None, training=True)[..., 0],
    "rest of its batch": lambda x, _: x - x.mean(0),
    "the rest of its batch": lambda x, _: x + (x - 50).relu().flip(0),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("cause", REFUSED)
def test_both_refuse_for_the_same_cause(cause):
    with pytest.raises(ValueError, match=f"certify cannot bound .*{cause}"):
        certified_loss(Around(REFUSED[cause]))
    for training in (True, False):
        with pytest.raises(ValueError, match=f"certified training cannot bound .*{cause}"):
            bounded_loss(Around(REFUSED[cause]), training)
