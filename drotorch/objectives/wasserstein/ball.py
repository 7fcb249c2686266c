"""The feasible set of the sample variables."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.common.data import Samples
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.common.tensors import as_rows, cast_like, widest
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.optim.rows import RowSet

# The share of each allowance that follows prices once a pass, when rows take full steps.
EXCHANGE_RATE = 0.1
VISIT_TOLERANCE = 1e-3


class Visit(NamedTuple):
    """A batch's new moves, for distinct `rows`, which `listed` repeats on the host.

    `outward` is Σ⟨slope, move⟩ before the last ascent step, and `gain` the same after it. `visited` is the
    batch's length over all ranks.
    """

    rows: Tensor
    listed: set[int]
    moves: Tensor
    budget: Tensor | float
    outward: Tensor
    gain: Tensor
    visited: int


class TransportBall(RowSet):
    """All moves of this rank's samples that the Wasserstein ball and the support allow.

    For minibatches, each sample holds an allowance, and the allowances add up to the budget. A batch pools
    its own, which is an exact projection with the other samples held still. Shuffling thus carries budget
    to where it buys most loss. Once a pass, allowances also shift towards high prices, which carries budget
    between ranks and between batches that never mix.
    """

    def __init__(self, transport: Transport, data: Samples, ranks: Ranks) -> None:
        reach = transport.euclidean_radius(data.shape.numel())
        super().__init__(len(data), reach, reach * len(data) ** max(1 / transport.order - 0.5, 0), ranks)
        self.transport, self.data = transport, data
        self.recent: tuple[Tensor, Tensor] | None = None
        self._allowances: Tensor | None = None
        self._prices: Tensor | None = None
        self._visited = 0
        self._dual: Tensor | None = None
        self._setbacks: Tensor | None = None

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

    def feasible(self, moves: Tensor, tol: float) -> Tensor:
        """The projection, to a relative `tol`. It leaves the optimizer's warm start alone."""
        if self.reach == 0:
            return torch.zeros_like(moves)
        tol *= self.reach * math.sqrt(self.samples)
        found = self.transport.nearest(
            as_rows(moves), self._origins(), self.samples, self.ranks, tol, self._dual
        )
        return found.moves.reshape(moves.shape)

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
        budget = float(self.budget_of(variable, rows))
        tol = VISIT_TOLERANCE * pace * self.reach * math.sqrt(len(rows))
        found = self.transport.nearest(
            as_rows(targets), self._origins(rows), max(budget, 1e-30), ONE_RANK, tol
        )
        variable.index_copy_(0, rows, found.moves.view(targets.shape))
        self.total_iterations += found.report.iterations
        self._settle(rows, found.spent, budget, found.price / step)
        self._count(variable, visited, pace)

    def budget_of(self, variable: Tensor, rows: Tensor) -> Tensor | float:
        """The allowances of `rows`, pooled."""
        if self.transport.order == math.inf:
            return len(rows)
        if self._allowances is None or self._prices is None:
            spent = widest(self.transport.spent(as_rows(variable.detach())))
            self._allowances = spent + (1 - self.ranks.sum_(spent.sum()) / self.samples).relu()
            self._prices = torch.zeros_like(spent)
        elif self._allowances.device != variable.device:
            like = widest(variable.new_zeros(()))
            self._allowances, self._prices = cast_like(self._allowances, like), cast_like(self._prices, like)
        return self._allowances.index_select(0, rows).sum()

    def ascent_pace(self, like: Tensor) -> Tensor | float:
        """Slopes that keep pointing back at the data show that steps overshoot a maximum inside the ball."""
        if self._setbacks is None:
            return self.pace
        return self.pace / cast_like(self._setbacks, like).clamp_min(1)

    def accept(self, variable: Tensor, proposals: list[Visit]) -> None:
        seen: set[int] = set()
        for visit in proposals:
            # Two batches that share a sample have both counted on its allowance.
            if not visit.listed or not seen.isdisjoint(visit.listed):
                continue
            seen |= visit.listed
            variable.index_copy_(0, visit.rows, visit.moves.view(-1, *variable.shape[1:]))
            if self.transport.order < math.inf:
                price = visit.gain.relu() / (visit.budget + 1e-30)
                self._settle(visit.rows, self.transport.spent(visit.moves), visit.budget, price)
            change = ((visit.outward < 0) * 2.5 - 0.5) * (visit.visited / self.samples)
            before = 0.0 if self._setbacks is None else cast_like(self._setbacks, change)
            self._setbacks = (before + change).relu()
        self._count(variable, sum(visit.visited for visit in proposals), self.pace)

    def _settle(self, rows: Tensor, spent: Tensor, budget: Tensor | float, price: Tensor | float) -> None:
        """Each row keeps what it spends, and they share what is left."""
        if self._allowances is not None and self._prices is not None:
            spent = cast_like(spent, self._allowances)
            self._allowances.index_copy_(0, rows, spent + (budget - spent.sum()) / len(rows))
            self._prices.index_copy_(0, rows, torch.zeros_like(spent) + price)

    def _count(self, variable: Tensor, visited: int, pace: float) -> None:
        allowances, prices, rate = self._allowances, self._prices, EXCHANGE_RATE * pace
        if allowances is None or prices is None:
            return
        self._visited += visited
        if self._visited < self.samples:
            return
        self._visited = 0
        value, total = self.ranks.sum_(torch.stack([torch.dot(allowances, prices), allowances.sum()]))
        factors = (1 - rate) * self.samples / total + rate * self.samples / value * prices
        factors = torch.where(value > 0, factors, 1.0)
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
            value = state.get(name)  # Version 1 has no setbacks.
            setattr(self, name, value.clone() if isinstance(value, Tensor) else value)
        if self.transport.support is not None:
            self.transport.support.load_state_dict(state["support"])


_SAVED = ("_allowances", "_prices", "_visited", "_dual", "_setbacks", "total_iterations")
