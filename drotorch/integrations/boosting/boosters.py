"""Finds the library behind a call or a model.

Neither passes its booster to an objective or a metric, which need its settings and must give it an intercept.
The booster is therefore read from the call stack.
"""

import inspect
from typing import Any

import numpy as np

from drotorch.integrations.boosting.lightgbm_booster import LightGBMBooster
from drotorch.integrations.boosting.xgboost_booster import XGBoostBooster


def calling_booster() -> LightGBMBooster | XGBoostBooster | None:
    """The booster that is calling an objective or a metric, if one is."""
    frame, variables = inspect.currentframe(), dict[str, Any]()
    booster = None
    while frame := frame and frame.f_back:
        module = frame.f_globals.get("__name__")
        if module == "lightgbm.basic" and hasattr(frame.f_locals.get("self"), "current_iteration"):
            return LightGBMBooster(frame.f_locals["self"])
        if module in ("xgboost.core", "xgboost.training"):
            variables = {**frame.f_locals, **variables}
            booster = variables.get("self")
    return XGBoostBooster(booster, variables) if hasattr(booster, "save_config") else None


def raw_scores(model: Any, X: Any, offset: Any) -> np.ndarray:
    libraries = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    if "lightgbm" in libraries:
        return LightGBMBooster.predict(model, X, offset)
    if "xgboost" in libraries:
        return XGBoostBooster.predict(model, X, offset)
    raise TypeError(f"model must be one of LightGBM's or XGBoost's, got {type(model).__name__}")
