"""Certified training on Fashion-MNIST in norm infinity, beside adversarial training."""

import math
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO, certify, fit, robustness_curve
from scripts.benchmarks import fashion_data, judge
from scripts.benchmarks.brackets import BOX, LOSS
from scripts.benchmarks.measure import header, row, timed

RADIUS, EPOCHS = 0.1, 12
BALL: dict[str, Any] = {"order": math.inf, "norm": math.inf, "support": BOX}
# The bound's share, the batch size, and whether the row gets every seed. None is the default of `fit`.
SETTINGS = ((0.0, 128, False), (0.1, 128, False), (0.3, 128, True), (1.0, 128, True), (0.3, None, True))


def trial(
    share: float, batch_size: int | None, seed: int, train: TensorDataset, test: TensorDataset, quick: bool
) -> list[float]:
    """The figures of one row, from left to right."""
    torch.manual_seed(seed)
    dro = WassersteinDRO(model := fashion_data.cnn(), LOSS, train, RADIUS, certified=share, **BALL)
    _, training = timed(
        fit, dro, epochs=1 if quick else EPOCHS, batch_size=batch_size, seed=seed, progress=False
    )
    model.eval().requires_grad_(False)
    images, labels = test.tensors
    options, effort = {**BALL, "progress": False}, {"steps": 1} if quick else {}
    curve, attacking = timed(robustness_curve, model, LOSS, test, [RADIUS], **options, **effort)
    intervals = certify(model, LOSS, test, [RADIUS], method="ibp", **options)
    linear, certifying = timed(certify, model, LOSS, test, [RADIUS], method="crown", **options)
    assert intervals.accuracies
    return [
        training,
        float((model(images).argmax(1) == labels).float().mean()),
        *curve.accuracies,
        judge.pgd_accuracy(model, images, labels, RADIUS, **effort),
        *(*intervals.accuracies, *linear.accuracies),
        *(*curve.losses, *linear.losses),
        *(attacking, certifying),
    ]


def time_ratio(
    network: Callable[[], nn.Module], batch_size: int | None, data: TensorDataset, turns: int
) -> float:
    """Certified over adversarial training, from short runs in turn, as the machine's speed drifts."""
    seconds = np.zeros((turns, 2))
    for turn, place in np.ndindex(seconds.shape):
        dro = WassersteinDRO(network(), LOSS, data, RADIUS, certified=(0.0, 0.3)[place], **BALL)
        start = time.process_time()
        fit(dro, epochs=1, batch_size=batch_size, seed=turn, progress=False)
        seconds[turn, place] = time.process_time() - start
    return float(np.median(seconds[:, 1] / seconds[:, 0]))


def certified(options: Namespace) -> None:
    if (sets := fashion_data.both(options, 20_000, 1000)) is None:
        return
    header(
        *("`certified`", "Batch", "Seeds", "Seconds", "Clean accuracy", "Accuracy found: ours, PGD"),
        *("Certified: IBP, CROWN", "Loss: found, certified", "Seconds: attack, `certify`"),
    )
    for share, batch_size, repeated in SETTINGS[2:3] if options.quick else SETTINGS:
        seeds = options.seeds if repeated and not options.quick else 1
        means = np.mean([trial(share, batch_size, seed, *sets, options.quick) for seed in range(seeds)], 0)
        pairs = [f"{first:.3f}, {second:.3f}" for first, second in means[2:8].reshape(-1, 2)]
        seconds = f"{means[8]:.3g}, {means[9]:.3g}"
        row(share, batch_size or "default", seeds, means[0], f"{means[1]:.3f}", *pairs, seconds)
    print()
    header("Network", "Batch", "Time over adversarial training's")
    data, turns = TensorDataset(*sets[0][:5120]), 1 if options.quick else 7
    timings = (fashion_data.cnn, 128), (fashion_data.cnn, None), (fashion_data.resnet, 128)
    for network, batch_size in timings[:1] if options.quick else timings:
        row(network.__name__, batch_size or "default", time_ratio(network, batch_size, data, turns))
