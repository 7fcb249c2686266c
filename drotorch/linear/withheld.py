"""The groups that scikit-learn keeps for its splitter when metadata routing is off.

Its searches then call `fit` as if there were none, and the classes would take their place. No hook tells an
estimator of this, so the groups are read from the calling frames. The very same `y` proves which rows they
label, and without that proof the call is refused.
"""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from sklearn import get_config
from sklearn.utils import _safe_indexing

SPLITTING_MODULES = ("sklearn.model_selection.", "sklearn.feature_selection.")
ADVICE = "call sklearn.set_config(enable_metadata_routing=True), so that it passes them on"


def withheld_groups(y: Any) -> Any:
    """The groups of y's rows that a calling search or cross-validation was given, or None."""
    if y is None or get_config()["enable_metadata_routing"]:
        return None
    sides: list[Any] = []
    traced, caller_is_hidden = True, False
    for variables in _splitting_callers():
        if {"train", "y_train"} <= variables.keys():
            side = "test" if y is variables.get("y_test") else "train"
            traced &= y is variables[f"y_{side}"]
            y, caller_is_hidden = variables["y"], True
            sides.append(variables[side])
            continue
        caller_is_hidden = False
        if (groups := _groups_in(variables)) is not None:
            if not (traced and y is variables["y"]):
                raise ValueError(f"scikit-learn keeps the groups from this estimator: {ADVICE}")
            for places in reversed(sides):
                groups = _safe_indexing(groups, places)
            return groups
    if caller_is_hidden:
        raise ValueError(f"scikit-learn keeps any groups from its parallel fits: {ADVICE}, or use n_jobs=1")
    return None


def _splitting_callers() -> Iterator[Mapping[str, Any]]:
    """The variables of each such function that holds targets, from the innermost."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith(SPLITTING_MODULES) and "y" in frame.f_locals:
            yield frame.f_locals


def _groups_in(variables: Mapping[str, Any]) -> Any:
    """A step of a pipeline gets them as `step__groups`."""
    params = variables.get("params") or {}
    steps = (value for name, value in params.items() if name.endswith("__groups"))
    for_splitter = variables.get("routed_params", {}).get("splitter", {}).get("split", {})
    return next(steps, {**variables, **for_splitter, **params}.get("groups"))
