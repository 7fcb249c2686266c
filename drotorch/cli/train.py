"""`drotorch train`."""

import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch.distributed as dist

from drotorch.cli import report, splits
from drotorch.cli.csv_output import write_csv
from drotorch.cli.inputs import Inputs, read_inputs
from drotorch.cli.run_folder import RunFolder, new_folder
from drotorch.common.files import replacing
from drotorch.common.ranks import Ranks
from drotorch.saved import archive
from drotorch.saved.base import Model, Spec, Training
from drotorch.saved.building import build_model
from drotorch.tables.preparation import Preparation
from drotorch.tables.table import counted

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
            model, search = _chosen_model(flags, inputs, ranks)
            folder = ranks.gather(_claimed_folder(flags, inputs) if ranks.rank == 0 else None)[0]
            trainings = {
                "robust": model.train(*inputs.train, folder.events("robust"), folder.checkpoint("robust"))
            }
            if ranks.rank == 0:
                _save(folder, model, inputs.preparation)
            models = {"robust": model}
            if inputs.test is not None:
                ordinary = models["ordinary"] = build_model(_ordinary(model.spec))
                places = folder.events("ordinary"), folder.checkpoint("ordinary")
                trainings["ordinary"] = ordinary.train(*inputs.train, *places)
        if ranks.rank > 0:
            return
        scores = {
            name: _held_out(item, model.spec.radius, inputs, folder.events(name))
            for name, item in models.items()
        }
    summary = _summary(model, inputs, folder, trainings, scores, search)
    with replacing(folder.report) as file:
        file.write(f"{report.as_json(summary)}\n".encode())
    if not flags.json:
        print(_text(model, inputs, summary, scores))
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


def _chosen_model(
    flags: Namespace, inputs: Inputs, ranks: Ranks
) -> tuple[Model, list[dict[str, float]] | None]:
    model = build_model(inputs.spec)
    if model.exact and (flags.resume or ranks.size > 1):
        feature = "--resume" if flags.resume else "torchrun"
        raise ValueError(
            f"{feature} is for networks: --model {inputs.spec.name} is solved in one go, by one process"
        )
    model.check(*inputs.train)
    if flags.radius != "auto":
        return model, None
    radius, search = splits.choose_radius(model, *inputs.train, inputs.preparation.standardized)
    return build_model(replace(inputs.spec, radius=radius)), search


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
    return replace(spec, radius=0.0, options=spec.options | steps)


def _save(folder: RunFolder, model: Model, preparation: Preparation) -> None:
    archive.save(folder.model, model, preparation)
    folder.report.unlink(missing_ok=True)
    if not model.exact:
        folder.coefficients.unlink(missing_ok=True)
        return
    models, target = model.arrays()["coefficients"], preparation.target
    slopes = models[:, :-1] / preparation.scale
    rows = [
        [name, *values] for name, values in zip(preparation.feature_names, slopes.T.tolist(), strict=True)
    ]
    if target is None:
        write_csv(folder.coefficients, ["asset", "weight"], rows)
        return
    intercepts = models[:, -1] - slopes @ preparation.center
    names = (
        ["coefficient"]
        if target.classes is None
        else [f"for {label}" for label in target.classes[-len(models) :]]
    )
    write_csv(folder.coefficients, ["feature", *names], [*rows, ["(intercept)", *intercepts.tolist()]])


def _held_out(model: Model, radius: float, inputs: Inputs, events: Path) -> dict[str, float]:
    if inputs.test is None:
        return {}
    radii = report.curve_radii(radius)
    curve = model.curve(*inputs.test, radii, events, inputs.pictures)
    return report.scores(model, *inputs.test, curve[0], curve[radii.index(radius)])


def _summary(
    model: Model,
    inputs: Inputs,
    folder: RunFolder,
    trainings: dict[str, Training],
    scores: dict[str, dict[str, float]],
    search: list[dict[str, float]] | None,
) -> dict[str, Any]:
    spec = model.spec
    return {
        **asdict(trainings["robust"]),
        "samples": inputs.train[0].shape[0],
        "features": inputs.features,
        "test_samples": 0 if inputs.test is None else inputs.test[0].shape[0],
        **scores["robust"],
        "ordinary": {**asdict(trainings["ordinary"]), **scores["ordinary"]} if "ordinary" in scores else None,
        "model": spec.name,
        "radius": spec.radius,
        "order": model.order,
        "norm": spec.norm,
        "radius_search": search,
        "out": str(folder.path),
        "notes": inputs.notes,
    }


def _text(model: Model, inputs: Inputs, summary: dict[str, Any], scores: dict[str, dict[str, float]]) -> str:
    bound = "" if summary["lower_bound"] is None else f"; proven lower bound {summary['lower_bound']:.6g}"
    lines = [
        f"Trained {summary['model']} on {counted(summary['samples'], 'row')} of "
        f"{counted(summary['features'], 'feature')} in {summary['seconds']:.2f} s.",
        summary["message"],
        f"Objective {summary['objective']:.6g}{bound}.",
        report.radius_meaning(model, inputs.preparation),
    ]
    if search := summary["radius_search"]:
        ends = f"{search[0]['radius']:g} to {search[-1]['radius']:g}"
        lines.append(f"Of radii from {ends}, it had the least loss in {model.folds}-fold cross-validation.")
    if summary["ordinary"] is not None:
        lines += [
            "",
            f"On {counted(summary['test_samples'], 'held-out row')}, as they are and shifted that far:",
        ]
        lines.append(report.format_table([{"Model": name, **values} for name, values in scores.items()]))
        lines.append(report.worst_case_meaning(model))
        if model.exact and not summary["ordinary"]["converged"]:
            lines.append(f"The ordinary model: {summary['ordinary']['message'].partition('. ')[0]}.")
    out = shlex.quote(summary["out"])
    return "\n".join([*lines, "", f"Saved in {out}. To see the run:", f"  tensorboard --logdir {out}"])
