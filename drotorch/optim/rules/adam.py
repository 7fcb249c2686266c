"""Steps along Adam's direction, with a fixed or an automatic learning rate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, Point
from drotorch.optim.rules.base import Iterate, StepRule
from drotorch.optim.rules.secant import SecantSteps

DEFAULT_STEP = 0.01


@dataclass
class Preconditioned(SecantSteps):
    """The `adaptive` blocks move along Adam's direction, and any others take secant steps.

    It serves min-max problems and the one-pass scheme. State: `moment_steps`, `mean` and `square`.
    """

    adaptive: list[Block]

    def apply(self, iterate: Iterate) -> tuple[Point, float]:
        before = {block: dict(block.state) for block in self.adaptive}
        for block in self.adaptive:
            block.state["step_size"] = DEFAULT_STEP

        def convert(grad: Point) -> Point:
            pairs = zip(iterate.blocks, grad, strict=True)
            return [
                adam_direction(block, before[block], part) if block in before else part
                for block, part in pairs
            ]

        scaled = replace(
            iterate, grad=convert(iterate.grad), evaluate=lambda at: convert(iterate.evaluate(at))
        )
        image, _ = super().apply(scaled)
        return image, gradient_residual(scaled, iterate.grad, image)


def adam_direction(block: Block, before: dict, grad: Tensor) -> Tensor:
    """Adam's direction, from the moments in `before`. The new moments go to the block's state.

    A constrained block shares one second moment: with a metric per entry, the Euclidean projection would
    no longer leave the solutions fixed.
    """
    first_decay, second_decay = block.group["betas"]
    count = before.get("moment_steps", 0) + 1
    square = grad * grad
    if block.projection is not None:
        square = square.mean()
    mean = torch.lerp(before["mean"], grad, 1 - first_decay) if count > 1 else grad * (1 - first_decay)
    kept = before.get("square")
    square = square * (1 - second_decay) if kept is None else torch.lerp(kept, square, 1 - second_decay)
    block.state.update(moment_steps=count, mean=mean, square=square)
    correction = (1 - second_decay**count) ** 0.5
    scale = square.sqrt().add_(block.state.get("eps", block.group["eps"]) * correction)
    return torch.div(mean, scale).mul_(correction / (1 - first_decay**count))


def gradient_residual(iterate: Iterate, raw_grad: Point, image: Point) -> float:
    """The gradient's norm, times the share of the step that was not projected away."""
    parts = []
    for place, block in enumerate(iterate.blocks):
        intended = 0.0 if block.projection is None else block.step * block.norm(iterate.grad[place])
        share = block.norm(iterate.point[place] - image[place]) / intended if intended else 1.0
        parts.append(block.norm(raw_grad[place]) * share)
    return math.hypot(*parts)


# The estimate only grows, so it starts at this share of the parameters' root mean square, or of 0.1 at zero.
FIRST_STEP = 1e-3
# The sums lag behind, and a short run cannot wait for them. So a run warms up with steps of twice the
# distance covered, for as long as the gradient keeps this share of its size and of its direction.
WARMUP_SHARE = 0.6
UNSCHEDULED_STEPS = 60
# The distance is the longest step that the theory allows. Networks end a little more robust below it.
STEP_SHARE = 0.75
# The estimate changes slowly after the first steps, and its sums cost as much as Adam's own.
EARLY_STEPS = 60
LATER_SPACING = 4


class DistanceSteps(StepRule):
    """Forward-backward along Adam's direction. A block whose `lr` is given just takes that step.

    The automatic one follows Mishchenko and Defazio, *Prodigy: An Expeditiously Adaptive Parameter-Free
    Learner*. For a convex loss, Σ⟨gradient, start − point⟩ / ‖Σ gradient‖₁ is a lower bound on how far some
    entry must move to reach a solution. Adam moves each entry by about its learning rate, so that distance is
    the learning rate.

    It waits for the device once. State: Adam's moments, `step_size`, `distance`, `start`, `drift`, `gain`,
    `eps` and `opening_slope`, which is 0 once the warm-up is over.
    """

    def check(self, iterate: Iterate) -> None:
        """`apply` does this, with its other readings."""

    def apply(self, iterate: Iterate) -> tuple[Point, float]:
        directions = []
        for block, point, grad in zip(iterate.blocks, iterate.point, iterate.grad, strict=True):
            if block.automatic:
                _estimate_lr(block, point, grad)
            else:
                block.checked_norm(grad)
            directions.append(adam_direction(block, dict(block.state), grad))
        scaled = replace(iterate, grad=directions)
        image = scaled.descend(directions)
        return image, gradient_residual(scaled, iterate.grad, image)


def _estimate_lr(block: Block, point: Tensor, grad: Tensor) -> None:
    state, count = block.state, block.state.get("moment_steps", 0) + 1
    if "distance" not in state:
        size, grad_norm = (block.norm(part) / len(point) ** 0.5 for part in (point, grad))
        state.update(
            distance=FIRST_STEP * (size or 0.1), start=point, drift=torch.zeros_like(point), gain=0.0
        )
        # So that the scale of the loss does not matter.
        state["eps"] = min(block.group["eps"], 1e-4 * grad_norm or 1.0)
    spacing = 1 if count <= EARLY_STEPS else LATER_SPACING
    if count % spacing == 0:
        _update_distance(block, point, grad, count, spacing)
    else:
        block.checked_norm(grad)
    # Noise never dies down under a constant step, so a loop without a scheduler gets a slow decay.
    decay = 1.0 if "initial_lr" in block.group else (1 + count / UNSCHEDULED_STEPS) ** -0.5
    state["step_size"] = STEP_SHARE * decay * state["distance"]


def _update_distance(block: Block, point: Tensor, grad: Tensor, count: int, spacing: int) -> None:
    """This step stands for `spacing` of them."""
    state, (first_decay, second_decay) = block.state, block.group["betas"]
    memory, warming_up = second_decay ** (spacing / 2), state.get("opening_slope", 1.0) > 0
    weight = spacing * block.lr * (1 - second_decay**count) ** 0.5 / (1 - first_decay**count)
    drift, covered = (state["drift"] * memory).add_(grad, alpha=weight), state["start"] - point
    readings = [torch.dot(grad, grad), torch.dot(grad, covered), drift.abs().sum()]
    readings += [grad.abs().sum(), covered.abs().mean()] if warming_up else []
    square, progress, length, *more = torch.stack(readings).tolist()
    block.checked_norm(grad, square**0.5)
    gain, before = memory * state["gain"] + weight * progress, state["distance"]
    distance = max(before, gain / length) if length else before
    if warming_up:
        grad_norm, typical = more
        first = state.setdefault("opening_slope", grad_norm)
        if grad_norm < WARMUP_SHARE * first or progress < WARMUP_SHARE * grad_norm * typical:
            state["opening_slope"] = 0.0
        else:
            distance = max(distance, 2 * typical)
    if distance > before:
        # Gradients count in proportion to the step size that they met, so the short first steps fade.
        fading = before / distance
        drift, gain = drift.mul_(fading**2), gain * fading**2
        if "mean" in state:
            state.update(mean=state["mean"] * fading, square=state["square"] * fading**2)
    state.update(distance=distance, drift=drift, gain=gain)
