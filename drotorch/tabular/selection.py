"""Choosing the radius, the label cost and the ordinary model's penalty."""

import itertools
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler

from drotorch.linear.model_selection.baseline import Evidence, Skill, ranking, reserves
from drotorch.linear.model_selection.grid import candidates, scaled_radii, smaller_radii
from drotorch.linear.model_selection.splits import Fold, scorable_folds
from drotorch.linear.model_selection.trials import (
    FoldScore,
    FoldScores,
    SearchResult,
    Settings,
    run_search,
)
from drotorch.reweighting import Risk
from drotorch.tabular import splits
from drotorch.tabular.inputs import Inputs
from drotorch.tabular.models.archive import build_model
from drotorch.tabular.models.base import Examples, Folds, Model, joined
from drotorch.tabular.models.linear import LinearModel
from drotorch.tabular.pruning import Pruning, loss_noise
from drotorch.tabular.table import counted

# Each part of a fold is cut to this many rows. A file with more needs only one random fold.
MOST_ROWS = 50_000
# Folds are held in memory together only up to this many values in all.
MOST_VALUES = 50_000_000
# A fold with fewer held-out rows is too noisy to rule out a setting by itself.
FEWEST_RACED_ROWS = 200
# Where standard error is no terminal, a search prints a line after this many seconds, and ever more rarely.
PROGRESS_SECONDS = 5.0
# A network's search for a penalty stops after this many values without a gain.
PATIENCE = 3


@dataclass(frozen=True)
class Choice:
    """`trials` hold every setting that was fitted. `how` is the procedure's, for the folds that were used.

    `skill` is the winner's, and `skills` are all the trials'. `reserves` replace a winner that is constant
    on all rows. `passed_over` says that a setting which did not beat a constant had a better score.
    """

    settings: dict[str, Any]
    loss: float
    trials: list[dict[str, float]]
    how: str
    skill: Skill = Skill.NO_GAIN
    skills: list[Skill] = field(default_factory=list)
    reserves: list[dict[str, Any]] = field(default_factory=list)
    passed_over: bool = False


@dataclass(frozen=True)
class Procedure:
    """`how` ends the sentence "It had the least loss …". `unit` is a feature's typical spread.

    With a `risk`, a setting's loss is that risk of the held-out rows, and otherwise their mean loss.
    `shifted` folds hold out groups or periods, so that one says little about the next.
    """

    rows: Examples
    folds: Folds
    how: str
    unit: float
    risk: Risk | None = None
    shifted: bool = False

    def choose(self, model: Model, settings: list[dict[str, Any]], patience: int | None = None) -> Choice:
        """A tie goes to the earlier setting. None that is no better than a constant beats one that is."""
        # Folds count by their held-out rows, so that a tiny group cannot decide a search.
        sizes = [len(test) for _, test in self.folds]
        score_fold = _with_progress(partial(model.fold_scores, self.rows, risk=self.risk))
        labels = self.rows.y if model.spec.task == "classification" else None
        fits_in_memory = self.rows.X.size * len(sizes) <= MOST_VALUES
        # A risk of rows, or the loss of an overconfident network, says little about the predictions.
        strict = not model.exact if self.risk is None else not self.risk.needs_groups
        search = partial(run_search, strict=strict)
        if not model.exact or (self.shifted and not fits_in_memory):
            result = search(score_fold, settings, self.folds, patience=patience)
        elif self.shifted or (sizes[0] < FEWEST_RACED_ROWS and fits_in_memory):
            score_all = partial(_mean_scores, score_fold, self.folds)
            pruning = Pruning(settings, loss_noise(sum(sizes), labels))
            result = search(score_all, settings, self.folds[:1], pruning=pruning)
        else:
            pruning = Pruning(settings, loss_noise(sizes[0], labels))
            result = search(score_fold, settings, self.folds, pruning=pruning)
        return self._choice(settings, result, strict)

    def _choice(self, settings: list[dict[str, Any]], result: SearchResult, strict: bool) -> Choice:
        scores, skills = result.scores, result.skills
        scored = ~np.isnan(scores)
        sizes, used = np.array([len(test) for _, test in self.folds[: scores.shape[1]]]), scored.any(0)
        finalists = np.flatnonzero(scored[:, used].all(1))
        if not (used.any() and len(finalists)):
            return Choice(settings[0], np.inf, [], self.how)
        losses = _mean_losses(scores, sizes, used)
        best = finalists[losses[finalists].argmin()]
        trials, comparable = [], np.full(len(scores), np.nan)
        for place in np.flatnonzero(scored.any(1)):
            own = _mean_losses(scores, sizes, scored[place])
            loss = own[place]
            if place not in finalists and np.isfinite(loss):
                # Folds differ more than settings do, so only a difference within the same folds compares.
                loss = np.nextafter(losses[best] + (loss - np.nanmin(own)), np.inf)
            comparable[place] = loss
            folds = int(scored[place].sum()) * len(self.folds) // len(sizes)
            trials.append(
                {**settings[place], "loss": float(loss), "folds": folds, "measured_loss": float(own[place])}
            )
        how = self.how
        if not (self.shifted or used.all()):
            how = f"in {used.sum()} of {len(used)} cross-validation folds"
        chosen, *others = ranking(-comparable, skills, strict) or [int(best)]
        return Choice(
            settings[chosen],
            float(comparable[chosen]),
            trials,
            how,
            skills[chosen],
            [skills[place] for place in np.flatnonzero(scored.any(1))],
            reserves(settings, skills, [chosen, *others]),
            passed_over=bool(comparable[chosen] > losses[best]),
        )


