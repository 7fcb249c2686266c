"""Attacks that judge a classifier of images in [0, 1]. Nothing here uses drotorch."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

LADDER = (0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)


def lengths(batch: Tensor) -> Tensor:
    return batch.flatten(1).norm(dim=1).view(-1, *[1] * (batch.ndim - 1))


def ascend(points: Tensor, images: Tensor, slopes: Tensor, step: float, radius: float, norm: float) -> Tensor:
    """One normalised step, which ends within `radius` of each image and within [0, 1]."""
    if norm == math.inf:
        return (images + (points + step * slopes.sign() - images).clamp(-radius, radius)).clamp(0, 1)
    slopes = slopes * ~((points <= 0) & (slopes < 0) | (points >= 1) & (slopes > 0))
    moves = (points + step * slopes / lengths(slopes).clamp_min(1e-30)).clamp(0, 1) - images
    return images + moves * (radius / lengths(moves)).clamp_max(1)


def _search(
    model: nn.Module, images: Tensor, labels: Tensor, start: Tensor, radius: float, norm: float, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Each image's point of greatest loss, that loss, and whether any point on the way was misclassified."""
    points, best = start, start.clone()
    highest, wrong = torch.zeros(len(images)), torch.zeros(len(images), dtype=torch.bool)
    for step in range(steps + 1):
        scores = model(points := points.detach().requires_grad_())
        losses = cross_entropy(scores, labels, reduction="none")
        (slopes,) = torch.autograd.grad(losses.sum(), points)
        points, better = points.detach(), losses > highest
        best[better], highest[better] = points[better], losses.detach()[better]
        wrong |= scores.argmax(1) != labels
        points = ascend(points, images, slopes, radius * (0.05 + 0.45 * (1 - step / steps)), radius, norm)
    return best, highest, wrong


def pgd_accuracy(model: nn.Module, images: Tensor, labels: Tensor, radius: float, steps: int = 30) -> float:
    """Accuracy under PGD in norm infinity, from a random start."""
    noise = torch.rand(images.shape, generator=torch.Generator().manual_seed(0)) * 2 - 1
    start = (images + radius * noise).clamp(0, 1)
    return 1 - float(_search(model, images, labels, start, radius, math.inf, steps)[2].float().mean())


def ladder(
    model: nn.Module, images: Tensor, labels: Tensor, radius: float, steps: int = 10
) -> tuple[float, float]:
    """The worst loss and accuracy found at order 2 and norm 2.

    Every image is attacked at each distance of a ladder, each from the last. The budget is then shared out,
    by a price for the loss, and cheapest first for the errors.
    """
    rungs = [_search(model, images, labels, images, 1e-12, 2, 1)]
    for multiple in LADDER:
        rungs.append(_search(model, images, labels, rungs[-1][0], multiple * radius, 2, steps))
    costs = torch.stack([lengths(points - images).flatten() ** 2 for points, _, _ in rungs]).double()
    losses, low, high = torch.stack([rung[1] for rung in rungs]).double(), 0.0, 1e4 / radius**2
    for _ in range(60):
        price = (low + high) / 2
        spent = costs.gather(0, (losses - price * costs).argmax(0)[None]).mean()
        low, high = (price, high) if spent > radius**2 else (low, price)
    # At the right price, the dual value is the loss of a plan that splits one image between two rungs.
    loss = float((losses - high * costs).amax(0).mean()) + high * radius**2
    prices = torch.tensor([0, *LADDER])[:, None] ** 2 / torch.stack([rung[2] for rung in rungs])
    spoiled = (prices.nan_to_num(math.inf).amin(0).sort().values.cumsum(0) <= len(images)).sum()
    return loss, 1 - int(spoiled) / len(images)
