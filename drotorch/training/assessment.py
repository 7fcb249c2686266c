"""An exact evaluation of the current point, with proven bounds where the problem allows them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from drotorch.optim import HalpernOptimizer
from drotorch.optim.blocks import joint_shape
from drotorch.optim.stage import Stage
from drotorch.projections import Proximal
from drotorch.wasserstein import WassersteinDRO


@dataclass(frozen=True)
class Assessment:
    objective: float
    residual: float
    lower_bound: float | None = None
    upper_bound: float | None = None

    @property
    def gap(self) -> float | None:
        return (
            None
            if self.lower_bound is None or self.upper_bound is None
            else self.upper_bound - self.lower_bound
        )


def assess(dro: WassersteinDRO, optimizer: HalpernOptimizer, closure: Callable[..., Any]) -> Assessment:
    """Costs one pass."""
    with dro._evaluating():
        loss, stage, residual = optimizer._measure(closure)
    objective = dro._ranks.mean(float(loss.detach()))
    if not dro.convex_concave or isinstance(dro.constraint, Proximal):
        return Assessment(objective, residual)
    bounds = (
        objective - _greatest_gain(stage, maximize=False),
        objective + _greatest_gain(stage, maximize=True),
    )
    return Assessment(objective, residual, *(bound if math.isfinite(bound) else None for bound in bounds))


def _greatest_gain(stage: Stage, *, maximize: bool) -> float:
    """The most that one player can gain alone, by its tangent plane and its set's support function."""
    gain = 0.0
    for block, point, field in zip(stage.blocks, stage.point, stage.field, strict=True):
        if block.group["maximize"] != maximize:
            continue
        if block.projection is None:
            return math.inf
        shape, point, field = joint_shape(block.params), point.double(), field.double()
        support = block.projection.support(-field.view(shape), point.view(shape))
        gain += block.weight * (block.ranks.sum(support) if block.rows else support) + block.dot(field, point)
    return max(gain, 0.0)
