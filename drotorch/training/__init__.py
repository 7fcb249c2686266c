"""One-call training, with its logging and checkpoints."""

from drotorch.training.loop import fit
from drotorch.training.monitor import Monitor
from drotorch.training.result import FitResult, Status

__all__ = ["FitResult", "Monitor", "Status", "fit"]
