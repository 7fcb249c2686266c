"""Proximal maps, which plug in wherever the optimizer takes a projection."""

from typing import Any

from torch import Tensor

from drotorch.projections.base import Projection, as_projection
from drotorch.projections.elementary import soft_threshold


class Proximal(Projection):
    """The resolvent of a maximal monotone operator E, such as the subdifferential of a convex penalty h.

    A subclass defines `forward(point, tol, *, step)`, which returns (I + step·E)⁻¹(point) to within `tol`.
    For a penalty, that is the minimiser of step·h(x) + ‖x − point‖²/2.
    """

    def forward(self, point: Tensor, tol: float = 1e-8, *, step: float = 1.0) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(point, tol, *, step)")

    def resolvent_at(self, point: Tensor, step: float, tol: float) -> Tensor:
        return self(point, tol, step=step)


class L1Norm(Proximal):
    """The penalty Σ weight·|x|."""

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__()
        if (self._constant("weight", weight) < 0).any():
            raise ValueError("L1Norm: weight must not be negative")

    def forward(self, point: Tensor, tol: float = 1e-8, *, step: float = 1.0) -> Tensor:
        return soft_threshold(point, step * self._fitted("weight", point[None]))


def as_set(name: str, candidate: Any) -> Projection:
    """Like `as_projection`, for places where only a set makes sense."""
    if isinstance(candidate, Proximal):
        raise TypeError(
            f"{name} must be the projection onto a set, not the penalty {type(candidate).__name__}"
        )
    return as_projection(name, candidate)
