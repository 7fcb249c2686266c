"""Proximal maps, which plug in wherever the optimizer takes a projection."""

from typing import Any

import torch
from torch import Tensor

from drotorch.projections.base import Projection, as_projection
from drotorch.projections.elementary import soft_threshold


class Proximal(Projection):
    """The resolvent of a maximal monotone operator E, such as the subdifferential of a convex penalty h."""

    def forward(self, point: Tensor, tol: float = 1e-8, *, step: float = 1.0) -> Tensor:
        """A subclass defines this. For a penalty, it minimises step·h(x) + ‖x − point‖²/2.

        Args:
            point: A tensor of any shape, which counts as one vector.
            tol: The allowed distance from the exact result.
            step: The step size. A `separable` subclass may get a tensor of them, in the shape of `point`.

        Returns:
            (I + step·E)⁻¹(point), in the shape of `point`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(point, tol, *, step)")

    def resolvent_at(self, point: Tensor, step: float, tol: float) -> Tensor:
        return self(point, tol, step=step)


class L1Norm(Proximal):
    """The penalty Σ weight·|x|.

    Args:
        weight: Not negative: a number, or a tensor that broadcasts against the point.
    """

    separable = True

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__()
        if (self._constant("weight", weight) < 0).any():
            raise ValueError("L1Norm: weight must not be negative")

    def forward(self, point: Tensor, tol: float = 1e-8, *, step: float = 1.0) -> Tensor:
        # Half precision may hold step·weight, and yet not the weight.
        wide = point.to(torch.promote_types(point.dtype, torch.float32))
        result = soft_threshold(wide, step * self._fitted("weight", wide[None]))
        return result.to(point.dtype) if point.is_floating_point() else result


def as_set(name: str, candidate: Any) -> Projection:
    """Like `as_projection`, for places where only a set makes sense."""
    if isinstance(candidate, Proximal):
        penalty = type(candidate).__name__
        raise TypeError(f"{name} must be the projection onto a set, not the penalty {penalty}")
    return as_projection(name, candidate)
