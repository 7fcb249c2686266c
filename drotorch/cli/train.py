"""`drotorch train`."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace

import torch.distributed as dist

from drotorch.cli import report, selection, usefulness
from drotorch.cli.inputs import Inputs, read_inputs
from drotorch.cli.outcome import Outcome
from drotorch.cli.run_folder import RunFolder, new_folder
from drotorch.cli.saving import save
from drotorch.common.files import replacing
from drotorch.common.ranks import Ranks
from drotorch.saved.base import Model, Spec
from drotorch.saved.building import build_model

# Without a radius there may be no minimiser, and the comparison should not wait for one.
MOST_ORDINARY_STEPS = 2000


def run(flags: Namespace) -> None:
    if flags.resume and (flags.out is None or flags.overwrite):
        raise ValueError("--resume needs --out, the folder of the run to continue, and excludes --overwrite")
    if flags.out is not None and not flags.overwrite:
        RunFolder(flags.out).refuse_if_taken(flags.resume)
    # Standard output is for the result, whatever a user's own network prints.
    with redirect_stdout(sys.stderr):
        inputs = read_inputs(flags)
        with _joined_ranks() as ranks:
            model = _checked_model(flags, inputs, ranks)
            procedure = selection.procedure_for(flags, inputs, model)
            choice = selection.robust_choice(flags, model, procedure)
            folder = ranks.gather(_claimed_folder(flags, inputs) if ranks.rank == 0 else None)[0]
            outcome = Outcome(inputs, folder, procedure, choice)
            _train_all(flags, model.spec.changed(choice.settings if choice else {}), outcome, ranks)
        if ranks.rank > 0:
            return
        summary = outcome.summary()
    with replacing(folder.report) as file:
        file.write(f"{report.as_json(summary)}\n".encode())
    if not flags.json:
        print(outcome.text(summary))
        return
    report.print_notes([] if summary["converged"] else [summary["message"]])
    print(report.as_json(summary))


@contextmanager
def _joined_ranks() -> Iterator[Ranks]:
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized()
    if launched:
        dist.init_process_group("gloo")
    try:
        yield Ranks.current()
    finally:
        if launched:
            dist.destroy_process_group()


def _checked_model(flags: Namespace, inputs: Inputs, ranks: Ranks) -> Model:
    model = build_model(inputs.spec)
    if model.exact and (flags.resume or ranks.size > 1):
        feature = "--resume" if flags.resume else "torchrun"
        raise ValueError(
            f"{feature} is for networks: --model {inputs.spec.name} is solved in one go, by one process"
        )
    if not model.exact and flags.reweight and flags.radius == "auto":
        raise ValueError("a network takes --reweight or a --radius, not both")
    model.check(inputs.train)
    return model


def _train_all(flags: Namespace, spec: Spec, outcome: Outcome, ranks: Ranks) -> None:
    """The robust model comes first, and is saved at once, so that an interruption loses least."""
    inputs, folder, procedure = outcome.inputs, outcome.folder, outcome.procedure
    by_default = flags.radius is None and outcome.choice is None and spec.risk is None

    def train(name: str, spec: Spec) -> Model:
        model = outcome.models[name] = build_model(spec)
        outcome.trainings[name] = model.train(inputs.train, folder.events(name), folder.checkpoint(name))
        if name == "robust" and ranks.rank == 0:
            save(folder, model, inputs.preparation)
        return model

    def note(*notes: str) -> None:
        inputs.notes.extend(notes)
        report.print_notes(notes if ranks.rank == 0 else [])

    if by_default and flags.resume:
        spec = spec.changed(
            {"radius": build_model(spec).radius_in(folder.checkpoint("robust")) or spec.radius}
        )
    robust, ordinary, tuned = train("robust", spec), _ordinary(spec), None
    if spec.task != "portfolio":
        if procedure is not None and (inputs.test is not None or by_default):
            outcome.tuning = selection.tuned_choice(build_model(ordinary), procedure)
            tuned = train("tuned", ordinary.changed(outcome.tuning.settings))
        measure = usefulness.yardstick(
            inputs.train, robust, tuned, outcome.tuning.loss if outcome.tuning else 0.0
        )
        if by_default and (kept := measure.kept(robust)) < usefulness.LEAST_KEPT:
            radius = usefulness.useful_radius(robust, measure)
            if ranks.rank == 0:
                folder.clear_progress(["robust"])
            ranks.sum(0.0)  # No rank may find the old checkpoint.
            robust = train("robust", spec.changed({"radius": radius}))
            note(
                f"The default radius, {spec.radius:g}, kept {max(kept, 0):.0%} of the tuned model's gain "
                f"over a constant on the training rows. Chose {radius:g}, which keeps "
                f"{max(measure.kept(robust), 0):.0%}. --radius sets another."
            )
        note(*usefulness.constant_note(robust, measure))
    if inputs.test is not None:
        train("ordinary", ordinary)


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


def _ordinary(spec: Spec) -> Spec:
    steps = (
        {"max_iter": min(spec.options["max_iter"], MOST_ORDINARY_STEPS)} if "max_iter" in spec.options else {}
    )
    return replace(spec, radius=0.0, options=spec.options | steps | {"reweight": None})
