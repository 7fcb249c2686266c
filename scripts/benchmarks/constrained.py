"""Small networks under rate constraints, on a user's own minibatches, against two tuned Adams. And a GAN."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, softplus
from torch.optim.lr_scheduler import CosineAnnealingLR

from drotorch import HalpernOptimizer, projections
from scripts.benchmarks import shift_data
from scripts.benchmarks.measure import header, row

BATCH, STEPS, GAN_STEPS = 256, 1500, 3000
RATES = list(product((1e-3, 3e-3, 1e-2, 3e-2), (3e-3, 3e-2)))
Optimizers = Callable[[list[dict[str, Any]]], list[torch.optim.Optimizer]]


class Task(NamedTuple):
    """The rates are the means of `weights` times the predicted chance, and each may be at most `bound`."""

    features: Tensor
    labels: Tensor
    weights: Tensor
    bound: float

    def evaluate(self, model: nn.Module, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        scores = model(self.features[rows])[:, 0]
        rates = scores.sigmoid() @ self.weights[rows] / len(scores)
        return binary_cross_entropy_with_logits(scores, self.labels[rows]), rates


def _task(frame: pd.DataFrame, weights: list[pd.Series], bound: float) -> Task:
    features = shift_data.features(frame, np.ones(len(frame), bool))
    arrays = features, frame.y.to_numpy(float), np.stack(weights, 1)
    inputs, labels, shares = (torch.tensor(array, dtype=torch.float32) for array in arrays)
    return Task(inputs, labels, shares, bound)


def _parity(frame: pd.DataFrame, member: pd.Series, bound: float) -> Task:
    contrast = member / member.mean() - ~member / (~member).mean()
    return _task(frame, [contrast, -contrast], bound)


def tasks(options: Namespace) -> Iterator[tuple[str, Task]]:
    if options.quick or options.data is None:
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 3)), columns=["a", "b", "c"])
        frame = frame.assign(y=frame.a + frame.b * frame.c > 0, domain="")
        yield "Synthetic, parity", _parity(frame, frame.a > 0, 0.1)
        return
    frame = pd.read_csv(options.data / "adult-train.csv", header=None, skipinitialspace=True)
    frame = frame.assign(y=frame.pop(14) == ">50K", domain="")
    yield "Adult, parity of 0.03", _parity(frame, frame[9] == "Male", 0.03)
    frame = pd.read_csv(options.data / "shift" / "bank.csv")
    yield "Bank, false positives of 0.05", _task(frame, [(1 - frame.y) / (1 - frame.y).mean()], 0.05)
    frame = pd.read_csv(options.data / "shift" / "acs.csv").query("domain == 'national2018'")
    yield "Census, parity of 0.05", _parity(frame, frame.AGEP > 35, 0.05)


def _network(*widths: int) -> nn.Module:
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def two_adams(rates: tuple[float, float], groups: list[dict[str, Any]], **options: Any) -> list[Any]:
    return [torch.optim.Adam([group], rate, **options) for group, rate in zip(groups, rates, strict=True)]


def ours(groups: list[dict[str, Any]], **options: Any) -> list[Any]:
    return [HalpernOptimizer(groups, **options)]


def train(
    task: Task, make: Optimizers, seed: int, steps: int, cosine: bool = False, closure: bool = False
) -> tuple[float, float]:
    """The loss, and the greatest rate over its bound, on all training rows."""
    torch.manual_seed(seed)
    model = _network(task.features.shape[1], 32, 1)
    multipliers = torch.zeros(task.weights.shape[1], requires_grad=True)
    dual = {"params": [multipliers], "maximize": True, "projection": projections.Box(0, math.inf)}
    optimizers = make([{"params": list(model.parameters())}, dual])
    schedulers = [CosineAnnealingLR(optimizer, steps) for optimizer in optimizers if cosine]

    def backward(rows: Tensor) -> Tensor:
        loss, rates = task.evaluate(model, rows)
        (lagrangian := loss + multipliers @ (rates - task.bound)).backward()
        return lagrangian

    size = len(task.labels)
    order = torch.cat([torch.randperm(size) for _ in range(math.ceil(steps * BATCH / size))])
    for rows in order.split(BATCH)[:steps]:
        if not closure:
            backward(rows)
        for optimizer in optimizers:
            given: Any = partial(backward, rows) if closure else None
            optimizer.step(given)
            optimizer.zero_grad()
        multipliers.data.clamp_(min=0)
        for scheduler in schedulers:
            scheduler.step()
    with torch.no_grad():
        loss, rates = task.evaluate(model, slice(None))
    return float(loss), float(rates.max()) / task.bound


def tuned(task: Task, steps: int, grid: list[tuple[float, float]]) -> tuple[float, float]:
    """The rates of least loss on a cosine, among those that meet the bound to within a tenth."""
    found = {rates: train(task, partial(two_adams, rates), 0, steps, cosine=True) for rates in grid}
    return min(grid, key=lambda rates: (max(found[rates][1], 1.1), found[rates][0]))


def gan(make: Optimizers, seed: int, steps: int) -> tuple[int, float]:
    """The modes found of eight Gaussians on a ring, and the share of samples within three deviations."""
    torch.manual_seed(seed)
    angles, deviation = torch.arange(8) * math.pi / 4, 0.05
    centres = 2 * torch.stack([angles.cos(), angles.sin()], 1)
    generator, critic = _network(8, 64, 64, 2), _network(2, 64, 64, 1)
    optimizers = make([{"params": generator.parameters()}, {"params": critic.parameters(), "maximize": True}])
    for _ in range(steps):
        real = centres[torch.randint(8, (128,))] + deviation * torch.randn(128, 2)
        (-softplus(-critic(real)) - softplus(critic(generator(torch.randn(128, 8))))).mean().backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    distances, nearest = torch.cdist(generator(torch.randn(4000, 8)).detach(), centres).min(1)
    good = distances < 3 * deviation
    return int((nearest[good].bincount(minlength=8) >= 20).sum()), float(good.float().mean())


def constrained(options: Namespace) -> None:
    seeds = range(1 if options.quick else options.seeds)
    steps, gan_steps = (10, 5) if options.quick else (STEPS, GAN_STEPS)
    header("Task", "Optimizer", "Loss", "Rate over its bound, by seed")
    for name, task in tasks(options):
        rates = tuned(task, steps, RATES[:1] if options.quick else RATES)
        runs: list[tuple[str, Any, dict[str, bool]]] = [
            (
                f"two Adams at {rates[0]:g} and {rates[1]:g}, cosine",
                partial(two_adams, rates),
                {"cosine": True},
            ),
            ("defaults, plain loop", ours, {}),
            ("defaults, closure", ours, {"closure": True}),
            ("defaults, cosine", ours, {"cosine": True}),
        ]
        for label, make, settings in runs:
            losses, shares = zip(*(train(task, make, seed, steps, **settings) for seed in seeds), strict=True)
            row(name, label, f"{np.mean(losses):.4f}", ", ".join(f"{share:.2f}" for share in shares))
    print()
    header("GAN's optimizer", "Modes of 8, by seed", "Share of good samples")
    betas = (0.5, 0.999)
    rivals: list[tuple[str, Any]] = [
        ("two Adams at 0.001", partial(two_adams, (1e-3, 1e-3), betas=betas)),
        ("Adam's metric at 0.001", partial(ours, lr=1e-3, preconditioner="adam", betas=betas)),
        ("defaults", ours),
    ]
    for label, make in rivals:
        modes, shares = zip(*(gan(make, seed, gan_steps) for seed in seeds), strict=True)
        row(label, ", ".join(map(str, modes)), float(np.mean(shares)))
