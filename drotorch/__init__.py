"""Distributionally robust training for PyTorch.

The certified linear models are in `drotorch.linear`. Every name is imported on its first use, so that the
command line can answer --help without waiting for torch.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING

from drotorch import _moved

if TYPE_CHECKING:
    from drotorch import projections, reweighting
    from drotorch.evaluation import RobustnessCurve, robustness_curve
    from drotorch.evaluation.certification import Proof, certify
    from drotorch.evaluation.groups import GroupReport, group_report
    from drotorch.objectives.reweighted import ReweightedDRO, ReweightedLoss, WorstWeights
    from drotorch.objectives.wasserstein import WassersteinDRO, WorstCase
    from drotorch.optim import HalpernOptimizer
    from drotorch.optim.inclusion import InclusionResult, solve_inclusion
    from drotorch.orthogonal import OrthogonalMLP
    from drotorch.page import PAGE
    from drotorch.tabular.models.predictor import SavedModel, load
    from drotorch.training import FitResult, Monitor, Status, fit
    from drotorch.training.head import refit_head

_moved.register()

__version__ = "0.2.0"

__all__ = [
    "PAGE",
    "FitResult",
    "GroupReport",
    "HalpernOptimizer",
    "InclusionResult",
    "Monitor",
    "OrthogonalMLP",
    "Proof",
    "ReweightedDRO",
    "ReweightedLoss",
    "RobustnessCurve",
    "SavedModel",
    "Status",
    "WassersteinDRO",
    "WorstCase",
    "WorstWeights",
    "certify",
    "fit",
    "group_report",
    "load",
    "projections",
    "refit_head",
    "reweighting",
    "robustness_curve",
    "solve_inclusion",
]

# The module that defines each of those names, as imported for type checkers above.
_HOMES = {
    **dict.fromkeys(("Proof", "certify"), "evaluation.certification"),
    **dict.fromkeys(("RobustnessCurve", "robustness_curve"), "evaluation"),
    **dict.fromkeys(("InclusionResult", "solve_inclusion"), "optim.inclusion"),
    **dict.fromkeys(("GroupReport", "group_report"), "evaluation.groups"),
    "refit_head": "training.head",
    "OrthogonalMLP": "orthogonal",
    "HalpernOptimizer": "optim",
    "PAGE": "page",
    **dict.fromkeys(("SavedModel", "load"), "tabular.models.predictor"),
    **dict.fromkeys(("ReweightedDRO", "ReweightedLoss", "WorstWeights"), "objectives.reweighted"),
    **dict.fromkeys(("FitResult", "Monitor", "Status", "fit"), "training"),
    **dict.fromkeys(("WassersteinDRO", "WorstCase"), "objectives.wasserstein"),
}


def _subpackages() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_subpackages()})


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
            return globals()[name]
        if name in _subpackages():
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
