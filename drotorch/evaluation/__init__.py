"""The evaluating adversary, which bounds any model's worst case from below."""

from drotorch.evaluation.curve import RobustnessCurve, robustness_curve

__all__ = ["RobustnessCurve", "robustness_curve"]
