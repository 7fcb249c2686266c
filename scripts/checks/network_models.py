"""Seeded small networks, of every operation that `certify` bounds."""

import random
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from drotorch import OrthogonalMLP

IMAGE = (2, 5, 5)


class Applied(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, inputs: Tensor) -> Tensor:
        return self.function(inputs)


class Branch(nn.Sequential):
    """Joins its input with what its layers make of it."""

    def __init__(self, join: Callable[[Tensor, Tensor], Tensor], *layers: nn.Module) -> None:
        super().__init__(*layers)
        self.join = join

    def forward(self, inputs: Tensor) -> Tensor:
        return self.join(inputs, super().forward(inputs.clone()))


def _steps(inputs: Tensor) -> Tensor:
    return torch.linspace(-0.7, 0.6, inputs.shape[-1], dtype=inputs.dtype)


# Those that work in place do so on a copy, as the attacks' gradients may need the value before them.
ENTRYWISE: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "relu in place": lambda x: functional.relu(x.clone(), inplace=True),
    "relu6": lambda x: functional.relu6(4 * x),
    "leaky_relu": nn.LeakyReLU(0.1),
    "falling leaky_relu": nn.LeakyReLU(-1.5),
    "prelu": lambda x: functional.prelu(x, torch.tensor([1.3], dtype=x.dtype)),
    "prelu by channel": lambda x: functional.prelu(x, torch.linspace(-1, 2, x.shape[1], dtype=x.dtype)),
    "abs": torch.abs,
    "hardtanh": nn.Hardtanh(-0.3, 0.7),
    "clamp": lambda x: x.clamp(max=0.3),
    "clamp to tensors": lambda x: x.clip(_steps(x), -_steps(x) / 2),
    "clamp_min": lambda x: x.clamp_min(-0.1),
    "clamp_max": lambda x: x.clamp_max(0.1),
    "maximum": lambda x: x.maximum(_steps(x)),
    "minimum": lambda x: x.minimum(_steps(x)),
    "hardsigmoid": lambda x: functional.hardsigmoid(3 * x),
    "softshrink": nn.Softshrink(0.3),
    "sigmoid": torch.sigmoid,
    "tanh": torch.tanh,
    "softsign": nn.Softsign(),
    "tanhshrink": nn.Tanhshrink(),
    "elu": nn.ELU(2.0),
    "falling elu": nn.ELU(-0.5),
    "scaled elu": lambda x: functional.elu_(x.clone(), 0.8, 1.5, 2.0),  # type: ignore[call-arg]
    "celu": nn.CELU(0.5),
    "selu": nn.SELU(),
    "softplus": nn.Softplus(),
    "sharp softplus": nn.Softplus(3.0, 25.0),
    "log_sigmoid": nn.LogSigmoid(),
}
# Only their Lipschitz constants are known.
NOT_MONOTONE: dict[str, Callable[[Tensor], Tensor]] = {
    "gelu": nn.GELU(),
    "silu": nn.SiLU(),
    "mish": nn.Mish(),
    "hardswish": nn.Hardswish(),
    "sin": torch.sin,
    "cos": torch.cos,
}
# These keep the shape.
OTHERS: list[Callable[[Tensor], Tensor]] = [
    lambda x: 1 - x / -2,
    lambda x: -x * _steps(x),
    lambda x: x * (_steps(x) < 0),
    lambda x: x.flip(1).roll(1, -1),
    lambda x: x - x.mean(1, keepdim=True),
    lambda x: x - x.amax(1, keepdim=True) / 2,
    lambda x: x + x.min(-1, keepdim=True).values,
    lambda x: x.sort(1).values,
    lambda x: x.transpose(1, -1).contiguous().view(x.shape),
    lambda x: x @ torch.outer(_steps(x), _steps(x).cos()),
    lambda x: torch.stack(x.chunk(2, 1)[::-1], 1).flatten(1, 2),
    lambda x: x[:, :1].expand_as(x) + x[:, [0] * x.shape[1]] - x,
]
JOINS: list[Callable[[Tensor, Tensor], Tensor]] = [
    torch.add,
    torch.sub,
    torch.maximum,
    lambda x, y: torch.add(y, x, alpha=-0.5),
    lambda x, y: torch.rsub(x, y, alpha=2),
    lambda x, y: torch.cat([x, torch.ones_like(x), y], 1)[:, ::3],
]
RESIZINGS: list[Callable[[], nn.Module]] = [
    lambda: nn.MaxPool2d(2),
    lambda: nn.MaxPool2d(2, ceil_mode=True),
    lambda: nn.MaxPool2d(2, 1),
    lambda: nn.MaxPool2d(3, 2, 1),
    lambda: nn.MaxPool2d(2, 2, 1, dilation=2),
    lambda: nn.AdaptiveMaxPool2d(2),
    lambda: nn.Sequential(nn.Flatten(2), nn.MaxPool1d(3)),
    lambda: nn.Sequential(nn.Unflatten(1, (1, 2)), nn.MaxPool3d(2)),
    lambda: nn.AvgPool2d(2),
    lambda: nn.AvgPool2d(2, 1, 1, divisor_override=-3),
    lambda: nn.AvgPool2d(2, 2, 1, ceil_mode=True, count_include_pad=False),
    lambda: nn.AdaptiveAvgPool2d(1),
    lambda: nn.Sequential(nn.ConstantPad2d((1, 0, -1, 1), -0.7), nn.MaxPool2d(2)),
    lambda: nn.Sequential(nn.ConstantPad2d(1, 1.5), nn.Conv2d(2, 2, 2, 2, dilation=2)),
    lambda: nn.Sequential(nn.Upsample(scale_factor=2, mode="bilinear"), nn.PixelUnshuffle(2)),
    lambda: nn.ConvTranspose2d(2, 1, 2, 2),
    lambda: nn.Sequential(nn.Flatten(2), nn.Conv1d(2, 2, 3, 2)),
]


