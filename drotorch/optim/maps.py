"""The maps T that the optimizer anchors. Each returns T(point) and the residual at the point."""

from drotorch.optim.blocks import Point
from drotorch.optim.stage import Stage


def forward_backward(stage: Stage) -> tuple[Point, float]:
    lead = stage.descend(stage.field)
    return lead, stage.residual(lead)


def optimistic(stage: Stage, previous_field: Point) -> tuple[Point, float]:
    residual = stage.residual(stage.descend(stage.field))
    return stage.descend(
        [2 * new - old for new, old in zip(stage.field, previous_field, strict=True)]
    ), residual


def extragradient(stage: Stage) -> tuple[Point, float]:
    lead, residual = forward_backward(stage)
    return stage.descend(stage.evaluate(lead)), residual
