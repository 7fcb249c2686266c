"""Choosing the best model of a run by its validation scores, and stopping early."""

import math
import warnings
from typing import Any

from drotorch.training.frozen import FrozenWeights
from drotorch.training.run import Run
from drotorch.training.scores import Totals, ValidationScores, ValidationSet

CRITERIA = ("worst_group_accuracy", "accuracy", "worst_group_loss", "loss")
NO_ACCURACY = "the outputs and targets are not one class for each sample, so there is no accuracy"


class Selection:
    """A run's validations so far, and the objective's state at the best. Of equal scores the first wins."""

    def __init__(
        self, data: ValidationSet, frozen: FrozenWeights, select: str | None, patience: int | None
    ) -> None:
        self.falls_back = select == "worst_group_accuracy" and not data.has_accuracy
        if select == "accuracy" and not data.has_accuracy:
            raise ValueError(f'{NO_ACCURACY}: pass select="loss" or "worst_group_loss"')
        if self.falls_back:
            select = "worst_group_loss" if data.grouped else "loss"
            warnings.warn(f"{NO_ACCURACY}: fit uses select={select!r}", stacklevel=3)
        self.data, self.frozen, self.select, self.patience = data, frozen, select, patience
        self.history: list[ValidationScores] = []
        self._totals: list[Totals] = []
        self._best: int | None = None
        self._best_state: dict[str, Any] | None = None

    @property
    def best(self) -> ValidationScores:
        """The scores of the model to return, which is the last if none has been chosen."""
        return self.history[-1 if self._best is None else self._best]

    @property
    def out_of_patience(self) -> bool:
        since_best = len(self.history) - 1 - (-1 if self._best is None else self._best)
        return self.patience is not None and since_best >= self.patience

    def has_scored(self, run: Run) -> bool:
        return bool(self.history) and self.history[-1].step == run.optimizer.steps

    def is_due(self, run: Run) -> bool:
        last_epoch, last_step = (self.history[-1].epoch, self.history[-1].step) if self.history else (0, 0)
        return math.floor(run.epochs) > math.floor(last_epoch) and run.optimizer.steps > last_step

    def validate(self, epoch: float, step: int) -> ValidationScores:
        self._totals.append(self.data.totals(epoch, step))
        self.history.append(scores := self.data.scores(self._totals[-1]))
        if self.select is not None:
            to_beat = (-math.inf, math.inf) if self._best is None else _merit(self.best, self.select)
            if _merit(scores, self.select) > to_beat:
                self._best_state = None  # Two copies are never held at once.
                self._best, self._best_state = len(self.history) - 1, self.frozen.other_state(copy=True)
        return scores

    def restore_best(self) -> bool:
        """False means that the model is the best already."""
        if self._best_state is None or self.best is self.history[-1]:
            return False
        self.frozen.load(self._best_state)
        return True

    def summary(self) -> str:
        if self.select is None:
            return f"The model is the last, with a validation loss of {self.best.loss:.4g}."
        score = f"{self.select} ({getattr(self.best, self.select):.4g})"
        reason = f" It goes by the loss: {NO_ACCURACY}." if self.falls_back else ""
        return f"The model is that of epoch {self.best.epoch:.4g}, with the best validation {score}.{reason}"

    def state_dict(self) -> dict[str, Any]:
        return {"totals": list(map(list, self._totals)), "best": self._best, "best_state": self._best_state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._totals = [Totals(*totals) for totals in state["totals"]]
        self.history = list(map(self.data.scores, self._totals))
        self._best, self._best_state = state["best"], state["best_state"]


def _merit(scores: ValidationScores, select: str) -> tuple[float, float]:
    """A constant model has a worst group's accuracy of 0 too, so the overall one decides there."""
    score = getattr(scores, select)
    if not select.endswith("accuracy"):
        return -score, 0.0
    return score, (scores.accuracy or 0.0) if score == 0 else 0.0
