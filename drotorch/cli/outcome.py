"""What a training command has made, as one JSON object and as text."""

import shlex
from dataclasses import asdict, dataclass, field
from typing import Any

from drotorch.cli import report, worst_case_summary
from drotorch.cli.inputs import Inputs
from drotorch.cli.run_folder import RUNS, RunFolder
from drotorch.cli.selection import Choice, Procedure
from drotorch.tabular.models.base import Model, Training
from drotorch.tabular.table import counted

MOST_GROUP_ROWS = 30


@dataclass
class Outcome:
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
    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    shared_scores: dict[str, dict[str, float]] = field(default_factory=dict)

    def _score(self, name: str) -> dict[str, float]:
        spec, model, rows = self.models["robust"].spec, self.models[name], self.inputs.test
        assert rows is not None
        radii = report.curve_radii(spec.radius)
        curve = model.curve(rows.X, rows.y, radii, self.folder.events(name), self.inputs.pictures)
        scores = report.scores(model, rows.X, rows.y, curve[0], curve[radii.index(spec.radius)])
        if shared := self.shared_scores.get(name):
            # Whether the classes are uneven is not for the sample to say.
            scores.pop("balanced_accuracy", None)
            plain = {key: value for key, value in shared.items() if key != "worst_case_loss"}
            scores = plain | scores | shared
        return scores | report.risk_scores(model, spec.risk, rows)

    def summary(self) -> dict[str, Any]:
        """Scores the models on the held-out rows."""
        inputs, model, test = self.inputs, self.models["robust"], self.inputs.test
        spec, worst = model.spec, worst_case_summary.describe(model.portrait, inputs)
        worst_case_summary.log(worst, self.folder.events("robust"))
        self.scores = {name: self._score(name) for name in RUNS if name in self.models and test is not None}
        rows = {name: {**asdict(self.trainings[name]), **scores} for name, scores in self.scores.items()}
        rival = next((name for name in RUNS[1:] if name in rows), None)
        shown = {name: self._shown(name) for name in self.scores}
        return {
            **asdict(self.trainings["robust"]),
            "samples": inputs.samples,
            "features": inputs.features,
            "test_samples": inputs.test_samples,
            **self.scores.get("robust", {}),
            "ordinary": rows.get("ordinary"),
            "tuned": {**rows["tuned"], **self.tuning.settings} if self.tuning and "tuned" in rows else None,
            "verdict": rival and report.verdict(shown["robust"], shown[rival], rival),
            "groups": None
            if test is None or test.groups is None
            else report.group_scores({name: self.models[name] for name in rows}, test),
            "worst_case": worst,
            "model": spec.name,
            "radius": spec.radius,
            "label_cost": spec.options.get("label_cost"),
            "reweight": spec.options.get("reweight"),
            "order": model.order,
            "norm": spec.norm,
            "radius_search": self.choice and self.choice.trials,
            "out": str(self.folder.path),
            "notes": inputs.notes,
        }

    @property
    def _only_reweights(self) -> bool:
        spec = self.models["robust"].spec
        return spec.risk is not None and spec.radius == 0

    def _shown(self, name: str) -> dict[str, float]:
        """Without moves, the worst case would repeat the plain scores."""
        hidden = ("worst_case", "proven") if self._only_reweights else ()
        return {key: value for key, value in self.scores[name].items() if not key.startswith(hidden)}

    def text(self, summary: dict[str, Any]) -> str:
        model = self.models["robust"]
        bound = "" if summary["lower_bound"] is None else f"; proven lower bound {summary['lower_bound']:.6g}"
        lines = [
            f"Trained {summary['model']} on {counted(summary['samples'], 'row')} of "
            f"{counted(summary['features'], 'feature')} in {summary['seconds']:.2f} s.",
            summary["message"],
            f"Objective {summary['objective']:.6g}{bound}.",
        ]
        lines += [] if self._only_reweights else [report.radius_meaning(model, self.inputs.preparation)]
        if self.choice and self.procedure:
            first, last = (trial["radius"] for trial in (self.choice.trials[0], self.choice.trials[-1]))
            tried = [f"radii from {first:g} to {last:g}"] * (first < last) + ["costs of a label"] * (
                "label_cost" in self.choice.settings
            )
            lines.append(f"Of {' and '.join(tried)}, it had the least loss {self.procedure.how}.")
        lines += worst_case_summary.sentences(summary["worst_case"], summary["samples"])
        lines += self._comparison(summary) if self.scores else []
        lines += _group_table(summary["groups"]) if summary["groups"] else []
        out = shlex.quote(summary["out"])
        return "\n".join([*lines, "", f"Saved in {out}. To see the run:", f"  tensorboard --logdir {out}"])

    def _comparison(self, summary: dict[str, Any]) -> list[str]:
        model, shifted = (
            self.models["robust"],
            "" if self._only_reweights else ", as they are and shifted that far",
        )
        lines = ["", f"On {counted(summary['test_samples'], 'held-out row')}{shifted}:"]
        lines += [
            report.format_table([{"Model": name, **self._shown(name)} for name in self.scores]),
            summary["verdict"],
        ]
        lines.append(
            f"Loss: {model.loss_name}." if self._only_reweights else report.worst_case_meaning(model)
        )
        if model.spec.risk is not None:
            lines.append(f"Risk: the mean loss under the worst weights of --reweight {summary['reweight']}.")
        if self.tuning and self.procedure:
            ((name, value),) = self.tuning.settings.items()
            lines.append(
                f"Tuned: the ordinary model with a {name.replace('_', ' ')} of {value:g}, the best "
                f"{self.procedure.how}."
            )
        if model.exact and not summary["ordinary"]["converged"]:
            lines.append(f"The ordinary model: {summary['ordinary']['message'].partition('. ')[0]}.")
        return lines


def _group_table(groups: list[dict[str, Any]]) -> list[str]:
    worst = sorted(groups, key=lambda group: -group["robust"]["loss"])[:MOST_GROUP_ROWS]
    rows = [
        {"Group": group["group"], "Rows": group["rows"]}
        | {
            f"{name.capitalize()} {kind}": group[name][kind]
            for kind in group["robust"]
            for name in RUNS
            if name in group
        }
        for group in groups
        if group in worst
    ]
    title = "By group:" if len(worst) == len(groups) else f"The {len(worst)} worst of {len(groups):,} groups:"
    return ["", title, report.format_table(rows)]
