"""The files that the commands write. No earlier one is lost by accident, and CSV is safe in a spreadsheet."""

import codecs
import csv
import itertools
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from drotorch.common.files import replacing
from drotorch.tabular.models import archive
from drotorch.tabular.models.archive import RunFolder
from drotorch.tabular.models.base import Model
from drotorch.tabular.models.linear import LinearModel
from drotorch.tabular.preparation import Preparation

# A spreadsheet set to another delimiter starts a new cell behind that delimiter.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])")
_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")


def new_folder(data: str, model: str) -> RunFolder:
    """Creating the folder claims it, also against a run that starts at the same moment."""
    name = f"{Path(data).name.partition('.')[0]}-{model.rpartition(':')[2]}"
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")
    Path("runs").mkdir(exist_ok=True)
    for number in itertools.count(1):
        path = Path("runs") / (stem if number == 1 else f"{stem}-{number}")
        with suppress(FileExistsError):
            path.mkdir()
            break
    return RunFolder(path)


def refuse_existing(path: Path | None, overwrite: bool, *inputs: Path) -> None:
    if path is None or not path.exists():
        return
    if path.is_dir() or any(item.exists() and path.samefile(item) for item in inputs):
        raise FileExistsError(f"{path} is a folder or an input: name another file")
    if not overwrite:
        raise FileExistsError(f"{path} exists: pass --overwrite, or name another file")


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Writes UTF-8, to standard output if there is no path."""

    def write(stream: Any) -> None:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(_escaped, header))
        writer.writerows(map(_escaped, row) for row in rows)

    if path is None:
        write(codecs.getwriter("utf-8")(sys.stdout.buffer) if hasattr(sys.stdout, "buffer") else sys.stdout)
        sys.stdout.flush()
    else:
        with replacing(path) as file:
            write(codecs.getwriter("utf-8")(file))


def _escaped(value: Any) -> Any:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA.sub(r"\1'", value)


def save_model(folder: RunFolder, preparation: Preparation, model: Model) -> None:
    """With a linear model's coefficients, in the file's own units."""
    archive.save(folder.model, model, preparation)
    folder.report.unlink(missing_ok=True)
    if not isinstance(model, LinearModel):
        folder.coefficients.unlink(missing_ok=True)
        return
    models, target = model.estimator.stacked_models(), preparation.target
    weights = models[:, :-1] / preparation.scale
    rows = [
        [name, *values] for name, values in zip(preparation.feature_names, weights.T.tolist(), strict=True)
    ]
    if target is None:
        write_csv(folder.coefficients, ["asset", "weight"], rows)
        return
    intercepts = models[:, -1] - weights @ preparation.center
    names = ["coefficient"]
    if target.classes is not None:
        names = [f"for {label}" for label in target.classes[-len(models) :]]
    write_csv(folder.coefficients, ["feature", *names], [*rows, ["(intercept)", *intercepts.tolist()]])
