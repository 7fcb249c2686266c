"""What passes between an objective and the optimizer: a description once, and a record for each batch."""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.projections.base import Projection

# An optimizer that lets this many batches pass is left over from an earlier run. L-BFGS evaluates 25 times.
IDLE_BATCHES = 32


class ModelFacts(NamedTuple):
    """What an objective knows of the model that its adversary faces.

    Attributes:
        parameters: Those of the model and of the loss.
        averaged: Those whose gradients DDP averages.
        network: The loss is not convex in them.
        exact: The adversary's variables are all stored, so a full batch gives an exact gradient.
    """

    parameters: frozenset[Tensor] = frozenset()
    averaged: frozenset[Tensor] = frozenset()
    network: bool = False
    exact: bool = True

    @property
    def may_converge(self) -> bool:
        """Whether exact gradients can be had, and are worth their price."""
        return self.exact and not self.network


class BatchRecord(NamedTuple):
    """One evaluation of an objective, with gradients enabled.

    Attributes:
        variable: The adversary's variable.
        full: The batch is the whole dataset.
        loss: Its loss, from which an automatic learning rate starts.
        loss_floor: The least loss that a model could reach.
        replicated: All ranks hold the whole state, and show the same loss.
        update: The adversary's own step on a minibatch, for `apply_updates`.
        rows: If the optimizer is to step them, the batch's rows of the variable, and a copy that gets their
            gradient. That stands in for `.grad`, whose filling would cost O(N).
    """

    variable: Tensor
    full: bool
    loss: Tensor
    loss_floor: float
    replicated: bool
    update: Any = None
    rows: tuple[Tensor, Tensor] | None = None


def row_gradients(records: Sequence[BatchRecord]) -> tuple[Tensor, Tensor] | None:
    """The rows that have a gradient, which may repeat, and their gradients."""
    copies = (record.rows for record in records if record.rows is not None)
    found = [(rows, copy.grad) for rows, copy in copies if copy.grad is not None]
    if len(found) < 2:
        return found[0] if found else None
    return torch.cat([rows for rows, _ in found]), torch.cat([gradient for _, gradient in found])


class AdversarySet(Projection):
    """The feasible set of a max group with one row per sample, and the adversary's state on minibatches.

    The variable is measured by the mean over rows, so its gradient counts N times as much. This rank holds a
    shard of it. A minibatch's update is applied at once. Only while an optimizer evaluates a closure does it
    wait, so that repeated evaluations meet one adversary and a failed step changes nothing.

    Attributes:
        linear: The loss is linear in the variable, which so has no local maxima.
        last: The last batch's record.
        pending: The records with `rows` since the last step, outside any closure.
        step_scale: Scales the rows' steps. Only `fit` lowers it, so no scheduler can weaken an adversary.
        typical_length: The length of a row when all are equally long.
        max_length: The greatest root mean square length.
        optimizers: Each optimizer that holds this set, and whether it trains a network without the anchor.
        unstepped_batches: The batches since one of them stepped or cleared its gradients.
    """

    linear = False
    # It holds no parameters, and a module's search for them would take a tenth of a small step.
    __setattr__ = object.__setattr__  # type: ignore[assignment]

    def __init__(self, samples: int, typical_length: float, max_length: float, ranks: Ranks) -> None:
        super().__init__()
        self.samples, self.ranks = samples, ranks
        self.typical_length, self.max_length = typical_length, max_length
        self.facts, self.step_scale = ModelFacts(), 1.0
        self.last: BatchRecord | None = None
        self.optimizers: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()
        self.pending: list[BatchRecord] = []
        self.unstepped_batches = 0
        self._collected: list[BatchRecord] | None = None
        self._exact_pass = False

    def attach(self, optimizer: object, unanchored: bool) -> None:
        self.optimizers[optimizer], self.unstepped_batches = unanchored, 0

    @property
    def attached(self) -> bool:
        """Whether an optimizer will step the variable along a full batch's gradient."""
        return bool(self.optimizers) and self.unstepped_batches < IDLE_BATCHES

    @property
    def faces_unanchored(self) -> bool:
        return any(self.optimizers.values())

    @property
    def in_step(self) -> bool:
        """Whether an optimizer is evaluating its closure."""
        return self._collected is not None

    @property
    def in_exact_pass(self) -> bool:
        """Whether that is for PAGE, which steps the rows itself at its refreshes."""
        return self.in_step and self._exact_pass

    def hand_over(self, record: BatchRecord) -> None:
        self.last = record._replace(update=None, rows=None)
        if self._collected is not None:
            self._collected.append(record)
            return
        self.unstepped_batches += 1
        if record.rows is not None:
            self.pending.append(record)
        if record.update is not None:
            self.apply_updates(record.variable.data, [record.update])

    def drop_gradients(self) -> None:
        """As with `.grad`, a batch counts from its backward pass: a loop may clear gradients before that."""
        self.pending = [record for record in self.pending[-1:] if row_gradients([record]) is None]

    def start_collecting(self, *, exact_pass: bool) -> None:
        self._collected, self._exact_pass = [], exact_pass

    def stop_collecting(self) -> list[BatchRecord]:
        records, self._collected = self._collected or [], None
        return records

    def apply_updates(self, variable: Tensor, updates: list[Any]) -> None:
        """Write the updates of one step to `variable`."""
        raise NotImplementedError

    def set_rows(
        self, variable: Tensor, rows: Tensor, targets: Tensor, step: float, step_scale: float, total: int
    ) -> None:
        """Set distinct `rows` of `variable` as near to `targets` as the other rows allow, in O(batch).

        `step` is the step size that led to the targets, and `total` the batch's length over all ranks.
        """
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "optimizers": None, "pending": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "optimizers": weakref.WeakKeyDictionary()})
