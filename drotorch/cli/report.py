"""Scores as tables, sentences and JSON."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from drotorch.tabular.models.archive import RUNS
from drotorch.tabular.models.base import Model
from drotorch.tabular.models.catalogue import kind_of
from drotorch.tabular.preparation import Preparation

# A smaller change of a loss is reported as none.
NOTICEABLE = 0.005
MOST_GROUP_ROWS = 30
HEADINGS = {
    "radius": "Radius",
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "risk": "Risk",
    "rmse": "RMSE",
    "mae": "MAE",
    "mean_return": "Mean return",
    "loss": "Loss",
    "worst_case_accuracy": "Worst-case accuracy",
    "worst_case_loss": "Worst-case loss",
    "proven_accuracy": "Certified accuracy",
    "proven_loss": "Certified loss",
}


def verdict(robust: dict[str, float], rival: dict[str, float], name: str) -> str:
    """One sentence on what robustness cost and bought."""
    measures = {"loss": "held-out loss", "risk": "risk", "worst_case_loss": "worst-case loss"}
    costs: list[str] = []
    gains: list[str] = []
    for key in (key for key in measures if key in robust and key in rival):
        change = (robust[key] - rival[key]) / (abs(rival[key]) or 1.0)
        if abs(change) >= NOTICEABLE:
            size = f"{abs(change):.{0 if abs(change) >= 0.1 else 1}%}"
            (costs if change > 0 else gains).append(
                f"{size} {'more' if change > 0 else 'less'} {measures[key]}"
            )
    cost, bought = (" and ".join(parts) or "nothing" for parts in (costs, gains))
    return f"Against the {name} model, robustness cost {cost}, and bought {bought}."


def format_table(rows: Sequence[dict[str, Any]]) -> str:
    def cell(name: str, value: Any) -> str:
        if isinstance(value, str | int):
            return str(value)
        return f"{value:.4f}" if "accuracy" in name else f"{value:.5g}"

    headings = [HEADINGS.get(name, name) for name in rows[0]]
    lines = [[cell(name, row.get(name, "-")) for name in rows[0]] for row in rows]
    return pd.DataFrame([headings, *lines]).map("  {}".format).to_string(header=False, index=False)


def group_table(groups: list[dict[str, Any]]) -> list[str]:
    """From `group_scores`. The models are named only where there are several."""
    names = [name for name in RUNS if name in groups[0]]
    worst = sorted(groups, key=lambda group: -group["robust"]["loss"])[:MOST_GROUP_ROWS]
    rows = [
        {"Group": group["group"], "Rows": group["rows"]}
        | {
            f"{name.capitalize()} {kind}" if len(names) > 1 else kind: group[name][kind]
            for kind in group["robust"]
            for name in names
        }
        for group in groups
        if group in worst
    ]
    title = "By group:" if len(worst) == len(groups) else f"The {len(worst)} worst of {len(groups):,} groups:"
    return ["", title, format_table(rows)]


def radius_meaning(model: Model, preparation: Preparation) -> str:
    spec = model.spec
    unit = "standard deviations" if preparation.standardized else "in the columns' own units"
    if preparation.common_unit is not None:
        unit = "units"
    typical = {1: "on average", 2: "in root mean square", math.inf: "at most"}.get(model.order)
    across = {1: "summed over the columns", 2: "as a straight-line distance", math.inf: "in each column"}[
        spec.norm
    ]
    text = f"Radius {spec.radius:g}: rows may be perturbed by {spec.radius:g} {unit} "
    text += f"{typical or f'in the mean of order {model.order:g}'}, {across}."
    if preparation.common_unit is not None:
        text += (
            f" A unit is {preparation.common_unit:g} in a sparse column, and elsewhere a standard deviation."
        )
    if spec.options.get("radius_by_group"):
        text += " That is for the smallest group, and one of k times its rows has 1/√k of it."
    if any(column.categories is not None for column in preparation.columns):
        text += f" A change of category counts {2 ** (1 / spec.norm):.3g}."
    if math.isfinite(label_cost := spec.options.get("label_cost", math.inf)):
        text += f" A wrong label counts {label_cost:g}."
    return text


def risk_meaning(model: Model) -> str:
    if model.spec.reweights_groups:
        return "Risk: the mean loss of the worst group."
    return f"Risk: the mean loss under the worst weights of --reweight {model.spec.options['reweight']}."


def shows_shift(model: Model) -> bool:
    """A reweighted model is not shown under perturbations that it was not trained for."""
    return model.spec.risk is None or model.spec.perturbs_equally


def unshifted(scores: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in scores.items() if not name.startswith(("worst_case", "proven"))}


def recalibration_meaning(model: Model) -> str:
    assert model.recalibration is not None
    scale, biases = model.recalibration.scale, model.recalibration.biases
    if model.spec.task == "regression":
        return f"predictions are multiplied by {scale:.3g}, and {biases[0]:.3g} is added"
    added = (
        f"a bias of {biases[0]:.3g}"
        if len(biases) == 1
        else f"biases from {min(biases):.3g} to {max(biases):.3g}"
    )
    return f"scores get a temperature of {1 / scale:.3g} and {added}"


def worst_case_meaning(model: Model) -> str:
    if model.exact:
        one_vs_rest = model.spec.outputs > 2 and model.spec.name != "multinomial"
        averaged = ", averaged over one-vs-rest models" if one_vs_rest else ""
        weights = ", and perturbs the rows without reweighting them" if model.spec.risk else ""
        return f"Loss: {model.loss_name}{averaged}. The worst case is exact{weights}."
    searched = "comes from a search: its loss is a lower bound, and its accuracy an upper bound"
    text = f"Loss: {model.loss_name}. The worst case {searched}.\n"
    if model.unproven:
        return f"{text}Nothing is certified: {model.unproven}."
    advice = ""
    takes_certified = "certified" in kind_of(model.spec.name).options and model.spec.risk is None
    if (
        takes_certified
        and model.order == model.spec.norm == math.inf
        and not model.spec.options.get("certified")
    ):
        advice = " Training with --certified 0.3 narrows that band."
    elif model.spec.name == "mlp" and model.spec.norm == 2:
        advice = " --model orthogonal narrows that band."
    return f"{text}The true worst case lies between it and the certified figures.{advice}"


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def as_json(report: dict[str, Any]) -> str:
    """Strict JSON, in which infinity is the string "inf"."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(report))
