"""Evaluation of a trained model: attacks bound its worst case from below, and certificates from above."""

from drotorch.evaluation.attacks.curve import RobustnessCurve, robustness_curve

__all__ = ["RobustnessCurve", "robustness_curve"]
