"""The blocks of a step as one vector, with a step size for each entry."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, Point, joint_shape
from drotorch.optim.iterate import Iterate
from drotorch.projections.elementary import BoxedSimplex, Simplex
from drotorch.projections.proximal import Proximal

# At so short a step, a penalty only keeps a point in its domain.
NO_STEP = 1e-12
FAR = 1e30


class Metric(NamedTuple):
    """A step size for each entry, and their geometric mean in each block."""

    steps: Tensor
    typical: list[float]


class Space:
    """Gradients here are plain ones, negated for max groups, whatever weight a block's own metric has.

    The rows of per-sample blocks may be sharded, so sums over entries go through `gram` or `total`.

    Attributes:
        point: Where the step started.
        grad: The gradient there.
        evaluations: The gradients that this object has asked for.
    """

    def __init__(self, iterate: Iterate) -> None:
        self.blocks, self._iterate = iterate.blocks, iterate
        self.sizes = [len(part) for part in iterate.point]
        dtype = reduce(torch.promote_types, (part.dtype for part in iterate.point))
        self._like = iterate.point[0].new_empty(0, dtype=dtype)
        self._uniform = all(
            part.dtype == dtype and part.device == self._like.device for part in iterate.point
        )
        self._projected = [pair for pair in enumerate(self.blocks) if pair[1].projection is not None]
        self._sharded = any(block.rows and block.ranks.size > 1 for block in self.blocks)
        self.rounding = max(torch.finfo(part.dtype).eps for part in iterate.point)
        self.point, self.grad, self.evaluations = self.join(iterate.point), self.gradient(iterate.grad), 0

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        parts = parts if self._uniform else [part.to(self._like) for part in parts]
        return parts[0] if len(parts) == 1 else torch.cat(list(parts))

    def split(self, vector: Tensor) -> Point:
        """Each block's part, in its own dtype and on its own device."""
        parts = list(vector.split_with_sizes(self.sizes))
        return parts if self._uniform else list(map(Tensor.to, parts, self._iterate.point))

    def gradient(self, grad: Point) -> Tensor:
        return self.join(list(map(_plain_gradient, self.blocks, grad)))

    def evaluate(self, point: Tensor) -> Tensor:
        self.evaluations += 1
        return self.gradient(self._iterate.evaluate(self.split(point)))

    def each(self, value: Callable[[Block], float]) -> Tensor:
        """A vector that holds each block's value in all its entries."""
        pairs = zip(self.blocks, self.sizes, strict=True)
        return torch.cat([self._like.new_full((size,), value(block)) for block, size in pairs])

    @cached_property
    def maximizes(self) -> Tensor:
        return self.each(lambda block: block.group["maximize"]).bool()

    @cached_property
    def pools(self) -> list[tuple[Tensor, bool]]:
        """Masks of the entries whose step sizes belong together, and whether they may differ among them."""
        keys = {block: block.group["maximize"] if is_separable(block) else block for block in self.blocks}
        return [
            (self.each(lambda block, key=key: keys[block] == key).bool(), not isinstance(key, Block))  # type: ignore[misc]
            for key in dict.fromkeys(keys.values())
        ]

    @cached_property
    def _shares(self) -> Tensor:
        """Every rank holds the entries that are not sharded."""
        return self.each(lambda block: 1.0 if block.rows else 1 / block.ranks.size)

    def gram(self, rows: Tensor) -> Tensor:
        """The inner products of the vectors `rows`."""
        if not self._sharded:
            return rows @ rows.T
        return self.blocks[0].ranks.sum_((rows * self._shares) @ rows.T)

    def total(self, *vectors: Tensor) -> list[float]:
        """The sum of each vector's entries."""
        rows = torch.stack([vector.to(self._like.dtype) for vector in vectors])
        if not self._sharded:
            return rows.sum(1).tolist()
        return self.blocks[0].ranks.sum_(rows @ self._shares).tolist()

    def norm(self, vector: Tensor) -> float:
        return math.sqrt(self.total(vector * vector)[0]) if self._sharded else float(vector.norm())

    def metric(self, steps: Tensor) -> Metric:
        parts = zip(self.blocks, steps.split_with_sizes(self.sizes), strict=True)
        return Metric(
            steps, [float(part.log().mean().exp() if takes_metric(b) else part[0]) for b, part in parts]
        )

    def project(
        self,
        vector: Tensor,
        metric: Metric,
        factor: float = 1.0,
        tol: float | None = None,
        *,
        uneven: bool = False,
    ) -> Tensor:
        """The resolvent at `factor` times the metric's steps, by default to the step's tolerance.

        With `uneven`, the steps may differ within any block that `takes_metric`.
        """
        if not self._projected:
            return vector
        parts = self.split(vector)
        for place, block in self._projected:
            step: Any = factor * metric.typical[place] * block.weight
            accuracy = self._iterate.tolerance(step) if tol is None else tol
            if uneven and block.projection is not None and takes_metric(block) and not is_separable(block):
                shaped = (
                    part.view(joint_shape(block.params))
                    for part in (parts[place], self.split(metric.steps)[place])
                )
                parts[place] = block.projection.nearest_in_metric(*shaped).view(-1)
                continue
            if isinstance(block.projection, Proximal) and block.projection.separable:
                steps = metric.steps if factor == 1 else factor * metric.steps
                step = self.split(steps)[place].view(joint_shape(block.params))
            parts[place] = block.project(parts[place], step, accuracy, aside=factor == NO_STEP)
        return self.join(parts)

    def bounds(self, signs: Tensor) -> Tensor:
        """Each entry's bound on the side of its sign: infinite if it has none, and NaN if it is not known."""
        parts = self.split(signs * FAR)
        for place, (block, end) in enumerate(zip(self.blocks, parts, strict=True)):
            known = is_separable(block) and not isinstance(block.projection, Proximal)
            bound = block.project(end, 1.0, 1.0) if known else end * math.nan
            parts[place] = torch.where(bound == end, end * math.inf, bound)
        return self.join(parts)

    def make_feasible(self, vector: Tensor, metric: Metric, tol: float | None = None) -> Tensor:
        """The nearest point of the sets, and of the penalties' domains."""
        tol = self._iterate.tolerance(min(metric.typical)) if tol is None else tol
        return self.project(vector, metric, NO_STEP, tol)


def _plain_gradient(block: Block, grad: Tensor) -> Tensor:
    """A parameter without a gradient stays where it is, so it does not decay."""
    if block.rows:
        return grad * block.weight
    unused = block.unused_entries() if block.group["weight_decay"] else None
    return grad if unused is None else grad.masked_fill(unused, 0.0)


def takes_metric(block: Block) -> bool:
    """Whether its projection is known in any diagonal metric. A subclass may have changed a simplex's."""
    return is_separable(block) or type(block.projection) in (Simplex, BoxedSimplex)


def is_separable(block: Block) -> bool:
    return block.projection is None or block.projection.separable
