"""Training the robust, the tuned and the ordinary model, and scoring them on held-out rows."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drotorch.common.ranks import Ranks
from drotorch.tabular import selection
from drotorch.tabular.inputs import Inputs
from drotorch.tabular.models.archive import RunFolder, build_model
from drotorch.tabular.models.base import Examples, Model, Point, Spec, Training
from drotorch.tabular.models.linear import SharedLinearModel
from drotorch.tabular.parts import is_folder
from drotorch.tabular.pooling import total
from drotorch.tabular.selection import Choice, Procedure

# Without a radius there may be no minimiser, and the comparison should not wait for one.
MOST_ORDINARY_STEPS = 2000
CURVE_MULTIPLES = (0, 0.25, 0.5, 1, 2, 4)
# Classes are uneven if the largest has this many times the rows of the smallest.
UNEVEN = 2


@dataclass
class Comparison:
    """`choice` is the search for the robust model's settings, and `tuning` that for the tuned model's.

    `shared_scores` are of all ranks' held-out rows, and replace those of the sample.
    """

    inputs: Inputs
    folder: RunFolder
    procedure: Procedure | None
    choice: Choice | None
    tuning: Choice | None = None
    models: dict[str, Model] = field(default_factory=dict)
    trainings: dict[str, Training] = field(default_factory=dict)
    shared_scores: dict[str, dict[str, float]] = field(default_factory=dict)

    def score(self, name: str) -> dict[str, float]:
        spec, model, rows = self.models["robust"].spec, self.models[name], self.inputs.test
        assert rows is not None
        radii = curve_radii(spec.radius)
        curve = model.curve(rows.X, rows.y, radii, self.folder.events(name), self.inputs.to_images)
        scores = all_scores(model, rows.X, rows.y, curve[0], curve[radii.index(spec.radius)])
        if shared := self.shared_scores.get(name):
            # Whether the classes are uneven is not for the sample to say.
            scores.pop("balanced_accuracy", None)
            plain = {key: value for key, value in shared.items() if key != "worst_case_loss"}
            scores = plain | scores | shared
        if spec.risk is not None:
            scores["risk"] = model.held_out_loss(rows, spec.held_out_risk)
        return scores


def of_first_rank(ranks: Ranks, decision: Any) -> Any:
    """Rank 0's. Ranks that rounded differently must not go different ways."""
    return ranks.gather(decision)[0]


def train_all(
    flags: Namespace,
    spec: Spec,
    result: Comparison,
    ranks: Ranks,
    save: Callable[[Model], None],
    note: Callable[..., None],
) -> None:
    """The robust model comes first, and is saved at once, so that an interruption loses least."""
    inputs, folder, procedure = result.inputs, result.folder, result.procedure
    shared = ranks.size > 1 and is_folder(flags.data)
    by_default = flags.radius is None and result.choice is None and spec.risk is None
    recalibration_rows = _recalibration_rows(flags, spec, inputs.validation, note)

    def train(name: str, spec: Spec) -> Model:
        model = SharedLinearModel(spec, ranks, inputs.sample) if shared else build_model(spec)
        result.models[name] = model
        result.trainings[name] = model.train(inputs.train, folder.events(name), folder.checkpoint(name))
        if recalibration_rows is not None and name != "ordinary":
            model.recalibrate(of_first_rank(ranks, model.recalibration_on(recalibration_rows)))
        with ranks.agreeing():
            if name == "robust" and ranks.rank == 0:
                save(model)
        return model

    if by_default and flags.resume:
        spec = spec.changed(
            {"radius": build_model(spec).radius_in(folder.checkpoint("robust")) or spec.radius}
        )
    robust, ordinary, tuned = train("robust", spec), _ordinary(spec), None
    if spec.task != "portfolio":
        if procedure is not None and (inputs.test is not None or by_default):
            rival = ordinary.changed({"balanced_groups": True} if spec.reweights_groups else {})
            result.tuning = of_first_rank(ranks, selection.tuned_choice(build_model(rival), procedure))
            if spec.reweights_groups and flags.resume:
                _clear_unbalanced_rival(robust, folder, ranks)
            tuned = train("tuned", rival.changed(result.tuning.settings))
        if by_default and tuned is not None and spec.options.get("ridge"):
            # What the user's own ridge costs is not the radius's fault.
            tuned = build_model(ordinary)
            tuned.train(inputs.sample)
        held_out_loss = result.tuning.loss if result.tuning else 0.0
        baseline = selection.baseline_of(inputs.sample, robust, tuned if by_default else None, held_out_loss)
        if by_default and (kept := of_first_rank(ranks, baseline.kept(robust))) < selection.LEAST_KEPT:
            radius = of_first_rank(ranks, selection.useful_radius(robust, baseline))
            if ranks.rank == 0:
                folder.clear_progress(["robust"])
            ranks.sum(0.0)  # No rank may find the old checkpoint.
            robust = train("robust", spec.changed({"radius": radius}))
            note(
                f"The default radius, {spec.radius:g}, kept {max(kept, 0):.0%} of the tuned model's gain "
                f"over a constant on the training rows. Chose {radius:g}, which keeps "
                f"{max(baseline.kept(robust), 0):.0%}. --radius sets another."
            )
        note(*selection.constant_note(robust, baseline, result.choice is not None))
    if inputs.test is not None:
        train("ordinary", ordinary)
    if inputs.test is not None and inputs.test.X.shape[0] < inputs.test_samples:
        for name, model in result.models.items():
            result.shared_scores[name] = _shared_scores(model, inputs, robust.spec.radius, ranks)


