"""Training against the worst sample weights: an objective on a dataset, and a criterion for streams."""

from drotorch.objectives.reweighted.criterion import ReweightedLoss
from drotorch.objectives.reweighted.dro import ReweightedDRO, WorstWeights

__all__ = ["ReweightedDRO", "ReweightedLoss", "WorstWeights"]
