"""Steps for per-sample variables, at the refreshes of PAGE.

A row's gradient is exact whenever its sample is evaluated, so rows are never estimated. Their steps are
measured against the set's size, so neither the scale of the loss nor N can weaken them.
"""

import torch
from torch import Tensor

from drotorch.optim.iterate import Iterate

REFRESH_LENGTH = 4.0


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
