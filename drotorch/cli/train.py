"""`drotorch train`."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

from drotorch.cli import report, selection, sources, usefulness
from drotorch.cli.folder_inputs import read_folder_inputs
from drotorch.cli.inputs import Inputs, read_inputs
from drotorch.cli.launch import joined_ranks
from drotorch.cli.outcome import Outcome
from drotorch.cli.run_folder import RunFolder, new_folder
from drotorch.cli.saving import save
from drotorch.cli.shared_scores import shared_scores
from drotorch.common.files import replacing
from drotorch.common.ranks import Ranks
from drotorch.tabular.models.base import Model, Spec
from drotorch.tabular.models.building import build_model
from drotorch.tabular.models.shared import SharedLinearModel

# Without a radius there may be no minimiser, and the comparison should not wait for one.
MOST_ORDINARY_STEPS = 2000


def run(flags: Namespace) -> None:
    if flags.resume and (flags.out is None or flags.overwrite):
        raise ValueError("--resume needs --out, the folder of the run to continue, and excludes --overwrite")
    if flags.out is not None and not flags.overwrite:
        RunFolder(flags.out).refuse_if_taken(flags.resume)
    # Standard output is for the result, whatever a user's own network prints.
    with redirect_stdout(sys.stderr):
        from_folder = sources.is_folder(flags.data)
        with joined_ranks(from_folder) as ranks:
            inputs = read_folder_inputs(flags, ranks) if from_folder else read_inputs(flags)
            model = _checked_model(flags, inputs, ranks)
            procedure = selection.procedure_for(flags, inputs, model)
            choice = _first(ranks, selection.robust_choice(flags, model, procedure))
            with ranks.agreeing():
                claimed = _claimed_folder(flags, inputs) if ranks.rank == 0 else None
            folder = _first(ranks, claimed)
            outcome = Outcome(inputs, folder, procedure, choice)
            _train_all(flags, model.spec.changed(choice.settings if choice else {}), outcome, ranks)
            _score_shared(outcome, ranks)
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


def _first(ranks: Ranks, decision: Any) -> Any:
    """Rank 0's. Ranks that rounded differently must not go different ways."""
    return ranks.gather(decision)[0]


def _checked_model(flags: Namespace, inputs: Inputs, ranks: Ranks) -> Model:
    model = build_model(inputs.spec)
    if model.exact and flags.resume:
        raise ValueError(f"--resume is for networks: --model {inputs.spec.name} is solved in one go")
    if model.exact and ranks.size > 1 and inputs.share is None:
        raise ValueError(
            f"torchrun is for networks, or for a folder of parts: on one file, --model {inputs.spec.name} "
            "is solved by one process"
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
        shared = inputs.share is not None and ranks.size > 1
        model = SharedLinearModel(spec, ranks, inputs.sample) if shared else build_model(spec)
        outcome.models[name] = model
        outcome.trainings[name] = model.train(inputs.train, folder.events(name), folder.checkpoint(name))
        with ranks.agreeing():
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
            outcome.tuning = _first(ranks, selection.tuned_choice(build_model(ordinary), procedure))
            tuned = train("tuned", ordinary.changed(outcome.tuning.settings))
        if by_default and tuned is not None and spec.options.get("ridge"):
            # What the user's own ridge costs is not the radius's fault.
            tuned = build_model(ordinary)
            tuned.train(inputs.sample)
        measure = usefulness.yardstick(
            inputs.sample, robust, tuned, outcome.tuning.loss if outcome.tuning else 0.0
        )
        if by_default and (kept := _first(ranks, measure.kept(robust))) < usefulness.LEAST_KEPT:
            radius = _first(ranks, usefulness.useful_radius(robust, measure))
            if ranks.rank == 0:
                folder.clear_progress(["robust"])
            ranks.sum(0.0)  # No rank may find the old checkpoint.
            robust = train("robust", spec.changed({"radius": radius}))
            note(
                f"The default radius, {spec.radius:g}, kept {max(kept, 0):.0%} of the tuned model's gain "
                f"over a constant on the training rows. Chose {radius:g}, which keeps "
                f"{max(measure.kept(robust), 0):.0%}. --radius sets another."
            )
        note(*usefulness.constant_note(robust, measure, outcome.choice is not None))
    if inputs.test is not None:
        train("ordinary", ordinary)


def _score_shared(outcome: Outcome, ranks: Ranks) -> None:
    share, sample = outcome.inputs.share, outcome.inputs.test
    if share is None or sample is None or len(sample.y) == share.test_samples:
        return
    radius = outcome.models["robust"].spec.radius
    for name, model in outcome.models.items():
        assert isinstance(model, SharedLinearModel)
        outcome.shared_scores[name] = shared_scores(model, share.own_test, sample, radius, ranks)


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
