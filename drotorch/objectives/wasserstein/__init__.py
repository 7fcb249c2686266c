"""A model, a loss and a dataset as a min-max objective over a Wasserstein ball."""

from importlib import import_module
from typing import Any

from drotorch.objectives.wasserstein.dro import WassersteinDRO, WorstCase

__all__ = ["WassersteinDRO", "WorstCase"]


def __getattr__(name: str) -> Any:
    """Released programs may import the curve from here."""
    if name in ("RobustnessCurve", "robustness_curve"):
        return getattr(import_module("drotorch"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
