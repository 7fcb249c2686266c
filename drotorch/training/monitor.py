"""TensorBoard logging, for `fit` and for hand-written loops."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.optim import HalpernOptimizer
from drotorch.projections.base import as_rows
from drotorch.ranks import Ranks
from drotorch.wasserstein import RobustnessCurve, WassersteinDRO

SMALLEST_PICTURE = 96
PAIRS_IN_A_ROW = 4


class Monitor:
    """Writes a run to TensorBoard. With `log_dir=None` it does nothing.

    On several ranks, every rank calls `log` and only rank 0 writes. Use it in a `with` block, or `close` it.

    Args:
        log_dir: The folder for the events.
        optimizer: Supplies the step count, residual, step sizes, restarts and projection effort.
        dro: Supplies the passes, the share of the transport budget used, and the displacements.
        settings: Shown as a table in the Text tab, together with those of `dro`.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | None,
        *,
        optimizer: HalpernOptimizer | None = None,
        dro: WassersteinDRO | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.optimizer, self.dro = optimizer, dro
        self._enabled = log_dir is not None
        self._writer: Any = None
        if log_dir is not None and (Ranks.current() if dro is None else dro._ranks).rank == 0:
            from torch.utils.tensorboard import SummaryWriter  # Slow to import.

            self._writer = SummaryWriter(os.fspath(log_dir))
        own = {} if dro is None else {"radius": dro.radius, "order": dro.order, "norm": dro.norm}
        self._table("settings", ("setting", "value"), list({**own, **(settings or {})}.items()))

    def log(
        self, objective: float | Tensor | None = None, *, gap: float | None = None, step: int | None = None
    ) -> None:
        """Record the state at `step`, by default the optimizer's count. With a `dro` this costs O(N)."""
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
            for index, (group, size) in enumerate(
                zip(optimizer.param_groups, optimizer.step_sizes, strict=True)
            ):
                scalars[f"step_size/{index}_{'max' if group['maximize'] else 'min'}"] = size
        if dro is not None:
            moves = dro._moves.detach()
            share = dro._ball.distance(moves) / dro.radius if dro.radius else 0.0
            scalars["adversary/budget_used"] = share if dro.order == math.inf else share**dro.order
            scalars["effort/passes"] = dro.passes
            self._displacements(torch.linalg.vector_norm(as_rows(moves), dro.norm, 1), step)
        self.log_scalars(scalars, step)

    def log_scalars(self, scalars: Mapping[str, Any], step: int) -> None:
        """Record values of your own. None and non-finite values are left out."""
        for tag, value in scalars.items() if self._writer is not None else ():
            if value is not None and math.isfinite(value):
                self._writer.add_scalar(tag, float(value), step)

    def log_curve(self, curve: RobustnessCurve, *, name: str = "robustness") -> None:
        """Record a robustness curve, and for images the samples beside their worst cases."""
        accuracies: list[Any] = curve.accuracies or [None] * len(curve.radii)
        rows = sorted(zip(curve.radii, curve.losses, accuracies, strict=True), key=lambda row: row[0])
        self._curve(name, ("loss_lower_bound", "accuracy_upper_bound"), rows)
        if self._writer is not None and (picture := _picture(curve.inputs, curve.worst_inputs)) is not None:
            self._writer.add_image(f"{name}/samples_beside_worst_cases", picture)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def _curve(self, name: str, columns: tuple[str, ...], rows: list[Any]) -> None:
        """Rows start with the radius. Steps are integers, so the axis is the radius times a power of ten."""
        largest = rows[-1][0]
        factor = 10 ** max(0, 2 - math.floor(math.log10(largest))) if largest else 1
        for radius, *values in rows:
            tags = (f"{name}/{column}_by_radius_x{factor}" for column in columns)
            self.log_scalars(dict(zip(tags, values, strict=True)), round(radius * factor))
        texts = [["" if value is None else f"{value:.4g}" for value in row] for row in rows]
        self._table(name, ("radius", *columns), texts)

    def _displacements(self, lengths: Tensor, step: int) -> None:
        if self._writer is not None:
            self._writer.add_histogram("adversary/displacement", lengths.double().cpu(), step)

    def _table(self, tag: str, header: tuple[str, ...], rows: list[Any]) -> None:
        if self._writer is not None and rows:
            lines = [header, ["---"] * len(header), *rows]
            cells = (" | ".join(str(cell).replace("|", "\\|") for cell in line) for line in lines)
            self._writer.add_text(tag, "\n".join(f"| {line} |" for line in cells))


def _picture(inputs: Tensor, worst: Tensor) -> Tensor | None:
    """A grid of pairs of images, or None if the inputs are no images."""
    pair = torch.stack([inputs, worst]).float().cpu()
    pair = pair.unsqueeze(2) if pair.ndim == 4 else pair
    if pair.ndim != 5 or pair.shape[2] not in (1, 3):
        return None
    low, high = pair[0].min(), pair[0].max()
    pair = ((pair - low) / (high - low).clamp_min(1e-12)).clamp(0, 1)
    zoom = math.ceil(SMALLEST_PICTURE / max(pair.shape[3:]))
    pair = nn.functional.pad(pair.repeat_interleave(zoom, 3).repeat_interleave(zoom, 4), (1, 1), value=1)
    tiles = nn.functional.pad(torch.cat(tuple(pair), -1), (8, 8, 8, 8), value=1)
    tiles = torch.cat([tiles, tiles.new_ones(-len(tiles) % PAIRS_IN_A_ROW, *tiles.shape[1:])])
    return torch.cat([torch.cat(tuple(row), -1) for row in tiles.split(PAIRS_IN_A_ROW)], -2)
