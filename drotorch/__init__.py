"""Distributionally robust training for PyTorch, on one Halpern engine.

The certified linear models are in `drotorch.linear`, which is not imported here as it loads scikit-learn.
"""

from drotorch import projections
from drotorch.certification import Proof, certify
from drotorch.evaluation import RobustnessCurve, robustness_curve
from drotorch.inclusion import InclusionResult, solve_inclusion
from drotorch.networks import OrthogonalMLP
from drotorch.optim import HalpernOptimizer
from drotorch.page import PAGE
from drotorch.training import FitResult, Monitor, Status, fit
from drotorch.wasserstein import WassersteinDRO, WorstCase

__version__ = "0.1.0"

__all__ = [
    "PAGE",
    "FitResult",
    "HalpernOptimizer",
    "InclusionResult",
    "Monitor",
    "OrthogonalMLP",
    "Proof",
    "RobustnessCurve",
    "Status",
    "WassersteinDRO",
    "WorstCase",
    "certify",
    "fit",
    "projections",
    "robustness_curve",
    "solve_inclusion",
]
