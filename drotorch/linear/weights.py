"""Averages over weighted samples."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


class Weights:
    """Probabilities of the samples. Equal weights skip a multiplication in every average."""

    def __init__(self, values: Tensor) -> None:
        # The sum of large weights could overflow.
        scaled = values / values.max() if values.max() > 1e150 else values
        self.values = scaled / scaled.sum()
        self.equal = bool((values == values[0]).all())

    def mean(self, values: Tensor) -> float:
        """A single value stands for all samples."""
        return float(values.mean() if self.equal or len(values) == 1 else self.values @ values)

    def dot(self, a: Tensor, b: Tensor) -> float:
        return float(a @ b) / len(a) if self.equal else self.mean(a * b)

    def norm(self, values: Tensor) -> float:
        return math.sqrt(self.dot(values, values))

    def heaviest(self, read: Callable[[int], Tensor]) -> Tensor:
        """What `read` gives for the sample of greatest weight."""
        return read(int(self.values.argmax()))

    def upper_quantile(self, values: Tensor, mass: float, at_least: float = -math.inf) -> float:
        """The least level, not below `at_least`, that values of weight at most `mass` exceed."""
        above = values > at_least
        values = values[above]
        # The nudge keeps rounding from deciding between two equally good levels.
        mass *= 1 + 1e-12
        if self.equal:
            rank = len(values) - math.floor(min(mass, 2.0) * len(above))
            return float(values.kthvalue(rank).values) if rank > 0 else at_least
        values, order = values.sort(descending=True)
        place = int(torch.searchsorted(self.values[above][order].cumsum(0), mass, right=True))
        return float(values[place]) if place < len(values) else at_least
