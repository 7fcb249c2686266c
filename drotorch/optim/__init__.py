"""The torch optimizer: gradients become a map T, which the Halpern core anchors."""

from drotorch.optim.optimizer import HalpernOptimizer

__all__ = ["HalpernOptimizer"]
