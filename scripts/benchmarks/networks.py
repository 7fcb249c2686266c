"""Robust training of networks beside ordinary and adversarial training."""

import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize
from torch.utils.data import DataLoader, TensorDataset

from drotorch import HalpernOptimizer, WassersteinDRO, fit, robustness_curve
from scripts.benchmarks.measure import header, row

RADIUS, BATCH, TRAINING_ROWS = 0.5, 64, 1297
LOSS = nn.CrossEntropyLoss(reduction="none")


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 128), nn.ELU(), nn.Linear(128, 10))


def cnn() -> nn.Module:
    convolutions = (
        nn.Conv2d(1, 16, 3, padding=1),
        nn.ELU(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        nn.ELU(),
    )
    return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *convolutions, nn.Flatten(), nn.Linear(512, 10))


def split_digits(seed: int) -> tuple[TensorDataset, TensorDataset]:
    pixels, labels = load_digits(return_X_y=True)
    X, y = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(labels)
    train, test = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed)).split(TRAINING_ROWS)
    return TensorDataset(X[train], y[train]), TensorDataset(X[test], y[test])


def pgd(model: nn.Module, inputs: Tensor, labels: Tensor, steps: int) -> Tensor:
    """Each sample's own attack, within a 2-norm ball of the radius."""
    moves = torch.zeros_like(inputs)
    for _ in range(steps):
        loss = cross_entropy(model(inputs + moves.requires_grad_()), labels, reduction="sum")
        slopes = normalize(torch.autograd.grad(loss, moves)[0], eps=1e-30)
        moves = (moves.detach() + 2.5 * RADIUS / steps * slopes).renorm(2, 0, RADIUS)
    return inputs + moves


def adam_epoch(model: nn.Module, optimizer: Any, batches: Iterable[Any], attack_steps: int = 0) -> None:
    for inputs, labels in batches:
        inputs = pgd(model, inputs, labels, attack_steps) if attack_steps else inputs
        optimizer.zero_grad()
        cross_entropy(model(inputs), labels).backward()
        optimizer.step()


def _adam(model: nn.Module, data: TensorDataset, epochs: int, seed: int, attack_steps: int = 0) -> float:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
    for _ in range(epochs):
        adam_epoch(model, optimizer, DataLoader(data, BATCH, shuffle=True), attack_steps)
    return epochs * (1 + attack_steps)


def _ours(estimator: str, model: nn.Module, data: TensorDataset, epochs: int, seed: int) -> float:
    dro = WassersteinDRO(model, LOSS, data, RADIUS)
    return fit(dro, passes=epochs, batch_size=BATCH, estimator=estimator, seed=seed, progress=False).passes


class _OneHotLoss(nn.Module):
    def forward(self, outputs: Tensor, labels: Tensor) -> Tensor:
        return -(outputs.log_softmax(-1) * labels).sum(-1, keepdim=True)


def _skwdro(model: nn.Module, data: TensorDataset, epochs: int, seed: int) -> float:
    """Its default of ten samples around each input, with labels that cannot move."""
    from skwdro.torch import robustify

    inputs, labels = data.tensors[0], nn.functional.one_hot(data.tensors[1]).float()
    robust = robustify(
        _OneHotLoss(), model, torch.tensor(RADIUS), inputs, labels, cost_spec="t-NC-2-2", seed=seed
    )
    optimizer = torch.optim.Adam(robust.parameters(), lr=0.003)
    for _ in range(epochs):
        for batch in DataLoader(TensorDataset(inputs, labels), BATCH, shuffle=True):
            optimizer.zero_grad()
            robust(*batch, reset_sampler=True).backward()
            optimizer.step()
    return 10 * epochs


