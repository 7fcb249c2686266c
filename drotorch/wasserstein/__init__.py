"""A model, a loss and a dataset as a min-max objective over a Wasserstein ball."""

from drotorch.wasserstein.dro import WassersteinDRO, WorstCase
from drotorch.wasserstein.evaluation import RobustnessCurve, robustness_curve

__all__ = ["RobustnessCurve", "WassersteinDRO", "WorstCase", "robustness_curve"]
