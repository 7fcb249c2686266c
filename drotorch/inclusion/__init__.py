"""The paper's schemes, on plain tensors."""

from drotorch.inclusion.solve import InclusionResult, solve_inclusion

__all__ = ["InclusionResult", "solve_inclusion"]
