"""Scores, and their wording as tables, sentences and JSON."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from drotorch.reweighting import Risk
from drotorch.tabular.models.base import Model, Point, Rows
from drotorch.tabular.preparation import Preparation

CURVE_MULTIPLES = (0, 0.25, 0.5, 1, 2, 4)
# Classes are uneven if the largest has this many times the rows of the smallest.
UNEVEN = 2
# A smaller change of a loss is reported as none.
NOTICEABLE = 0.005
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
    "proven_accuracy": "Proven accuracy",
    "proven_loss": "Proven loss",
}


def curve_radii(radius: float) -> list[float]:
    return [float(f"{multiple * radius:.12g}") if multiple != 1 else radius for multiple in CURVE_MULTIPLES]


def scores(model: Model, X: Any, y: Any, clean: Point, shifted: Point) -> dict[str, float]:
    predictions = model.predict(X)[0]
    result: dict[str, Any]
    if model.spec.task == "classification":
        result = accuracies(np.bincount(y, predictions == y), np.bincount(y))
    elif model.spec.task == "regression":
        result = {"rmse": np.sqrt(np.mean((predictions - y) ** 2)), "mae": np.mean(abs(predictions - y))}
    else:
        result = {"mean_return": predictions.mean()}
    return (
        {name: float(value) for name, value in result.items()}
        | {"loss": clean.loss}
        | worst_case_scores(shifted)
    )


def accuracies(right: np.ndarray, sizes: np.ndarray) -> dict[str, float]:
    """From each class's count of right predictions, and of rows."""
    right, sizes = right[sizes > 0], sizes[sizes > 0]
    result = {"accuracy": float(right.sum() / sizes.sum())}
    if sizes.max() >= UNEVEN * sizes.min():
        result["balanced_accuracy"] = float(np.mean(right / sizes))
    return result


def risk_scores(model: Model, risk: Risk | None, rows: Rows) -> dict[str, float]:
    return (
        {}
        if risk is None
        else {"risk": float(risk(torch.from_numpy(model.losses(rows.X, rows.y)), rows.groups))}
    )


def group_scores(models: dict[str, Model], rows: Rows) -> list[dict[str, Any]]:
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


def verdict(robust: dict[str, float], rival: dict[str, float], name: str) -> str:
    """One sentence on what robustness cost and bought."""
    measures = {"loss": "held-out loss", "risk": "risk", "worst_case_loss": "worst-case loss"}
    costs: list[str] = []
    gains: list[str] = []
    for key in filter(robust.__contains__, measures):
        change = (robust[key] - rival[key]) / (abs(rival[key]) or 1.0)
        if abs(change) >= NOTICEABLE:
            size = f"{abs(change):.{0 if abs(change) >= 0.1 else 1}%}"
            (costs if change > 0 else gains).append(
                f"{size} {'more' if change > 0 else 'less'} {measures[key]}"
            )
    cost, bought = (" and ".join(parts) or "nothing" for parts in (costs, gains))
    return f"Against the {name} model, robustness cost {cost}, and bought {bought}."


def worst_case_scores(point: Point) -> dict[str, float]:
    scores = {"worst_case_accuracy": point.accuracy, "worst_case_loss": point.loss}
    scores |= {"proven_accuracy": point.proven_accuracy, "proven_loss": point.proven_loss}
    return {name: value for name, value in scores.items() if value is not None}


def format_table(rows: Sequence[dict[str, Any]]) -> str:
    def cell(name: str, value: Any) -> str:
        return (
            str(value)
            if isinstance(value, str | int)
            else f"{value:.4f}"
            if "accuracy" in name
            else f"{value:.5g}"
        )

    columns = [[HEADINGS.get(name, name), *(cell(name, row[name]) for row in rows)] for name in rows[0]]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in columns]
    return "\n".join("  " + "   ".join(line) for line in zip(*padded, strict=True))


def radius_meaning(model: Model, preparation: Preparation) -> str:
    spec = model.spec
    unit = "standard deviations" if preparation.standardized else "in the columns' own units"
    typical = {1: "on average", 2: "in root mean square", math.inf: "at most"}.get(model.order)
    across = {1: "summed over the columns", 2: "as a straight-line distance", math.inf: "in each column"}[
        spec.norm
    ]
    text = f"Radius {spec.radius:g}: rows may move {spec.radius:g} {unit} "
    text += f"{typical or f'in the mean of order {model.order:g}'}, {across}."
    if any(column.categories is not None for column in preparation.columns):
        text += f" A change of category counts {2 ** (1 / spec.norm):.3g}."
    if math.isfinite(label_cost := spec.options.get("label_cost", math.inf)):
        text += f" A wrong label counts {label_cost:g}."
    return text


def worst_case_meaning(model: Model) -> str:
    one_vs_rest = (
        ", averaged over one-vs-rest models"
        if model.exact and model.spec.outputs > 2 and model.spec.name != "multinomial"
        else ""
    )
    searched = "comes from a search: its loss is a lower bound, and its accuracy an upper bound"
    how = f"The worst case {'is exact' if model.exact else searched}."
    if not model.exact:
        proven = "The true worst case lies between it and the proven figures."
        how += f"\nNothing is proven: {model.unproven}." if model.unproven else f"\n{proven}"
        how += (
            " --model orthogonal narrows that band."
            if model.spec.name == "mlp" and not model.unproven
            else ""
        )
    return f"Loss: {model.loss_name}{one_vs_rest}. {how}"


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
