"""Sets of weights on the samples. Each is a risk: `risk(losses)` is the greatest weighted mean in the set."""

from drotorch.reweighting.base import Risk
from drotorch.reweighting.divergences import KL, ChiSquare
from drotorch.reweighting.spectral import CVaR, Spectral, TotalVariation
from drotorch.reweighting.worst_group import WorstGroup

__all__ = ["KL", "CVaR", "ChiSquare", "Risk", "Spectral", "TotalVariation", "WorstGroup"]
