"""What the optimizer needs to know of a variable with one row per sample."""

from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.projections.base import Projection

# Gradients that no optimizer collects are dropped past this many batches and two passes.
KEPT_BATCHES = 64
KEPT_PROPOSALS = 256


class RowSet(Projection):
    """The feasible set of a variable with one row per sample, of which this rank holds a shard.

    Such a variable is measured by the mean over rows, so its gradient counts N times as much. A minibatch
    reports its rows' gradients through `deposit`, since filling `.grad` would cost O(N). An objective
    that finds its rows' next values itself reports those through `propose`. Either way nothing changes
    until a step succeeds.

    Attributes:
        sampled: The last evaluation was on a minibatch.
        in_exact_pass: PAGE is evaluating, and moves the rows itself at its refreshes.
        pace: Scales the rows' steps. Only `fit` lowers it, so no scheduler can weaken an adversary.
        reach: The length of a row when all are equally long.
        extent: The greatest root mean square length.
    """

    # It holds no parameters, and a module's search for them would take a tenth of a small step.
    __setattr__ = object.__setattr__  # type: ignore[assignment]

    def __init__(self, samples: int, reach: float, extent: float, ranks: Ranks) -> None:
        super().__init__()
        self.samples, self.reach, self.extent, self.ranks = samples, reach, extent, ranks
        self.sampled, self.in_exact_pass, self.pace = False, False, 1.0
        self._proposals: list[Any] = []
        self._deposits: list[tuple[Tensor, Tensor]] = []
        self._deposited_rows = 0

    def deposit(self, rows: Tensor, gradient: Tensor) -> None:
        self._deposits.append((rows, gradient))
        self._deposited_rows += len(rows)
        if len(self._deposits) > KEPT_BATCHES and self._deposited_rows > 2 * self.samples:
            self._deposited_rows -= len(self._deposits.pop(0)[0])

    def collect(self) -> tuple[Tensor, Tensor] | None:
        """Take the deposited rows, which may repeat, and their gradients."""
        deposits, self._deposits, self._deposited_rows = self._deposits, [], 0
        if len(deposits) < 2:
            return deposits[0] if deposits else None
        return torch.cat([rows for rows, _ in deposits]), torch.cat([gradient for _, gradient in deposits])

    def deposits_are_finite(self) -> bool:
        return all(gradient.isfinite().all() for _, gradient in self._deposits)

    def propose(self, proposal: Any) -> None:
        self._proposals.append(proposal)
        # Each holds a batch's rows, and a loop that never steps the adversary must not pile them up.
        del self._proposals[:-KEPT_PROPOSALS]

    def take_proposals(self) -> list[Any]:
        proposals, self._proposals = self._proposals, []
        return proposals

    def drop_pending(self) -> None:
        self.collect()
        self.take_proposals()

    def accept(self, variable: Tensor, proposals: list[Any]) -> None:
        """Write the proposals of one step to `variable`."""
        raise NotImplementedError

    def move_rows(
        self, variable: Tensor, rows: Tensor, targets: Tensor, step: float, pace: float, visited: int
    ) -> None:
        """Set distinct `rows` of `variable` as near to `targets` as the other rows allow, in O(batch).

        `step` is the step size that led to the targets, `pace` its share of a full step, and `visited` the
        batch's length over all ranks.
        """
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_deposits": [], "_deposited_rows": 0, "_proposals": []}