def digits(options: Namespace) -> None:
    seeds, passes = (1, 2) if options.quick else (5, 100)
    methods: dict[str, Callable[..., float]] = {
        "drotorch, minibatch": partial(_ours, "minibatch"),
        "drotorch, PAGE": partial(_ours, "page"),
        "Adam": _adam,
        "Adam, 7-step PGD": partial(_adam, attack_steps=7),
        **({"skwdro": _skwdro} if find_spec("skwdro") else {}),
    }
    print(f"Digits, 64-128-10 ELU, radius {RADIUS}, batch {BATCH}. Held-out means of {seeds} seeds.\n")
    header("Method", "Passes", "Seconds", "Worst-case loss", "Clean accuracy", "PGD accuracy")
    for name, train in methods.items():
        results = []
        train(mlp(), split_digits(0)[0], 1, 0)  # The first run pays for imports.
        for seed in range(seeds):
            (data, test), _, model = split_digits(seed), torch.manual_seed(seed), mlp()
            test = TensorDataset(*test[:8]) if options.quick else test
            start = time.perf_counter()
            used = train(model, data, passes, seed)
            seconds, curve = time.perf_counter() - start, robustness_curve(model, LOSS, test, [0, RADIUS])
            attacked = model(pgd(model, test.tensors[0], test.tensors[1], 40)).argmax(1) == test.tensors[1]
            assert curve.accuracies is not None
            results.append(
                (used, seconds, curve.losses[1], curve.accuracies[0], float(attacked.float().mean()))
            )
        used, seconds, *scores = np.mean(results, 0).tolist()
        row(name, round(used), seconds, *(f"{score:.3f}" for score in scores))


def _epoch_runners(network: Callable[[], nn.Module], data: TensorDataset) -> dict[str, Callable[[], Any]]:
    plain, sliced = network(), network()
    plain_adam, sliced_adam = (torch.optim.Adam(model.parameters()) for model in (plain, sliced))
    looped, fitted, once = (WassersteinDRO(network(), LOSS, data, RADIUS, ascent_steps=k) for k in (1, 1, 0))
    optimizer, loader = HalpernOptimizer(looped.param_groups()), looped.loader(BATCH, shuffle=True)

    def loop() -> None:
        for batch in loader:
            optimizer.zero_grad()
            looped(batch).backward()
            optimizer.step()

    def sliced_epoch() -> None:
        adam_epoch(sliced, sliced_adam, (data[rows] for rows in torch.randperm(len(data)).split(BATCH)))

    def five(epoch: Callable[[], Any]) -> Callable[[], Any]:
        return lambda: [epoch() for _ in range(5)]

    return {
        "Adam": five(lambda: adam_epoch(plain, plain_adam, DataLoader(data, BATCH, shuffle=True))),
        "Adam, no DataLoader": five(sliced_epoch),
        "Our loop": five(loop),
        "Our fit": lambda: fit(fitted, passes=10, batch_size=BATCH, estimator="minibatch", progress=False),
        "One pass": lambda: fit(once, passes=5, batch_size=BATCH, estimator="minibatch", progress=False),
    }


def epochs(options: Namespace) -> None:
    """Methods take turns, so that a slow spell of the machine hits them alike."""
    print("Milliseconds a step, as the median of interleaved runs, and in brackets the ratio to Adam.\n")
    header("Network", "Rows", "Adam", "Adam, no DataLoader", "Our loop", "Our fit", "Our fit, ascent_steps=0")
    for name, network in (("64-128-10", mlp), ("CNN", cnn)):
        for copies in (1,) if options.quick else (1, 10):
            data = TensorDataset(*(torch.cat([part] * copies) for part in split_digits(0)[0].tensors))
            data = TensorDataset(*data[: 2 * BATCH]) if options.quick else data
            runners = _epoch_runners(network, data)
            times: list[list[float]] = [[] for _ in runners]
            for _ in range(1 if options.quick else 2 + 5 // copies):
                for measured, run in zip(times, runners.values(), strict=True):
                    start = time.perf_counter()
                    run()
                    measured.append((time.perf_counter() - start) * 1000 / (5 * -(-len(data) // BATCH)))
            medians = [statistics.median(measured) for measured in times]
            row(name, f"{len(data):,}", *(f"{median:.2f} ({median / medians[0]:.2f})" for median in medians))
