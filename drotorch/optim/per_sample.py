"""Steps for per-sample variables, when the rest of the problem is sampled.

A row's gradient is exact whenever its sample is evaluated, so rows are never estimated. Their steps are
measured against the set's size, so neither the scale of the loss nor N can weaken them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, not_finite
from drotorch.optim.iterate import Iterate

REFRESH_LENGTH = 4.0
MEMORY = 0.9


def prepare_minibatch_step(block: Block, rows: Tensor, gradient: Tensor) -> Callable[[], None]:
    """Check the rows' gradients, and return their update, to be called once the step is safe."""
    assert block.rows is not None
    adversary, variable = block.rows, block.params[0]
    count = len(rows)
    if len(set(rows.tolist())) < count:
        rows, inverse, repeats = rows.unique(return_inverse=True, return_counts=True)
        gradient = gradient.new_zeros((len(rows), *gradient.shape[1:])).index_add_(0, inverse, gradient)
        gradient /= repeats.view(-1, *[1] * (gradient.ndim - 1))
    # The loss is a mean over the batch, so `count` times the gradient is each sample's own.
    factor = count if block.group["maximize"] else -count
    current, flat = variable.index_select(0, rows), gradient.reshape(-1)
    total, outward, visited = block.ranks.sums(
        factor**2 * float(torch.dot(flat, flat)),
        factor * float(torch.dot(flat, current.reshape(-1))),
        len(rows),
    )
    if not math.isfinite(total):
        raise not_finite(block)
    state, square = block.state, total / visited
    square = state["row_square"] = MEMORY * state.get("row_square", square) + (1 - MEMORY) * square
    step_scale = 1.0
    if block.automatic:
        # Gradients that keep pointing back at the data show that steps overshoot a maximum inside the set.
        change = (1.0 if outward < 0 else -0.5) * visited / adversary.samples
        state["setbacks"] = max(state.get("setbacks", 0.0) + change, 0.0)
        step_scale = 1 / max(state["setbacks"], 1.0)
        state["step_size"] = step_scale * adversary.typical_length / math.sqrt(square) if square else 1.0
        step_scale = min(block.lr * step_scale, 1.0)
    step = block.step
    targets = current.add_(gradient, alpha=step * factor)
    return lambda: adversary.set_rows(variable, rows, targets, step, step_scale, int(visited))


def refresh(iterate: Iterate) -> tuple[Tensor, float]:
    """Step all rows of one block by their exact gradient. Returns the new rows and the residual.

    The other blocks respond to each step before the next, so the step size shrinks when steps reverse.
    """
    (block,), (point,), (grad,) = iterate.blocks, iterate.point, iterate.grad
    assert block.rows is not None
    grad_norm = block.checked_norm(grad)
    if grad_norm == 0:
        return point, 0.0
    state, natural = block.state, block.rows.typical_length / grad_norm
    state["step_size"] = min(state.get("step_size", natural), REFRESH_LENGTH * natural)
    (image,) = iterate.descend(iterate.grad)
    residual = iterate.residual([image])
    direction = (image - point) / block.step
    if "row_direction" in state and (length := block.norm(state["row_direction"])):
        persistence = block.dot(direction, state["row_direction"]) / length**2
        factor = 1 / (1 - min(max(persistence, -3.0), 0.5))
        state["step_size"] *= factor
        if factor < 1 and block.automatic:
            image = torch.lerp(point, image, factor)
    state["row_direction"] = direction
    return image, residual
