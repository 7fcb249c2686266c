"""A run's folder, and its saved model: a NumPy archive of plain arrays and a JSON description."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from drotorch.common.files import replacing
from drotorch.tabular import limits
from drotorch.tabular.columns import Column
from drotorch.tabular.models.base import Model, Spec
from drotorch.tabular.models.catalogue import kind_of
from drotorch.tabular.models.linear import LinearModel
from drotorch.tabular.models.network import NetworkModel
from drotorch.tabular.models.recalibration import Recalibration
from drotorch.tabular.preparation import Preparation
from drotorch.tabular.returns.preparation import ReturnsPreparation
from drotorch.tabular.target import Target

RUNS = ("robust", "tuned", "ordinary")
MODEL_FILE = "model.npz"
FORMAT = "drotorch model"
FORMAT_VERSION = 3
PREPARATION_ARRAYS = ("indices", "center", "scale", "movable")
# Keys that a file may lack. Version 1 remembers no flags, and takes a portfolio's numbers as they are.
PREPARATION_DEFAULTS: dict[str, Any] = {"flags": {}, "values": None}
# Versions 1 and 2 have no recalibration, and do not remember the columns of --group.
DESCRIPTION_DEFAULTS: dict[str, Any] = {"recalibration": None}
PREPARATION_DEFAULTS |= {"group_columns": [], "timeless_groups": False}
# They standardise every number or none.
PREPARATION_DEFAULTS |= {"common_unit": None}


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def model(self) -> Path:
        return self.path / MODEL_FILE

    @property
    def report(self) -> Path:
        return self.path / "report.json"

    @property
    def coefficients(self) -> Path:
        return self.path / "coefficients.csv"

    def events(self, run: str) -> Path:
        return self.path / run

    def checkpoint(self, run: str) -> Path:
        return self.path / f"{run}-checkpoint.pt"

    def _progress_files(self, runs: Sequence[str] = RUNS) -> list[Path]:
        events = [file for run in runs for file in self.events(run).glob("events.out.tfevents.*")]
        return [file for file in map(self.checkpoint, runs) if file.exists()] + events

    def refuse_if_taken(self, resume: bool) -> None:
        if resume and self.checkpoint("robust").exists():
            return
        results = [file for file in (self.model, self.report, self.coefficients) if file.exists()]
        if resume and results:
            raise FileExistsError(f"{self.path} holds a finished run, but no checkpoint to resume from")
        if results or (self._progress_files() and not resume):
            resumable = ", --resume" if self.checkpoint("robust").exists() else ""
            raise FileExistsError(
                f"{self.path} holds an earlier run: pass --overwrite{resumable} or another --out"
            )

    def clear_progress(self, runs: Sequence[str] = RUNS) -> None:
        """The earlier model stays until the new one is ready to take its place."""
        for file in self._progress_files(runs):
            file.unlink()


def build_model(spec: Spec) -> Model:
    return NetworkModel(spec) if kind_of(spec.name).task is None else LinearModel(spec)


def save(path: Path, model: Model, preparation: Preparation) -> None:
    steps, spec = asdict(preparation), asdict(model.spec)
    del spec["movable"]
    arrays: dict[str, Any] = {f"model/{name}": array for name, array in model.arrays().items()}
    arrays |= {name: array for name in PREPARATION_ARRAYS if (array := steps.pop(name)) is not None}
    description = {"format": FORMAT, "version": FORMAT_VERSION, "model": spec, "preparation": steps}
    description["recalibration"] = model.recalibration and asdict(model.recalibration)
    with replacing(path) as file:
        np.savez(file, description=np.frombuffer(json.dumps(description).encode(), np.uint8), **arrays)


def load(
    path: Path | str, network: str | None = None, loss: str | None = None, *, scoring: bool = False
) -> tuple[Model, Preparation]:
    """Code is imported only as `network` and `loss` name it, never on the word of the file."""
    path = Path(path) / MODEL_FILE if Path(path).is_dir() else Path(path)
    description, arrays = _read(path)
    try:
        steps = PREPARATION_DEFAULTS | description["preparation"]
        steps["target"] = steps["target"] and Target(**steps["target"])
        steps["columns"] = [Column(**column) for column in steps["columns"]]
        kind = Preparation if steps["target"] else ReturnsPreparation
        preparation = kind(**steps | {name: arrays.get(name) for name in PREPARATION_ARRAYS})
        spec = Spec(**description["model"], movable=arrays["movable"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error})") from error
    name = _confirmed("--model", spec.name if ":" in spec.name else None, network) or spec.name
    own_loss = _confirmed("--loss", spec.options.get("loss") if scoring else None, loss)
    options = spec.options | ({"loss": own_loss} if "loss" in spec.options else {})
    model = build_model(replace(spec, name=name, options=options))
    model.restore(
        {key.removeprefix("model/"): array for key, array in arrays.items() if key.startswith("model/")}
    )
    if description["recalibration"] is not None:
        model.recalibrate(_recalibration(description["recalibration"], model, path))
    return model, preparation


def _recalibration(saved: Any, model: Model, path: Path) -> Recalibration:
    try:
        scale, biases = float(saved["scale"]), list(map(float, saved["biases"]))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its recalibration is unreadable ({error})") from error
    # A linear model of two classes has one score.
    due = 1 if model.exact and model.spec.outputs == 2 else model.spec.outputs
    if len(biases) != due or scale <= 0 or not np.isfinite([scale, *biases]).all():
        raise ValueError(f"{path} is damaged: its recalibration does not fit the model")
    return Recalibration(scale, biases)


def _confirmed(flag: str, recorded: str | None, given: str | None) -> str | None:
    if recorded is not None and given is None:
        raise ValueError(
            f"this model was trained with your own code: if you trust it, pass {flag} {recorded}"
        )
    if given is not None and (recorded is None or ":" not in given):
        raise ValueError(
            f"{flag} is for a model that was trained with {flag} MODULE:FUNCTION, and takes that"
        )
    return given


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                limits.check_bytes(sum(member.file_size for member in archive.zip.infolist()))
                arrays = dict(archive)
            description = json.loads(arrays.pop("description").tobytes())
            ours, newer = description["format"] == FORMAT, description["version"] > FORMAT_VERSION
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a drotorch model") from error
    if not ours:
        raise ValueError(f"{path} is not a drotorch model")
    if newer:
        raise ValueError(f"{path} has format version {description['version']}: upgrade drotorch to load it")
    return DESCRIPTION_DEFAULTS | description, arrays
