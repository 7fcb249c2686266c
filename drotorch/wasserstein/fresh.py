"""The adversary that keeps nothing, and attacks each batch afresh: its inputs, or a layer's output."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.data.sampling import draw_seed
from drotorch.objectives.scorer import Scorer, outside_inference
from drotorch.objectives.slopes import sample_slopes
from drotorch.optim.rows import RowSet
from drotorch.projections.base import as_rows
from drotorch.wasserstein import validation
from drotorch.wasserstein.ascent import Ascent, paces
from drotorch.wasserstein.site import Move, Site
from drotorch.wasserstein.transport import Transport


class NoRows(RowSet):
    """Holds no rows, and tells the optimizer that every gradient is of a minibatch."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__(1, 0.0, 0.0, ranks)
        self.sampled = True


class Attack:
    """One batch's moves. They take their shape from the site, when the first evaluation reaches it.

    The batch spends its own share of the budget. `transport` comes without its feature costs.
    """

    def __init__(
        self, site: Site, transport: Transport, feature_cost: Any, inputs: Any, targets: Any
    ) -> None:
        self.site, self.transport, self.feature_cost = site, transport, feature_cost
        self.inputs, self.targets = inputs, targets
        self.ascent: Ascent | None = None
        self.moves = torch.zeros(())
        # A sign step from zero teaches the model to hide its gradient at the data.
        self._seed = draw_seed() if transport.order == transport.norm == math.inf else None

    def run(self, scorer: Scorer, steps: int) -> None:
        for pace in paces(steps):
            slopes = self.slopes(scorer)
            assert self.ascent is not None
            self.moves = self.ascent.step(self.moves.detach(), slopes, pace)

    def slopes(self, scorer: Scorer) -> Tensor:
        with outside_inference(), scorer.rehearsing() as quiet:
            self.moves = self.moves.detach().clone().requires_grad_()
            return sample_slopes(self.losses(quiet), self.moves, quiet.model)

    def losses(self, scorer: Scorer, watch: Move = lambda moves: moves) -> Tensor:
        def move(values: Tensor) -> Tensor:
            if self.ascent is None:
                self._start(values)
            moved = values + watch(self.moves).view(values.shape)
            return moved if self.site.layer is None else moved.to(values.dtype)

        return self.site.run(scorer, self.inputs, self.targets, move)[0]

    def _start(self, values: Tensor) -> None:
        origins = values.detach().to(torch.promote_types(values.dtype, torch.float32), copy=True)
        cost, movable = validation.feature_costs(self.feature_cost, origins.shape[1:])
        transport = replace(self.transport, cost=cost, movable=movable)
        self.ascent, moves = (
            Ascent(transport, origins, len(origins), kept=False),
            torch.zeros_like(as_rows(origins)),
        )
        if self._seed is not None:
            noise = torch.rand(moves.shape, generator=torch.Generator().manual_seed(self._seed))
            noise = noise.mul_(2).sub_(1).mul_(transport.radius)
            noise = transport.masked((noise if cost is None else noise / cost.float()).to(moves))
            moves = noise if (bounds := self.ascent.bounds()) is None else noise.clamp(*bounds)
        self.moves = moves.requires_grad_()
