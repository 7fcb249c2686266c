"""Steps for per-sample variables, when the rest of the problem is sampled.

A row's gradient is exact whenever its sample is evaluated, so rows are never estimated. Their steps are
measured against the set's reach, so neither the scale of the loss nor N can weaken them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, not_finite
from drotorch.optim.stage import Stage

REFRESH_LENGTH = 4.0
MEMORY = 0.9


def plan_visit(block: Block) -> Callable[[], None] | None:
    """Check the deposited gradients, and return the move of their rows, to be made once the step is safe."""
    assert block.rows is not None
    row_set, variable, deposited = block.rows, block.params[0], block.rows.collect()
    if deposited is None:
        return None
    rows, gradient = deposited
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
    pace = 1.0
    if block.found:
        # Gradients that keep pointing back at the data show that steps overshoot a maximum inside the set.
        change = (1.0 if outward < 0 else -0.5) * visited / row_set.samples
        state["setbacks"] = max(state.get("setbacks", 0.0) + change, 0.0)
        pace = 1 / max(state["setbacks"], 1.0)
        state["step_size"] = pace * row_set.reach / math.sqrt(square) if square else 1.0
        pace = min(block.lr * pace, 1.0)
    step = block.step
    targets = current.add_(gradient, alpha=step * factor)
    return lambda: row_set.move_rows(variable, rows, targets, step, pace, int(visited))


def refresh(stage: Stage) -> tuple[Tensor, float]:
    """Move all rows of the stage's one block by their exact field. Returns the new rows and the residual.

    The other blocks answer each move before the next, so the step shrinks when moves reverse.
    """
    (block,), (point,), (field,) = stage.blocks, stage.point, stage.field
    assert block.rows is not None
    slope = block.checked_norm(field)
    if slope == 0:
        return point, 0.0
    state, natural = block.state, block.rows.reach / slope
    state["step_size"] = min(state.get("step_size", natural), REFRESH_LENGTH * natural)
    (image,) = stage.descend(stage.field)
    residual = stage.residual([image])
    direction = (image - point) / block.step
    if "row_direction" in state and (length := block.norm(state["row_direction"])):
        persistence = block.dot(direction, state["row_direction"]) / length**2
        factor = 1 / (1 - min(max(persistence, -3.0), 0.5))
        state["step_size"] *= factor
        if factor < 1 and block.found:
            image = torch.lerp(point, image, factor)
    state["row_direction"] = direction
    return image, residual
