"""The groups that scikit-learn keeps for its splitter when metadata routing is off.

Its searches then call `fit` as if there were none, and a scoring would take the classes instead. No hook
tells an estimator of this, so the groups are read from the calling frames. The very same `y` shows which
rows they label, and without it the call is refused.
"""

import inspect
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

from sklearn import get_config
from sklearn.utils import _safe_indexing

SPLITTING_MODULES = ("sklearn.model_selection.", "sklearn.feature_selection.")
ADVICE = "call sklearn.set_config(enable_metadata_routing=True), so that it passes them on"


def withheld_groups(y: Any) -> Any:
    """The groups of y's rows that a calling search or cross-validation was given, or None."""
    if y is None or get_config()["enable_metadata_routing"]:
        return None
    frames, traced = list(_splitting_frames()), True
    sides: list[Any] = []
    for variables in (frame.f_locals for frame in frames if "y" in frame.f_locals):
        if {"train", "y_train"} <= variables.keys():
            side = "test" if y is variables.get("y_test") else "train"
            traced &= y is variables[f"y_{side}"]
            y = variables["y"]
            sides.append(variables[side])
        elif (groups := _groups_in(variables)) is not None:
            if not (traced and y is variables["y"]):
                raise ValueError(f"scikit-learn keeps the groups from this estimator: {ADVICE}")
            for places in reversed(sides):
                groups = _safe_indexing(groups, places)
            return groups
    # A user calls a public function. A parallel fit starts in a private one, and cannot see its caller.
    if frames and frames[-1].f_code.co_name.startswith("_"):
        raise ValueError(f"scikit-learn keeps any groups from its parallel fits: {ADVICE}, or use n_jobs=1")
    return None


def _splitting_frames() -> Iterator[FrameType]:
    """From the innermost."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith(SPLITTING_MODULES):
            yield frame


def _groups_in(variables: Mapping[str, Any]) -> Any:
    """A step of a pipeline gets them as `step__groups`."""
    params = variables.get("params") or {}
    steps = (value for name, value in params.items() if name.endswith("__groups"))
    for_splitter = variables.get("routed_params", {}).get("splitter", {}).get("split", {})
    return next(steps, {**variables, **for_splitter, **params}.get("groups"))
