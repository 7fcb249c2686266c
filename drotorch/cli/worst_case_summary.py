"""What the worst case looks like on the training rows, in words, for JSON and in TensorBoard."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from drotorch.cli.inputs import Inputs
from drotorch.tabular.cells import shown
from drotorch.tabular.models.base import Portrait
from drotorch.training.board import Board

NAMED = 3
MOST_LISTED = 20


def describe(portrait: Portrait | None, inputs: Inputs) -> dict[str, Any] | None:
    """The columns' shares of all movement, the share of labels flipped, and the weights that grow most."""
    if portrait is None:
        return None
    preparation = inputs.preparation
    owners = [
        column.name for column in preparation.columns for _ in column.feature_names
    ] or preparation.feature_names
    names, places = np.unique(owners, return_inverse=True)
    moves = np.bincount(places, portrait.moves)
    result: dict[str, Any] = {
        "columns": _greatest(names.tolist(), moves / (moves.sum() or 1.0)),
        "flipped": portrait.flipped,
    }
    if (weights := portrait.weights) is not None:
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


def sentences(worst: dict[str, Any] | None, samples: int) -> list[str]:
    if worst is None:
        return []
    deeds = []
    if columns := list(worst["columns"].items())[:NAMED]:
        deeds.append(
            "moves these columns most: "
            + ", ".join(f"{shown(name)} ({share:.0%})" for name, share in columns)
        )
    if worst["flipped"] > 1e-6:
        deeds.append(f"flips {100 * worst['flipped']:.2g}% of the labels")
    if worst.get("effective_samples", samples) < 0.99 * samples:
        text = f"weighs the {samples:,} rows like {worst['effective_samples']:,.0f} equal ones"
        gains = sorted(worst.get("groups", {}).items(), key=lambda item: item[1]["share"] - item[1]["weight"])
        if raised := [
            f"{shown(name)} from {part['share']:.0%} to {part['weight']:.0%}"
            for name, part in gains[:NAMED]
            if part["weight"] > 1.05 * part["share"]
        ]:
            deeds.append(f"{text}, raising the group {', '.join(raised)}")
        else:
            lines, top = ", ".join(map(str, list(worst["lines"])[:NAMED])), max(worst["lines"].values())
            deeds.append(f"{text}, with up to {top:.3g} times their share for rows such as lines {lines}")
    return [f"The worst case {'; and '.join(deeds)}."] if deeds else []


def log(worst: dict[str, Any] | None, events: Path) -> None:
    if worst is None:
        return
    groups = worst.get("groups", {})
    with closing(Board(events)) as board:
        board.table(
            "worst_case/columns",
            ("column", "share of the moves"),
            [(name, f"{share:.1%}") for name, share in worst["columns"].items()],
        )
        board.table(
            "worst_case/rows",
            ("line", "weight over an equal one"),
            [(line, f"{factor:.3g}") for line, factor in worst.get("lines", {}).items()],
        )
        board.table(
            "worst_case/groups",
            ("group", "share", "weight"),
            [(name, f"{part['share']:.1%}", f"{part['weight']:.1%}") for name, part in groups.items()],
        )
        board.scalars(
            {
                "worst_case/labels_flipped": worst["flipped"] or None,
                "worst_case/effective_samples": worst.get("effective_samples"),
            },
            0,
        )
