"""Step sizes: each sets those of the automatic blocks, and has a direction take the step."""

from drotorch.optim.plan import Plan
from drotorch.optim.step_sizes.base import StepSize
from drotorch.optim.step_sizes.distance import Distance
from drotorch.optim.step_sizes.line_search import LineSearch
from drotorch.optim.step_sizes.quasi_newton import QuasiNewton
from drotorch.optim.step_sizes.secant import SafeguardedSecant, Secant
from drotorch.optim.step_sizes.travel import Travel

STEP_SIZES: dict[str, type[StepSize]] = {
    "stated": StepSize,
    "travel": Travel,
    "line search": LineSearch,
    "secant": Secant,
    "quasi-newton": QuasiNewton,
    "distance": Distance,
}


def step_size_of(plan: Plan) -> type[StepSize]:
    return SafeguardedSecant if plan.direction == "momentum" else STEP_SIZES[plan.step_size]
