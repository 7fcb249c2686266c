"""Seeded losses for the network checks: plain, with weights, and with targets that they transform."""

import random
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

Drawn = tuple[Callable[..., Tensor], Tensor]
# Torch's number for the reduction "none".
NONE = 0


def _classes(pick: random.Random, scores: Tensor) -> Drawn:
    labels, classes = scores.argmax(1), scores.shape[1]
    weight = pick.choice([None, 4 * torch.rand(classes), 4 * torch.rand(classes)])
    smoothing = pick.choice([0, 0.1, 0.6])
    loss = partial(functional.cross_entropy, weight=weight, reduction="none", label_smoothing=smoothing)
    ignoring = nn.NLLLoss(weight, ignore_index=1, reduction="none")
    cases: list[Drawn] = [
        (loss, labels),
        (loss, scores.softmax(1)),
        (lambda out, y: loss(out, y - 1), labels + 1),
        (lambda out, y: loss(out, y.argmax(1)), scores),
        (lambda out, y: ignoring(out.log_softmax(1), y), labels),
    ]
    return pick.choice(cases)


def _binary(pick: random.Random, scores: Tensor) -> Drawn:
    weight, positive = (pick.choice([None, 9 * torch.rand(scores.shape[1])]) for _ in range(2))
    loss, labels = nn.BCEWithLogitsLoss(weight, reduction="none", pos_weight=positive), (scores > 0).float()
    # In float64, a rating of 0.3 in float32 is above 0.3.
    ratings = torch.where(scores > 0, 0.4, 0.3)
    cases: list[Drawn] = [
        (loss, labels),
        (lambda out, y: loss(out, (y > 0.3).float()), ratings),
        (lambda out, y: loss(out, 0.8 * y + 0.1), labels),
        (lambda out, y: loss(out, (y + 1) / 2), 2 * labels - 1),
        (lambda out, y: torch.binary_cross_entropy_with_logits(out, y, weight, positive, NONE), labels),
    ]
    return pick.choice(cases)


def _regression(pick: random.Random, scores: Tensor) -> Drawn:
    weight, knee = 3 * torch.rand(scores.shape[1]), pick.choice([0.3, 2.0])
    distances: list[Callable[..., Tensor]] = [
        nn.L1Loss(reduction="none"),
        nn.MSELoss(reduction="none"),
        nn.HuberLoss("none", knee),
        nn.SmoothL1Loss(reduction="none", beta=knee),
        lambda out, y: torch.sub(y, out, alpha=knee).square(),
    ]
    loss = pick.choice(distances)
    cases: list[Drawn] = [
        (loss, scores),
        (lambda out, y: loss(out, y) @ weight, scores),
        (lambda out, y: (weight * loss(out, y.abs().log1p())).sum(1), scores),
        (lambda out, y: loss(out, (10 * y).floor() / 10), scores.round(decimals=1)),
    ]
    return pick.choice(cases)


def raised(loss: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The loss plus a constant, which every kind of bound must add."""
    return lambda outputs, targets: loss(outputs, targets) + 0.5


# Each draws a loss, and targets near the given scores.
TASKS = {"classes": _classes, "binary": _binary, "regression": _regression}
