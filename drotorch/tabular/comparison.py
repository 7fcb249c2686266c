"""Training the robust, the tuned and the ordinary model, and scoring them on held-out rows."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from drotorch.common.ranks import Ranks
from drotorch.tabular import baseline, selection
from drotorch.tabular.failures import OptionalSteps, decided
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

    def score(self, name: str, steps: OptionalSteps) -> dict[str, float]:
        spec, model, rows = self.models["robust"].spec, self.models[name], self.inputs.test
        assert rows is not None
        radii = curve_radii(spec.radius)
        scores = _prediction_scores(model, rows.X, rows.y)
        with steps.attempt(f"The {name} model has no held-out worst case"):
            curve = model.curve(rows.X, rows.y, radii, self.folder.events(name), self.inputs.to_images)
            scores |= {"loss": curve[0].loss} | worst_case_scores(curve[radii.index(spec.radius)])
        if "loss" not in scores:
            scores["loss"] = model.mean_loss(rows.X, rows.y)
        if shared := self.shared_scores.get(name):
            # Whether the classes are uneven is not for the sample to say.
            scores.pop("balanced_accuracy", None)
            plain = {key: value for key, value in shared.items() if key != "worst_case_loss"}
            scores = plain | scores | shared
        if spec.risk is not None:
            with steps.attempt(f"The {name} model has no held-out risk"):
                scores["risk"] = model.held_out_loss(rows, spec.held_out_risk)
        return scores


class Trainings:
    """Fills `result`. All ranks must run it, and only a failure of the robust model ends the run."""

    def __init__(
        self,
        flags: Namespace,
        result: Comparison,
        ranks: Ranks,
        save: Callable[[Model], None],
        note: Callable[..., None],
    ) -> None:
        self.flags, self.result, self.ranks, self.save, self.note = flags, result, ranks, save, note
        self.inputs, self.folder = result.inputs, result.folder
        self.attempt = OptionalSteps(note, ranks).attempt
        self.recalibration_rows = _recalibration_rows(flags, self.inputs.spec, self.inputs.validation, note)

    def run(self, spec: Spec) -> None:
        """The robust model comes first, and is saved at once, so that an interruption loses least."""
        flags, result, inputs = self.flags, self.result, self.inputs
        by_default = flags.radius is None and result.choice is None and spec.risk is None
        if flags.radius in (None, "auto") and (begun := self._begun("robust", spec, "radius")) != spec.radius:
            spec, result.choice = spec.changed({"radius": begun}), None
        self._train("robust", spec)
        if spec.task != "portfolio":
            if result.procedure is not None and (inputs.test is not None or by_default):
                with self.attempt("There is no tuned model to compare with"):
                    self._train_tuned(spec, result.procedure)
            with self.attempt("The radius was not checked against a constant model"):
                self._check_radius(spec, by_default)
        if inputs.test is not None:
            with self.attempt("There is no ordinary model to compare with"):
                self._train("ordinary", _ordinary(spec))
        if inputs.test is not None and inputs.test.X.shape[0] < inputs.test_samples:
            radius = result.models["robust"].spec.radius
            for name, model in result.models.items():
                with self.attempt(f"All scores of the {name} model are of the sample of held-out rows"):
                    result.shared_scores[name] = _shared_scores(model, inputs, radius, self.ranks)

    def _begun(self, name: str, spec: Spec, setting: str) -> Any:
        """A resumed run keeps what was chosen for it, even if a search would now choose otherwise."""
        chosen = spec.radius if setting == "radius" else spec.options[setting]
        if not self.flags.resume:
            return chosen
        saved = decided(self.ranks, lambda: build_model(spec).settings_in(self.folder.checkpoint(name)))
        return saved.get(setting, chosen)

    def _train(self, name: str, spec: Spec) -> Model:
        ranks, inputs = self.ranks, self.inputs
        shared = ranks.size > 1 and is_folder(self.flags.data)
        model = SharedLinearModel(spec, ranks, inputs.sample) if shared else build_model(spec)
        training = model.train(inputs.train, self.folder.events(name), self.folder.checkpoint(name))
        self.note(*(f"For the {name} model: {text}" for text in model.notes))
        if self.recalibration_rows is not None and name != "ordinary":
            with self.attempt(f"The {name} model is not recalibrated"):
                model.recalibrate(decided(ranks, partial(model.recalibration_on, self.recalibration_rows)))
        with ranks.agreeing():
            if name == "robust" and ranks.rank == 0:
                self.save(model)
        self.result.models[name], self.result.trainings[name] = model, training
        return model

    def _train_tuned(self, spec: Spec, procedure: Procedure) -> None:
        robust = self.result.models["robust"]
        rival = _ordinary(spec).changed({"balanced_groups": True} if spec.reweights_groups else {})
        search = partial(selection.tuned_choice, build_model(rival), procedure)
        tuning = decided(self.ranks, search, exchanges=not robust.exact)
        penalty = self._begun("tuned", rival.changed(tuning.settings), robust.penalty)
        tuning = replace(tuning, settings={robust.penalty: penalty})
        self._train("tuned", rival.changed(tuning.settings))
        self.result.tuning = tuning

    def _check_radius(self, spec: Spec, by_default: bool) -> None:
        """Replaces a default or a chosen radius that leaves a useless model, and notes a constant one."""
        result, ranks, sample = self.result, self.ranks, self.inputs.sample
        robust, tuned = result.models["robust"], result.models.get("tuned") if by_default else None
        if tuned is not None and spec.options.get("ridge"):
            # What the user's own ridge costs is not the radius's fault.
            with ranks.agreeing():
                tuned = build_model(_ordinary(spec))
                tuned.train(sample)
        with ranks.agreeing():
            gains = baseline.baseline_of(sample, robust, tuned, result.tuning)
        if by_default and (kept := decided(ranks, partial(gains.kept, robust))) < baseline.LEAST_KEPT:
            search = partial(baseline.useful_radius, robust, gains)
            radius = decided(ranks, search, exchanges=not robust.exact)
            outcome = "A smaller one does no better, so the training may be too short."
            if radius is not None:
                robust = self._retrain(spec.changed({"radius": radius}))
                outcome = (
                    f"Chose {radius:g}, which keeps {max(gains.kept(robust), 0):.0%}. --radius sets another."
                )
            self.note(
                f"The default radius, {spec.radius:g}, kept {max(kept, 0):.0%} of the tuned model's gain "
                f"over a constant on the training rows. {outcome}"
            )
        elif (choice := result.choice) and decided(ranks, partial(robust.is_constant, sample.X)):
            # All the rows are harder to fit than a fold's, so the winner may be constant only now.
            reserve = partial(baseline.first_varying, robust, sample, choice.reserves)
            if settings := decided(ranks, reserve, exchanges=not robust.exact):
                robust = self._retrain(spec.changed(settings))
                result.choice = replace(choice, settings=settings, passed_over=True)
        self.note(*decided(ranks, partial(baseline.constant_note, robust, sample, result.choice)))

    def _retrain(self, spec: Spec) -> Model:
        with self.ranks.agreeing():  # No rank may find the old checkpoint.
            if self.ranks.rank == 0:
                self.folder.clear_progress(["robust"])
        return self._train("robust", spec)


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


def _ordinary(spec: Spec) -> Spec:
    steps = (
        {"max_iter": min(spec.options["max_iter"], MOST_ORDINARY_STEPS)} if "max_iter" in spec.options else {}
    )
    options = {name: value for name, value in spec.options.items() if name != "radius_by_group"}
    return replace(spec, radius=0.0, options=options | steps | {"reweight": None})


def curve_radii(radius: float) -> list[float]:
    return [float(f"{multiple * radius:.12g}") if multiple != 1 else radius for multiple in CURVE_MULTIPLES]


def all_scores(model: Model, X: Any, y: Any, clean: Point, shifted: Point) -> dict[str, float]:
    return _prediction_scores(model, X, y) | {"loss": clean.loss} | worst_case_scores(shifted)


def _prediction_scores(model: Model, X: Any, y: Any) -> dict[str, float]:
    predictions = model.predict(X)[0]
    result: dict[str, Any]
    if model.spec.task == "classification":
        result = accuracies(np.bincount(y, predictions == y), np.bincount(y))
    elif model.spec.task == "regression":
        result = {"rmse": np.sqrt(np.mean((predictions - y) ** 2)), "mae": np.mean(abs(predictions - y))}
    else:
        result = {"mean_return": predictions.mean()}
    return {name: float(value) for name, value in result.items()}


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
