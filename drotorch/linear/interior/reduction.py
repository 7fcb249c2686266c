"""A smaller problem, in which samples far from any kink are merged, piece by piece, as a dual shares them
out.

By Jensen's inequality it lies below the whole problem. It contains that dual, and each of its own duals is
one of the whole.
"""

import math

import torch
from torch import Tensor

from drotorch.linear.design import Design, Solve
from drotorch.linear.losses.base import Dual, Pieces
from drotorch.linear.matrix import DenseMatrix
from drotorch.linear.weights import Weights

SKETCHES = 6
FULL = 0.99


def leverages(design: Design, solve: Solve) -> Tensor:
    """Roughly how far each output moves with the model's error. That is far for a rare feature."""
    random = torch.Generator().manual_seed(design.ranks.rank)
    noise = torch.randint(2, (SKETCHES, design.matrix.rows), generator=random).to(design.weights.values)
    return design.outputs(solve(design.gradient(2 * noise - 1))).square_().sum(0).sqrt_().add_(1e-300)


def shares_of(pieces: Pieces, dual: Dual) -> Tensor:
    """The weights of the pieces that make up `dual`, with a row for each."""
    count = len(pieces.slopes)
    system = dual.slopes.new_tensor([[1] * count, pieces.slopes, pieces.prices][:count])
    sums = torch.stack(
        torch.broadcast_tensors(dual.slopes.new_ones(()), dual.slopes * pieces.signs, dual.prices)[:count]
    )
    shares = (torch.linalg.inv(system) @ sums).clamp_min_(0)
    return shares.div_(shares.sum(0))


def dual_of(pieces: Pieces, shares: Tensor) -> Dual:
    slopes, prices = shares.new_tensor(pieces[:2]) @ shares
    return Dual(slopes.mul_(pieces.signs), prices if any(pieces.prices) else shares.new_zeros(()))


def leads(pieces: Pieces, shares: Tensor, outputs: Tensor, price: float) -> Tensor:
    """How far each sample's mixture lies above the pieces that it does not use in full. Negative if wrong."""
    values = pieces.values(outputs * pieces.signs, price)
    return (values * shares).sum(0) - values.masked_fill_(shares > FULL, -math.inf).amax(0)


class Reduction:
    """The `kept` samples, and then one for each piece and sign. `shares` are those of the new samples."""

    def __init__(self, design: Design, pieces: Pieces, kept: Tensor, shares: Tensor) -> None:
        masses, count = design.weights.values, len(shares)
        signs, shifts = (torch.zeros_like(masses).add_(part) for part in (pieces.signs, pieces.shifts))
        self._rows = kept.nonzero()[:, 0]
        members = torch.cat([shares * ((signs == sign) & ~kept) for sign in (-1, 1)])
        totals = members @ masses
        (kinds,) = (totals > 0).nonzero().T
        self._members = members[kinds]
        means = self._members * masses / totals[kinds, None]
        values = torch.cat([design.matrix.taken(self._rows), design.matrix.rows_times(means)])
        weights = Weights(torch.cat([masses[self._rows], totals[kinds]]), design.ranks)
        self.design = Design(DenseMatrix(values.cpu().numpy(), values.device), weights, design.intercept)
        self.pieces = pieces._replace(
            signs=torch.cat([signs[self._rows], 2.0 * (kinds >= count) - 1]),
            shifts=torch.cat([shifts[self._rows], means @ shifts]),
        )
        self.shares = torch.cat([shares[:, self._rows], torch.eye(count).to(shares)[:, kinds % count]], 1)

    def expanded(self, shares: Tensor) -> Tensor:
        kept = len(self._rows)
        return (shares[:, kept:] @ self._members).index_copy_(1, self._rows, shares[:, :kept])
