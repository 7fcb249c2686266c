"""What a training command has made, as one JSON object and as text."""

import shlex
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from drotorch.cli import report
from drotorch.tabular.baseline import accuracy_note
from drotorch.tabular.cells import shown
from drotorch.tabular.comparison import Comparison, group_scores
from drotorch.tabular.failures import OptionalSteps
from drotorch.tabular.inputs import Inputs
from drotorch.tabular.models.archive import RUNS
from drotorch.tabular.models.base import WorstCaseSummary
from drotorch.tabular.table import counted
from drotorch.training.board import Board

NAMED = 3
MOST_LISTED = 20


class Outcome:
    def __init__(self, result: Comparison, note: Callable[[str], None]) -> None:
        self.result, self.inputs, self.models = result, result.inputs, result.models
        self.steps = OptionalSteps(note)
        self.scores: dict[str, dict[str, float]] = {}
        for name in RUNS if self.inputs.test is not None else ():
            # Rivals are shown only beside the robust model.
            if name in self.models and (name == "robust" or self.scores):
                with self.steps.attempt(f"The {name} model has no held-out scores"):
                    self.scores[name] = result.score(name, self.steps)
        if self.inputs.test is not None and "accuracy" in self.scores.get("robust", {}):
            robust = self.models["robust"]
            accuracies = {name: row["accuracy"] for name, row in self.scores.items()}
            is_constant = robust.is_constant(self.inputs.sample.X)
            for text in accuracy_note(robust, self.inputs.test.y, accuracies, is_constant):
                note(text)

    def summary(self) -> dict[str, Any]:
        inputs, model, test = self.inputs, self.models["robust"], self.inputs.test
        spec, worst, groups = model.spec, None, None
        with self.steps.attempt("The description of the worst case is incomplete"):
            worst = _worst_case(model.worst_case, inputs)
            _log_worst_case(worst, self.result.folder.events("robust"))
        if self.scores and test is not None and test.groups is not None:
            with self.steps.attempt("There is no table of groups"):
                groups = group_scores({name: self.models[name] for name in self.scores}, test)
        rows = {name: {**self._training(name), **scores} for name, scores in self.scores.items()}
        rival = next((name for name in RUNS[1:] if name in rows), None)
        shown = {name: self._shown(name) for name in self.scores}
        return {
            **self._training("robust"),
            "samples": inputs.samples,
            "features": inputs.features,
            "test_samples": inputs.test_samples,
            **self.scores.get("robust", {}),
            "ordinary": rows.get("ordinary"),
            "tuned": {**rows["tuned"], **self.result.tuning.settings}
            if self.result.tuning and "tuned" in rows
            else None,
            "verdict": rival and report.verdict(shown["robust"], shown[rival], rival),
            "groups": groups,
            "worst_case": worst,
            "model": spec.name,
            "radius": spec.radius,
            "group_radii": model.group_radii(),
            "label_cost": spec.options.get("label_cost"),
            "reweight": spec.options.get("reweight"),
            "order": model.order,
            "norm": spec.norm,
            "radius_search": self.result.choice and self.result.choice.trials,
            "out": str(self.result.folder.path),
            "notes": inputs.notes,
        }

    def _training(self, name: str) -> dict[str, Any]:
        recalibration = self.models[name].recalibration
        return {
            **asdict(self.result.trainings[name]),
            "recalibration": recalibration and asdict(recalibration),
        }

    def _shown(self, name: str) -> dict[str, float]:
        scores = self.scores[name]
        return scores if report.shows_shift(self.models["robust"]) else report.unshifted(scores)

    def text(self, summary: dict[str, Any]) -> str:
        model = self.models["robust"]
        bound = (
            "" if summary["lower_bound"] is None else f"; certified lower bound {summary['lower_bound']:.6g}"
        )
        lines = [
            f"Trained {summary['model']} on {counted(summary['samples'], 'row')} of "
            f"{counted(summary['features'], 'feature')} in {summary['seconds']:.2f} s.",
            summary["message"],
            f"Objective {summary['objective']:.6g}{bound}.",
        ]
        if model.spec.radius or model.spec.risk is None:
            lines.append(report.radius_meaning(model, self.inputs.preparation))
        if (choice := self.result.choice) and choice.trials and self.result.procedure:
            radii = [trial["radius"] for trial in choice.trials]
            first, last = min(radii), max(radii)
            tried = [f"radii from {first:g} to {last:g}"] * (first < last) + ["costs of a label"] * (
                "label_cost" in choice.settings
            )
            measure = "risk" if self.result.procedure.risk else "loss"
            among = ", among those that beat a constant" if choice.passed_over else ""
            lines.append(f"Of {' and '.join(tried)}, it had the least {measure} {choice.how}{among}.")
        lines += _worst_case_sentences(summary["worst_case"], summary["samples"])
        if model.recalibration is not None:
            lines.append(
                f"Then it was recalibrated on the rows of --validate: {report.recalibration_meaning(model)}. "
                "The figures above are of the model before that. It is saved and scored as recalibrated."
            )
        lines += self._comparison(summary) if self.scores else []
        lines += report.group_table(summary["groups"]) if summary["groups"] else []
        out = shlex.quote(summary["out"])
        return "\n".join([*lines, "", f"Saved in {out}. To see the run:", f"  tensorboard --logdir {out}"])

    def _comparison(self, summary: dict[str, Any]) -> list[str]:
        model = self.models["robust"]
        shifted = ", as they are and shifted that far" if report.shows_shift(model) else ""
        lines = ["", f"On {counted(summary['test_samples'], 'held-out row')}{shifted}:"]
        lines.append(report.format_table([{"Model": name, **self._shown(name)} for name in self.scores]))
        lines += [summary["verdict"]] if summary["verdict"] else []
        lines.append(
            report.worst_case_meaning(model) if report.shows_shift(model) else f"Loss: {model.loss_name}."
        )
        if model.spec.risk is not None:
            lines.append(report.risk_meaning(model))
        if self.result.tuning and "tuned" in self.scores:
            ((name, value),) = self.result.tuning.settings.items()
            kind = "group-balanced" if model.spec.reweights_groups else "ordinary"
            also = ", and recalibrated there too" if self.models["tuned"].recalibration else ""
            lines.append(
                f"Tuned: the {kind} model with a {name.replace('_', ' ')} of {value:g}, the best "
                f"{self.result.tuning.how}{also}."
            )
        if model.exact and summary["ordinary"] and not summary["ordinary"]["converged"]:
            lines.append(f"The ordinary model: {summary['ordinary']['message'].partition('. ')[0]}.")
        return lines


