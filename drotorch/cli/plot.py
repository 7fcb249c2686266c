"""The robustness curve as a picture."""

import math
from pathlib import Path
from typing import Any

from drotorch.cli.report import HEADINGS
from drotorch.common.checks import require
from drotorch.common.files import replacing
from drotorch.tabular.models.base import Model

FORMATS = (".png", ".svg", ".pdf")


def _figures() -> Any:
    return require("matplotlib.figure", "plot", "--plot")


def check(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"--plot must end in {', '.join(FORMATS)}, got {path.name!r}")
    _figures()


def save_curve(path: Path, curve: list[dict[str, float]], model: Model, standardized: bool) -> None:
    radii, names = (
        [point["radius"] for point in curve],
        [name for name in curve[0] if name.startswith("worst_case")],
    )
    figure = _figures().Figure(figsize=(4.5 * len(names), 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        bound = "" if model.exact else " (upper bound)" if "accuracy" in name else " (lower bound)"
        found = [point[name] for point in curve]
        axes.plot(radii, found, "o-", label=None if model.exact else "found by a search")
        proven = [point.get(name.replace("worst_case", "proven"), math.nan) for point in curve]
        if any(map(math.isfinite, proven[1:] or proven)):
            axes.plot(radii, proven, "s--", color="tab:orange", label="proven")
            axes.fill_between(radii, found, proven, alpha=0.15, label="the true worst case")
            bound = ""
            if "loss" in name and min(found) > 0 and max(proven) > 30 * max(found):
                axes.set_yscale("log")
        axes.axvline(model.spec.radius, color="gray", linestyle=":", label="radius in training")
        unit = "standard deviations" if standardized else "the columns' units"
        axes.set(title=HEADINGS[name] + bound, xlabel=f"Radius, in {unit}")
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
        axes.legend()
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
