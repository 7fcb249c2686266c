"""Proven bounds on a network's worst case, from its Lipschitz constants."""

from drotorch.certification.proof import Proof, certify

__all__ = ["Proof", "certify"]
