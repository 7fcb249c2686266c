"""`drotorch train`."""

import os
import re
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from functools import partial
from typing import NoReturn

import torch.distributed as dist

from drotorch.cli import report
from drotorch.cli.agreement import check_same_flags, check_same_inputs
from drotorch.cli.inputs import read_inputs
from drotorch.cli.outcome import Outcome
from drotorch.cli.output import new_folder, save_model
from drotorch.common.files import replacing
from drotorch.common.ranks import Ranks
from drotorch.tabular import selection
from drotorch.tabular.comparison import Comparison, Trainings
from drotorch.tabular.failures import decided
from drotorch.tabular.inputs import Inputs
from drotorch.tabular.models.archive import RunFolder, build_model
from drotorch.tabular.models.base import Model
from drotorch.tabular.parts import is_folder

_LOST_PEER = re.compile(r"gloo.*(closed|reset|broken pipe|timed out)", re.IGNORECASE | re.DOTALL)


def run(flags: Namespace) -> None:
    # Standard output is for the result, whatever a user's own network prints.
    with redirect_stdout(sys.stderr):
        with _joined_ranks(is_folder(flags.data)) as ranks:
            check_same_flags(flags, ranks)
            with ranks.agreeing():
                _check_out(flags)
            # The ranks read a folder together, and a file each for itself.
            with nullcontext() if is_folder(flags.data) else ranks.agreeing():
                inputs = read_inputs(flags, ranks)
            check_same_inputs(inputs, ranks)
            with ranks.agreeing():
                model = _checked_model(flags, inputs, ranks)
            model.check(inputs.train)
            with ranks.agreeing():
                procedure = selection.procedure_for(flags, inputs, model)
            search = partial(selection.robust_choice, flags, model, procedure)
            choice = decided(ranks, search, exchanges=not model.exact)
            folder = decided(ranks, lambda: _claimed_folder(flags, inputs) if ranks.rank == 0 else None)
            assert folder is not None
            result = Comparison(inputs, folder, procedure, choice)
            spec = model.spec.changed(choice.settings if choice else {})
            save = partial(save_model, folder, inputs.preparation)
            Trainings(flags, result, ranks, save, partial(_note, inputs, ranks)).run(spec)
        if ranks.rank > 0:
            return
        outcome = Outcome(result, partial(_note, inputs, ranks))
        summary = outcome.summary()
    with replacing(folder.report) as file:
        file.write(f"{report.as_json(summary)}\n".encode())
    if not flags.json:
        print(outcome.text(summary))
        return
    report.print_notes([] if summary["converged"] else [summary["message"]])
    print(report.as_json(summary))


def _check_out(flags: Namespace) -> None:
    if flags.resume and (flags.out is None or flags.overwrite):
        raise ValueError("--resume needs --out, the folder of the run to continue, and excludes --overwrite")
    if flags.out is not None and not flags.overwrite:
        RunFolder(flags.out).refuse_if_taken(flags.resume)


def _checked_model(flags: Namespace, inputs: Inputs, ranks: Ranks) -> Model:
    model = build_model(inputs.spec)
    if model.exact and flags.resume:
        raise ValueError(f"--resume is for networks: --model {inputs.spec.name} is solved in one go")
    if model.exact and ranks.size > 1 and not is_folder(flags.data):
        raise ValueError(
            f"torchrun is for networks, or for a folder of parts: on one file, --model {inputs.spec.name} "
            "is solved by one process"
        )
    if not model.exact and flags.reweight and flags.radius == "auto":
        raise ValueError("a network takes --reweight or a --radius, not both")
    return model


def _claimed_folder(flags: Namespace, inputs: Inputs) -> RunFolder:
    folder = new_folder(flags.data, inputs.spec.name) if flags.out is None else RunFolder(flags.out)
    if folder.path.is_file():
        raise FileExistsError(f"--out {folder.path} is a file, and must be a folder")
    folder.path.mkdir(parents=True, exist_ok=True)
    if flags.overwrite:
        folder.clear_progress()
    if not flags.resume:
        report.print_notes(inputs.notes)
    elif not folder.checkpoint("robust").exists():
        report.print_notes([*inputs.notes, f"{folder.path} has no checkpoint yet, so the run starts afresh."])
    return folder


def _note(inputs: Inputs, ranks: Ranks, *notes: str) -> None:
    inputs.notes.extend(notes)
    report.print_notes(notes if ranks.rank == 0 else [])


@contextmanager
def _joined_ranks(shares_rows: bool) -> Iterator[Ranks]:
    """Joins the ranks that torchrun has started, and says so when one of them is lost."""
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized()
    if launched:
        dist.init_process_group("gloo")
    # A network has its own use for SIGTERM, which is to save a checkpoint.
    earlier = signal.signal(signal.SIGTERM, _stopped) if launched and shares_rows else None
    ranks = Ranks.current()
    try:
        yield ranks
    except RuntimeError as error:
        if ranks.size > 1 and _LOST_PEER.search(str(error)):
            raise ValueError(
                f"rank {ranks.rank} stops, as another rank died or no longer answers. If it gave no "
                "reason, it may have run out of memory"
            ) from error
        raise
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)
        if launched:
            dist.destroy_process_group()


def _stopped(*_: object) -> NoReturn:
    # No Exception, which a reader would take for damage, and `agreeing` would send to the dead rank.
    raise SystemExit(
        f"drotorch: error: rank {dist.get_rank()} was stopped, as another rank died or the job was cancelled"
    )
