"""LightGBM's settings, intercept and predictions under a custom objective."""

import re
from typing import Any

import numpy as np
from scipy import special

from drotorch.integrations.boosting.rows import ScoredRows, best_constant, derivatives
from drotorch.integrations.boosting.settings import (
    OFFSET_NOTE,
    check_unread,
    internal,
    noted_offset,
    offset_note,
    offsets,
    other_objective,
)

OWN_OBJECTIVES = {"logistic": "binary", "softmax": "multiclass", "squared": "regression"}
# The settings that only LightGBM's own objectives read, with their aliases, and their defaults.
UNREAD = {
    ("scale_pos_weight",): 1,
    ("is_unbalance", "unbalance", "unbalanced_sets"): 0,
    ("sigmoid",): 1,
    ("reg_sqrt",): 0,
    ("pos_bagging_fraction", "pos_sub_row", "pos_subsample", "pos_bagging"): 1,
    ("neg_bagging_fraction", "neg_sub_row", "neg_subsample", "neg_bagging"): 1,
}
RANK_METRICS = ("auc", "average_precision", "auc_mu", "multi_error")
NONE = ("none", "null", "custom", "na", "")
# The only free text that a model file keeps is a setting. Only LightGBM's command line reads this one.
NOTE_SETTING = "data"
# The method to which a booster hands a custom objective's gradient.
BOOST = "_Booster__boost"


class LightGBMBooster:
    """A `lightgbm.Booster` in training. `variables` are the local ones of LightGBM's calls on the stack."""

    def __init__(self, booster: Any, variables: dict[str, Any]) -> None:
        self.booster, self.variables = booster, variables

    def _setting(self, names: tuple[str, ...], default: Any) -> Any:
        given = (self.booster.params.get(name) for name in names)
        return next((value for value in given if value is not None), default)

    def _number(self, names: tuple[str, ...], default: float) -> float:
        text = str(self._setting(names, default)).lower()
        return float({"true": "1", "+": "1", "false": "0", "-": "0"}.get(text, text))

    @property
    def _metrics(self) -> list[str]:
        given = self._setting(("metric", "metrics", "metric_types"), "")
        names = given.split(",") if isinstance(given, str) else given
        return [name for name in names if str(name).strip().lower() not in NONE]

    @property
    def rounds(self) -> int:
        return self.booster.current_iteration()

    @property
    def learning_rate(self) -> float:
        return self._number(("learning_rate", "shrinkage_rate", "eta"), 0.1)

    def wants_intercept(self, rows: ScoredRows) -> bool:
        has_start = (
            self.rounds > 0 or rows.scores.any() or self.booster.train_set.get_init_score() is not None
        )
        return not has_start and bool(self._number(("boost_from_average",), 1))

    def prepare(self, loss: str, is_neutral: bool) -> None:
        """Refuse the settings that would go wrong, and note the offset."""
        if self._number(("num_machines", "num_machine"), 1) > 1:
            raise ValueError("num_machines must be 1: a risk weighs all rows together")
        for names, default in UNREAD.items():
            check_unread(names[0], self._number(names, default), default)
        misread = [name for name in self._metrics if name not in RANK_METRICS]
        # The booster does not list the training data among its validation sets.
        is_evaluated = self.booster.valid_sets or self.variables.get("valid_sets")
        if misread and loss != "squared" and is_evaluated:
            raise ValueError(
                f"LightGBM's metric {misread[0]!r} would take raw scores for probabilities: "
                'set metric="None" and pass objective.metric(), or use "auc" or "multi_error"'
            )
        data = self.booster.train_set
        # After `init_model`, the dataset's init_score is that model's, whose trees the booster has.
        if self.rounds == 0 and (offset := data.get_init_score()) is not None:
            self.booster.reset_parameter({NOTE_SETTING: offset_note(offset, data.num_data())})
        elif str(self.booster.params.get(NOTE_SETTING)).startswith(OFFSET_NOTE):
            self.booster.reset_parameter({NOTE_SETTING: "none"})  # It came with another model's settings.

    def first_round(self, loss: str, rows: ScoredRows, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only LightGBM's own objective can put an intercept into the first tree, so it grows that tree."""
        booster, intercept = self.booster, best_constant(loss, rows, weights)
        gradient, hessian = derivatives(loss, rows._replace(scores=rows.scores + intercept), weights)
        started = self._after_own_round(loss, weights)
        if self._setting(("boosting", "boosting_type", "boost"), "gbdt") == "dart":
            # A change of objective makes dart forget the first tree's weight. Unless leaves are penalised,
            # a shift of the gradient gives the same tree without that change.
            shifted = gradient - hessian * intercept / self.learning_rate, hessian
            trial = type(booster)(booster.params, booster.train_set)
            trial.update(fobj=lambda *_: shifted)
            if _have_same_leaves(trial, started):
                return shifted
        if not hasattr(booster, BOOST):
            raise RuntimeError("this LightGBM cannot be given an intercept: set boost_from_average=False")
        started.params, started.best_iteration = booster.params, booster.best_iteration
        booster.__dict__, started.__dict__ = vars(booster) | vars(started), vars(booster)
        # This round has its tree, so the booster skips the gradient that it is about to get.
        vars(booster)[BOOST] = lambda *_, **__: not vars(booster).pop(BOOST)
        return gradient, hessian

    def _after_own_round(self, loss: str, weights: np.ndarray) -> Any:
        """A new booster like this one, with one tree under LightGBM's own objective."""
        booster, data = self.booster, self.booster.train_set
        params = {**booster.params, "objective": OWN_OBJECTIVES[loss], "metric": self._metrics or "None"}
        own_weights = data.get_field("weight")
        try:
            data.set_field("weight", None if own_weights is None and (weights == 1).all() else weights)
            started = type(booster)(params, data)
            started.set_train_data_name(internal(vars(booster), "_train_data_name"))
            for valid, name in zip(booster.valid_sets, booster.name_valid_sets, strict=True):
                started.add_valid(valid, name)
            started.update()
            return started.reset_parameter({"objective": "none"})
        finally:
            data.set_field("weight", own_weights)

    def evaluated_scores(self, loss: str, given: np.ndarray) -> np.ndarray:
        """Under its own objectives, LightGBM gives a metric probabilities."""
        objective = self._setting(("objective", "objective_type", "app", "application", "loss"), "regression")
        if loss == "squared" or objective.lower() in NONE:
            return given
        limits = np.finfo(np.float64)
        if objective in ("binary", "cross_entropy", "xentropy"):
            return special.logit(given.clip(limits.tiny, 1 - limits.epsneg))
        if objective in ("multiclass", "softmax"):
            return np.log(given.clip(min=limits.tiny))
        raise other_objective(objective, loss)

    @staticmethod
    def predict(model: Any, X: Any, offset: Any) -> np.ndarray:
        if "boosters" in vars(model):
            raise TypeError("a CVBooster holds a model for each fold: pass one of its `boosters`")
        scores = model.predict(X, raw_score=True)
        if offset is None:
            offset = noted_offset(getattr(model, "booster_", model).params.get(NOTE_SETTING))
        return scores if offset is None else scores + offsets(offset, scores.shape)


def _have_same_leaves(first: Any, second: Any) -> bool:
    texts = (" ".join(re.findall("^leaf_value=(.*)", one.model_to_string(), re.M)) for one in (first, second))
    ours, own = (np.array(text.split(), np.float64) for text in texts)
    return ours.shape == own.shape and np.allclose(ours, own, rtol=1e-6, atol=1e-4 * np.ptp(own))
