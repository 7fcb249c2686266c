"""`drotorch evaluate`."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path

from drotorch.cli import plot, report, sources
from drotorch.cli.run_folder import refuse_existing
from drotorch.tabular.models import archive
from drotorch.tabular.models.catalogue import kind_of
from drotorch.tabular.table import counted


def run(flags: Namespace) -> None:
    refuse_existing(flags.plot, flags.overwrite, Path(flags.data), flags.saved)
    if flags.plot is not None:
        plot.check(flags.plot)
    with redirect_stdout(sys.stderr):
        model, preparation = archive.load(flags.saved, flags.model, flags.loss, scoring=True)
        (X, y, _), notes = sources.labelled(flags.data, sources.read_options(flags), preparation)
        radius = model.spec.radius
        asked = flags.radii or report.curve_radii(radius or kind_of(model.spec.name).radius)
        points = {point.radius: point for point in model.curve(X, y, sorted({0.0, radius, *asked}))}
        scores = report.scores(model, X, y, points[0.0], points[radius])
    curve = [{"radius": each, **report.worst_case_scores(points[each])} for each in sorted(set(asked))]
    if flags.plot is not None:
        plot.save_curve(flags.plot, curve, model, preparation.standardized)
    report.print_notes(notes)
    if flags.json:
        summary = {"samples": X.shape[0], "radius": radius, **scores, "exact": model.exact, "curve": curve}
        print(report.as_json(summary | {"notes": notes}))
        return
    clean = {name: value for name, value in scores.items() if not name.startswith(("worst_case", "proven"))}
    print(f"On {counted(X.shape[0], 'row')}, as they are:", report.format_table([clean]), sep="\n")
    print("\nUnder shift:", report.format_table(curve), report.worst_case_meaning(model), sep="\n")
    print(f"The model was trained for this shift. {report.radius_meaning(model, preparation)}")
