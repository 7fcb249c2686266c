"""Which rule a step follows."""

from drotorch.optim.blocks import Block
from drotorch.optim.progress import Progress, Settings
from drotorch.optim.rules.base import StepRule
from drotorch.optim.rules.descent import PageDescent
from drotorch.optim.rules.distance import DistanceSteps
from drotorch.optim.rules.preconditioned import Preconditioned
from drotorch.optim.rules.search import ExactSearch
from drotorch.optim.rules.secant import SecantSteps

METHODS = ("forward-backward", "extragradient", "optimistic")


def choose_rule(
    blocks: list[Block], settings: Settings, progress: Progress, *, closure: bool, sampled: bool
) -> StepRule:
    """`closure` says that gradients can be had at any point, and `sampled` that they are of a minibatch."""
    tracker = settings.tracker
    exact = closure and tracker is None
    if settings.method == "extragradient" and blocks and not closure:
        raise ValueError("method='extragradient' evaluates twice, so step() needs a closure")
    minimax = len({block.group["maximize"] for block in blocks}) != 1
    method = settings.method or (
        "forward-backward" if not minimax else "extragradient" if exact else "optimistic"
    )
    # Minibatch gradients are too noisy to show curvature, so found steps fall back on Adam's.
    adaptive = [
        block
        for block in blocks
        if not block.rows and (block.group["preconditioner"] or (block.found and sampled))
    ]
    following = [block for block in blocks if block.found and block not in adaptive]
    chance = 1.0 if tracker is None else tracker.probability
    if (
        blocks
        and adaptive == blocks
        and method == "forward-backward"
        and not any(b.group["one_pass"] for b in blocks)
    ):
        return DistanceSteps(method)
    if adaptive:
        return Preconditioned(method, following, chance, adaptive)
    if not closure and any(not block.rows for block in following):
        raise ValueError("step sizes are found only with a closure: pass one to step(), or give an lr")
    if following == blocks and exact and method != "optimistic":
        return ExactSearch(method, progress)
    left_to_us = following == blocks and settings.method is None and progress.halpern.restart
    if tracker is not None and left_to_us and not minimax:
        return PageDescent(method, following, chance)
    return SecantSteps(method, following, chance)
