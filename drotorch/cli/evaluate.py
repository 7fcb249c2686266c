"""`drotorch evaluate`, and its plot."""

import math
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from drotorch.cli import report
from drotorch.cli.inputs import read_options
from drotorch.cli.output import refuse_existing
from drotorch.common.checks import require
from drotorch.common.files import replacing
from drotorch.tabular.comparison import all_scores, curve_radii, worst_case_scores
from drotorch.tabular.inputs import from_each
from drotorch.tabular.models import archive
from drotorch.tabular.models.base import Examples, Model, joined
from drotorch.tabular.models.catalogue import kind_of
from drotorch.tabular.table import counted

FORMATS = (".png", ".svg", ".pdf")


def run(flags: Namespace) -> None:
    refuse_existing(flags.plot, flags.overwrite, Path(flags.data), flags.saved)
    if flags.plot is not None:
        _check_plot(flags.plot)
    with redirect_stdout(sys.stderr):
        model, preparation = archive.load(flags.saved, flags.model, flags.loss, scoring=True)
        pieces, notes = from_each(flags.data, read_options(flags), preparation, preparation.labelled)
        X, y, _ = joined([Examples(*piece) for piece in pieces.values()])
        radius = model.spec.radius
        asked = flags.radii or curve_radii(radius or kind_of(model.spec.name).radius)
        points = {point.radius: point for point in model.curve(X, y, sorted({0.0, radius, *asked}))}
        scores = all_scores(model, X, y, points[0.0], points[radius])
    curve = [{"radius": each, **worst_case_scores(points[each])} for each in sorted(set(asked))]
    if flags.plot is not None:
        _save_plot(flags.plot, curve, model, preparation.standardized)
    report.print_notes(notes)
    if flags.json:
        summary = {"samples": X.shape[0], "radius": radius, **scores, "exact": model.exact, "curve": curve}
        print(report.as_json(summary | {"notes": notes}))
        return
    clean = {name: value for name, value in scores.items() if not name.startswith(("worst_case", "proven"))}
    print(f"On {counted(X.shape[0], 'row')}, as they are:", report.format_table([clean]), sep="\n")
    print("\nUnder shift:", report.format_table(curve), report.worst_case_meaning(model), sep="\n")
    print(f"The model was trained for this shift. {report.radius_meaning(model, preparation)}")


def _figures() -> Any:
    return require("matplotlib.figure", "plot", "--plot")


def _check_plot(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"--plot must end in {', '.join(FORMATS)}, got {path.name!r}")
    _figures()


def _save_plot(path: Path, curve: list[dict[str, float]], model: Model, standardized: bool) -> None:
    radii = [point["radius"] for point in curve]
    names = [name for name in curve[0] if name.startswith("worst_case")]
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
        axes.set(title=report.HEADINGS[name] + bound, xlabel=f"Radius, in {unit}")
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
        axes.legend()
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
