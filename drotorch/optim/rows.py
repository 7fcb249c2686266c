"""What the optimizer needs to know of a variable with one row per sample."""

from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.projections.base import Projection

# Gradients that no optimizer collects are dropped past this many batches and two passes.
KEPT_BATCHES = 64


class RowSet(Projection):
    """The feasible set of a variable with one row per sample, of which this rank holds a shard.

    Such a variable is measured by the mean over rows, so its gradient counts N times as much. A minibatch
    reports its rows' gradients through `deposit`, since filling `.grad` would cost O(N). `sampled` says
    that the last evaluation was on a minibatch. `reach` is the length of a row when all are equally long,
    and `extent` the greatest root mean square length.
    """

    # It holds no parameters, and a module's search for them would take a tenth of a small step.
    __setattr__ = object.__setattr__  # type: ignore[assignment]

    def __init__(self, samples: int, reach: float, extent: float, ranks: Ranks) -> None:
        super().__init__()
        self.samples, self.reach, self.extent, self.ranks = samples, reach, extent, ranks
        self.sampled = False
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

    def move_rows(
        self, variable: Tensor, rows: Tensor, targets: Tensor, step: float, pace: float, visited: int
    ) -> None:
        """Set distinct `rows` of `variable` as near to `targets` as the other rows allow, in O(batch).

        `step` is the step size that led to the targets, `pace` its share of a full step, and `visited` the
        batch's length over all ranks.
        """
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_deposits": [], "_deposited_rows": 0}
