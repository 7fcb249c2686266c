"""Averages over weighted samples, which may be shared out over processes."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from drotorch.common.ranks import ONE_RANK, Ranks

# A quantile over several ranks is narrowed by this many pivots from each, until few values are left.
PIVOTS = 256


class Weights:
    """Probabilities of this rank's samples. Every result is of all ranks' samples, so all must ask for it.

    Samples lie along a tensor's last dimension, and any other is summed over. Equal weights skip a
    multiplication in every average.
    """

    def __init__(self, values: Tensor, ranks: Ranks = ONE_RANK) -> None:
        least, most = map(float, values.aminmax())
        least, most = -ranks.greatest(-least), ranks.greatest(most)
        # The sum of large weights could overflow.
        scaled = values / most if most > 1e150 else values
        total, count = ranks.sums(float(scaled.sum()), len(values))
        self.values, self.equal, self.count, self.ranks = scaled / total, least == most, int(count), ranks

    def times(self, factors: Tensor) -> "Weights":
        return Weights(self.values * factors, self.ranks)

    def mean(self, values: Tensor) -> float:
        """A scalar stands for all samples."""
        if values.ndim == 0:
            return float(values)
        if self.equal:
            return self.ranks.sum(float(values.sum())) / self.count
        weighted = values @ self.values
        return self.ranks.sum(float(weighted if values.ndim == 1 else weighted.sum()))

    def means(self, values: Tensor) -> Tensor:
        """The mean of each row."""
        return self.ranks.sum_(values @ self.values)

    def group_sums(self, values: Tensor, groups: Tensor, count: int) -> Tensor:
        """Each group's part of the mean."""
        return self.ranks.sum_(torch.bincount(groups, values * self.values, count))

    def dot(self, a: Tensor, b: Tensor) -> float:
        return self.ranks.sum(inner(a, b)) / self.count if self.equal else self.mean(a * b)

    def norm(self, values: Tensor) -> float:
        return math.sqrt(self.dot(values, values))

    def greatest(self, values: Tensor) -> float:
        return self.ranks.greatest(float(values.max()))

    def least(self, values: Tensor) -> float:
        return -self.ranks.greatest(-float(values.min()))

    def heaviest(self, read: Callable[[Tensor], Tensor]) -> Tensor:
        """What `read`, given a list of rows, gives for the sample of greatest weight."""
        found = read(self.values.argmax()[None])[0]
        if self.ranks.size == 1:
            return found
        tops = self.ranks.gather(float(self.values.max()))
        return self.ranks.sum_(found * (tops.index(max(tops)) == self.ranks.rank))

    @cached_property
    def own(self) -> slice:
        """This rank's place among all samples."""
        start = sum(self.ranks.gather(len(self.values))[: self.ranks.rank])
        return slice(start, start + len(self.values))

    def whole(self, values: Tensor) -> Tensor:
        """All ranks' values, one after another."""
        if self.ranks.size == 1:
            return values
        joined = values.new_zeros(self.count)
        joined[self.own] = values
        return self.ranks.sum_(joined)

    def upper_quantile(self, values: Tensor, mass: float, at_least: float = -math.inf) -> float:
        """The least level, not below `at_least`, that values of weight at most `mass` exceed."""
        above = values > at_least
        values = values[above]
        # The nudge keeps rounding from deciding between two equally good levels.
        mass *= 1 + 1e-12
        if self.ranks.size > 1:
            return self._shared_quantile(values, self.values[above], mass, at_least)
        if self.equal:
            rank = len(values) - math.floor(min(mass, 2.0) * len(above))
            return float(values.kthvalue(rank).values) if rank > 0 else at_least
        values, order = values.sort(descending=True)
        place = int(torch.searchsorted(self.values[above][order].cumsum(0), mass, right=True))
        return float(values[place]) if place < len(values) else at_least

    def _shared_quantile(self, values: Tensor, masses: Tensor, mass: float, at_least: float) -> float:
        """Each round keeps the values between two neighbouring pivots. No rank sees another's samples."""
        level = at_least
        while True:
            pivots = values.new_zeros(self.ranks.size, PIVOTS)
            own = values[:: math.ceil(len(values) / PIVOTS) or 1]
            pivots[self.ranks.rank] = torch.cat([own, own.new_full((PIVOTS - len(own),), -math.inf)])
            pivots = self.ranks.sum_(pivots).unique()
            if not len(pivots := pivots[pivots > -math.inf]):
                return level
            places = torch.bucketize(values, pivots, right=True)
            sums = self.ranks.sum_(pivots.new_zeros(len(pivots) + 1).index_add_(0, places, masses))
            # `reaching[k]` is the weight of the values at or above pivot k.
            reaching = torch.cat([sums.flip(0).cumsum(0).flip(0)[1:], sums.new_zeros(1)])
            place = int((reaching > mass).sum())
            level, mass = float(pivots[place - 1]) if place else level, mass - float(reaching[place])
            kept = (places == place) & (values > level)
            values, masses = values[kept], masses[kept]


def inner(a: Tensor, b: Tensor) -> float:
    return float(a @ b if a.ndim == 1 else a.reshape(-1) @ b.reshape(-1))
