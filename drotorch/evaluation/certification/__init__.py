"""Certified bounds on a network's worst case, from Lipschitz constants and bound propagation."""

from drotorch.evaluation.certification.certificate import Proof, certify

__all__ = ["Proof", "certify"]
