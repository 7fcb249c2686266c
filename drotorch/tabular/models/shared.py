"""A linear model whose rows the ranks share."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from drotorch.common.ranks import Ranks
from drotorch.tabular.models.base import Rows, Spec, Training
from drotorch.tabular.models.linear import LinearModel

# The solver needs a row on every rank. One of this weight changes no loss.
WEIGHTLESS = 1e-30


class SharedLinearModel(LinearModel):
    """All ranks call `train` and `shared_loss`, each on its own rows. The other methods are local.

    `sample` has training rows from all ranks, on which the worst case is portrayed.
    """

    def __init__(self, spec: Spec, ranks: Ranks, sample: Rows) -> None:
        super().__init__(spec)
        self._ranks, self._sample = ranks, sample

    def train(self, rows: Rows, events: Path | None = None, checkpoint: Path | None = None) -> Training:
        self.estimator.set_params(distributed=True)
        training = super().train(rows)
        self.estimator.set_params(distributed=False)
        count = int(self._ranks.sum(rows.X.shape[0]))
        with self._ranks.agreeing():
            if events is not None and self._ranks.rank == 0:
                self._log(self._sample, events, count)
        # The solver's weights are not those of the sample's rows.
        self.portrait = self.portrait and replace(self.portrait, weights=None)
        return training

    def shared_loss(self, rows: Rows, radius: float, stand_in: Rows) -> float:
        """The worst-case loss on all ranks' rows. `stand_in` is one of them, for a rank that has none."""
        own, weight = (rows, 1.0) if len(rows.y) else (stand_in, WEIGHTLESS)
        return self._plain().worst_case_loss(
            own.X, own.y, radius=radius, sample_weight=np.full(len(own.y), weight), distributed=True
        )
