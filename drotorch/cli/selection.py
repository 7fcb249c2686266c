"""Choosing settings on held-out rows: the radius, the flip cost, and the ordinary model's penalty."""

import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler

from drotorch.cli import splits
from drotorch.cli.inputs import Inputs
from drotorch.linear.folds import scorable_folds
from drotorch.linear.search import candidates
from drotorch.tabular.models.base import Folds, Model, Rows, joined
from drotorch.tabular.table import counted

# Each part of a fold is cut to this many rows. A file with more needs only one random fold.
MOST_ROWS = 50_000
# The search for a penalty stops after this many values without a gain.
PATIENCE = 3


@dataclass(frozen=True)
class Choice:
    """`trials` hold each setting that was tried, with its held-out `loss`."""

    settings: dict[str, Any]
    loss: float
    trials: list[dict[str, float]]


@dataclass(frozen=True)
class Procedure:
    """`how` ends the sentence "It had the least loss …". `unit` is a feature's typical spread."""

    rows: Rows
    folds: Folds
    how: str
    unit: float

    def choose(self, model: Model, settings: list[dict[str, Any]], patience: int | None = None) -> Choice:
        """A tie goes to the earlier setting."""
        losses = np.nan_to_num(model.cross_validate(self.rows, settings, self.folds, patience), nan=np.inf)
        trials = [{**setting, "loss": float(loss)} for setting, loss in zip(settings, losses, strict=False)]
        return Choice(settings[int(losses.argmin())], float(losses.min()), trials)


def searches_radius(flags: Namespace) -> bool:
    """Rows or groups to choose on ask for a choice, unless the groups are there to be reweighted."""
    implied = flags.validate or flags.label_cost == "auto" or (flags.group and not flags.reweight)
    return flags.radius == "auto" or (flags.radius is None and bool(implied) and not flags.reweight)


def procedure_for(flags: Namespace, inputs: Inputs, model: Model) -> Procedure | None:
    """None if there are too few rows, and nothing has to be chosen."""
    rows, spec, count = inputs.sample, model.spec, inputs.sample.X.shape[0]
    searching, folds = searches_radius(flags) or flags.label_cost == "auto", []
    if inputs.validation is not None:
        more = inputs.validation.X.shape[0]
        rows = joined([rows, inputs.validation])
        folds, how = (
            [(np.arange(count), np.arange(count, count + more))],
            f"on the {counted(more, 'row')} of {flags.validate}",
        )
    elif inputs.times is not None:
        folds, how = (
            splits.time_folds(rows.groups, inputs.times),
            "on later rows, when trained on earlier ones",
        )
    elif inputs.groups_are_domains:
        folds, how = splits.group_folds(rows.groups), "on groups that were left out in turn"
    folds = _scorable(folds, rows, model, inputs.notes)
    if not folds:
        if inputs.times is not None or inputs.groups_are_domains:
            inputs.notes.append(
                "No group can be scored by a model of the others, so settings are chosen on random folds."
            )
        rows = inputs.sample
        folds, how = (
            _scorable(splits.random_folds(spec, model.folds, count, rows.y), rows, model, inputs.notes),
            f"in {model.folds}-fold cross-validation",
        )
        if inputs.samples > MOST_ROWS or not (model.exact or searching):
            folds, how = folds[:1], "on a held-out part of the training rows"
    if not folds:
        if searching:
            raise ValueError(f"--radius auto needs at least {2 * model.folds} training rows")
        return None
    random = np.random.default_rng(spec.seed)
    folds = [(_thinned(train, random), _thinned(test, random)) for train, test in folds]
    folds.sort(key=lambda fold: -len(fold[1]))  # The first fold may cut a search short.
    return Procedure(rows, folds, how, 1.0 if inputs.preparation.standardized else _spread(inputs.sample.X))


def _scorable(folds: Folds, rows: Rows, model: Model, notes: list[str]) -> Folds:
    if model.spec.task != "classification":
        return folds
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            folds = scorable_folds(folds, rows.y)
        except ValueError:
            return []
    notes.extend(f"In the search, {warning.message}." for warning in caught)
    return folds


def _thinned(rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return rows if len(rows) <= MOST_ROWS else np.sort(random.choice(rows, MOST_ROWS, replace=False))


def _spread(X: Any) -> float:
    spreads = np.sqrt(StandardScaler(with_mean=False).fit(X).var_)
    return float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0


def robust_choice(flags: Namespace, model: Model, procedure: Procedure | None) -> Choice | None:
    by_cost = flags.label_cost == "auto"
    if procedure is None or not (searches_radius(flags) or by_cost):
        return None
    radii = [model.spec.radius]
    if searches_radius(flags):
        radii = [float(f"{procedure.unit * radius:.2g}") for radius in model.radius_grid]
    elif radii == [0]:
        raise ValueError("--label-cost auto needs a radius above 0, or --radius auto")
    choice = procedure.choose(model, candidates(radii, "auto" if by_cost else None))
    return replace(choice, trials=sorted(choice.trials, key=lambda trial: trial["radius"]))


def tuned_choice(ordinary: Model, procedure: Procedure) -> Choice:
    values = ordinary.penalties(procedure.rows, procedure.unit)
    return procedure.choose(ordinary, [{ordinary.penalty: value} for value in values], PATIENCE)