def _mean_losses(scores: np.ndarray, sizes: np.ndarray, folds: np.ndarray) -> np.ndarray:
    return -np.average(scores[:, folds], 1, sizes[folds])


ScoreFold = Callable[[Settings, Fold], FoldScores]


def _mean_scores(score_fold: ScoreFold, folds: Folds, settings: Settings, _: Fold) -> FoldScores:
    """Each setting is scored in all folds before the next is chosen."""
    copies = itertools.tee(settings, len(folds))
    sizes = [len(test) for _, test in folds]
    for results in zip(*map(score_fold, copies, folds), strict=True):
        scores, converged, evidence = zip(*itertools.starmap(FoldScore, results), strict=True)
        yield FoldScore(float(np.average(scores, weights=sizes)), any(converged), sum(evidence, Evidence()))


def _with_progress(score_fold: ScoreFold) -> ScoreFold:
    """A terminal has the search's own bar, and a log gets an occasional line."""
    started, due, fits = time.monotonic(), PROGRESS_SECONDS, 0

    def reporting(settings: Settings, fold: Fold) -> FoldScores:
        nonlocal due, fits
        for result in score_fold(settings, fold):
            fits += 1
            if (seconds := time.monotonic() - started) >= due and not sys.stderr.isatty():
                print(f"Searching: {counted(fits, 'fit')} in {seconds:.0f} s", file=sys.stderr, flush=True)
                due = seconds + min(seconds, 12 * PROGRESS_SECONDS)
            yield result

    return reporting


def searches_radius(flags: Namespace, model: Model) -> bool:
    """Rows or groups to choose on ask for a choice, and so does --reweight for a linear model."""
    if flags.radius is not None:
        return flags.radius == "auto"
    if flags.reweight:
        return model.exact
    return bool(flags.validate or flags.group or flags.label_cost == "auto")


