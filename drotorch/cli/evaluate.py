"""`drotorch evaluate`, and its plot."""

import math
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from drotorch.cli import report
from drotorch.cli.inputs import read_options
from drotorch.cli.output import refuse_existing
from drotorch.common.checks import require
from drotorch.common.files import replacing
from drotorch.tabular.comparison import all_scores, curve_radii, group_scores, worst_case_scores
from drotorch.tabular.grouping import Grouping
from drotorch.tabular.inputs import from_each, group_columns
from drotorch.tabular.models import archive
from drotorch.tabular.models.base import Examples, Model, joined
from drotorch.tabular.models.catalogue import kind_of
from drotorch.tabular.preparation import Preparation
from drotorch.tabular.table import Table, counted, listed

FORMATS = (".png", ".svg", ".pdf")


def run(flags: Namespace) -> None:
    refuse_existing(flags.plot, flags.overwrite, Path(flags.data), flags.saved)
    if flags.plot is not None:
        _check_plot(flags.plot)
    with redirect_stdout(sys.stderr):
        model, preparation = archive.load(flags.saved, flags.model, flags.loss, scoring=True)
        work = partial(_labelled, preparation, flags.group)
        pieces, notes = from_each(flags.data, read_options(flags), preparation, work)
        rows, spec = joined(list(pieces.values())), model.spec
        shifts = report.shows_shift(model) or bool(flags.radii or flags.plot)
        asked = flags.radii or curve_radii(spec.radius or kind_of(spec.name).radius)
        # The JSON object has a curve for every model.
        asked = asked if shifts or flags.json else []
        found = model.curve(rows.X, rows.y, sorted({0.0, spec.radius, *asked}))
        points = {point.radius: point for point in found}
        scores = all_scores(model, rows.X, rows.y, points[0.0], points[spec.radius])
        if spec.reweights_groups and rows.groups is None:
            notes = [*notes, _missing_groups(preparation)]
        elif spec.risk is not None:
            scores["risk"] = model.held_out_loss(rows, spec.held_out_risk)
        groups = None if rows.groups is None else group_scores({"robust": model}, rows)
    curve = [{"radius": each, **worst_case_scores(points[each])} for each in sorted(set(asked))]
    if flags.plot is not None:
        _save_plot(flags.plot, curve, model, preparation)
    report.print_notes(notes)
    if flags.json:
        summary = {"samples": rows.X.shape[0], "radius": spec.radius, **scores, "exact": model.exact}
        summary |= {"curve": curve, "groups": groups, "reweight": spec.options.get("reweight")}
        summary["recalibration"] = model.recalibration and asdict(model.recalibration)
        print(report.as_json(summary | {"notes": notes}))
        return
    lines = [
        f"On {counted(rows.X.shape[0], 'row')}, as they are:",
        report.format_table([report.unshifted(scores)]),
    ]
    lines += [] if shifts else [f"Loss: {model.loss_name}."]
    lines += [report.risk_meaning(model)] if "risk" in scores else []
    lines += report.group_table(groups) if groups else []
    lines += (
        ["", "Under shift:", report.format_table(curve), report.worst_case_meaning(model)] if shifts else [""]
    )
    print(*lines, *_training_sentences(model, preparation), sep="\n")


def _labelled(preparation: Preparation, given: list[str], table: Table) -> Examples:
    names = group_columns(table, preparation.target, given) if given else preparation.group_columns
    timeless = preparation.timeless_groups and names == preparation.group_columns
    return Grouping(names, timeless, reweighted=False).labelled(preparation, table)


def _missing_groups(preparation: Preparation) -> str:
    cause = "the saved model does not name the groups' columns"
    if preparation.group_columns:
        cause = f"the data lacks the groups' column {listed(preparation.group_columns)}"
    return f"There is no risk to show, as {cause}. --group names the columns to use."


def _training_sentences(model: Model, preparation: Preparation) -> list[str]:
    """What the model was trained for, and what has happened to it since."""
    spec, radius = model.spec, report.radius_meaning(model, preparation)
    trained = (
        "The model was trained"
        if model.recalibration is None
        else "Before recalibration, the model was trained"
    )
    reweighted = f" for --reweight {spec.options['reweight']}" if spec.risk else ""
    if not spec.radius:
        sentences = [f"{trained}{reweighted} without perturbations."]
    elif spec.risk:
        sentences = [f"{trained}{reweighted} with perturbations. {radius}"]
    else:
        sentences = [f"{trained} for this shift. {radius}"]
    if model.recalibration is not None:
        sentences.append(f"All figures are of the recalibrated model: {report.recalibration_meaning(model)}.")
    return sentences


def _figures() -> Any:
    return require("matplotlib.figure", "plot", "--plot")


def _check_plot(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"--plot must end in {', '.join(FORMATS)}, got {path.name!r}")
    _figures()


def _save_plot(path: Path, curve: list[dict[str, float]], model: Model, preparation: Preparation) -> None:
    radii = [point["radius"] for point in curve]
    names = [name for name in curve[0] if name.startswith("worst_case")]
    figure = _figures().Figure(figsize=(4.5 * len(names), 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        bound = "" if model.exact else " (upper bound)" if "accuracy" in name else " (lower bound)"
        found = [point[name] for point in curve]
        axes.plot(radii, found, "o-", label=None if model.exact else "found by a search")
        certified = [point.get(name.replace("worst_case", "proven"), math.nan) for point in curve]
        if any(map(math.isfinite, certified[1:] or certified)):
            axes.plot(radii, certified, "s--", color="tab:orange", label="certified")
            axes.fill_between(radii, found, certified, alpha=0.15, label="the true worst case")
            bound = ""
            if "loss" in name and min(found) > 0 and max(certified) > 30 * max(found):
                axes.set_yscale("log")
        whose = "smallest group's " if model.spec.options.get("radius_by_group") else ""
        axes.axvline(model.spec.radius, color="gray", linestyle=":", label=f"{whose}radius in training")
        unit = "standard deviations" if preparation.standardized else "the columns' units"
        if preparation.common_unit is not None:
            unit = "the sparse columns' common unit"
        axes.set(title=report.HEADINGS[name] + bound, xlabel=f"Radius, in {unit}")
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
        axes.legend()
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
