"""`drotorch predict`."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np

from drotorch.cli import report
from drotorch.cli.inputs import read_options
from drotorch.cli.output import refuse_existing, write_csv
from drotorch.tabular.inputs import from_each
from drotorch.tabular.models import archive
from drotorch.tabular.models.base import Model
from drotorch.tabular.parts import part_paths
from drotorch.tabular.preparation import Preparation, locate_all
from drotorch.tabular.table import Table


def run(flags: Namespace) -> None:
    inputs = part_paths(flags.data)
    refuse_existing(flags.out, flags.overwrite, *inputs, flags.saved, flags.saved / archive.MODEL_FILE)
    with redirect_stdout(sys.stderr):
        model, preparation = archive.load(flags.saved, flags.model)
        work = partial(_output_columns, model, preparation, flags.keep)
        found, notes = from_each(flags.data, read_options(flags), preparation, work)
    pieces = list(found.values())
    header = [name for name, _ in pieces[0]]
    if any(sorted(name for name, _ in piece) != sorted(header) for piece in pieces):
        raise ValueError(f"{flags.data}: --keep finds different columns in different parts")
    # Parts may order their columns differently.
    ordered = (_in_order(piece, header) for piece in pieces)
    rows = (row for piece in ordered for row in zip(*(values for _, values in piece), strict=True))
    write_csv(flags.out, header, rows)
    report.print_notes(notes)


def _in_order(columns: list[tuple[str, Any]], header: list[str]) -> list[tuple[str, Any]]:
    """A kept column may share its name with the prediction, so each is taken only once."""
    left = list(columns)
    return [left.pop([name for name, _ in left].index(wanted)) for wanted in header]


def _output_columns(
    model: Model, preparation: Preparation, keep: list[str], source: Table
) -> list[tuple[str, Any]]:
    table = preparation.arranged(source)
    kept = locate_all(table, keep, "--keep")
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
    return columns
