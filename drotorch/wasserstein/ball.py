"""The feasible set of the sample variables."""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import ALONE, Ranks
from drotorch.data.samples import Samples
from drotorch.optim.rows import RowSet
from drotorch.projections.base import as_rows
from drotorch.wasserstein.transport import Transport

# The share of each allowance that follows prices once a pass, when rows take full steps.
EXCHANGE_RATE = 0.1
VISIT_TOLERANCE = 1e-3


class TransportBall(RowSet):
    """All moves of this rank's samples that the Wasserstein ball and the support allow.

    For minibatches, each sample holds an allowance, and the allowances add up to the budget. A batch pools
    its own, which is an exact projection with the other samples held still. Shuffling thus carries budget
    to where it buys most loss. Once a pass, allowances also shift towards high prices, which carries budget
    between ranks and between batches that never mix.
    """

    def __init__(self, transport: Transport, data: Samples, ranks: Ranks) -> None:
        scales = torch.ones(data.shape.numel()) if transport.cost is None else 1 / transport.cost
        scales = scales if transport.movable is None else scales[transport.movable > 0]
        # A box lets every feature move its full share at once.
        typical = scales.norm() if transport.norm == math.inf else scales.max() if len(scales) else 0.0
        reach = transport.radius * float(typical)
        super().__init__(len(data), reach, reach * len(data) ** max(1 / transport.order - 0.5, 0), ranks)
        self.transport, self.data = transport, data
        self.recent: tuple[Tensor, Tensor] | None = None
        self._allowances: Tensor | None = None
        self._prices: Tensor | None = None
        self._visited = 0
        self._dual: Tensor | None = None

    def forward(self, point: Tensor, tol: float = 1e-8) -> Tensor:
        if self.reach == 0:
            return torch.zeros_like(point)
        found = self.transport.nearest(
            as_rows(point), self._origins(), self.samples, self.ranks, tol, self._dual
        )
        self._dual = found.dual
        self._record(found.report)
        return found.moves.reshape(point.shape)

    def resolvent_at(self, point: Tensor, step: float, tol: float) -> Tensor:
        self._allowances = self._prices = None
        return self(point, min(tol, 0.01 * self.reach * math.sqrt(self.samples)))

    def distance(self, moves: Tensor) -> float:
        return self.transport.distance(as_rows(moves), self.samples, self.ranks)

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        """This rank's share of a bound on the support function: the ranks' shares add up to the bound."""

        def enclosing(slopes: Tensor) -> float:
            return self.samples * self.transport.greatest_gain(as_rows(slopes), self.samples, self.ranks)

        bound = enclosing(direction)
        origins = self._origins()
        if origins is not None and near is not None and bound > 0:
            # Any cuts of the support give a valid bound. Those at the maximiser make it tight.
            step = self.samples * self.reach**2 / bound
            normals, offset = self.transport.support_cuts(
                as_rows(near + step * direction), origins, self.samples, self.ranks
            )
            bound = min(bound, self.ranks.sum(offset) / step + enclosing(as_rows(direction) - normals / step))
        return bound / self.ranks.size

    def move_rows(
        self, variable: Tensor, rows: Tensor, targets: Tensor, step: float, pace: float, visited: int
    ) -> None:
        shared = self.transport.order < math.inf
        if shared and self._allowances is None:
            self._deal_allowances(variable)
        allowances, prices = self._allowances, self._prices
        budget = len(rows) if allowances is None else float(allowances.index_select(0, rows).sum())
        tol = VISIT_TOLERANCE * pace * self.reach * math.sqrt(len(rows))
        found = self.transport.nearest(as_rows(targets), self._origins(rows), max(budget, 1e-30), ALONE, tol)
        variable.index_copy_(0, rows, found.moves.view(targets.shape))
        self.total_iterations += found.report.iterations
        if allowances is None or prices is None:
            return
        spent = found.spent.double()
        allowances.index_copy_(0, rows, spent.add_((budget - float(spent.sum())) / len(rows)))
        prices.index_fill_(0, rows, found.price / step)
        self._visited += visited
        if self._visited >= self.samples:
            self._visited = 0
            self._exchange(variable, allowances, prices, EXCHANGE_RATE * pace)

    def _deal_allowances(self, variable: Tensor) -> None:
        spent = self.transport.spent(as_rows(variable)).double()
        self._allowances = spent + max(1 - self.ranks.sum(float(spent.sum())) / self.samples, 0.0)
        self._prices = torch.zeros_like(spent)

    def _exchange(self, variable: Tensor, allowances: Tensor, prices: Tensor, rate: float) -> None:
        value, total = self.ranks.sums(float(allowances @ prices), float(allowances.sum()))
        if value > 0:
            factors = (1 - rate) * self.samples / total + rate * self.samples / value * prices
            allowances.mul_(factors)
            shrink = factors.clamp_max_(1).pow_(1 / self.transport.order).to(variable.dtype)
            variable.mul_(shrink.view(-1, *[1] * (variable.ndim - 1)))

    def _origins(self, rows: Tensor | None = None) -> Tensor | None:
        """The unmoved inputs, which only a support needs."""
        if self.transport.support is None:
            return None
        shard = self.ranks.shard(self.samples)
        if rows is None:
            return self.data.read(shard).inputs
        if self.recent is not None and self.recent[0] is rows:
            return self.recent[1]
        return self.data.read([shard[row] for row in rows.tolist()]).inputs

    def get_extra_state(self) -> dict[str, Any]:
        support = self.transport.support
        return {
            **{name: getattr(self, name) for name in _SAVED},
            "support": {} if support is None else support.state_dict(),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, name, state[name].clone() if isinstance(state[name], Tensor) else state[name])
        if self.transport.support is not None:
            self.transport.support.load_state_dict(state["support"])


_SAVED = ("_allowances", "_prices", "_visited", "_dual", "total_iterations")
