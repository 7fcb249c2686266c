"""Losses by way of linear functions of a network's outputs, which is what bound propagation can bound."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from drotorch.propagation.nodes import Node


@dataclass(frozen=True)
class Readout:
    """A loss by way of `count` linear functions of `node`.

    Attributes:
        directions: Given the numbers of some samples and of some functions, those functions, in the shape
            (samples, functions, entries).
        loss: Given the numbers of some samples and upper bounds on all their functions, bounds their losses.
    """

    node: Node
    count: int
    directions: Callable[[Tensor, Tensor], Tensor]
    loss: Callable[[Tensor, Tensor], Tensor]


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
    return Readout(
        logits,
        classes,
        lambda rows, functions: one_hot(functions, classes) - means[rows, None],
        lambda rows, greatest: totals[rows] * greatest.logsumexp(1),
    )


def _two_classes(logits: Node, shares: Tensor) -> Readout:
    """With soft targets too, the loss is convex in the logits' difference, so greatest at one of its ends."""
    differences = torch.tensor([[-1.0, 1.0], [1.0, -1.0]], dtype=torch.float64)

    def loss(rows: Tensor, greatest: Tensor) -> Tensor:
        ends, zero = torch.stack([greatest[:, 0], -greatest[:, 1]]), torch.zeros(())
        return (shares[rows, 0] * ends.logaddexp(zero) + shares[rows, 1] * (-ends).logaddexp(zero)).amax(0)

    return Readout(logits, 2, lambda rows, functions: differences[functions].expand(len(rows), -1, -1), loss)
