"""A model, a loss and a dataset as a min-max objective over a Wasserstein ball."""

from drotorch.objectives.wasserstein.dro import WassersteinDRO, WorstCase

__all__ = ["WassersteinDRO", "WorstCase"]
