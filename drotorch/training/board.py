"""Writing scalars, curves, tables and pictures to TensorBoard."""

import math
import os
import re
from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

SMALLEST_PICTURE = 96
PAIRS_IN_A_ROW = 4
# The browser holds steps as doubles, and histograms have no bin beyond 1e20.
LAST_STEP = 2**53
LARGEST_BINNED = 1e19
# What Markdown or HTML could read as markup in a table's cell. An underscore within a word is none.
MARKUP = re.compile(r"[\\`*\[\]<>&|\x00-\x1f]|(?<![^\W_])_|_(?![^\W_])")


class Board:
    """With `log_dir=None` it writes nothing."""

    def __init__(self, log_dir: str | os.PathLike[str] | None, purge_step: int | None = None) -> None:
        self._writer: Any = None
        self._layout: dict[str, Any] = {}
        if log_dir is not None:
            # Slow to import.
            from tensorboard.compat.proto.event_pb2 import Event, SessionLog
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(os.fspath(log_dir), purge_step=purge_step)
            if purge_step is not None:
                # TensorBoard's server takes a folder's first mark for the start, and purges at later ones.
                restart = Event(session_log=SessionLog(status=SessionLog.START))
                self._writer.file_writer.add_event(restart, purge_step)

    def scalars(self, scalars: Mapping[str, Any], step: int) -> None:
        for tag, value in scalars.items() if self._writer is not None else ():
            if value is not None and math.isfinite(value):
                self._writer.add_scalar(_encodable(tag), float(value), step)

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
        factor, last = _axis_factor([row[0] for row in rows]), -1
        for radius, *values in rows:
            # Radii that the axis cannot hold apart are in the table alone.
            if last < (step := round(Fraction(float(radius)) * factor)) <= LAST_STEP:
                tags = (f"{name}/{column}_by_radius_x{factor}" for column in columns)
                self.scalars(dict(zip(tags, values, strict=True)), last := step)
        for title, edges in (bands or {}).items():
            low, high = (f"{name}/{edge}_by_radius_x{factor}" for edge in edges)
            charts = self._layout.setdefault(f"{name}: attack to certificate, by radius × {factor}", {})
            charts[title] = ["Margin", [low, low, high]]
        texts = [["" if value is None else f"{value:.4g}" for value in row] for row in rows]
        self.table(name, ("radius", *columns), texts)

    def histogram(self, tag: str, values: Tensor, step: int) -> None:
        if self._writer is not None and len(finite := values[values.isfinite()].cpu().double()):
            self._writer.add_histogram(tag, finite.clamp(-LARGEST_BINNED, LARGEST_BINNED), step)

    def table(self, tag: str, header: tuple[str, ...], rows: list[Any]) -> None:
        if self._writer is not None and rows:
            lines = [header, ["---"] * len(header), *rows]
            cells = (" | ".join(map(_as_text, line)) for line in lines)
            self._writer.add_text(tag, "\n".join(f"| {line} |" for line in cells))

    def image_pairs(self, tag: str, inputs: Tensor, worst: Tensor) -> None:
        if self._writer is not None and (picture := _picture(inputs, worst)) is not None:
            self._writer.add_image(tag, picture)

    def flush(self) -> None:
        if self._writer is not None:
            self._writer.flush()

    def close(self) -> None:
        if self._writer is None:
            return
        if self._layout:
            # TensorBoard shows one layout for a folder.
            self._writer.add_custom_scalars(_bands_in(self._writer.log_dir) | self._layout)
            self._layout = {}
        self._writer.close()


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _as_text(cell: Any) -> str:
    return MARKUP.sub(lambda found: f"&#{ord(found[0])};", _encodable(str(cell)))


def _axis_factor(radii: list[float]) -> int:
    """A power of ten that gives the largest radius three digits, and more where neighbours need them."""
    exact = sorted({Fraction(float(radius)) for radius in radii})
    factor = 10 ** max(0, 2 - math.floor(math.log10(exact[-1]))) if exact[-1] else 1
    gaps = [high - low for low, high in pairwise(exact)]
    # A gap such as 0.003 - 0.002 falls just short of its decimal value.
    while gaps and min(gaps) * factor < 0.999 and exact[-1] * factor * 10 <= LAST_STEP:
        factor *= 10
    return factor


def _bands_in(folder: str) -> dict[str, Any]:
    """The bands of the layout that an earlier writer has left."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from tensorboard.plugins.custom_scalar import layout_pb2, metadata

    events = EventAccumulator(folder).Reload()
    if metadata.CONFIG_SUMMARY_TAG not in events.Tags()["tensors"]:
        return {}
    saved = events.Tensors(metadata.CONFIG_SUMMARY_TAG)[-1].tensor_proto.string_val[0]
    return {
        category.title: {
            chart.title: ["Margin", [band.value, band.lower, band.upper]]
            for chart in category.chart
            for band in chart.margin.series
        }
        for category in layout_pb2.Layout.FromString(saved).category
    }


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
