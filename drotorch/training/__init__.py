"""One-call training, with its logging and checkpoints."""

from drotorch.training.loop import FitResult, Status, fit
from drotorch.training.monitor import Monitor

__all__ = ["FitResult", "Monitor", "Status", "fit"]
