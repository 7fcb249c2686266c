"""Adam's steps for a noisy min-max problem, without an anchor.

Each block moves against a blend of its gradient and a running mean of it, over the gradient's size, as in Ma
and Yarats, *Quasi-hyperbolic momentum and Adam*. One side leads: it gives the mean a negative weight, which
is the PI controller of Sohrabi et al., *On PI Controllers for Updating Lagrange Multipliers*, and damps the
swings between the sides. A network that faces no other lags: a long mean averages its noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, pools_of
from drotorch.optim.directions.in_place import Adjustment, ParameterGradients, moments_of, step_in_place
from drotorch.optim.gradients import Gradients
from drotorch.optim.plan import Plan
from drotorch.optim.step_sizes import travel
from drotorch.optim.step_sizes.distance import checked_gradient_norm
from drotorch.projections import Box
from drotorch.projections.proximal import Proximal


class Role(NamedTuple):
    """The gradient's `weight` beside its mean, whose window is `first` steps and `growth` more with each."""

    weight: float
    first: float
    growth: float
    pace: travel.Pace
    entry_pace: travel.Pace = travel.PLAIN


PLAIN = Role(1.0, 1, 0.0, travel.PLAIN)
LAGGING = Role(0.15, 1, 0.2, travel.NETWORK)
LEADING = Role(10 / 3, 3, 1 / 30, travel.LEADING, travel.LEADING_ENTRIES)
# A rate that does not fall needs damping that does not fade.
STATED_LEADING = LEADING._replace(first=10, growth=0.0)
# A network's last iterate meets a constraint only to within its noise. So its multipliers aim this many
# standard errors of the constraint's mean inside the bound, which is nothing for exact gradients.
MARGIN = 2.0
LEAST_FELT_SHARE = 1e-3


def take_damped_step(plan: Plan, blocks: list[Block], gradients: Gradients) -> float:
    """Returns the residual."""
    networks = {
        side for side in (False, True) if sum(b.layers for b in blocks if b.group["maximize"] == side) > 1
    }
    roles = {block: _role(block, networks) for block in blocks}
    in_place = {
        block: gradients.parameter_gradients(block) for block in blocks if block.index in plan.in_place
    }
    norms = [checked_gradient_norm(block, grads) for block, grads in in_place.items()]
    copied = [block for block in blocks if block not in in_place]
    iterate = gradients.iterate(copied)
    iterate.check()
    by_entry = [block for block in copied if _is_entrywise(block) and block.group["maximize"] not in networks]
    for pool in pools_of([block for block in blocks if block not in by_entry]):
        travel.set_rate(pool, roles[pool[0]].pace)
    moves = []
    for block, point, grad in zip(copied, iterate.point, iterate.grad, strict=True):
        if block.index not in plan.adam:
            move, step = block.step * grad, block.step
        else:
            margin = (
                MARGIN if networks and block.automatic and block in by_entry and _is_multiplier(block) else 0
            )
            move, step = _move(
                block, roles[block], point, grad, block in by_entry, margin, gradients.tolerance
            )
        image = block.project(point - move, step, gradients.tolerance(step))
        moves.append(block.norm(point - image))
        if not math.isfinite(moves[-1]):
            raise FloatingPointError("a projection returned NaN or infinity, so the step was not taken")
        # The gradient counts by the share of the move that was not projected away.
        norms.append(block.norm(grad) * (moves[-1] / length if (length := block.norm(move)) else 1.0))
        unused = gradients.unused_entries(block)
        block.load(image if unused is None else torch.where(unused, point, image))
    gradients.progress.last_move = math.hypot(*moves)
    # These cannot be undone, so they come last.
    for block, grads in in_place.items():
        if not block.automatic and block.group["maximize"] in networks:
            step_in_place(block, grads, Adjustment())
        else:
            _step_in_place(block, roles[block], grads)
    return math.hypot(*norms)


def _is_entrywise(block: Block) -> bool:
    """Whether the projection is the same in any metric with a weight for each entry."""
    projection = block.projection
    return projection is None or (projection.separable and not isinstance(projection, Proximal))


