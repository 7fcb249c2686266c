"""`drotorch predict`."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from drotorch.cli import report, sources
from drotorch.cli.csv_output import write_csv
from drotorch.cli.run_folder import refuse_existing
from drotorch.saved import archive
from drotorch.tables.preparation import locate_all


def run(flags: Namespace) -> None:
    refuse_existing(
        flags.out, flags.overwrite, Path(flags.data), flags.saved, flags.saved / archive.MODEL_FILE
    )
    with redirect_stdout(sys.stderr):
        model, preparation = archive.load(flags.saved, flags.model)
        with sources.opened(flags.data, sources.read_options(flags), preparation) as source:
            table = preparation.arranged(source)
            kept = locate_all(table, flags.keep, "--keep")
            features, rows = preparation.usable(table)
        predictions, probabilities = model.predict(features)
    classes = preparation.target and preparation.target.classes
    columns: list[tuple[str, Any]] = []
    for name in filter(kept.__contains__, table.columns):
        codes, texts = table.spellings(name)
        columns.append((name, [texts[code] for code in codes]))
    # The output lines up with the file, so a row that gives no return keeps an empty cell.
    results = np.full(len(table), "", object)
    results[rows] = [classes[label] for label in predictions] if classes else predictions.tolist()
    columns.append(("prediction", results.tolist()))
    if classes and probabilities is not None:
        columns += zip((f"probability {label}" for label in classes), probabilities.T.tolist(), strict=True)
    header, values = zip(*columns, strict=True)
    write_csv(flags.out, header, zip(*values, strict=True))
    report.print_notes(table.notes)
