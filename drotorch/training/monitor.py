"""TensorBoard logging, for `fit` and for hand-written loops."""

import os
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.evaluation import RobustnessCurve
from drotorch.evaluation.certification import Proof
from drotorch.objectives.base import Objective
from drotorch.optim import HalpernOptimizer
from drotorch.training.board import Board


class Monitor:
    """Writes a run to TensorBoard. With `log_dir=None` it does nothing.

    On several ranks, every rank calls `log` and only rank 0 writes. Use it in a `with` block, or `close` it.

    Args:
        log_dir: The folder for the events.
        optimizer: Supplies the step count, residual, step sizes, restarts and projection effort.
        dro: Supplies the passes and the adversary's state, such as the transport budget used.
        settings: Shown as a table in the Text tab, together with those of `dro`.
        purge_step: For a resumed run, its first step. TensorBoard hides the earlier events from this step on.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | None,
        *,
        optimizer: HalpernOptimizer | None = None,
        dro: Objective | None = None,
        settings: Mapping[str, Any] | None = None,
        purge_step: int | None = None,
    ) -> None:
        self.optimizer, self.dro = optimizer, dro
        self._enabled = log_dir is not None
        ranks = Ranks.current() if dro is None else dro.shard.ranks
        self._board = Board(log_dir if ranks.rank == 0 else None, purge_step)
        own = {} if dro is None else dro.describe_adversary()[0]
        self._board.table("settings", ("setting", "value"), list({**own, **(settings or {})}.items()))

    def log(
        self, objective: float | Tensor | None = None, *, gap: float | None = None, step: int | None = None
    ) -> None:
        """Record the state of the optimizer and the adversary. With a `dro` this costs O(N).

        Args:
            objective: The training loss.
            gap: A certified duality gap.
            step: The place on the horizontal axis, by default the optimizer's step count.
        """
        if not self._enabled:
            return
        optimizer, dro = self.optimizer, self.dro
        step = (0 if optimizer is None else optimizer.steps) if step is None else step
        value = objective.detach() if isinstance(objective, Tensor) else objective
        scalars: dict[str, Any] = {"progress/objective": value, "progress/gap": gap}
        if optimizer is not None:
            scalars["progress/residual"] = optimizer.residual
            scalars["effort/restarts"] = optimizer.restarts
            scalars["effort/projection_iterations"] = optimizer.projection_iterations
            for index, size in enumerate(optimizer.step_sizes):
                side = "max" if optimizer.param_groups[index]["maximize"] else "min"
                scalars[f"step_size/{index}_{side}"] = size
        if dro is not None:
            readings, histograms = dro.summarize_adversary()
            scalars |= {**readings, "effort/passes": dro.passes}
            for tag, values in histograms.items():
                self._board.histogram(tag, values, step)
        self.log_scalars(scalars, step)

    def log_scalars(self, scalars: Mapping[str, Any], step: int) -> None:
        """Record values of your own. None and non-finite values are left out.

        Args:
            scalars: Numbers by their tags.
            step: The place on the horizontal axis.
        """
        self._board.scalars(scalars, step)

    def log_curve(
        self, curve: RobustnessCurve, *, name: str = "robustness", proof: Proof | None = None
    ) -> None:
        """Record a robustness curve, and for images the samples beside their worst cases.

        Args:
            curve: A result of `robustness_curve`.
            name: The prefix of the tags.
            proof: A result of `certify` at the same radii. The Custom Scalars tab shows the band between.
        """
        if proof is not None and proof.radii != curve.radii:
            raise ValueError(f"the certificate has the radii {proof.radii}, and the curve {curve.radii}")
        columns: dict[str, Any] = {"loss_lower_bound": curve.losses, "accuracy_upper_bound": curve.accuracies}
        bands = {}
        if proof is not None:
            columns |= {"loss_upper_bound": proof.losses, "accuracy_lower_bound": proof.accuracies}
            kinds = ["loss", "accuracy"] if curve.accuracies and proof.accuracies else ["loss"]
            bands = {f"Worst-case {kind}": (f"{kind}_lower_bound", f"{kind}_upper_bound") for kind in kinds}
        values = (column or [None] * len(curve.radii) for column in columns.values())
        rows = sorted(zip(curve.radii, *values, strict=True), key=lambda row: row[0])
        self._board.curve(name, tuple(columns), rows, bands)
        self._board.image_pairs(f"{name}/samples_beside_worst_cases", curve.inputs, curve.worst_inputs)

    def flush(self) -> None:
        """Write out the events so far, as before a checkpoint."""
        self._board.flush()

    def close(self) -> None:
        """Write out all events."""
        self._board.close()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()