def _recalibration_rows(
    flags: Namespace, spec: Spec, validation: Examples | None, note: Callable[..., None]
) -> Examples | None:
    if validation is None or flags.no_recalibrate or spec.task == "portfolio":
        return None
    if spec.risk is not None:
        reason = "a fit to the mean loss would undo --reweight"
    elif spec.options.get("loss"):
        reason = "your own --loss may not be a likelihood, against which the prior is weighed"
    elif spec.options.get("class_weight") and len(np.unique(validation.y)) < spec.outputs:
        reason = f"{flags.validate} lacks a class, so a fit to it would undo --class-weight"
    else:
        return validation
    note(f"No model is recalibrated, as {reason}.")
    return None


def _clear_unbalanced_rival(model: Model, folder: RunFolder, ranks: Ranks) -> None:
    """In earlier releases the tuned network ignored the groups, and its checkpoint has a radius."""
    if ranks.rank == 0 and model.radius_in(folder.checkpoint("tuned")) is not None:
        folder.clear_progress(["tuned"])
    ranks.sum(0.0)  # No rank may find the old checkpoint.


def _ordinary(spec: Spec) -> Spec:
    steps = (
        {"max_iter": min(spec.options["max_iter"], MOST_ORDINARY_STEPS)} if "max_iter" in spec.options else {}
    )
    options = {name: value for name, value in spec.options.items() if name != "radius_by_group"}
    return replace(spec, radius=0.0, options=options | steps | {"reweight": None})


def curve_radii(radius: float) -> list[float]:
    return [float(f"{multiple * radius:.12g}") if multiple != 1 else radius for multiple in CURVE_MULTIPLES]


def all_scores(model: Model, X: Any, y: Any, clean: Point, shifted: Point) -> dict[str, float]:
    predictions = model.predict(X)[0]
    result: dict[str, Any]
    if model.spec.task == "classification":
        result = accuracies(np.bincount(y, predictions == y), np.bincount(y))
    elif model.spec.task == "regression":
        result = {"rmse": np.sqrt(np.mean((predictions - y) ** 2)), "mae": np.mean(abs(predictions - y))}
    else:
        result = {"mean_return": predictions.mean()}
    scores = {name: float(value) for name, value in result.items()}
    return scores | {"loss": clean.loss} | worst_case_scores(shifted)


def accuracies(right: np.ndarray, sizes: np.ndarray) -> dict[str, float]:
    """From each class's count of right predictions, and of rows."""
    right, sizes = right[sizes > 0], sizes[sizes > 0]
    result = {"accuracy": float(right.sum() / sizes.sum())}
    if sizes.max() >= UNEVEN * sizes.min():
        result["balanced_accuracy"] = float(np.mean(right / sizes))
    return result


def group_scores(models: dict[str, Model], rows: Examples) -> list[dict[str, Any]]:
    """For each group, its rows and each model's loss, and a classifier's accuracy."""
    labels, codes, sizes = np.unique(rows.groups.astype(str), return_inverse=True, return_counts=True)
    results = [
        {"group": label, "rows": size} for label, size in zip(labels.tolist(), sizes.tolist(), strict=True)
    ]
    for name, model in models.items():
        values = {"loss": model.losses(rows.X, rows.y)}
        if model.spec.task == "classification":
            values["accuracy"] = model.predict(rows.X)[0] == rows.y
        means = {kind: np.bincount(codes, part) / sizes for kind, part in values.items()}
        for place, result in enumerate(results):
            result[name] = {kind: float(part[place]) for kind, part in means.items()}
    return results


def worst_case_scores(point: Point) -> dict[str, float]:
    scores = {"worst_case_accuracy": point.accuracy, "worst_case_loss": point.loss}
    scores |= {"proven_accuracy": point.proven_accuracy, "proven_loss": point.proven_loss}
    return {name: value for name, value in scores.items() if value is not None}


def _shared_scores(model: Model, inputs: Inputs, radius: float, ranks: Ranks) -> dict[str, float]:
    """Over all ranks' held-out rows, of which rank 0 has only a sample. All ranks must call it."""
    own, sample = inputs.own_test, inputs.test
    assert isinstance(model, SharedLinearModel) and own is not None and sample is not None
    y, classes = own.y, model.spec.outputs
    predictions = model.predict(own.X)[0] if len(y) else y
    if model.spec.task == "classification":
        counts = [np.bincount(y, predictions == y, classes), np.bincount(y, minlength=classes)]
        scores = accuracies(*total(counts, ranks))
    else:
        errors = abs(predictions - y)
        count, absolute, squared = ranks.sums(len(y), errors.sum(), errors @ errors)
        scores = {"rmse": (squared / count) ** 0.5, "mae": absolute / count}
    loss, worst = (model.shared_loss(own, each, sample.taken(np.arange(1))) for each in (0.0, radius))
    return scores | {"loss": loss, "worst_case_loss": worst}
