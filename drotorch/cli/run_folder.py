"""Where a run's files go, so that no earlier run is lost by accident."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drotorch.tabular.models.archive import MODEL_FILE

RUNS = ("robust", "tuned", "ordinary")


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


def new_folder(data: str, model: str) -> RunFolder:
    """Creating the folder claims it, also against a run that starts at the same moment."""
    stem = re.sub(r"[^\w-]+", "-", f"{Path(data).name.partition('.')[0]}-{model.rpartition(':')[2]}").strip(
        "-"
    )
    for number in itertools.count(1):
        path = Path("runs") / (stem if number == 1 else f"{stem}-{number}")
        path.parent.mkdir(exist_ok=True)
        try:
            path.mkdir()
            break
        except FileExistsError:
            continue
    return RunFolder(path)


def refuse_existing(path: Path | None, overwrite: bool, *inputs: Path) -> None:
    if path is None or not path.exists():
        return
    if path.is_dir() or any(item.exists() and path.samefile(item) for item in inputs):
        raise FileExistsError(f"{path} is a folder or an input: name another file")
    if not overwrite:
        raise FileExistsError(f"{path} exists: pass --overwrite, or name another file")
