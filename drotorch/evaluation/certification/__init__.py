"""Certified bounds on a network's worst case, from its Lipschitz constants."""

from drotorch.evaluation.certification.proof import Proof, certify

__all__ = ["Proof", "certify"]
