"""Distributionally robust training for PyTorch, on one Halpern engine.

The certified linear models are in `drotorch.linear`, which is not imported here as it loads scikit-learn.
"""

from drotorch import projections, reweighting
from drotorch.certification import Proof, certify
from drotorch.evaluation import RobustnessCurve, robustness_curve
from drotorch.inclusion import InclusionResult, solve_inclusion
from drotorch.networks import OrthogonalMLP
from drotorch.optim import HalpernOptimizer
from drotorch.page import PAGE
from drotorch.reweighted import ReweightedDRO, WorstWeights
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
    "ReweightedDRO",
    "RobustnessCurve",
    "Status",
    "WassersteinDRO",
    "WorstCase",
    "WorstWeights",
    "certify",
    "fit",
    "projections",
    "reweighting",
    "robustness_curve",
    "solve_inclusion",
]
