"""Ambiguity sets of sample weights. Each is a risk: `risk(losses)` is the greatest weighted mean in it."""

from drotorch.reweighting.base import Risk
from drotorch.reweighting.risks import KL, ChiSquare, CVaR, Spectral, TotalVariation, WorstGroup

__all__ = ["KL", "CVaR", "ChiSquare", "Risk", "Spectral", "TotalVariation", "WorstGroup"]
