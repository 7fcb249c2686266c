"""Finds the library behind a call or a model.

Neither passes its booster to an objective or a metric, which need its settings and must give it an intercept.
The booster is therefore read from the call stack.
"""

import inspect
from typing import Any

import numpy as np

from drotorch.integrations.boosting.lightgbm_booster import LightGBMBooster
from drotorch.integrations.boosting.settings import missing_internal
from drotorch.integrations.boosting.xgboost_booster import XGBoostBooster

TRAINING_MODULES = ("lightgbm.basic", "lightgbm.engine", "xgboost.core", "xgboost.training")


def calling_booster(*, trains: bool) -> LightGBMBooster | XGBoostBooster | None:
    """The booster that is calling an objective or a metric. None if the user's own code is."""
    frame, variables = inspect.currentframe(), dict[str, Any]()
    callers = []
    while frame := frame and frame.f_back:
        module = str(frame.f_globals.get("__name__"))
        if not module.startswith("drotorch."):
            callers.append(module.partition(".")[0])
        if module in TRAINING_MODULES:
            variables = {**frame.f_locals, **variables}
    booster = variables.get("self")
    if hasattr(booster, "current_iteration"):
        return LightGBMBooster(booster, variables)
    if hasattr(booster, "save_config"):
        return XGBoostBooster(booster, variables)
    # A callback may call a metric itself, and has no booster on the stack.
    if {"lightgbm", "xgboost"} & set(callers if trains else callers[:1]):
        raise missing_internal("booster")
    return None


def raw_scores(model: Any, X: Any, offset: Any) -> np.ndarray:
    libraries = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    if "lightgbm" in libraries:
        return LightGBMBooster.predict(model, X, offset)
    if "xgboost" in libraries:
        return XGBoostBooster.predict(model, X, offset)
    raise TypeError(f"model must be one of LightGBM's or XGBoost's, got {type(model).__name__}")
