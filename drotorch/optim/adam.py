"""The Adam-style preconditioner."""

import torch
from torch import Tensor

from drotorch.optim.blocks import Block

DEFAULT_STEP = 0.01


def precondition(block: Block, before: dict, field: Tensor) -> Tensor:
    """Adam's direction, from the moments in `before`. The new moments go to the block's state.

    A constrained block shares one second moment: with a metric per entry, the Euclidean projection would
    no longer leave the solutions fixed.
    """
    first_decay, second_decay = block.group["betas"]
    count = before.get("moment_steps", 0) + 1
    square = field * field
    if block.projection is not None:
        square = square.mean()
    mean = torch.lerp(before["mean"], field, 1 - first_decay) if count > 1 else field * (1 - first_decay)
    square = (
        torch.lerp(before["square"], square, 1 - second_decay) if count > 1 else square * (1 - second_decay)
    )
    block.state.update(moment_steps=count, mean=mean, square=square)
    correction = (1 - second_decay**count) ** 0.5
    scale = square.sqrt().add_(block.group["eps"] * correction)
    return torch.div(mean, scale).mul_(correction / (1 - first_decay**count))
