"""A trained model against a constant: a default radius that is of use, and notes on a model that is not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drotorch.linear.model_selection.baseline import Skill, constant_advice
from drotorch.linear.problem import constant_model_message
from drotorch.tabular.models.archive import build_model
from drotorch.tabular.models.base import Examples, Model, Spec
from drotorch.tabular.selection import Choice

# A default radius must keep this share of the tuned model's gain over a constant.
LEAST_KEPT = 0.5
# Its replacement keeps more, as with half the gain a rare class is still never predicted.
WELL_KEPT = 0.8
# A radius that keeps less than that must at least keep this much more than the default.
LEAST_HELP = 0.1
# A smaller gain, as a share of a perfect model's, is no gain.
NEGLIGIBLE = 0.005
DIVISORS = (10 / 3, 10, 100 / 3, 100, 1000 / 3, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8)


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


def baseline_of(rows: Examples, robust: Model, tuned: Model | None, tuning: Choice | None) -> Baseline:
    """The tuned model's gain counts only if it holds up on held-out rows, and so is no overfit."""
    constant = robust.constant_loss(rows.y)
    if tuned is None or tuning is None:
        return Baseline(rows, constant, None)
    needed = constant - NEGLIGIBLE * abs(constant - robust.least_loss(rows.y))
    loss = tuned.mean_loss(rows.X, rows.y)
    holds_up = tuning.loss < needed or tuning.skill > Skill.NO_GAIN
    return Baseline(rows, constant, loss if loss < needed and holds_up else None)


def useful_radius(model: Model, baseline: Baseline) -> float | None:
    """The greatest of ever smaller radii that keeps enough. A network tries only a few, as each is a run.

    None if even the least does not help, as in too short a run.
    """
    for divisor in DIVISORS if model.exact else DIVISORS[:4]:
        radius = float(f"{model.spec.radius / divisor:.2g}")
        trial = build_model(model.spec.changed({"radius": radius}))
        trial.train(baseline.rows)
        if baseline.kept(trial) >= WELL_KEPT:
            return radius
    return radius if baseline.kept(trial) >= baseline.kept(model) + LEAST_HELP else None


def first_varying(model: Model, rows: Examples, reserves: list[dict[str, Any]]) -> dict[str, Any] | None:
    """The first of these settings whose model of all the rows is no constant."""
    for settings in reserves:
        trial = build_model(model.spec.changed(settings))
        trial.train(rows)
        if not trial.is_constant(rows.X):
            return settings
    return None


def _causes(spec: Spec) -> list[str]:
    causes = [f"--radius {spec.radius:g}"] if spec.radius else []
    return causes + ([f"--reweight {spec.options['reweight']}"] if spec.risk else [])


def constant_note(model: Model, rows: Examples, choice: Choice | None) -> list[str]:
    spec = model.spec
    if not (spec.radius or spec.risk) or not model.is_constant(rows.X):
        return []
    skills = choice.skills if choice else []
    advice = constant_advice(skills, spec.risk is not None)
    if not (skills or spec.risk):
        advice = f"{advice[:-1]}, or --radius auto."
    message = constant_model_message(_causes(spec), advice)
    return [message[0].upper() + message[1:]]


def accuracy_note(model: Model, y: np.ndarray, accuracies: dict[str, float], is_constant: bool) -> list[str]:
    """Why the robust model is right less often than the commonest of the held-out classes `y`, if it is."""
    spec, share, own = model.spec, np.bincount(y).max() / len(y), accuracies["robust"]
    if own >= share - 1e-9:
        return []
    rival = max(accuracies, key=lambda name: accuracies[name])
    if is_constant:
        cause = "The model is constant, and the class that it predicts is another."
    elif spec.options.get("class_weight"):
        cause = "--class-weight gives up accuracy on the common classes for the rare ones."
    elif spec.reweights_groups:
        cause = "--reweight group gives up accuracy on the large groups for the worst one."
    elif accuracies[rival] > share and _causes(spec):
        causes = " and ".join(_causes(spec))
        cause = f"That is the price of {causes}: the {rival} model has {accuracies[rival]:.3f}."
    elif len(accuracies) > 1:
        also = "" if model.exact else ", or the network needs other --passes or another --lr"
        cause = f"No model here beats that, so the features say little about these {len(y):,} rows{also}."
    else:
        cause = "No model without robustness was scored, so the features or the robustness may be the cause."
    return [f"The held-out accuracy, {own:.3f}, is below the commonest class's share, {share:.3f}. {cause}"]
