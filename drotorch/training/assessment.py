"""An exact evaluation of the current point, with proven bounds where the problem allows them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from drotorch.common.devices import precise
from drotorch.objectives.base import Objective
from drotorch.optim import HalpernOptimizer
from drotorch.optim.blocks import joint_shape
from drotorch.optim.stage import Stage
from drotorch.projections import Proximal


@dataclass(frozen=True)
class Assessment:
    objective: float
    residual: float
    lower_bound: float | None = None
    upper_bound: float | None = None

    @property
    def gap(self) -> float | None:
        if self.lower_bound is None or self.upper_bound is None:
            return None
        return self.upper_bound - self.lower_bound


def assess(dro: Objective, optimizer: HalpernOptimizer, closure: Callable[..., Any]) -> Assessment:
    """Costs one pass."""
    with dro.scorer.evaluating():
        loss, stage, residual = optimizer.engine.measure(closure)
    objective = dro.shard.ranks.mean(float(loss.detach()))
    penalised = isinstance(dro.constraint, Proximal) or any(b.group["weight_decay"] for b in stage.blocks)
    if not dro.convex_concave or penalised:
        return Assessment(objective, residual)
    lower = objective - _greatest_gain(stage, maximize=False)
    bounds = lower, objective + _greatest_gain(stage, maximize=True)
    return Assessment(objective, residual, *(bound if math.isfinite(bound) else None for bound in bounds))


def _greatest_gain(stage: Stage, *, maximize: bool) -> float:
    """The most that one player can gain alone, by its tangent plane and its set's support function."""
    gain = 0.0
    for block, point, field in zip(stage.blocks, stage.point, stage.field, strict=True):
        if block.group["maximize"] != maximize:
            continue
        if block.projection is None:
            return math.inf
        shape, point, field = joint_shape(block.params), precise(point), precise(field)
        support = block.projection.support(-field.view(shape), point.view(shape))
        gain += block.weight * (block.ranks.sum(support) if block.rows else support) + block.dot(field, point)
    return max(gain, 0.0)