def _activation(pick: random.Random) -> nn.Module:
    return Applied(torch.relu if pick.random() < 0.25 else pick.choice(list(ENTRYWISE.values())))


def _block(pick: random.Random, *affine: nn.Module) -> nn.Module:
    layers = [pick.choice(affine), _activation(pick)]
    if pick.random() < 0.3:
        layers.insert(pick.randint(0, 2), Applied(pick.choice(OTHERS)))
    return Branch(pick.choice(JOINS), *layers) if pick.random() < 0.35 else nn.Sequential(*layers)


def _dense(pick: random.Random, features: int, outputs: int, extra: nn.Module) -> nn.Module:
    width, kind = pick.choice([2, 2, 4, 8]), pick.random()
    if kind < 0.05:
        return nn.Sequential(extra, OrthogonalMLP(features, outputs, hidden=[width] * pick.randint(1, 2)))
    if kind < 0.15:  # Its bounds are nearly exact at any radius.
        return nn.Sequential(nn.Linear(features, outputs), _activation(pick), extra)
    blocks = [
        _block(pick, nn.BatchNorm1d(width), nn.Dropout(), nn.Linear(width, width), nn.Linear(width, width))
        for _ in range(pick.randint(0, 3))
    ]
    return nn.Sequential(nn.Linear(features, width), extra, *blocks, nn.Linear(width, outputs))


def _convolutional(pick: random.Random, outputs: int, extra: nn.Module) -> nn.Module:
    mode: Any = pick.choice(["zeros", "reflect", "circular", "replicate"])
    kernel, stride, groups = pick.randint(1, 3), pick.randint(1, 2), pick.randint(1, 2)
    first = nn.Conv2d(2, 2, kernel, stride, 1, 1, groups, padding_mode=mode)
    second = nn.Sequential(
        nn.Conv2d(2, 2, 3, padding=1 if pick.random() < 0.7 else "same"), nn.BatchNorm2d(2)
    )
    layers = [first, extra, _activation(pick), _block(pick, second), pick.choice(RESIZINGS)()]
    body = nn.Sequential(*layers, pick.choice([nn.Identity(), _activation(pick)]), nn.Flatten())
    return nn.Sequential(body, nn.Linear(body.eval()(torch.zeros(1, *IMAGE)).shape[1], outputs))


def network(pick: random.Random, shape: tuple[int, ...], outputs: int, not_monotone: str | None) -> nn.Module:
    extra = nn.Identity() if not_monotone is None else Applied(NOT_MONOTONE[not_monotone])
    model = _convolutional(pick, outputs, extra) if shape == IMAGE else _dense(pick, shape[0], outputs, extra)
    # With weights of one sign, intervals are attained, and the least error shows.
    scale, positive = pick.choice([0.5, 1, 3]), pick.random() < 0.2
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d):
            nn.init.normal_(layer.weight)
            nn.init.normal_(layer.bias)
    for name, values in model.state_dict().items():
        if "running" in name:
            values.copy_(torch.rand_like(values) + 0.1)
        elif values.is_floating_point():
            values.copy_(scale * (values.abs() if positive and "weight" in name else values))
    return model.eval()
