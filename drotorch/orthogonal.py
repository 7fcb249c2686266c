"""A perceptron whose hidden layers are 1-Lipschitz, and preserve the norm of gradients."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from drotorch.common import checks

# Keeps the Gram matrix definite, and only shortens the rows.
JITTER = 1e-4
# The inputs' mean then stays fixed, and the biases do the rest.
CENTERING_BATCHES = 50
# The last layer alone sets the Lipschitz constant. Learning it slowly leaves more work to the others.
HEAD_SCALE = 0.4


class OrthogonalMLP(nn.Sequential):
    """Orthogonal layers and MaxMin activations, then a free linear layer. Inputs are flattened and centred.

    The hidden layers have Lipschitz constant 1 and keep the length of gradients, so `certify` loses little.
    It maps shape (batch, ...) to (batch, outputs).

    Args:
        features: The number of entries in one input.
        outputs: The number of outputs, such as one logit for each class.
        hidden: The widths of the hidden layers. Each must be even.

    Example:
        >>> OrthogonalMLP(784, 10, hidden=(128, 128))(torch.rand(5, 1, 28, 28)).shape
        torch.Size([5, 10])
    """

    def __init__(self, features: int, outputs: int, *, hidden: Sequence[int] = (128, 128)) -> None:
        widths = [checks.count("features", features)]
        widths += [checks.count("each hidden width", width) for width in hidden]
        if odd := [width for width in widths[1:] if width % 2]:
            raise ValueError(f"each hidden width must be even, as MaxMin sorts pairs, got {odd[0]}")
        layers = [layer for sizes in pairwise(widths) for layer in (_OrthogonalLinear(*sizes), _MaxMin())]
        head = _Head(widths[-1], checks.count("outputs", outputs))
        super().__init__(nn.Flatten(), _Centering(features), *layers, head)

    def __getitem__(self, index: slice | int) -> nn.Module:  # type: ignore[override]
        return nn.Sequential(*list(self)[index]) if isinstance(index, slice) else super().__getitem__(index)


class _Centering(nn.Module):
    """Subtracts the inputs' running mean. That is 1-Lipschitz, and the first layer learns faster."""

    # The name tells the optimizer and the adversary to let the mean advance once a step.
    track_running_stats = True
    mean: Tensor
    batches: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("batches", torch.zeros(()))

    def forward(self, inputs: Tensor) -> Tensor:
        # The mean from before this batch, so that a sample's output never depends on the others.
        centred = inputs - self.mean
        if self.training:
            share = 1 / self.batches.add_(1)
            shift = centred.detach().mean(0).nan_to_num(0.0, 0.0, 0.0)
            self.mean.add_(shift * share * (self.batches <= CENTERING_BATCHES))
        return centred


class _OrthogonalLinear(nn.Module):
    """The weight is L⁻¹V, where LLᵀ = VVᵀ: Gram-Schmidt on the rows of V, by one Cholesky factor.

    That costs a few small products. Iterative and Householder parametrisations cost many times a whole step.
    """

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.widens = outputs > features
        self.directions = nn.Parameter(nn.init.orthogonal_(torch.empty(sorted((features, outputs)))))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        directions = self.directions
        with torch.autocast(directions.device.type, enabled=False):
            rows = directions.to(torch.promote_types(directions.dtype, torch.float32))
            gram, identity = rows @ rows.T, torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
            factor = torch.linalg.cholesky_ex(gram + JITTER * gram.detach().diagonal().mean() * identity).L
            inverse = torch.linalg.solve_triangular(factor, identity, upper=False).to(directions.dtype)
        if self.widens:
            return nn.functional.linear(inputs, (inverse @ directions).T, self.bias)
        if self.training and len(inputs) < directions.shape[1]:
            return nn.functional.linear(nn.functional.linear(inputs, directions), inverse, self.bias)
        return nn.functional.linear(inputs, inverse @ directions, self.bias)


class _Head(nn.Linear):
    def forward(self, inputs: Tensor) -> Tensor:
        return HEAD_SCALE * super().forward(inputs)


class _MaxMin(nn.Module):
    """Sorts pairs, after Anil, Lucas and Grosse, *Sorting Out Lipschitz Function Approximation*."""

    def forward(self, inputs: Tensor) -> Tensor:
        left, right = inputs.chunk(2, -1)
        return torch.cat([torch.maximum(left, right), torch.minimum(left, right)], -1)
