"""Choosing the radius, the label cost and the ordinary model's penalty."""

import itertools
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler

from drotorch.linear.folds import Fold, FoldScores, Settings, run_search, scorable_folds
from drotorch.linear.grid import scaled_radii
from drotorch.linear.search import candidates
from drotorch.linear.solution import constant_model_message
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
# A default radius must keep this share of the tuned model's gain over a constant.
LEAST_KEPT = 0.5
# Its replacement keeps more, as with half the gain a rare class is still never predicted.
WELL_KEPT = 0.8
# A smaller gain, as a share of the constant's loss, is no gain.
NEGLIGIBLE = 0.005
DIVISORS = (10 / 3, 10, 100 / 3, 100, 1000 / 3, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8)


@dataclass(frozen=True)
class Choice:
    """`trials` hold every setting that was fitted. `how` is the procedure's, for the folds that were used."""

    settings: dict[str, Any]
    loss: float
    trials: list[dict[str, float]]
    how: str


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
        """A tie goes to the earlier setting."""
        # Folds count by their held-out rows, so that a tiny group cannot decide a search.
        sizes = [len(test) for _, test in self.folds]
        score_fold = _with_progress(partial(model.fold_scores, self.rows, risk=self.risk))
        labels = self.rows.y if model.spec.task == "classification" else None
        fits_in_memory = self.rows.X.size * len(sizes) <= MOST_VALUES
        if not model.exact or (self.shifted and not fits_in_memory):
            scores = run_search(score_fold, settings, self.folds, patience=patience).scores
        elif self.shifted or (sizes[0] < FEWEST_RACED_ROWS and fits_in_memory):
            score_all = partial(_mean_scores, score_fold, self.folds)
            pruning = Pruning(settings, loss_noise(sum(sizes), labels))
            scores = run_search(score_all, settings, self.folds[:1], pruning=pruning).scores
        else:
            pruning = Pruning(settings, loss_noise(sizes[0], labels))
            scores = run_search(score_fold, settings, self.folds, pruning=pruning).scores
        return self._choice(settings, scores)

    def _choice(self, settings: list[dict[str, Any]], scores: np.ndarray) -> Choice:
        """`scores` have a row for each setting and a column for each fold, and are NaN without a fit."""
        scored = ~np.isnan(scores)
        sizes, used = np.array([len(test) for _, test in self.folds[: scores.shape[1]]]), scored.any(0)
        finalists = np.flatnonzero(scored[:, used].all(1))
        if not (used.any() and len(finalists)):
            return Choice(settings[0], np.inf, [], self.how)
        losses = _mean_losses(scores, sizes, used)
        best = finalists[losses[finalists].argmin()]
        trials = []
        for place in np.flatnonzero(scored.any(1)):
            own = _mean_losses(scores, sizes, scored[place])
            loss = own[place]
            if place not in finalists and np.isfinite(loss):
                # Folds differ more than settings do, so only a difference within the same folds compares.
                loss = np.nextafter(losses[best] + (loss - np.nanmin(own)), np.inf)
            folds = int(scored[place].sum()) * len(self.folds) // len(sizes)
            trials.append(
                {**settings[place], "loss": float(loss), "folds": folds, "measured_loss": float(own[place])}
            )
        how = self.how
        if not (self.shifted or used.all()):
            how = f"in {used.sum()} of {len(used)} cross-validation folds"
        return Choice(settings[best], float(losses[best]), trials, how)


def _mean_losses(scores: np.ndarray, sizes: np.ndarray, folds: np.ndarray) -> np.ndarray:
    return -np.average(scores[:, folds], 1, sizes[folds])


ScoreFold = Callable[[Settings, Fold], FoldScores]


