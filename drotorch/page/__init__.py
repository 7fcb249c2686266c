"""The PAGE gradient estimator and the paper's schedules for it."""

from drotorch.page.estimator import PAGE
from drotorch.page.schedules import ExperimentSchedule, LemmaSchedule

__all__ = ["PAGE", "ExperimentSchedule", "LemmaSchedule"]
