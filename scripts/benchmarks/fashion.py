"""Robust training on Fashion-MNIST, beside ordinary and adversarial training."""

import math
import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, kl_div
from torch.utils.data import DataLoader, TensorDataset

from drotorch import HalpernOptimizer, WassersteinDRO, fit, projections
from scripts.benchmarks import fashion_data, judge
from scripts.benchmarks.measure import header, row

BATCH, PASSES, ADAM_STEP = 128, 12, 0.003
TRADES_WEIGHT = 6.0


@dataclass(frozen=True)
class Setting:
    """The order equals the norm."""

    network: Callable[[], nn.Module]
    norm: float
    radius: float


def ours(estimator: str, model: nn.Module, data: TensorDataset, setting: Setting, seed: int) -> float:
    loss, box = nn.CrossEntropyLoss(reduction="none"), projections.Box(0, 1)
    dro = WassersteinDRO(model, loss, data, setting.radius, setting.norm, setting.norm, box)
    return fit(dro, passes=PASSES, batch_size=BATCH, estimator=estimator, seed=seed, progress=False).passes


def _attacked(
    loss: Callable[[Tensor], Tensor], images: Tensor, setting: Setting, steps: int, noise: float
) -> Tensor:
    radius, points = setting.radius, images
    if noise:
        points = (images + noise * (2 * torch.rand_like(images) - 1)).clamp(0, 1)
    for _ in range(steps):
        (slopes,) = torch.autograd.grad(loss(points := points.detach().requires_grad_()), points)
        step = radius * min(1.25, 2.5 / steps)
        points = judge.ascend(points.detach(), images, slopes, step, radius, setting.norm)
    return points


def _adversarial(steps: int, model: nn.Module, images: Tensor, labels: Tensor, setting: Setting) -> Tensor:
    noise = setting.radius if steps and setting.norm == math.inf else 0.0
    points = _attacked(lambda at: cross_entropy(model(at), labels), images, setting, steps, noise)
    return cross_entropy(model(points), labels)


def _trades(model: nn.Module, images: Tensor, labels: Tensor, setting: Setting) -> Tensor:
    scores = model(images)

    def divergence(points: Tensor, clean: Tensor) -> Tensor:
        return kl_div(
            model(points).log_softmax(1), clean.log_softmax(1), reduction="batchmean", log_target=True
        )

    points = _attacked(partial(divergence, clean=scores.detach()), images, setting, 6, 0.001)
    return cross_entropy(scores, labels) + TRADES_WEIGHT * divergence(points, scores)


def adam(
    loss: Callable[..., Tensor], cost: int, model: nn.Module, data: TensorDataset, setting: Setting, seed: int
) -> float:
    """Six epochs, or twelve without an attack. `cost` is the evaluations of a sample in one step."""
    epochs, loader = PASSES // min(cost, 2), DataLoader(data, BATCH, shuffle=True)
    optimizer = torch.optim.Adam(model.parameters(), ADAM_STEP)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    for _ in range(epochs):
        # Sliced by hand, which is faster than the loader.
        for rows in torch.randperm(len(data)).split(BATCH):
            optimizer.zero_grad()
            loss(model, *data[rows], setting).backward()
            optimizer.step()
            scheduler.step()
    return epochs * cost


METHODS: dict[str, Callable[..., float]] = {
    "drotorch, minibatch": partial(ours, "minibatch"),
    "drotorch, PAGE": partial(ours, "page"),
    "FGSM": partial(adam, partial(_adversarial, 1), 2),
    "Adam": partial(adam, partial(_adversarial, 0), 1),
    "7-step PGD": partial(adam, partial(_adversarial, 7), 8),
    "TRADES": partial(adam, _trades, 8),
}
TWO = ("drotorch, minibatch", "FGSM")
# These are slow or far behind. PGD gets every seed at order infinity, where it is the one to beat.
ONE_SEED = ("Adam", "7-step PGD", "TRADES")
SETTINGS = {
    "CNN, order 2, radius 1": (Setting(fashion_data.cnn, 2, 1.0), tuple(METHODS)),
    "CNN, order ∞, radius 0.1": (Setting(fashion_data.cnn, math.inf, 0.1), tuple(METHODS)),
    "CNN, order 2, radius 0.5": (Setting(fashion_data.cnn, 2, 0.5), TWO),
    "Residual, order 2, radius 1": (Setting(fashion_data.resnet, 2, 1.0), TWO),
    "Residual, order ∞, radius 0.1": (Setting(fashion_data.resnet, math.inf, 0.1), TWO),
}


