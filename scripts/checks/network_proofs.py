"""Attack seeded small networks, and report any attack that beats `certify`.

python -m scripts.checks.network_proofs --count 2000
"""

import math
import random
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from drotorch import OrthogonalMLP, certify, robustness_curve
from drotorch.evaluation.labels import Decoder, decoder_for
from scripts.checks.network_losses import TASKS
from scripts.checks.runner import Outcome, run


class ScaledELU(nn.Module):
    def forward(self, inputs: Tensor) -> Tensor:
        return nn.functional.elu_(inputs.clone(), 0.8, 1.5, 2.0)  # type: ignore[call-arg]


class InPlaceReLU(nn.Module):
    def forward(self, inputs: Tensor) -> Tensor:
        # On a copy, as the attacks' gradients may need the activation before it.
        return nn.functional.relu(inputs.clone(), inplace=True)


ACTIVATIONS: list[Callable[[], nn.Module]] = [
    *(
        nn.ReLU,
        nn.Tanh,
        nn.Sigmoid,
        nn.GELU,
        nn.SiLU,
        nn.Mish,
        nn.SELU,
        nn.Softplus,
        nn.Hardswish,
        nn.Identity,
    ),
    *(
        lambda: nn.ELU(2.0),
        lambda: nn.LeakyReLU(-1.5),
        lambda: nn.PReLU(init=1.3),
        InPlaceReLU,
        lambda: nn.Softplus(3.0, 25.0),
        ScaledELU,
    ),
]
SAMPLES = 6
# The library's attack and the grid cost several times the rest, so they try one case in this many.
THOROUGH_EVERY = 20
ASCENT_STEPS = 6


class Residual(nn.Sequential):
    def forward(self, inputs: Tensor) -> Tensor:
        return inputs + super().forward(inputs.clone())


def _dense(pick: random.Random, features: int, outputs: int) -> nn.Module:
    width = pick.choice([2, 4, 8])
    if pick.random() < 0.15:
        return OrthogonalMLP(features, outputs, hidden=[width] * pick.randint(1, 2))
    layers: list[nn.Module] = [nn.Linear(features, width)]
    for _ in range(pick.randint(0, 2)):
        extra = pick.choice([nn.BatchNorm1d(width), nn.Dropout(), nn.Linear(width, width)])
        block = extra, pick.choice(ACTIVATIONS)()
        layers.append(Residual(*block) if pick.random() < 0.3 else nn.Sequential(*block))
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def _convolutional(pick: random.Random, outputs: int) -> nn.Module:
    mode: Any = pick.choice(["zeros", "reflect", "circular"])
    first = nn.Conv2d(
        2, 2, pick.randint(1, 3), pick.randint(1, 2), 1, 1, pick.randint(1, 2), padding_mode=mode
    )
    pool = pick.choice(
        [
            nn.MaxPool2d(2),
            nn.MaxPool2d(2, 1),
            nn.AvgPool2d(2),
            nn.AvgPool2d(2, 1, 1, divisor_override=1),
            nn.AvgPool2d(2, 2, 1, ceil_mode=True, count_include_pad=False),
            nn.AdaptiveAvgPool2d(1),
            nn.AdaptiveMaxPool2d(2),
        ]
    )
    block = Residual(nn.Conv2d(2, 2, 3, padding=1), nn.BatchNorm2d(2))
    body = nn.Sequential(first, pick.choice(ACTIVATIONS)(), block, pool, nn.Flatten())
    return nn.Sequential(body, nn.Linear(body.eval()(torch.zeros(1, 2, 5, 5)).shape[1], outputs))


def draw(seed: int) -> tuple[nn.Module, Any, TensorDataset, float, float]:
    """A network, a loss, data, an order and a radius."""
    pick, _ = random.Random(seed), torch.manual_seed(seed)
    task, shape = pick.choice(list(TASKS)), pick.choice([(1,), (2,), (5,), (2, 5, 5)])
    outputs = pick.randint(2, 4) if task == "classes" else pick.choice([1, 1, 3])
    model = _dense(pick, shape[0], outputs) if len(shape) == 1 else _convolutional(pick, outputs)
    inputs, scale = torch.randn(SAMPLES, *shape), pick.choice([0.5, 1, 3])
    for name, values in model.state_dict().items():
        if values.is_floating_point():
            values.copy_(torch.rand_like(values) + 0.1 if "running" in name else values * scale)
    scores = model.eval()(inputs.clone()).detach()
    noisy = scores + scores.std() * torch.randn_like(scores) * 0.3
    loss, targets = TASKS[task](pick, noisy)
    return (
        model,
        loss,
        TensorDataset(inputs, targets),
        pick.choice([1, 1.5, 2, 3, math.inf]),
        10 ** pick.uniform(-2, 0.3),
    )


def _by_sample(loss: Any, scores: Tensor, targets: Tensor) -> Tensor:
    return loss(scores, targets).reshape(len(scores), -1).mean(1)


