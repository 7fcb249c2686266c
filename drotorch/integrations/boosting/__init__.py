"""Boosted trees against the worst sample weights. LightGBM and XGBoost call this, so it imports neither."""

from drotorch.integrations.boosting.objective import ReweightedObjective

# Pickles name the metric's class by this module.
from drotorch.integrations.boosting.objective import WorstGroupMetric as WorstGroupMetric

__all__ = ["ReweightedObjective"]
