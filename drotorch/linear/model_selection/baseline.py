"""Whether a search's models beat a constant on held-out rows, and which settings may therefore win.

A risk cannot say. Under the CVaR of the logistic loss, a constant often has less held-out risk than a model
that is right on most rows. So predictions are compared, which no offset or scale of a loss affects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

# A gain must be this many standard errors.
SIGNIFICANCE = 2.0
# A regression must remove this share of a constant's absolute error.
LEAST_GAIN = 0.01


class Skill(IntEnum):
    CONSTANT = 0
    NO_GAIN = 1
    BALANCED_GAIN = 2  # In balanced accuracy, but not in accuracy.
    GAIN = 3


@dataclass(frozen=True)
class Evidence:
    """Sums over folds and their held-out rows.

    `classes` has each class's weight of right predictions, weight, and sum of squared weights. `errors` are a
    constant's absolute error, the model's gain over it, and the sum of that gain's squares.
    """

    folds: int = 0
    constant_folds: int = 0
    classes: dict[Any, np.ndarray] = field(default_factory=dict)
    errors: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def of(
        cls, is_constant: bool, classifies: bool, predicted: Any, y: Any, weights: Any = None
    ) -> "Evidence":
        y = np.ravel(y)
        weights = np.ones(len(y)) if weights is None else weights / (weights.max() or 1.0)
        if classifies:
            labels, codes = np.unique(y, return_inverse=True)
            sums = [np.bincount(codes, part) for part in (weights * (predicted == y), weights, weights**2)]
            return cls(1, int(is_constant), dict(zip(labels.tolist(), np.column_stack(sums), strict=True)))
        # Both are centred, as a quantile or a risk moves the level on purpose.
        y = y.astype(float)
        constant, own = (weights * abs(part - np.median(part[weights > 0])) for part in (y, y - predicted))
        gains = constant - own
        return cls(1, int(is_constant), errors=np.array([constant.sum(), gains.sum(), gains @ gains]))

    def __add__(self, other: "Evidence") -> "Evidence":
        classes = self.classes | {
            label: self.classes.get(label, 0) + sums for label, sums in other.classes.items()
        }
        folds, constant = self.folds + other.folds, self.constant_folds + other.constant_folds
        return Evidence(folds, constant, classes, self.errors + other.errors)

    @property
    def skill(self) -> Skill:
        """Without any evidence, as for a portfolio, nothing speaks against a model."""
        if not self.folds:
            return Skill.GAIN
        if 2 * self.constant_folds > self.folds:
            return Skill.CONSTANT
        if not self.classes:
            constant, gain, squares = self.errors
            needed = max(LEAST_GAIN * constant, SIGNIFICANCE * squares**0.5)
            return Skill.GAIN if gain > needed else Skill.NO_GAIN
        right, weights, squares = np.array([sums for sums in self.classes.values() if sums[1] > 0]).T
        recalls = right / weights
        error = np.sqrt(np.sum(recalls * (1 - recalls).clip(0) * squares / weights**2))
        # Any constant's recalls sum to 1.
        if recalls.sum() - 1 <= SIGNIFICANCE * error + 1e-9:
            return Skill.NO_GAIN
        return Skill.GAIN if right.sum() > weights.max() else Skill.BALANCED_GAIN


def is_constant(estimator: Any) -> bool:
    """An unconverged or a constrained fit does not set `is_constant_`."""
    return bool(estimator.is_constant_ or not np.any(estimator.coef_))


def ranking(means: np.ndarray, skills: Sequence[Skill], strict: bool, *ties: np.ndarray) -> list[int]:
    """The scored settings that may win, from the best. A tie goes by `ties`, and then to the earlier one.

    A constant loses a tie. Normally only a constant gives way to a model that beats a constant. `strict` is
    for a score that says little about the predictions. Then only the settings of the greatest skill remain.
    """
    places = np.lexsort([np.equal(skills, Skill.CONSTANT), *(-key for key in ties), -means])
    order = [int(place) for place in places if not np.isnan(means[place])]
    greatest = max((skills[place] for place in order), default=Skill.NO_GAIN)
    if greatest <= Skill.NO_GAIN:
        return order
    leader = skills[order[0]]
    least = greatest if strict else Skill.BALANCED_GAIN if leader == Skill.CONSTANT else Skill.NO_GAIN
    return [place for place in order if skills[place] >= least]


def reserves(
    settings: Sequence[dict[str, Any]], skills: Sequence[Skill], order: Sequence[int]
) -> list[dict[str, Any]]:
    """What to try in turn if the winner, `order[0]`, beat a constant in the folds but is one on all rows.

    The other settings that did come first, and then the winner's at each smaller radius.
    """
    if skills[order[0]] <= Skill.NO_GAIN:
        return []
    winner = settings[order[0]]
    found = [settings[place] for place in order[1:] if skills[place] > Skill.NO_GAIN]
    smaller = {item["radius"] for item in settings if item.get("radius", 0) < winner.get("radius", 0)}
    radii = sorted(smaller, reverse=True)
    return found + [item for radius in radii if (item := winner | {"radius": radius}) not in found]


def constant_advice(skills: Sequence[Skill], reweighted: bool) -> str:
    """Why a model is constant, from the skills of the settings that a search fitted, if there was one."""
    advice = "Try a larger tail, or a smaller ambiguity set." if reweighted else "Try a smaller radius."
    if not skills:
        return advice
    if max(skills) == Skill.NO_GAIN:
        # A search leaves the ambiguity set of a reweighting as it is.
        return "No other setting did better on the held-out rows." + f" {advice}" * reweighted
    where = " on all the rows" if max(skills) > Skill.CONSTANT else ""
    if reweighted:
        cause = "the reweighting puts so much on the hardest rows that no use of the features pays"
        return f"Every setting gives a constant{where}, as {cause}. {advice}"
    return f"Every setting gives a constant{where}, as the features gain less than the least radius costs."
