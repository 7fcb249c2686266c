"""The automatic learning rate of Adam's steps.

It follows Mishchenko and Defazio, *Prodigy: An Expeditiously Adaptive Parameter-Free Learner*. For a convex
loss, Σ⟨gradient, start − point⟩ / ‖Σ gradient‖₁ is a lower bound on how far some entry must move to reach a
solution. Adam moves each entry by about its learning rate, so that distance is the learning rate.
"""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.optim.blocks import Block, Point, flatten, pools_of
from drotorch.optim.directions.in_place import Adjustment, ParameterGradients
from drotorch.optim.directions.maps import Direction
from drotorch.optim.iterate import Iterate
from drotorch.optim.step_sizes.base import StepSize

# It only grows. Without a loss it starts at this share of the parameters' root mean square.
FIRST_STEP = 1e-3
# A short run cannot wait for it to grow. Polyak's step, loss / ‖gradient‖₁, bounds the same distance at once
# if the loss can reach its floor. The estimate starts at this share of it, at most this of the parameters.
POLYAK_SHARE = 0.16
LARGEST_FIRST_STEP = 0.12
# The sums lag behind. So a run warms up with steps of twice the distance covered, for as long as the gradient
# keeps this share of its size and of its direction.
WARMUP_SHARE = 0.6
UNSCHEDULED_STEPS = 60
# The distance is the longest step that the theory allows. Networks end a little more robust below it.
STEP_SHARE = 0.75
# The estimate changes slowly after the first steps, and its sums cost as much as Adam's own.
EARLY_STEPS = 60
LATER_SPACING = 4
# The learning rate is estimated from about this many entries. Prime strides fall in step with no shape.
SAMPLED_ENTRIES = 2**19
STRIDES = (1, 7, 13, 31, 61, 127, 251, 509, 1021, 4093, 16381)
# An automatic learning rate rises over this many steps, and clips the gradient at a running mean of its norm.
# Without both, a few heavily weighted samples can cost a pretrained model its features.
RAMP_STEPS = 10
NORM_MEMORY = 0.9
ESTIMATE_ENTRIES = ("moment_steps", "distance", "start", "drift", "gain", "eps", "opening_slope")


class Distance(StepSize):
    """It checks the gradient with its other readings, so as to wait for the device once."""

    def search(self, iterate: Iterate, direction: Direction) -> tuple[Point, float]:
        points, grads = (
            dict(zip(iterate.blocks, parts, strict=True)) for parts in (iterate.point, iterate.grad)
        )
        for block in iterate.blocks:
            if not block.automatic:
                block.checked_norm(grads[block])
        for pool in pools_of(iterate.blocks):
            fading, _ = estimate_lr(pool, [points[block] for block in pool], [grads[block] for block in pool])
            for state in (block.state for block in pool if fading < 1 and "mean" in block.state):
                state.update(mean=state["mean"] * fading, square=state["square"] * fading**2)
        return direction.apply(iterate)


def estimate_lr(
    pool: list[Block], points: Point, grads: Point, polyak_step: float = 0.0
) -> tuple[float, float]:
    """Set the pool's `step_size`. Returns the factor by which earlier gradients fade, and this one's norm.

    Each block's state holds the pool's `estimate`: `moment_steps`, `distance`, `start`, `drift`, `gain`,
    `eps`, and `opening_slope`, which is 0 once the warm-up is over.
    """
    lead = max(pool, key=lambda block: block.lr)
    # A gradient counts in proportion to the step that it meets.
    shares = (
        grad * (block.lr / lead.lr) if len(pool) > 1 else grad
        for block, grad in zip(pool, grads, strict=True)
    )
    point, grad = _joined(points), _joined(list(shares))
    state = _estimate_of(pool)
    count = state["moment_steps"] = state.get("moment_steps", 0) + 1
    if "distance" not in state:
        size, grad_norm = (lead.norm(part) / len(point) ** 0.5 for part in (point, grad))
        size = size or 0.1
        state["distance"] = min(POLYAK_SHARE * polyak_step, LARGEST_FIRST_STEP * size) or FIRST_STEP * size
        # So that the scale of the loss does not matter.
        state["eps"] = min(lead.group["eps"], 1e-4 * grad_norm or 1.0)
    if len(state.get("start", ())) != len(point) or any(block.is_new for block in pool):
        state.update(start=point, drift=torch.zeros_like(point), gain=0.0)
    before, spacing = state["distance"], 1 if count <= EARLY_STEPS else LATER_SPACING
    if count % spacing == 0:
        _update_distance(lead, state, point, grad, count, spacing)
    # Noise never dies down under a constant step, so a loop without a scheduler gets a slow decay.
    decay = 1.0 if "initial_lr" in lead.group else (1 + count / UNSCHEDULED_STEPS) ** -0.5
    for block in pool:
        block.state.update(estimate=state, step_size=STEP_SHARE * decay * state["distance"])
    return before / state["distance"], lead.checked_norm(grad)


