"""The feasible set of the stored perturbations, and their updates on minibatches."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.common.data import Batch, Samples
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.common.tensors import as_rows, cast_like, widest
from drotorch.objectives.wasserstein.ascent import Ascent, step_scales
from drotorch.objectives.wasserstein.transport import Nearest, Transport
from drotorch.optim.adversary import AdversarySet

# Once a pass, this share of each sample's budget is dealt out anew, in proportion to the multipliers.
EXCHANGE_RATE = 0.1
ROW_TOLERANCE = 1e-3
# The keys of the saved state, and the attributes that they fill.
SAVED = {
    "_allowances": "_budgets",
    "_prices": "_multipliers",
    "_visited": "_visited",
    "_dual": "_dual",
    "_setbacks": "_overshoots",
    "total_iterations": "total_iterations",
}


class Update(NamedTuple):
    """A batch's new perturbations `delta`, for distinct `rows`, whose `indices` are on the host.

    `outward` is Σ⟨gradient, perturbation⟩ before the last ascent step, and `gain` the same after it. `total`
    is the batch's length over all ranks.
    """

    rows: Tensor
    indices: set[int]
    delta: Tensor
    budget: Tensor | float
    outward: Tensor
    gain: Tensor
    total: int


class WassersteinBall(AdversarySet):
    """All perturbations of this rank's samples that the Wasserstein ball and the support allow.

    For minibatches, the transport budget is divided among the samples. A batch pools its samples' budgets,
    which is an exact projection with the others held fixed. Shuffling thus carries budget to where it adds
    most loss. Once a pass, budget also shifts towards high Lagrange multipliers, which carries it between
    ranks and between batches that never mix.
    """

    def __init__(self, transport: Transport, data: Samples, ranks: Ranks) -> None:
        length = transport.euclidean_radius(data.shape.numel())
        super().__init__(len(data), length, length * len(data) ** max(1 / transport.order - 0.5, 0), ranks)
        self.transport, self.data = transport, data
        self.recent: tuple[Tensor, Tensor] | None = None
        self._budgets: Tensor | None = None
        self._multipliers: Tensor | None = None
        self._visited = 0
        self._dual: Tensor | None = None
        self._overshoots: Tensor | None = None

    def forward(self, point: Tensor, tol: float = 1e-8) -> Tensor:
        if self.typical_length == 0:
            return torch.zeros_like(point)
        found = self._nearest(point, tol)
        self._dual = found.dual
        self._record(found.report)
        return found.delta.reshape(point.shape)

    def resolvent_at(self, point: Tensor, step: float, tol: float) -> Tensor:
        self._budgets = self._multipliers = None
        return self(point, min(tol, 0.01 * self.typical_length * math.sqrt(self.samples)))

    def feasible(self, delta: Tensor, tol: float) -> Tensor:
        """The projection, to a relative `tol`. It leaves the optimizer's warm start alone."""
        if self.typical_length == 0:
            return torch.zeros_like(delta)
        tol *= self.typical_length * math.sqrt(self.samples)
        return self._nearest(delta, tol).delta.reshape(delta.shape)

    def _nearest(self, delta: Tensor, tol: float) -> Nearest:
        origins = self._origins()
        return self.transport.nearest(as_rows(delta), origins, self.samples, self.ranks, tol, self._dual)

    def distance(self, delta: Tensor) -> float:
        return self.transport.distance(as_rows(delta), self.samples, self.ranks)

    def support(self, direction: Tensor, near: Tensor | None = None) -> float:
        """This rank's share of a bound on the support function: the ranks' shares add up to the bound."""

        def enclosing(grads: Tensor) -> float:
            return self.samples * self.transport.greatest_gain(as_rows(grads), self.samples, self.ranks)

        bound = enclosing(direction)
        origins = self._origins()
        if origins is not None and near is not None and bound > 0:
            # Any cuts of the support give a valid bound. Those at the maximiser make it tight.
            step = self.samples * self.typical_length**2 / bound
            normals, offset = self.transport.support_cuts(
                as_rows(near + step * direction), origins, self.samples, self.ranks
            )
            bound = min(bound, self.ranks.sum(offset) / step + enclosing(as_rows(direction) - normals / step))
        return bound / self.ranks.size

    def set_rows(
        self, variable: Tensor, rows: Tensor, targets: Tensor, step: float, step_scale: float, total: int
    ) -> None:
        budget = float(self.budget_of(variable, rows))
        tol = ROW_TOLERANCE * step_scale * self.typical_length * math.sqrt(len(rows))
        origins = self._origins(rows)
        found = self.transport.nearest(as_rows(targets), origins, max(budget, 1e-30), ONE_RANK, tol)
        variable.index_copy_(0, rows, found.delta.view(targets.shape))
        self.total_iterations += found.report.iterations
        self._store_budgets(rows, found.spent, budget, found.multiplier / step)
        self._redistribute(variable, total, step_scale)

    def budget_of(self, variable: Tensor, rows: Tensor) -> Tensor | float:
        """The budgets of `rows`, pooled."""
        if self.transport.order == math.inf:
            return len(rows)
        if self._budgets is None or self._multipliers is None:
            spent = widest(self.transport.spent(as_rows(variable.detach())))
            self._budgets = spent + (1 - self.ranks.sum_(spent.sum()) / self.samples).relu()
            self._multipliers = torch.zeros_like(spent)
        elif self._budgets.device != variable.device:
            like = widest(variable.new_zeros(()))
            self._budgets = cast_like(self._budgets, like)
            self._multipliers = cast_like(self._multipliers, like)
        return self._budgets.index_select(0, rows).sum()

    @torch.no_grad()
    def ascend(
        self, variable: Tensor, batch: Batch, rows: Tensor, gradient: Callable[[Tensor], Tensor], steps: int
    ) -> tuple[Tensor, Update]:
        """The batch's perturbations after `steps` ascent steps, and the update that would store them."""
        indices, origins = set(batch.indices.tolist()), cast_like(self.data.selected(batch), variable)
        places, shape = None, origins.shape
        if len(indices) < len(rows):
            rows, places, repeats = rows.unique(return_inverse=True, return_counts=True)
            origins = origins.new_empty((len(rows), *origins.shape[1:])).index_copy_(0, places, origins)

        def spread(delta: Tensor) -> Tensor:
            return (delta if places is None else delta.index_select(0, places)).view(shape)

        delta, budget = as_rows(variable.index_select(0, rows)), self.budget_of(variable, rows)
        pooled = budget.to(delta.dtype) if isinstance(budget, Tensor) else budget
        ascent = Ascent(self.transport, origins, pooled, warm_start=True, tempered=self.faces_unanchored)
        # Gradients that keep pointing back at the data show that steps overshoot a maximum inside the ball.
        damping = 1 if self._overshoots is None else cast_like(self._overshoots, delta).clamp_min(1)
        for scale in step_scales(steps):
            grads = as_rows(gradient(spread(delta)))
            if places is not None:
                grads = torch.zeros_like(delta).index_add_(0, places, grads) / repeats[:, None]
            outward = torch.dot(grads.flatten(), delta.flatten())  # Autocast would round `@` to 16 bits.
            delta = ascent.step(delta, grads, scale * (self.step_scale / damping))
        gain = torch.dot(grads.flatten(), delta.flatten()).nan_to_num(0.0, 0.0, 0.0)
        indices = set() if batch.padding else indices
        return spread(delta), Update(rows, indices, delta, budget, outward, gain, batch.total)

    def update_along(self, variable: Tensor, batch: Batch, rows: Tensor, gradient: Tensor) -> Update:
        """One ascent step along a backward pass's `gradient`, whose scale does not matter."""
        _, update = self.ascend(variable, batch, rows, lambda _: gradient.nan_to_num(0.0, 0.0, 0.0), 1)
        return update._replace(gain=update.gain * len(rows))

    def apply_updates(self, variable: Tensor, updates: list[Update]) -> None:
        seen: set[int] = set()
        for update in updates:
            # Two batches that share a sample have both counted on its budget.
            if not update.indices or not seen.isdisjoint(update.indices):
                continue
            seen |= update.indices
            variable.index_copy_(0, update.rows, update.delta.view(-1, *variable.shape[1:]))
            if self.transport.order < math.inf:
                multiplier = update.gain.relu() / (update.budget + 1e-30)
                spent = self.transport.spent(update.delta)
                self._store_budgets(update.rows, spent, update.budget, multiplier)
            change = ((update.outward < 0) * 2.5 - 0.5) * (update.total / self.samples)
            before = 0.0 if self._overshoots is None else cast_like(self._overshoots, change)
            self._overshoots = (before + change).relu()
        self._redistribute(variable, sum(update.total for update in updates), self.step_scale)

    def _store_budgets(
        self, rows: Tensor, spent: Tensor, budget: Tensor | float, multiplier: Tensor | float
    ) -> None:
        """Each row keeps what it spends, and they share what is left."""
        if self._budgets is not None and self._multipliers is not None:
            spent = cast_like(spent, self._budgets)
            self._budgets.index_copy_(0, rows, spent + (budget - spent.sum()) / len(rows))
            self._multipliers.index_copy_(0, rows, torch.zeros_like(spent) + multiplier)

    def _redistribute(self, variable: Tensor, total: int, step_scale: float) -> None:
        budgets, multipliers, rate = self._budgets, self._multipliers, EXCHANGE_RATE * step_scale
        if budgets is None or multipliers is None:
            return
        self._visited += total
        if self._visited < self.samples:
            return
        self._visited = 0
        value, budget = self.ranks.sum_(torch.stack([torch.dot(budgets, multipliers), budgets.sum()]))
        factors = (1 - rate) * self.samples / budget + rate * self.samples / value * multipliers
        factors = torch.where(value > 0, factors, 1.0)
        budgets.mul_(factors)
        shrink = factors.clamp_max_(1).pow_(1 / self.transport.order).to(variable.dtype)
        variable.mul_(shrink.view(-1, *[1] * (variable.ndim - 1)))

    def _origins(self, rows: Tensor | None = None) -> Tensor | None:
        """The unperturbed inputs, which only a support needs."""
        if self.transport.support is None:
            return None
        shard = self.ranks.shard(self.samples)
        if rows is None:
            return self.data.selected(self.data.read(shard))
        if self.recent is not None and self.recent[0] is rows:
            return self.recent[1]
        return self.data.selected(self.data.read([shard[row] for row in rows.tolist()]))

    def unperturbed_state(self, other: dict[str, Any]) -> dict[str, Any]:
        """A state without perturbations, in step with another rank's, that shares out the budget left."""
        state = {**other, "_dual": None}
        if (budgets := other["_allowances"]) is not None:
            share = max(self.samples - float(budgets.sum()), 0.0) / (self.samples - len(budgets))
            rows = len(self.ranks.shard(self.samples))
            state["_allowances"] = budgets.new_full((rows,), share)
            state["_prices"] = budgets.new_full((rows,), float(other["_prices"].mean()))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Spawned ranks get tensors in shared memory, and each changes these two in place.
        if self._budgets is not None and self._multipliers is not None:
            self._budgets, self._multipliers = self._budgets.clone(), self._multipliers.clone()

    def get_extra_state(self) -> dict[str, Any]:
        support = self.transport.support
        saved = {key: getattr(self, name) for key, name in SAVED.items()}
        return {**saved, "support": {} if support is None else support.state_dict()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for key, name in SAVED.items():
            value = state.get(key)  # Version 1 has no overshoots.
            setattr(self, name, value.clone() if isinstance(value, Tensor) else value)
        if self.transport.support is not None:
            self.transport.support.load_state_dict(state["support"])
