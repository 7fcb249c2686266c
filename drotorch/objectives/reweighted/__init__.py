"""A model, a loss and a dataset as a min-max objective over a set of sample weights."""

from drotorch.objectives.reweighted.dro import ReweightedDRO, WorstWeights

__all__ = ["ReweightedDRO", "WorstWeights"]
