"""Anderson extrapolation of a fixed-point iteration."""

from collections.abc import Callable

import torch
from torch import Tensor

from drotorch.common.tensors import widest

# The pairs to keep, by the most entries that a vector may have. Past a million, memory is dear.
MEMORIES = ((20_000, 12), (1_000_000, 6))
SHORTEST_MEMORY = 3
# A larger combination of the images rests on differences that rounding or a kink has decided.
LARGEST_WEIGHT = 1e5


def remembered(
    pairs: list[list[Tensor]], image: Tensor, residual: Tensor, entries: float
) -> list[list[Tensor]]:
    """The last pairs of an image and its residual. `entries` counts those of all ranks."""
    memory = next((memory for most, memory in MEMORIES if entries <= most), SHORTEST_MEMORY)
    return [*pairs[1 - memory :], [image, residual]]


def extrapolated(
    pairs: list[list[Tensor]], gram: Callable[[Tensor], Tensor], rounding: float
) -> Tensor | None:
    """The affine combination of the images whose residuals combine to the least, if it can be trusted."""
    *images, image = (pair[0] for pair in pairs)
    changes = torch.stack([pair[1] for pair in pairs])
    changes[:-1] -= changes[-1]
    products = widest(gram(changes if changes.numel() > 1e6 else widest(changes)).cpu())
    system = products[:-1, :-1]
    system.diagonal().mul_(1 + max(1e-10, 0.1 * rounding))
    weights, failed = torch.linalg.solve_ex(system, -products[:-1, -1])
    if failed or not float(weights.abs().max()) < LARGEST_WEIGHT:
        return None
    return torch.addmv(image, torch.stack(images).sub_(image).T, weights.to(image))