def _worst_case(worst_case: WorstCaseSummary | None, inputs: Inputs) -> dict[str, Any] | None:
    """Each column's share of the perturbation, the labels flipped, and the weights that grow most."""
    if worst_case is None:
        return None
    names, places = np.unique(inputs.preparation.feature_sources, return_inverse=True)
    sizes = np.bincount(places, worst_case.perturbation)
    result: dict[str, Any] = {
        "columns": _greatest(names.tolist(), sizes / (sizes.sum() or 1.0)),
        "flipped": worst_case.flipped,
    }
    if (weights := worst_case.weights) is not None:
        result["effective_samples"] = float(1 / (weights @ weights))
        result["lines"] = _greatest(inputs.lines.tolist(), weights * len(weights))
        if (groups := inputs.train.groups) is not None:
            labels, codes = np.unique(groups.astype(str), return_inverse=True)
            shares = zip(np.bincount(codes) / len(codes), np.bincount(codes, weights), strict=True)
            result["groups"] = {
                label: {"share": share, "weight": weight}
                for label, (share, weight) in zip(labels.tolist(), shares, strict=True)
            }
    return result


def _greatest(names: list[Any], values: np.ndarray) -> dict[Any, float]:
    return {
        names[place]: float(values[place])
        for place in np.argsort(-values, kind="stable")[:MOST_LISTED]
        if values[place] > 1e-9
    }


def _worst_case_sentences(worst: dict[str, Any] | None, samples: int) -> list[str]:
    if worst is None:
        return []
    clauses = []
    if columns := list(worst["columns"].items())[:NAMED]:
        shares = ", ".join(f"{shown(name)} ({share:.0%})" for name, share in columns)
        clauses.append(f"perturbs these columns most: {shares}")
    if worst["flipped"] > 1e-6:
        clauses.append(f"flips {100 * worst['flipped']:.2g}% of the labels")
    if worst.get("effective_samples", samples) < 0.99 * samples:
        text = f"weighs the {samples:,} rows like {worst['effective_samples']:,.0f} equal ones"
        gains = sorted(worst.get("groups", {}).items(), key=lambda item: item[1]["share"] - item[1]["weight"])
        if raised := [
            f"{shown(name)} from {part['share']:.0%} to {part['weight']:.0%}"
            for name, part in gains[:NAMED]
            if part["weight"] > 1.05 * part["share"]
        ]:
            clauses.append(f"{text}, raising the group {', '.join(raised)}")
        else:
            lines, top = ", ".join(map(str, list(worst["lines"])[:NAMED])), max(worst["lines"].values())
            clauses.append(f"{text}, with up to {top:.3g} times their share for rows such as lines {lines}")
    return [f"The worst case {'; and '.join(clauses)}."] if clauses else []


def _log_worst_case(worst: dict[str, Any] | None, events: Path) -> None:
    if worst is None:
        return
    columns = [(name, f"{share:.1%}") for name, share in worst["columns"].items()]
    lines = [(line, f"{factor:.3g}") for line, factor in worst.get("lines", {}).items()]
    groups = [
        (name, f"{part['share']:.1%}", f"{part['weight']:.1%}")
        for name, part in worst.get("groups", {}).items()
    ]
    with closing(Board(events)) as board:
        board.table("worst_case/columns", ("column", "share of the perturbation"), columns)
        board.table("worst_case/rows", ("line", "weight over an equal one"), lines)
        board.table("worst_case/groups", ("group", "share", "weight"), groups)
        board.scalars({"worst_case/labels_flipped": worst["flipped"] or None}, 0)
        board.scalars({"worst_case/effective_samples": worst.get("effective_samples")}, 0)
