"""XGBoost's settings, intercept and predictions under a custom objective."""

import json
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

OWN_OBJECTIVES = {
    "logistic": ("binary:logistic", "reg:logistic"),
    "softmax": ("multi:softprob", "multi:softmax"),
    "squared": ("reg:squarederror",),
}
WITHOUT_LINK = ("reg:squarederror", "binary:logitraw")


class XGBoostBooster:
    """An `xgboost.Booster` in training. `variables` are the local ones of XGBoost's calls on the stack."""

    def __init__(self, booster: Any, variables: dict[str, Any]) -> None:
        self.booster, self.variables = booster, variables
        self.config = json.loads(booster.save_config())["learner"]
        self.objective = self.config["objective"]["name"]

    @property
    def rounds(self) -> int:
        return self.booster.num_boosted_rounds()

    @property
    def learning_rate(self) -> float:
        return float(_nested(self.config["gradient_booster"], "learning_rate") or 0.5)

    def wants_intercept(self, rows: ScoredRows) -> bool:
        is_unset = internal(self.config["learner_model_param"], "boost_from_average") == "1"
        is_new = self.rounds == 0 and _nested(self.config, "process_type") != "update"
        # Other scores than the booster's come from a caller that has an intercept of its own.
        return is_unset and is_new and np.array_equal(rows.scores, self._scores())

    def _scores(self) -> np.ndarray:
        return self.booster.predict(internal(self.variables, "dtrain"), output_margin=True).astype(np.float64)

    def prepare(self, loss: str, is_neutral: bool) -> None:
        """Refuse the settings that would go wrong, note the offset, and forget an earlier best round."""
        from xgboost import collective

        if collective.get_world_size() > 1:
            raise ValueError("XGBoost must have one worker: a risk weighs all rows together")
        if self.objective not in OWN_OBJECTIVES[loss] + WITHOUT_LINK:
            raise other_objective(self.objective, loss)
        is_forest = int(_nested(self.config, "num_parallel_tree") or 1) > 1
        if is_forest and self.variables.get("num_boost_round") == 1 and not is_neutral:
            raise ValueError(
                "a random forest has one round, so the weights cannot answer its losses: boost it"
            )
        check_unread("scale_pos_weight", float(_nested(self.config["objective"], "scale_pos_weight") or 1), 1)
        if self.objective not in OWN_OBJECTIVES[loss]:
            self._check_metrics(loss)
        data = internal(self.variables, "dtrain")
        offset = data.get_base_margin()
        note = offset_note(offset.reshape(data.num_row(), -1), data.num_row()) if offset.size else None
        self.booster.set_attr(best_iteration=None, best_score=None, **{OFFSET_NOTE: note})

    def _check_metrics(self, loss: str) -> None:
        if not (self.variables.get("evals") or "cvfolds" in self.variables):
            return
        names = [metric["name"] for metric in self.config["metrics"]]
        stops = any(hasattr(callback, "stopping_history") for callback in self.variables.get("callbacks", ()))
        if stops and self.variables.get("custom_metric") is None:
            names = names or ["rmse"]
        else:
            names = [name for name in names if name != "rmse"]  # The default, which then decides nothing.
        if misread := [name for name in names if not name.startswith("auc")]:
            raise ValueError(
                f"XGBoost's metric {misread[0]!r} would take raw scores for probabilities: set the parameter "
                f"objective={OWN_OBJECTIVES[loss][0]!r} too, or use only custom_metric=objective.metric()"
            )

    def first_round(self, loss: str, rows: ScoredRows, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        intercept = best_constant(loss, rows, weights)
        if self.objective in OWN_OBJECTIVES["logistic"]:
            intercept = special.expit(intercept)
        elif loss == "softmax":
            intercept -= intercept.mean()
        self.booster.set_param("base_score", json.dumps(intercept.tolist()))
        # Predicting also renews the cached scores, to which XGBoost adds the first tree.
        return derivatives(loss, rows._replace(scores=self._scores()), weights)

    def evaluated_scores(self, loss: str, given: np.ndarray) -> np.ndarray:
        """Under its own objectives, XGBoost gives a metric probabilities or classes."""
        is_in_update = "fobj" in self.variables
        if loss == "squared" or is_in_update or internal(self.variables, "output_margin"):
            return given
        if self.objective not in (*OWN_OBJECTIVES[loss], "binary:logitraw"):
            raise other_objective(self.objective, loss)
        return self.booster.predict(internal(self.variables, "dmat"), output_margin=True)

    @staticmethod
    def predict(model: Any, X: Any, offset: Any) -> np.ndarray:
        import xgboost

        booster = model.get_booster() if hasattr(model, "get_booster") else model
        config = json.loads(booster.save_config())["learner"]
        is_matrix = isinstance(X, xgboost.DMatrix)
        is_linear = config["gradient_booster"]["name"] == "gblinear"
        if offset is None and not (is_matrix and X.get_base_margin().size):
            offset = noted_offset(booster.attr(OFFSET_NOTE))
        if booster is model and not is_matrix:
            X, is_matrix = xgboost.DMatrix(X, enable_categorical=True), True
        if offset is not None:
            count = X.num_row() if is_matrix else np.shape(X)[0]
            classes = int(config["learner_model_param"]["num_class"])
            offset = offsets(offset, (count, classes) if classes > 1 else (count,))
        if booster is not model:
            return model.predict(X, output_margin=True, base_margin=offset)
        # Unlike the other kinds of model, it does not stop at its best round. A linear one keeps no rounds.
        rounds = (0, 0 if is_linear else getattr(model, "best_iteration", -1) + 1)
        if offset is None:
            return model.predict(X, output_margin=True, iteration_range=rounds)
        own = X.get_base_margin()
        try:
            X.set_base_margin(offset)
            # A slice is a new booster, which has no cached scores of X.
            return (model.copy() if is_linear else model[: rounds[1] or None]).predict(X, output_margin=True)
        finally:
            X.set_base_margin(own.reshape(offset.shape) if own.size else own)


def _nested(config: dict[str, Any], name: str) -> Any:
    inner = (_nested(value, name) for value in config.values() if isinstance(value, dict))
    return config.get(name) or next(filter(None, inner), None)