def _mean_scores(score_fold: ScoreFold, folds: Folds, settings: Settings, _: Fold) -> FoldScores:
    """Each setting is scored in all folds before the next is chosen."""
    copies = itertools.tee(settings, len(folds))
    sizes = [len(test) for _, test in folds]
    for results in zip(*map(score_fold, copies, folds), strict=True):
        scores, converged = zip(*results, strict=True)
        yield float(np.average(scores, weights=sizes)), any(converged)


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
    rows, spec, count = inputs.sample, model.spec, inputs.sample.X.shape[0]
    searching, folds = searches_radius(flags, model) or flags.label_cost == "auto", []
    tunes = inputs.test is not None or (flags.radius is None and spec.risk is None)
    if not searching and (spec.task == "portfolio" or not tunes):
        return None
    if inputs.validation is not None:
        more = inputs.validation.X.shape[0]
        rows = joined([rows, inputs.validation])
        folds = [(np.arange(count), np.arange(count, count + more))]
        how = f"on the {counted(more, 'row')} of {flags.validate}"
    elif inputs.times is not None:
        folds, how = (
            splits.time_folds(rows.groups, inputs.times),
            "on later rows, when trained on earlier ones",
        )
    elif inputs.groups_are_domains:
        folds, how = splits.group_folds(rows.groups), "on groups that were left out in turn"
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
    # A network's rival keeps the weight decay that its checkpoints from earlier releases were begun with.
    risk = spec.held_out_risk if model.exact or spec.reweights_groups else None
    return Procedure(rows, folds, how, unit, risk, shifted)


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
    settings = candidates(radii, "auto" if by_cost else None)
    choice = procedure.choose(build_model(model.spec.changed(fixed)), settings)
    trials = sorted(choice.trials, key=lambda trial: trial["radius"])
    return replace(choice, settings=choice.settings | fixed, trials=trials)


def tuned_choice(ordinary: Model, procedure: Procedure) -> Choice:
    values = ordinary.penalties(procedure.rows, procedure.unit)
    return procedure.choose(ordinary, [{ordinary.penalty: value} for value in values], PATIENCE)


@dataclass(frozen=True)
class Baseline:
    """Mean losses on the training `rows`. `tuned` is None where no model is seen to beat a constant."""

    rows: Examples
    constant: float
    tuned: float | None

    def gain(self, model: Model) -> float:
        return self.constant - model.mean_loss(self.rows.X, self.rows.y)

    def kept(self, model: Model) -> float:
        return 1.0 if self.tuned is None else self.gain(model) / (self.constant - self.tuned)


def baseline_of(rows: Examples, robust: Model, tuned: Model | None, held_out_loss: float) -> Baseline:
    """The tuned model's gain counts only if it holds up on held-out rows, and so is no overfit."""
    constant = robust.constant_loss(rows.y)
    loss = constant if tuned is None else tuned.mean_loss(rows.X, rows.y)
    return Baseline(rows, constant, loss if max(loss, held_out_loss) < (1 - NEGLIGIBLE) * constant else None)


def useful_radius(model: Model, baseline: Baseline) -> float:
    """The greatest of ever smaller radii that keeps enough. A network tries only a few, as each is a run."""
    for divisor in DIVISORS if model.exact else DIVISORS[:4]:
        radius = float(f"{model.spec.radius / divisor:.2g}")
        trial = build_model(model.spec.changed({"radius": radius}))
        trial.train(baseline.rows)
        if baseline.kept(trial) >= WELL_KEPT:
            break
    return radius


def constant_note(model: Model, baseline: Baseline, searched: bool) -> list[str]:
    spec = model.spec
    if not (spec.radius or spec.risk) or not model.is_constant(baseline.rows.X):
        return []
    causes = [f"--radius {spec.radius:g}"] if spec.radius else []
    causes += [f"--reweight {spec.options['reweight']}"] if spec.risk else []
    advice = (
        "Try a larger tail, or a smaller ambiguity set."
        if spec.risk
        else "Try a smaller radius, or --radius auto."
    )
    if searched:
        # A search leaves the ambiguity set of --reweight as it is.
        advice = "No other setting did better on the held-out rows." + f" {advice}" * bool(spec.risk)
    message = constant_model_message(causes, advice)
    return [message[0].upper() + message[1:]]
