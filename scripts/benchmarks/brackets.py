"""The evaluating adversary beside independent attacks, and the proof beside the attack, on Fashion-MNIST."""

import math
import sys
from argparse import Namespace
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from drotorch import OrthogonalMLP, WassersteinDRO, certify, fit, projections, robustness_curve
from scripts.benchmarks import fashion_data, judge
from scripts.benchmarks.measure import header, row, timed

LOSS, BOX = nn.CrossEntropyLoss(reduction="none"), projections.Box(0, 1)


def mlp() -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10)
    )


def _train(
    model: nn.Module, data: TensorDataset, radius: float, norm: float, passes: int, seed: int = 0
) -> float:
    dro = WassersteinDRO(model, LOSS, data, radius, norm, norm, BOX)
    return fit(dro, passes=passes, batch_size=128, seed=seed, progress=False).seconds


def _apgd_accuracy(model: nn.Module, images: Tensor, labels: Tensor, radius: float) -> float:
    """APGD on the cross-entropy, 100 steps, from torchattacks."""
    if not find_spec("torchattacks"):
        return math.nan
    # APGD does not use torchvision, which the package imports.
    absent = (
        {}
        if find_spec("torchvision")
        else dict.fromkeys(("torchvision", "torchvision.transforms"), mock.Mock())
    )
    with mock.patch.dict(sys.modules, absent):
        from torchattacks import APGD
    return float(
        (model(APGD(model, eps=radius, steps=100)(images, labels)).argmax(1) == labels).float().mean()
    )


def attacks(options: Namespace) -> None:
    if (sets := fashion_data.both(options, 20_000, 1000)) is None:
        return
    (train, test), steps = sets, 2 if options.quick else 50
    half = TensorDataset(*test[: len(test) // 2])
    print("Order 2 on 500 images at radius 1, and order ∞ on 1,000. Pairs are the curve, then the peer.\n")
    header(
        "Network", "Order 2: loss", "Order 2: accuracy", "Seconds", "Radius ∞", "Order ∞: accuracy", "Seconds"
    )
    networks = {
        "CNN, ordinary": (fashion_data.cnn, 0.0, 2, 0.02),
        "CNN, trained at order ∞": (fashion_data.cnn, 0.1, math.inf, 0.1),
        "784-128-128-10, trained at order 2": (mlp, 1.0, 2, 0.1),
    }
    for name, (network, radius, norm, reach) in list(networks.items())[2 * options.quick :]:
        torch.manual_seed(0)
        _train(model := network(), train, radius, norm, 6)
        model.eval().requires_grad_(False)
        effort: dict[str, Any] = {"support": BOX, "steps": steps, "progress": False}
        shared, first = timed(robustness_curve, model, LOSS, half, [1.0], **effort)
        each, second = timed(
            robustness_curve, model, LOSS, test, [reach], order=math.inf, norm=math.inf, **effort
        )
        loss, accuracy = judge.ladder(model, half.tensors[0], half.tensors[1], 1.0, steps=20)
        apgd = _apgd_accuracy(model, test.tensors[0], test.tensors[1], reach)
        pairs = (shared.losses[0], loss), (shared.accuracies[0], accuracy), (each.accuracies[0], apgd)
        cells = [f"{ours:.3f}, {theirs:.3f}" for ours, theirs in pairs]
        row(name, *cells[:2], first, reach, cells[2], second)


def proofs(options: Namespace) -> None:
    if (sets := fashion_data.both(options, 20_000, 1000)) is None:
        return
    header(
        "784-128-128-10", "Seconds", "Clean accuracy", "Loss: found, certified", "Accuracy: found, certified"
    )
    networks: dict[str, Callable[[], nn.Module]] = {
        "ReLU": mlp,
        "OrthogonalMLP": lambda: OrthogonalMLP(784, 10),
    }
    results: dict[str, list[list[float]]] = {name: [] for name in networks}
    for seed in range(1 if options.quick else options.seeds):
        for name, network in networks.items():
            torch.manual_seed(seed)
            seconds = _train(model := network(), sets[0], 0.5, 2, 12, seed)
            curve = robustness_curve(model, LOSS, sets[1], [0, 0.5], support=BOX, progress=False)
            proof = certify(model, LOSS, sets[1], [0.5])
            assert curve.accuracies and proof.accuracies
            results[name].append(
                [seconds, curve.losses[1], *proof.losses, *curve.accuracies, *proof.accuracies]
            )
    for name, runs in results.items():
        seconds, found, proven, clean, left, safe = np.mean(runs, 0).tolist()
        row(name, seconds, f"{clean:.3f}", f"{found:.3f}, {proven:.3f}", f"{left:.3f}, {safe:.3f}")
