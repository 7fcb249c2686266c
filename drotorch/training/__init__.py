"""One-call training, with its logging and checkpoints."""

from drotorch.training.loop import FitResult, Status, fit
from drotorch.training.monitor import Monitor
from drotorch.training.scores import ValidationScores

__all__ = ["FitResult", "Monitor", "Status", "ValidationScores", "fit"]