def procedure_for(flags: Namespace, inputs: Inputs, model: Model) -> Procedure | None:
    """None if nothing will be chosen, or if the rows are too few for a choice that was not asked for."""
    spec, searching = model.spec, searches_radius(flags, model) or flags.label_cost == "auto"
    tunes = inputs.test is not None or (flags.radius is None and spec.risk is None)
    if not searching and (spec.task == "portfolio" or not tunes):
        return None
    rows, folds, how = _folds_of_the_data(flags, inputs)
    folds = _scorable(folds, rows, model, inputs.notes)
    shifted = len(folds) > 1
    if not folds:
        if inputs.times is not None or inputs.groups_are_domains:
            inputs.notes.append(
                "No group can be scored by a model of the others, so settings are chosen on random folds."
            )
        rows, used, how = inputs.sample, model.folds, f"in {model.folds}-fold cross-validation"
        if inputs.samples > MOST_ROWS or not (model.exact or searching):
            used, how = 1, "on a held-out part of the training rows"
        folds = _scorable(splits.random_folds(spec, model.folds, used, rows), rows, model, inputs.notes)
    if not folds:
        needed = f"needs at least {2 * model.folds} training rows"
        if searching and flags.reweight and "auto" not in (flags.radius, flags.label_cost):
            inputs.notes.append(f"The radius is 0, as choosing one {needed}.")
        elif searching:
            raise ValueError(f"--radius auto {needed}")
        return None
    random = np.random.default_rng(spec.seed)
    folds = [(_subsampled(train, random), _subsampled(test, random)) for train, test in folds]
    folds.sort(key=lambda fold: -len(fold[1]))  # The first fold may cut a search short.
    unit = 1.0 if inputs.preparation.standardized else _spread(inputs.sample.X)
    return Procedure(rows, folds, how, unit, spec.held_out_risk, shifted)


def _folds_of_the_data(flags: Namespace, inputs: Inputs) -> tuple[Examples, Folds, str]:
    """The rows, the folds that --validate, times or domains give, if any, and their description."""
    rows, count = inputs.sample, inputs.sample.X.shape[0]
    if inputs.validation is not None:
        more = inputs.validation.X.shape[0]
        folds = [(np.arange(count), np.arange(count, count + more))]
        return joined([rows, inputs.validation]), folds, f"on the {counted(more, 'row')} of {flags.validate}"
    if inputs.times is not None:
        folds = splits.time_folds(rows.groups, inputs.times)
        return rows, folds, "on later rows, when trained on earlier ones"
    folds = splits.group_folds(rows.groups) if inputs.groups_are_domains else []
    return rows, folds, "on groups that were left out in turn"


def _scorable(folds: Folds, rows: Examples, model: Model, notes: list[str]) -> Folds:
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


def _subsampled(rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return rows if len(rows) <= MOST_ROWS else np.sort(random.choice(rows, MOST_ROWS, replace=False))


def _spread(X: Any) -> float:
    spreads = np.sqrt(StandardScaler(with_mean=False).fit(X).var_)
    return float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0


def robust_choice(flags: Namespace, model: Model, procedure: Procedure | None) -> Choice | None:
    by_cost = flags.label_cost == "auto"
    if procedure is None or not (searches_radius(flags, model) or by_cost):
        return None
    radii, fixed = [model.spec.radius], {}
    if searches_radius(flags, model) and isinstance(model, LinearModel) and model.spec.reweights_groups:
        train = procedure.rows.taken(procedure.folds[0][0])
        radii = [float(f"{radius:.2g}") for radius in scaled_radii(model.estimator, train.X, train.y)]
        fixed = {"radius_by_group": "size"}
    elif searches_radius(flags, model):
        radii = [float(f"{procedure.unit * radius:.2g}") for radius in model.radius_grid]
    elif radii == [0]:
        raise ValueError("--label-cost auto needs a radius above 0, or --radius auto")
    trial, costs = build_model(model.spec.changed(fixed)), "auto" if by_cost else None
    choice = procedure.choose(trial, candidates(radii, costs))
    if len(radii) > 1 and isinstance(model, LinearModel) and set(choice.skills) == {Skill.CONSTANT}:
        smaller = smaller_radii(min(radii), scaled_radii(model.estimator, procedure.rows.X, procedure.rows.y))
        # The larger ones are known. One of them is the choice if nothing does better.
        more = procedure.choose(trial, candidates([choice.settings["radius"], *smaller], costs))
        earlier = [item for item in choice.trials if item["radius"] != choice.settings["radius"]]
        choice = replace(more, trials=[*earlier, *more.trials])
    trials = sorted(choice.trials, key=lambda trial: trial["radius"])
    others = [settings | fixed for settings in choice.reserves]
    return replace(choice, settings=choice.settings | fixed, trials=trials, reserves=others)


def tuned_choice(ordinary: Model, procedure: Procedure) -> Choice:
    values = ordinary.penalties(procedure.rows, procedure.unit)
    return procedure.choose(ordinary, [{ordinary.penalty: value} for value in values], PATIENCE)