def _is_multiplier(block: Block) -> bool:
    return isinstance(block.projection, Box) and not torch.as_tensor(block.projection.lower).any()


def _role(block: Block, networks: set[bool]) -> Role:
    side = bool(block.group["maximize"])
    if networks == {side}:
        return LAGGING if block.automatic else PLAIN
    if side or len(networks) == 1:
        return LEADING if block.automatic else STATED_LEADING
    return PLAIN


def _blend(
    block: Block,
    role: Role,
    count: int,
    grad: Tensor,
    mean: Tensor,
    square: Tensor,
    size: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The blend and the gradient's size at step `count`. The moments are updated in place.

    The square carries Adam's bias, so that either rule can take over from the other. A block that has one
    square for all entries gives this gradient's `size`.
    """
    decay, window = block.group["betas"][1], min(count, 20 + count / 5)
    bias, last_bias = 1 - decay**count, 1 - decay ** (count - 1)
    square.mul_((1 - 1 / window) * bias / (last_bias or 1.0))
    sample = grad if size is None else size
    square.addcmul_(sample, sample, value=bias / window)
    blend = torch.lerp(mean, grad, role.weight)
    mean.lerp_(grad, 1 / (role.first + role.growth * (count - 1)))
    return blend, square.div(bias).sqrt_().clamp_min_(torch.finfo(square.dtype).tiny ** 0.5)


def _move(
    block: Block,
    role: Role,
    point: Tensor,
    grad: Tensor,
    by_entry: bool,
    margin: float,
    tolerance: Callable[[float], float],
) -> tuple[Tensor, float]:
    """What to subtract from a block that is one vector, and the plain step size that this amounts to."""
    state, decay = block.state, block.decoupled_decay
    grad = grad.sub(point, alpha=decay)
    count = state["moment_steps"] = state.get("moment_steps", 0) + 1
    state["mean"] = state.get("mean", torch.zeros_like(grad)).clone()
    square = state.get("square", grad.new_zeros(()))
    state["square"] = square.expand_as(grad).clone() if _is_entrywise(block) else square.mean()
    felt = None if _is_entrywise(block) else _felt_size(block, point, grad, tolerance)
    blend, size = _blend(block, role, count, grad, state["mean"], state["square"], felt)
    direction = (blend / size).add_(point, alpha=decay)
    if margin:
        noise = (1 - (state["mean"] / size).square()).clamp_min(0).sqrt()
        direction.sub_(noise, alpha=margin / (count + 100) ** 0.5)
    if by_entry and block.automatic:
        direction *= block.lr * travel.entry_rates(block, point, grad / size, role.entry_pace)
    else:
        direction *= block.step
    state["plain_step"] = block.step / (float(size.max()) if state["square"].any() else 1.0)
    return direction, state["plain_step"]


def _felt_size(block: Block, point: Tensor, grad: Tensor, tolerance: Callable[[float], float]) -> Tensor:
    """The size of the gradient along the set. What the projection takes away must not shorten the steps."""
    size = grad.square().mean().sqrt()
    if not size:
        return size
    step = block.state.get("plain_step") or block.step / float(size)
    along = (point - block.project(point - step * grad, step, tolerance(step))) / step
    return along.square().mean().sqrt().clamp(LEAST_FELT_SHARE * size, size)


def _step_in_place(block: Block, role: Role, grads: ParameterGradients) -> None:
    """As in torch, a parameter without a gradient keeps its value and its moments."""
    params = block.precise_params()
    means, squares, counts = moments_of(block, params)
    counts = block.state["counts"] = [
        count + (grad is not None) for count, grad in zip(counts, grads, strict=True)
    ]
    sign, decay = -1 if block.group["maximize"] else 1, block.group["weight_decay"] - block.decoupled_decay
    for part, grad, mean, square, count in zip(params, grads, means, squares, counts, strict=True):
        if grad is None:
            continue
        grad = -grad if sign < 0 else grad
        blend, size = _blend(block, role, count, grad.add(part, alpha=decay) if decay else grad, mean, square)
        if block.decoupled_decay:
            part.mul_(1 - block.step * block.decoupled_decay)
        part.addcdiv_(blend, size, value=-block.step)
    block.store(params)