def _estimate_of(pool: list[Block]) -> dict[str, Any]:
    """The latest one, as a block may have been frozen. Saved states may hold its entries beside Adam's."""
    states = (block.state.get("estimate", block.state) for block in pool)
    found: dict[str, Any] = max(
        (state for state in states if "distance" in state), key=itemgetter("moment_steps"), default={}
    )
    return {name: found[name] for name in ESTIMATE_ENTRIES if name in found}


def _joined(parts: Point) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([part.to(parts[0].device) for part in parts])


def _update_distance(
    block: Block, state: dict[str, Any], point: Tensor, grad: Tensor, count: int, spacing: int
) -> None:
    """This step stands for `spacing` of them."""
    first_decay, second_decay = block.group["betas"]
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
    state.update(distance=distance, drift=drift, gain=gain)


def prepare_in_place(
    gradients: dict[Block, ParameterGradients], excess_loss: Callable[[Ranks], float | None]
) -> tuple[dict[Block, Adjustment], float]:
    """Check the gradients of blocks that step in place, and find their step sizes and the gradients' norm."""
    adjustments: dict[Block, Adjustment] = {}
    norms = []
    for pool in [*pools_of(list(gradients)), *([block] for block in gradients if not block.automatic)]:
        if not (used := [grad for block in pool for grad in gradients[block] if grad is not None]):
            continue
        norm = _joint_norm(used)
        if pool[0].automatic:
            polyak_step = 0.0 if _estimate_of(pool) else _polyak_step(used, excess_loss(pool[0].ranks))
            adjustment, found = _estimate_from_a_sample(pool, gradients, norm, polyak_step)
        else:
            adjustment, found = Adjustment(), pool[0].checked_norm(norm, float(norm))
        adjustments |= dict.fromkeys(pool, adjustment)
        norms.append(found)
    return adjustments, math.hypot(*norms)


def checked_gradient_norm(block: Block, grads: ParameterGradients) -> float:
    if not (used := [grad for grad in grads if grad is not None]):
        return 0.0
    return block.checked_norm(norm := _joint_norm(used), float(norm))


def _joint_norm(grads: list[Tensor]) -> Tensor:
    squares = [torch.dot(flat := grad.reshape(-1), flat).to(grads[0].device) for grad in grads]
    return torch.stack(squares).sum().sqrt()


def stride_of(pool: list[Block]) -> int:
    entries = sum(parameter.numel() for block in pool for parameter in block.params)
    return next((stride for stride in STRIDES if entries <= stride * SAMPLED_ENTRIES), STRIDES[-1])


def _polyak_step(grads: list[Tensor], loss: float | None) -> float:
    if loss is None or not 0 < loss < math.inf:
        return 0.0
    size = sum(float(grad.abs().sum()) for grad in grads)
    return loss / size if 0 < size < math.inf else 0.0


def _estimate_from_a_sample(
    pool: list[Block], gradients: dict[Block, ParameterGradients], norm: Tensor, polyak_step: float
) -> tuple[Adjustment, float]:
    clipping = _clipping(pool, norm)
    stride = stride_of(pool)
    points, grads = zip(*(_sample(block, gradients[block], stride, clipping) for block in pool), strict=True)
    ramp = min(1.0, (_estimate_of(pool).get("moment_steps", 0) + 1) / RAMP_STEPS)
    for block in pool:
        block.lr *= ramp
    # With all entries in the sample, its check is the whole gradient's, and the device is read only once.
    whole = None if stride == 1 else pool[0].checked_norm(norm, float(norm))
    fading, sampled = estimate_lr(pool, list(points), list(grads), polyak_step)
    return Adjustment(clipping, fading), sampled if whole is None else whole


def _sample(block: Block, grads: ParameterGradients, stride: int, clipping: Tensor) -> tuple[Tensor, Tensor]:
    points = [parameter.reshape(-1)[::stride] for parameter in block.precise_params()]
    parts = [
        torch.zeros_like(point) if grad is None else grad.reshape(-1)[::stride]
        for point, grad in zip(points, grads, strict=True)
    ]
    point, grad = flatten(points), flatten(parts).mul_(clipping.to(points[0].device))
    grad = grad.neg_() if block.group["maximize"] else grad
    if decay := block.group["weight_decay"]:
        grad.add_(point, alpha=decay - block.decoupled_decay)
    return point, grad


def _clipping(pool: list[Block], norm: Tensor) -> Tensor:
    """A zero gradient, as of a batch without weight, says nothing of the `typical_norm` in the state."""
    typical = next((block.state["typical_norm"] for block in pool if "typical_norm" in block.state), norm)
    typical = torch.where((typical := typical.to(norm)) > 0, typical, norm)
    following = torch.lerp(norm.minimum(2 * typical), typical, NORM_MEMORY)
    for block in pool:
        block.state["typical_norm"] = torch.where(norm > 0, following, typical)
    return torch.where(norm > typical, typical / norm, 1.0)
