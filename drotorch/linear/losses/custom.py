"""The paper's generalised linear loss Ψ(t) − label·t, for a user's Ψ."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.linear.design.weights import Weights
from drotorch.linear.losses.base import Dual, Scale, room_between
from drotorch.linear.losses.margin import LabelLoss

TABLE_POINTS = 2**17 + 1
TABLE_END = 1e6
# The table's points are evenly spaced up to about here, and geometrically beyond.
TABLE_CORE = 0.01


@dataclass(frozen=True)
class GLMLoss:
    """The loss psi(t) − label·t for labels ±1 and output t, as the `loss` of a `WassersteinClassifier`.

    Args:
        psi: The paper's Ψ: a smooth, convex and Lipschitz function, applied to each entry of a tensor.
        lipschitz: The supremum of |Ψ′|. A larger number overstates the worst case.

    Example:
        The paper's logistic loss, whose coefficients are half the usual ones:

        >>> loss = GLMLoss(lambda t: torch.logaddexp(t, -t), lipschitz=1.0)
    """

    psi: Callable[[Tensor], Tensor]
    lipschitz: float


class Tabulated(LabelLoss):
    """Works from a table of Ψ's tangents. A mixture of two tangents is a minorant, so bounds stay valid."""

    least_value = -math.inf
    flip_slope = 2.0

    def __init__(
        self, loss: GLMLoss, targets: Tensor, weights: Weights, radius: float, label_cost: float
    ) -> None:
        lipschitz = checks.number("lipschitz", loss.lipschitz, strict=True)
        self.psi, self.lipschitz = loss.psi, lipschitz + 1
        super().__init__(targets, weights, radius, label_cost)
        self.points, self.tangents, self.offsets = _table(loss.psi, lipschitz, targets.device)
        self.lowest, self.highest = float(self.tangents[0]), float(self.tangents[-1])
        self.origin = float(self.offsets.min())
        # Further out, the slope of a Ψ like the logistic one rounds to its limit.
        inner_slopes = self.tangents[self.points.abs() <= 15]
        self.strictly_decreasing = lipschitz <= 1 and bool(inner_slopes.abs().max() < 1)

    def values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self.psi(outputs).detach() - outputs * targets

    def flip_gains(self, outputs: Tensor) -> Tensor:
        return 2 * outputs * self.targets

    def least_flipped(self, shares: Tensor) -> Tensor:
        slopes = self.targets * (1 - 2 * shares.clamp_max(0.5))
        outside = (slopes < self.lowest) | (slopes > self.highest)
        return _interpolated(self.tangents, self.offsets, slopes).masked_fill_(outside, -math.inf)

    def start(self) -> tuple[float, float, float]:
        return 0.0, 1.0, 0.5

    def prox(self, outputs: Tensor, weight: Scale, level: float, price_weight: float) -> tuple[Dual, float]:
        right_side, flip, price = weight * outputs + self.targets, self.no_prices(), 0.0

        def respond(price: Scale) -> Tensor:
            kink = right_side.new_zeros(()) + price / 2
            kinks = torch.stack([kink, -kink])
            tangents = _interpolated(self.points, self.tangents, kinks)
            above, below = weight * kinks[0] + tangents[0], weight * kinks[1] + tangents[1]
            excess = torch.where(self.targets > 0, right_side - above, below - right_side)
            return excess.div_(2).clamp_(0, 1)

        if self.flips:
            flip, price = self.multiplier_search(respond, self.weights, level, price_weight)
        tangents = self._solve_slopes(weight, right_side - 2 * self.targets * flip)
        return Dual(tangents + self.targets * (2 * flip - 1), -flip), price

    def _solve_slopes(self, weight: Scale, right_side: Tensor) -> Tensor:
        """Ψ′(t) at the t with Ψ′(t) + weight·t = right_side."""
        if not isinstance(weight, Tensor):
            return _interpolated(self.tangents + weight * self.points, self.tangents, right_side)

        def level(places: Tensor) -> Tensor:
            return self.tangents[places].addcmul_(self.points[places], weight)

        left, last = torch.zeros_like(right_side, dtype=torch.int64), len(self.points) - 2
        for power in reversed(range(last.bit_length())):
            further = (left + 2**power).clamp_max_(last)
            left = torch.where(level(further) <= right_side, further, left)
        share = ((right_side - level(left)) / (level(left + 1) - level(left))).nan_to_num_(0.0).clamp_(0, 1)
        return torch.lerp(self.tangents[left], self.tangents[left + 1], share)

    def _psi_slopes(self, dual: Dual) -> Tensor:
        return dual.slopes + self.targets * (1 + 2 * dual.prices)

    def room(self, dual: Dual) -> Tensor:
        return room_between(self._psi_slopes(dual), self.lowest, self.highest)

    def tilted(self, dual: Dual, amounts: Scale) -> Dual:
        before = self._psi_slopes(dual)
        after = (before + amounts * self.room(dual)).clamp_(self.lowest, self.highest)
        return Dual(dual.slopes + (after - before), dual.prices)

    def offset(self, dual: Dual) -> float:
        slopes = self._psi_slopes(dual)
        inside = slopes.clamp(self.lowest, self.highest)
        if self.weights.greatest((slopes - inside).abs()) > 1e-14 * self.lipschitz:
            return -math.inf
        return self.weights.mean(_interpolated(self.tangents, self.offsets, inside))


def _table(
    psi: Callable[[Tensor], Tensor], lipschitz: float, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Points, and the slope and constant term of Ψ's tangent at each."""
    end = math.asinh(TABLE_END / TABLE_CORE)
    grid = torch.linspace(-end, end, TABLE_POINTS, dtype=torch.float64, device=device)
    points = grid.sinh_().mul_(TABLE_CORE)
    with torch.enable_grad():
        values = psi(points.requires_grad_())
        if not isinstance(values, Tensor) or values.shape != points.shape or not values.requires_grad:
            raise ValueError("psi must apply differentiable torch operations to each entry of a tensor")
        (slopes,) = torch.autograd.grad(values.sum(), points)
    finite = values.isfinite() & slopes.isfinite()
    if not finite[points.abs() <= 20].all():
        raise ValueError("psi or its derivative is not finite between -20 and 20")
    points, values, slopes = points.detach()[finite], values.detach()[finite], slopes[finite]
    rising = slopes.cummax(0).values
    if (rising - slopes).max() > 1e-8 * lipschitz or rising[0] == rising[-1]:
        raise ValueError("psi must be convex and not linear: its derivative does not rise throughout")
    if (largest := float(slopes.abs().max())) > lipschitz * (1 + 1e-9):
        raise ValueError(f"psi has a slope of {largest:.6g}, above lipschitz={lipschitz:g}")
    # Each tangent is lowered by its rounding error, which grows with the distance from zero.
    error = 2 * torch.finfo(values.dtype).eps * (values.abs() + (rising * points).abs())
    return points, rising, values - rising * points - error


def _interpolated(knots: Tensor, values: Tensor, at: Tensor) -> Tensor:
    right = torch.searchsorted(knots, at).clamp_(1, len(knots) - 1)
    start, width = knots[right - 1], knots[right] - knots[right - 1]
    share = torch.where(width > 0, (at - start) / width, 0.0).clamp_(0, 1)
    return torch.lerp(values[right - 1], values[right], share)