def trial(
    method: Callable[..., float], setting: Setting, seed: int, train: TensorDataset, test: TensorDataset
) -> list[float]:
    """Passes, seconds, clean accuracy, and the worst accuracy and loss found."""
    torch.manual_seed(seed)
    model, start = setting.network(), time.perf_counter()
    passes = method(model, train, setting, seed)
    seconds, (images, labels) = time.perf_counter() - start, test.tensors
    model.eval().requires_grad_(False)
    clean = float((model(images).argmax(1) == labels).float().mean())
    if setting.norm == math.inf:
        return [passes, seconds, clean, judge.pgd_accuracy(model, images, labels, setting.radius), math.nan]
    half = len(test) // 2
    return [passes, seconds, clean, *judge.ladder(model, images[:half], labels[:half], setting.radius)[::-1]]


def fashion(options: Namespace) -> None:
    """Within each seed the methods take turns, so that a slow spell of the machine hits them alike."""
    if (sets := fashion_data.both(options, 20_000, 1000)) is None:
        return
    header("Setting", "Method", "Passes", "Seconds", "Clean accuracy", "Worst accuracy", "Worst loss")
    for name, (setting, methods) in list(SETTINGS.items())[:: 4 if options.quick else 1]:
        for method in () if options.quick else methods:  # Pays for imports.
            METHODS[method](setting.network(), TensorDataset(*sets[0][: 2 * BATCH]), setting, 0)
        results: dict[str, list[list[float]]] = {method: [] for method in methods}
        for seed in range(1 if options.quick else options.seeds):
            for method in methods:
                if seed == 0 or method not in ONE_SEED or (method, setting.norm) == ("7-step PGD", math.inf):
                    results[method].append(trial(METHODS[method], setting, seed, *sets))
        for method, runs in zip(methods, map(np.array, results.values()), strict=True):
            scores = ("" if math.isnan(score) else f"{score:.3f}" for score in runs.mean(0)[2:])
            row(name, method, round(runs[0, 0]), float(statistics.median(runs[:, 1])), *scores)


def _cropped_and_flipped(images: Tensor) -> Tensor:
    count, side = len(images), images.shape[-1]
    rows, columns = (torch.randint(5, (count, 1)) + torch.arange(side) for _ in range(2))
    columns = torch.where(torch.rand(count, 1) < 0.5, columns.flip(1), columns)
    padded = nn.functional.pad(images[:, 0], (2, 2, 2, 2))
    return padded[torch.arange(count)[:, None, None], rows[:, :, None], columns[:, None, :]][:, None]


OPTIMIZERS: dict[str, Callable[[WassersteinDRO], torch.optim.Optimizer]] = {
    "Ours": lambda dro: HalpernOptimizer(dro.param_groups()),
    "Adam": lambda dro: torch.optim.Adam(dro.model.parameters(), ADAM_STEP),
}


def looped(
    name: str, augment: bool, model: nn.Module, data: TensorDataset, setting: Setting, seed: int
) -> float:
    """Our adversary, with any optimizer along a cosine. Under augmentation it stores no perturbations."""
    loss, box = nn.CrossEntropyLoss(reduction="none"), projections.Box(0, 1)
    dro = WassersteinDRO(
        model, loss, None if augment else data, setting.radius, setting.norm, setting.norm, box
    )
    optimizer, loader = OPTIMIZERS[name](dro), DataLoader(data, BATCH, shuffle=True)
    loader = loader if augment else dro.loader(BATCH, shuffle=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, PASSES // 2 * len(loader))
    for _ in range(PASSES // 2):
        for batch in loader:
            optimizer.zero_grad()
            dro((_cropped_and_flipped(batch[0]), batch[1]) if augment else batch).backward()
            optimizer.step()
            scheduler.step()
    return PASSES


def optimizers(options: Namespace) -> None:
    if (sets := fashion_data.both(options, 20_000, 1000)) is None:
        return
    header("Setting", "Crops and flips", "Optimizer", "Clean accuracy", "Worst accuracy", "Worst loss")
    for title, (setting, _) in list(SETTINGS.items())[: 1 if options.quick else 2]:
        for augment in (False, True):
            for name in OPTIMIZERS:
                seeds = range(1 if options.quick else options.seeds)
                runs = [trial(partial(looped, name, augment), setting, seed, *sets)[2:] for seed in seeds]
                scores = ("" if math.isnan(score) else f"{score:.3f}" for score in np.mean(runs, 0))
                row(title, "yes" if augment else "no", name, *scores)


def overhead(options: Namespace) -> None:
    """Many short runs in turn, as one long run is timed no better than the machine's mood."""
    if (sets := fashion_data.both(options, 40 * BATCH, 1)) is None:
        return
    methods = ("FGSM", "drotorch, minibatch", "drotorch, PAGE")
    header("Time over FGSM's", *methods[1:])
    for name, (setting, _) in list(SETTINGS.items())[: 1 if options.quick else 2]:
        times = np.zeros((2 if options.quick else 6, len(methods)))
        for turn, place in np.ndindex(times.shape):
            model, start = setting.network(), time.perf_counter()
            METHODS[methods[place]](model, sets[0], setting, turn)
            times[turn, place] = time.perf_counter() - start
        row(name, *np.median(times[1:, 1:] / times[1:, :1], 0).tolist())
