"""Directions: each maps an iterate to its image under a map T, at the step sizes that its blocks hold."""

from drotorch.optim.directions.adam import Preconditioned
from drotorch.optim.directions.maps import Direction, Extragradient, ForwardBackward, Momentum, Optimistic
from drotorch.optim.plan import Plan

DIRECTIONS: dict[str, type[Direction]] = {
    "forward-backward": ForwardBackward,
    "extragradient": Extragradient,
    "optimistic": Optimistic,
    "momentum": Momentum,
}


def direction_of(plan: Plan) -> Direction:
    direction = DIRECTIONS[plan.direction]()
    return Preconditioned(direction, plan.adam) if plan.adam else direction