def _errors(decoder: Decoder | None, scores: Tensor, targets: Tensor) -> Tensor:
    """Each sample's error, in a unit that makes their mean the share of errors among the counted samples."""
    if decoder is None:
        return torch.zeros(len(scores))
    labels = decoder.labels(targets, max(scores.shape[1], 2))
    counted = labels >= 0
    return (counted & (decoder.predictions(scores) != labels)) / counted.double().mean().clamp_min(1e-9)


def ascent(
    model: nn.Module, loss: Any, data: TensorDataset, order: float, radius: float, decoder: Decoder | None
) -> tuple[float, float]:
    """The worst loss and accuracy that gradient steps find, where k samples share the budget, for each k."""
    inputs, targets = data.tensors
    counts = torch.arange(1, SAMPLES + 1)
    distances = torch.cat([torch.zeros(1), radius * (SAMPLES / counts) ** (1 / order)])
    lengths = distances.repeat_interleave(SAMPLES)[:, None]
    inputs, targets = torch.cat([inputs] * len(distances)), torch.cat([targets] * len(distances))
    direction, best = torch.randn(inputs.shape).flatten(1), torch.zeros(2, len(inputs)).double()
    for _ in range(ASCENT_STEPS):
        direction = nn.functional.normalize(direction)
        moved = (inputs + (lengths * direction).view_as(inputs)).requires_grad_()
        scores = model(moved)
        values = _by_sample(loss, scores, targets)
        best = best.maximum(torch.stack([values.detach(), _errors(decoder, scores, targets)]))
        (gradient,) = torch.autograd.grad(values.sum(), moved)
        direction = direction + 3 * nn.functional.normalize(gradient.flatten(1))
    found = []
    for clean, *raised in best.view(2, -1, SAMPLES):
        gains = ((row - clean).topk(count).values.sum() for count, row in enumerate(raised, 1))
        found.append(float(clean.sum() + max(gains)) / SAMPLES)
    return found[0], 1 - found[1]


@torch.no_grad()
def grid_search(
    model: nn.Module, loss: Any, data: TensorDataset, order: float, radius: float, decoder: Decoder | None
) -> tuple[float, float]:
    """The worst loss and accuracy over a polar grid of perturbations, by a linear program that does not use
    drotorch.
    """
    from scipy.optimize import linprog

    inputs, targets = data.tensors
    angles = torch.arange(2 if inputs.shape[1] == 1 else 90) * (
        math.pi if inputs.shape[1] == 1 else math.pi / 45
    )
    ladder = (
        torch.linspace(0, 1, 40)
        if order == math.inf
        else torch.cat([torch.linspace(0, 3, 61), torch.logspace(0.5, 2, 20)])
    )
    deltas = (
        radius * ladder[:, None, None] * torch.stack([angles.cos(), angles.sin()], 1)[:, : inputs.shape[1]]
    )
    scores = model((inputs[:, None, None] + deltas).flatten(0, 2))
    labels = targets.repeat_interleave(deltas.shape[:2].numel(), 0)
    costs = torch.zeros_like(ladder) if order == math.inf else ladder**order
    found = []
    for values in (_by_sample(loss, scores, labels), _errors(decoder, scores, labels)):
        best = values.double().view(SAMPLES, len(ladder), -1).amax(2)
        one_each = torch.eye(SAMPLES).repeat_interleave(len(ladder), 1)
        parts = (
            -best.flatten(),
            costs.repeat(SAMPLES)[None],
            torch.tensor([SAMPLES]),
            one_each,
            torch.ones(SAMPLES),
        )
        plan = linprog(*(part.numpy() for part in parts))
        found.append(-plan.fun / SAMPLES)
    return found[0], 1 - found[1]


def faults(seed: int, thorough: bool = True) -> list[str]:
    model, loss, data, order, radius = draw(seed)
    proof = certify(model, loss, data, [radius], order=order)
    decoder = decoder_for(loss, [(model(data.tensors[0].clone()).detach(), data.tensors[1])])
    attacks = {"ascent": ascent(model, loss, data, order, radius, decoder)}
    if thorough:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A dead network has no gradient.
            curve = robustness_curve(
                model, loss, data, [radius], order=order, steps=12, restarts=1, progress=False
            )
        attacks["search"] = curve.losses[0], curve.accuracies[0] if curve.accuracies else 1.0
    if thorough and data.tensors[0].shape[1:].numel() <= 2:
        attacks["grid"] = grid_search(model, loss, data, order, radius, decoder)
    # The attacks compute in float32.
    return [
        f"the {name} found {found}, against {proof}"
        for name, found in attacks.items()
        if found[0] > proof.losses[0] + 1e-6 or (proof.accuracies and found[1] < proof.accuracies[0] - 1e-5)
    ]


if __name__ == "__main__":
    run(lambda seed: Outcome(faults(seed, seed % THOROUGH_EVERY == 0), True), __doc__, 2000)
