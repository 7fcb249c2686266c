"""Losses by way of linear functions of a network's outputs, which is what bound propagation can bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from drotorch.bound_propagation.graph.nodes import Node

# Covers the cancellation in a sum of chords.
FUSION_ROUNDING = 1e-12
SPLIT_TERMS = 3


@dataclass(frozen=True)
class Readout:
    """A loss, less its envelope's constant `offset`, by way of `count` linear functions of `node`.

    Attributes:
        directions: Given the numbers of some samples and of some functions, those functions, in the shape
            (samples, functions, entries).
        loss: Given the numbers of some samples and upper bounds on all their functions, bounds their losses.
        fused: Bounds them jointly, given also lower bounds, and a way to bound other linear functions.
    """

    node: Node
    count: int
    directions: Callable[[Tensor, Tensor], Tensor]
    loss: Callable[[Tensor, Tensor], Tensor]
    fused: Callable[[Tensor, Tensor, Tensor, Callable[[Tensor], Tensor]], Tensor] | None = None


def entrywise(node: Node, entry_losses: Callable[[Tensor, Tensor], Tensor]) -> Readout:
    """A loss that is convex in each entry is greatest at one of its ends."""
    size = node.shape.numel()

    def directions(rows: Tensor, functions: Tensor) -> Tensor:
        signs = torch.where(functions < size, 1, -1)
        return (signs[:, None] * one_hot(functions % size, size)).double().expand(len(rows), -1, -1)

    def loss(rows: Tensor, greatest: Tensor) -> Tensor:
        return entry_losses(rows, greatest[:, :size]).maximum(entry_losses(rows, -greatest[:, size:])).sum(1)

    return Readout(node, 2 * size, directions, loss)


def cross_entropy(logits: Node, shares: Tensor) -> Readout:
    """The loss is the shares' total times the logsumexp of the logits less their mean under the shares."""
    classes, totals = shares.shape[1], shares.sum(1)
    if classes == 2 and (shares > 0).all(1).any():
        return _two_classes(logits, shares)
    means = shares / totals.where(totals > 0, 1.0)[:, None]

    def fused(rows: Tensor, greatest: Tensor, least: Tensor, bound: Callable[[Tensor], Tensor]) -> Tensor:
        def of_margins(slopes: Tensor) -> Tensor:
            return bound(slopes - slopes.sum(2, keepdim=True) * means[rows, None])

        return totals[rows] * _joint_logsumexp(least, greatest, of_margins)

    return Readout(
        logits,
        classes,
        lambda rows, functions: one_hot(functions, classes) - means[rows, None],
        lambda rows, greatest: totals[rows] * greatest.logsumexp(1),
        fused if classes > 2 else None,
    )


def _joint_logsumexp(least: Tensor, greatest: Tensor, bound: Callable[[Tensor], Tensor]) -> Tensor:
    """No one input is worst for all classes. So each exponential is replaced by its chord, and `bound`
    bounds their sum (Xu et al. 2020). The greatest terms get two chords, and every choice of those is tried.
    """
    top, widths = greatest.amax(1, keepdim=True), greatest - least
    split = greatest.where(widths > 0, -math.inf).topk(SPLIT_TERMS, 1).indices[:, None]
    choices = torch.tensor(list(product((-1.0, 1.0), repeat=SPLIT_TERMS)), dtype=torch.float64)
    sides = greatest.new_zeros(len(greatest), len(choices), greatest.shape[1])
    sides.scatter_(2, split.expand(-1, len(choices), -1), choices.expand(len(sides), -1, -1))
    middles = (greatest - (widths / 2).clamp_max(1))[:, None]
    low, high = middles.where(sides > 0, least[:, None]), middles.where(sides < 0, greatest[:, None])
    heights = (high - top[:, None]).exp()
    slopes = heights * ((low - high).expm1() / (low - high)).nan_to_num(0.0, 0.0, 0.0)
    rounding = FUSION_ROUNDING * (1 + (slopes * high.abs()).sum(2))
    sums = (heights - slopes * high).sum(2) + bound(slopes) + rounding
    return top[:, 0] + sums.amax(1).log()


def _two_classes(logits: Node, shares: Tensor) -> Readout:
    """With soft targets too, the loss is convex in the logits' difference, so greatest at one of its ends."""
    differences = torch.tensor([[-1.0, 1.0], [1.0, -1.0]], dtype=torch.float64)

    def loss(rows: Tensor, greatest: Tensor) -> Tensor:
        ends, zero = torch.stack([greatest[:, 0], -greatest[:, 1]]), torch.zeros(())
        return (shares[rows, 0] * ends.logaddexp(zero) + shares[rows, 1] * (-ends).logaddexp(zero)).amax(0)

    return Readout(logits, 2, lambda rows, functions: differences[functions].expand(len(rows), -1, -1), loss)
