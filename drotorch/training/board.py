"""Writing scalars, curves, tables and pictures to TensorBoard."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

SMALLEST_PICTURE = 96
PAIRS_IN_A_ROW = 4


class Board:
    """With `log_dir=None` it writes nothing."""

    def __init__(self, log_dir: str | os.PathLike[str] | None) -> None:
        self._writer: Any = None
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter  # Slow to import.

            self._writer = SummaryWriter(os.fspath(log_dir))

    def scalars(self, scalars: Mapping[str, Any], step: int) -> None:
        for tag, value in scalars.items() if self._writer is not None else ():
            if value is not None and math.isfinite(value):
                self._writer.add_scalar(tag, float(value), step)

    def curve(
        self,
        name: str,
        columns: tuple[str, ...],
        rows: list[Any],
        bands: Mapping[str, tuple[str, str]] | None = None,
    ) -> None:
        """Rows start with the radius. Steps are integers, so the axis is the radius times a power of ten.

        `bands` maps a chart's title to the columns of its lower and its upper edge.
        """
        largest = rows[-1][0]
        factor = 10 ** max(0, 2 - math.floor(math.log10(largest))) if largest else 1
        for radius, *values in rows:
            tags = (f"{name}/{column}_by_radius_x{factor}" for column in columns)
            self.scalars(dict(zip(tags, values, strict=True)), round(radius * factor))
        if bands and self._writer is not None:
            tag = f"{name}/{{}}_by_radius_x{factor}".format
            charts = {
                title: ["Margin", [tag(low), tag(low), tag(high)]] for title, (low, high) in bands.items()
            }
            self._writer.add_custom_scalars({f"{name}: attack to certificate, by radius × {factor}": charts})
        texts = [["" if value is None else f"{value:.4g}" for value in row] for row in rows]
        self.table(name, ("radius", *columns), texts)

    def histogram(self, tag: str, values: Tensor, step: int) -> None:
        if self._writer is not None:
            self._writer.add_histogram(tag, values.cpu().double(), step)

    def table(self, tag: str, header: tuple[str, ...], rows: list[Any]) -> None:
        if self._writer is not None and rows:
            lines = [header, ["---"] * len(header), *rows]
            cells = (" | ".join(str(cell).replace("|", "\\|") for cell in line) for line in lines)
            self._writer.add_text(tag, "\n".join(f"| {line} |" for line in cells))

    def image_pairs(self, tag: str, inputs: Tensor, worst: Tensor) -> None:
        if self._writer is not None and (picture := _picture(inputs, worst)) is not None:
            self._writer.add_image(tag, picture)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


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
