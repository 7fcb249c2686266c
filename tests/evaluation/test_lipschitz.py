"""Each operation's Lipschitz constant against true Jacobian norms, with arguments off their defaults."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from drotorch.bound_propagation import lipschitz
from drotorch.bound_propagation.graph import operations
from drotorch.evaluation.certification.trace import Trace
from drotorch.objectives.model import Scorer
from tests.evaluation.test_certify import Applied

# Runs of affine operations are multiplied out, or bounded one operation at a time.
both_paths = pytest.mark.parametrize("most_entries", [lipschitz.MOST_ENTRIES, 0])


def drawn(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def bound_of(function, point, monkeypatch, most_entries):
    monkeypatch.setattr(lipschitz, "MOST_ENTRIES", most_entries)
    trace = Trace(Scorer(Applied(function), None), point, None)
    return lipschitz.LipschitzBounds(trace.input, None).of(trace.output)


def jacobian_norm(function, point):
    jacobian = torch.func.jacrev(lambda x: function(x.clone()))(point)
    return float(torch.linalg.matrix_norm(jacobian.reshape(-1, point.numel()), 2))


ENTRYWISE = {
    **{name: getattr(F, name) for name in ("relu", "relu6", "selu", "silu", "mish", "gelu", "hardswish")},
    **{name: getattr(F, name) for name in ("hardsigmoid", "logsigmoid", "softsign", "tanhshrink")},
    **{name: getattr(torch, name) for name in ("tanh", "sigmoid", "sin", "cos", "abs")},
    "gelu by tanh": nn.GELU("tanh"),
    "silu in place": nn.SiLU(inplace=True),
    "hardtanh": lambda x: F.hardtanh_(x, -2.0, 3.0),
    "clamp": lambda x: x.clamp(-1, math.inf),
    "clip": lambda x: x.clip(max=2),
    "clamp_min": lambda x: x.clamp_min(1),
    "clamp_max": lambda x: x.clamp_max(1),
    "softshrink": nn.Softshrink(2.0),
    "softplus": lambda x: F.softplus(x, -3.0, 30.0),
    "steep leaky_relu": lambda x: F.leaky_relu_(x, -2.5),
    "flat leaky_relu": nn.LeakyReLU(0.3),
    "flat prelu": lambda x: x.prelu(torch.tensor([0.3]).double()),
    "steep elu": nn.ELU(-2.0),
    "scaled elu": lambda x: F.elu_(x, 0.5, -3.0),
    "elu with an input scale": lambda x: F.elu_(x, 0.5, input_scale=5.0, scale=0.5),
    "celu": lambda x: torch.celu(x, 0.4),
    "a residual sum": lambda x: x + x.relu(),
    "a sum of two activations": lambda x: torch.add(x.tanh(), x.relu(), alpha=3),
    "a chain": lambda x: (2 * x).sigmoid().mul(3).relu(),
    "no dropout": lambda x: torch.dropout(F.dropout(x, 0.0, True), 0.5, False),
}


@both_paths
@pytest.mark.parametrize("name", ENTRYWISE)
def test_an_activations_constant_is_its_greatest_slope(name, most_entries, monkeypatch):
    function = ENTRYWISE[name]
    # By differences, as torch's gradients of some in-place forms are wrong for negative arguments.
    points = torch.arange(-8000, 8000).double()[None] / 1000 - 1e-5
    slope = float((function(points + 1e-6) - function(points - 1e-6)).abs().max()) / 2e-6
    assert (1 - 1e-8) * slope <= bound_of(function, drawn(1, 3), monkeypatch, most_entries) <= 1.002 * slope


IMAGE = drawn(1, 2, 6, 6)
SCALES = torch.tensor([0.5, -3.0]).double()
# Each with the factor by which its bound without the matrix may exceed its norm.
AFFINE = {
    "add": (lambda x: torch.add(x, x, alpha=3), 1),
    "sub": (lambda x: torch.sub(x, x.clone().neg_(), alpha=2.5), 1),
    "rsub": (lambda x: torch.rsub(x, 1.0, alpha=-4), 1),
    "operators": (lambda x: 1 + 2 * (3 - x) / 5, 1),
    "a sum that broadcasts": (lambda x: torch.zeros(4, 1, 1).double() + x[:, :1], 1),
    "in place": (lambda x: torch.ones_like(x).add_(x, alpha=2).div_(0.25), 1),
    "mul": (lambda x: x[:, :1] * SCALES[:, None, None], 1.1),
    "div": (lambda x: torch.div(x, SCALES[:, None, None], rounding_mode=None), 1),
    "cat": (lambda x: torch.cat([x, 2 * x, x], axis=1), 1),
    "stack": (lambda x: torch.stack(tensors=(x, -3 * x), dim=2), 1),
    "linear": (lambda x: F.linear(bias=drawn(4), weight=drawn(4, 6), input=x), 1),
    "matmul": (lambda x: drawn(3, 6) @ x @ drawn(6, 4), 1),
    "a batch of matrices": (lambda x: x[:, :1] @ drawn(6, 2).expand(3, 6, 2), 1),
    "mm and mv": (lambda x: x.flatten(1).mm(drawn(72, 1)).mv(drawn(1)), 1),
    "batch_norm": (lambda x: F.batch_norm(x, SCALES, SCALES.abs(), SCALES, eps=0.5), 1),
    "batch_norm by position": (
        lambda x: torch.batch_norm(x, SCALES, None, SCALES, SCALES.abs(), False, 0.1, 0.5, False),
        1,
    ),
    "rearranging": (
        lambda x: x.permute(0, 3, 1, 2).mT.flip(1, 2).roll(2, 1).movedim(1, 2).transpose(1, 3),
        1,
    ),
    "parts": (lambda x: x.split(4, 2)[0].chunk(2, 3)[1].narrow(2, 1, 2).unbind(1)[1].select(1, 0), 1),
    "shapes": (lambda x: x.view(1, 8, 9).unflatten(1, (2, 4)).unsqueeze(1).squeeze(1).flatten(1).t().T, 1),
    "shuffles": (lambda x: F.pixel_shuffle(F.pixel_unshuffle(x, 2), 2), 1),
    "an index that repeats": (lambda x: x[:, [0, 0, 0, 1]], 1),
    "expand and repeat": (lambda x: x[:, :1].expand(1, 3, 6, 6).repeat(1, 1, 2, 1), 1),
    "sum and mean": (lambda x: x.sum(2, True, dtype=torch.float64).mean((1, 3)), 1),
    **{
        mode: (lambda x, mode=mode: F.pad(x, (3, 2, 1, 4), mode), 1)
        for mode in ("reflect", "replicate", "circular")
    },
    "constant padding": (lambda x: F.pad(x, (1, -1), value=7.0), 1),
    "divisor_override": (lambda x: F.avg_pool2d(x, 2, 2, 0, False, True, 1), 1),
    "count_include_pad": (lambda x: F.avg_pool2d(x, 2, 2, 1, count_include_pad=False), 1),
    "ceil_mode": (lambda x: F.avg_pool1d(x.flatten(2), 5, ceil_mode=True), 1),
    "avg_pool3d": (lambda x: F.avg_pool3d(x[:, None], 2, 1), 1.1),
    "adaptive_avg_pool": (lambda x: F.adaptive_avg_pool2d(x, (4, 9)), 1.3),
    "nearest": (lambda x: F.interpolate(x, scale_factor=3), 1),
    "bilinear": (lambda x: F.interpolate(x, (9, 4), mode="bilinear", align_corners=True), 1.3),
    "conv1d": (lambda x: torch.conv1d(x.flatten(2), drawn(4, 1, 3), None, 2, 1, 3, 2), 1.1),
    "conv2d": (lambda x: torch.conv2d(x, drawn(3, 2, 3, 2), None, (2, 1), 2, (1, 2)), 1.3),
    "conv3d": (lambda x: F.conv3d(x[:, None], weight=drawn(2, 1, 1, 3, 3), padding="same"), 1.3),
    "conv_transpose": (lambda x: F.conv_transpose2d(x, drawn(2, 2, 2, 2), None, 2, 1, 1, 2, 3), 2),
}


@both_paths
@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_operations_constant_is_its_norm(name, most_entries, monkeypatch):
    function, slack = AFFINE[name]
    norm, bound = jacobian_norm(function, IMAGE), bound_of(function, IMAGE, monkeypatch, most_entries)
    assert norm <= bound <= (1 + 1e-6) * norm * (1 if most_entries else slack)


def test_a_convolution_too_large_for_its_spectrum_is_still_bounded(monkeypatch):
    monkeypatch.setattr(lipschitz, "LARGEST_SPECTRUM", 0)
    weight = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).double()[:, :, None].expand(2, 2, 3)

    def function(x):
        return F.conv1d(x.flatten(2), weight)

    norm = jacobian_norm(function, IMAGE)
    assert norm <= bound_of(function, IMAGE, monkeypatch, 0) <= 1.01 * norm


def peak(*shape):
    """The middle entry is the greatest of every window that holds it."""
    point = torch.zeros(shape).double()
    point[tuple(size // 2 for size in shape)] = 1
    return point


def max_min(x):
    left, right = x.chunk(2, 1)
    return torch.cat([left.maximum(right), torch.min(right, left)], 1)


# Each with a point at which its Jacobian is largest.
JOINT = {
    "softmax": (lambda x: x.softmax(1), torch.zeros(1, 2).double()),
    "prelu": (lambda x: F.prelu(x, SCALES), -peak(1, 2) - 1),
    "sort": (lambda x: x.sort(1, True).values, drawn(1, 4)),
    "extremes": (lambda x: x.amax(1).amin(1).max(1).values.min(1, True)[0], drawn(1, 2, 2, 2, 2)),
    "MaxMin": (max_min, drawn(1, 2)),
    "a bound that broadcasts": (lambda x: x.maximum(torch.zeros(4).double()), peak(1, 1)),
    "max_pool1d": (lambda x: torch.max_pool1d(x, 5, 2, 1, 1, True), peak(1, 1, 15)),
    "max_pool2d": (nn.MaxPool2d((3, 2), 1), peak(1, 1, 7, 7)),
    "max_pool3d": (lambda x: F.max_pool3d(x, 2, return_indices=True)[0], peak(1, 1, 4, 4, 4)),
    "dilation": (lambda x: torch.max_pool1d(x, 3, 2, 0, 2), peak(1, 1, 13)),
    "adaptive_max_pool1d": (nn.AdaptiveMaxPool1d(4), peak(1, 1, 6)[..., [0, 3, 1, 2, 4, 5]]),
    "adaptive_max_pool2d": (nn.AdaptiveMaxPool2d((2, 7)), peak(1, 1, 4, 3)),
}


@both_paths
@pytest.mark.parametrize("name", JOINT)
def test_an_operation_on_several_entries_attains_its_constant(name, most_entries, monkeypatch):
    function, point = JOINT[name]
    norm = jacobian_norm(function, point)
    slack = {"MaxMin": 1 if most_entries else 2, "adaptive_max_pool2d": 1.16}.get(name, 1)
    bound = bound_of(function, point, monkeypatch, most_entries)
    assert (1 - 1e-12) * norm <= bound <= (1 + 1e-6) * slack * norm


def test_the_graph_lists_its_operations_with_their_arguments_by_name():
    model = Applied(lambda x: F.elu_(x.clone(), 2.0, 3.0).sum(1))
    source, elu, total = Trace(Scorer(model, None), drawn(1, 3), None).operations
    assert elu.arguments == {"input": source, "alpha": 2.0, "scale": 3.0, "input_scale": 1}
    assert (total.name, total.parents) == ("sum", [elu])
    assert lipschitz.ACTIVATIONS.keys() <= operations.NONLINEAR.keys()
