"""How far each known operation can stretch a distance, in norm 2."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drotorch.evaluation.certification.graph import Node

# Each result is a sum of entries, with signs that do not depend on the entry, or weights that are not
# negative.
REARRANGING = {
    *("reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "permute", "transpose", "t", "T", "mT"),
    *(
        "getitem",
        "select",
        "narrow",
        "chunk",
        "split",
        "unbind",
        "expand",
        "repeat",
        "flip",
        "roll",
        "movedim",
    ),
    *(
        "cat",
        "concat",
        "concatenate",
        "stack",
        "pad",
        "pixel_shuffle",
        "pixel_unshuffle",
        "mean",
        "sum",
        "neg",
    ),
    *(f"{kind}avg_pool{dims}d" for kind in ("", "adaptive_") for dims in (1, 2, 3)),
}
SUMS = {"add", "radd", "sub", "rsub", "subtract"}
ENTRYWISE = {"mul", "rmul", "multiply", "div", "truediv", "true_divide", "divide", "batch_norm"}
PRODUCTS = {"linear", "matmul", "rmatmul", "mm", "mv"}
CONVOLUTIONS = {f"conv{kind}{dims}d" for kind in ("", "_transpose") for dims in (1, 2, 3)}
# The greatest slope, rounded up.
ACTIVATIONS = {
    **dict.fromkeys(("relu", "relu6", "hardtanh", "clamp", "clip", "clamp_min", "clamp_max", "abs"), 1.0),
    **dict.fromkeys(("tanh", "softsign", "log_sigmoid", "tanhshrink", "softshrink", "sin", "cos"), 1.0),
    **dict.fromkeys(("sort", "amax", "amin", "max", "min", "maximum", "minimum"), 1.0),
    **{"sigmoid": 0.25, "hardsigmoid": 0.1667, "softmax": 0.5},
    **{"gelu": 1.13, "silu": 1.1, "mish": 1.09, "hardswish": 1.5, "selu": 1.7581},
}
# Other ways to interpolate have negative weights.
AVERAGING_MODES = {"nearest", "nearest-exact", "area", "linear", "bilinear", "trilinear"}
LARGEST_SPECTRUM = 2**24
# Covers the rounding of a norm in float64.
MARGIN = 1 + 1e-9


def refusal(what: str) -> ValueError:
    return ValueError(f"certify cannot bound {what}")


def is_affine(node: Node) -> bool:
    """Whether `node` is an affine function of the nodes that move, with a slope that no target changes."""
    name, first = node.name, node.args[0] if node.args else None
    if name in SUMS or name in ("cat", "concat", "concatenate", "stack"):
        return True
    operands = [item for item in (*node.args, *node.kwargs.values()) if isinstance(item, Node)]
    if len(operands) != 1 or len(node.parents) != 1:
        return False
    if name in ("mul", "rmul", "multiply") or name in PRODUCTS - {"linear"}:
        return True
    if name == "batch_norm":
        return first is operands[0] and not node.kwargs.get("training", True)
    if name == "interpolate":
        return first is operands[0] and node.kwargs.get("mode") in AVERAGING_MODES
    known = name in REARRANGING | ENTRYWISE | PRODUCTS | CONVOLUTIONS
    return known and first is operands[0] and node.kwargs.get("rounding_mode") is None


def activation_slope(node: Node) -> float:
    """The Lipschitz constant of an operation that is not affine. One without a known constant is refused."""
    name, parents = node.name, node.parents
    if name == "batch_norm":
        raise refusal("batch_norm without running statistics, which mixes the samples of a batch")
    if len(parents) == 1 and node.args and node.args[0] is parents[0] and not node.place:
        # A bound that broadcasts repeats entries.
        repeats = math.sqrt(max(node.shape.numel() / parents[0].shape.numel(), 1))
        if name in ACTIVATIONS:
            return ACTIVATIONS[name] * repeats
        if name in ("leaky_relu", "prelu", "elu"):
            default, key = (
                (1.0, "alpha") if name == "elu" else (0.01, "negative_slope" if name != "prelu" else "weight")
            )
            return max(
                float(torch.as_tensor(node.argument(1, key, default), dtype=torch.float64).abs().max()), 1.0
            )
        if name == "celu" and node.argument(1, "alpha", 1.0) > 0:
            return 1.0
        if name == "softplus" and node.argument(2, "threshold", 20) >= 20:
            return 1.0  # It turns linear at the threshold, with a jump below float32's rounding.
        if name.startswith(("max_pool", "adaptive_max_pool")):
            return math.sqrt(_windows_over_an_entry(node))
    several = " of several tensors that depend on the sample" if len(parents) > 1 or name in ENTRYWISE else ""
    raise refusal(f"the operation {name}{several}")


def _windows_over_an_entry(node: Node) -> int:
    dims = int(node.name.split("pool")[1][0])
    if node.name.startswith("adaptive"):
        sizes = zip(node.parents[0].shape[-dims:], node.shape[-dims:], strict=True)
        return math.prod(1 if size % count == 0 else math.ceil(count / size) + 1 for size, count in sizes)
    kernel = node.argument(1, "kernel_size")
    settings = (kernel, node.argument(2, "stride") or kernel, node.argument(4, "dilation", 1))
    rows = zip(*(_per_dimension(value, dims) for value in settings), strict=True)
    return math.prod(
        min(size, math.ceil((spacing * (size - 1) + 1) / stride)) for size, stride, spacing in rows
    )


def _per_dimension(value: Any, dims: int) -> list[int]:
    return [value] * dims if isinstance(value, int) else list(value) * (dims // len(value))


def spectral_norm(matrices: Tensor) -> float:
    """The greatest over a batch of matrices, by a direct method. Power iteration would underestimate."""
    largest = float(matrices.abs().max()) if matrices.numel() else 0.0
    if largest == 0:
        return 0.0
    scaled = (matrices if matrices.shape[-2] <= matrices.shape[-1] else matrices.mH) / largest
    return MARGIN * largest * math.sqrt(float(torch.linalg.eigvalsh(scaled @ scaled.mH).max()))


def affine_stretch(node: Node, stretch_of: Callable[[Node], float]) -> float:
    """Bounds how far an affine `node` moves, from how far its parents do, without building its matrix."""
    parents = node.moving_parents
    bounds = [_operator_norm(node, parent) * stretch_of(parent) for parent in parents]
    return math.hypot(*bounds) if node.name in REARRANGING else sum(bounds)


def _operator_norm(node: Node, parent: Node) -> float:
    if node.name in PRODUCTS:
        weight = (
            node.argument(1, "weight")
            if node.name == "linear"
            else next(item for item in (*node.args, *node.kwargs.values()) if isinstance(item, Tensor))
        )
        stacked = math.sqrt(weight.shape[:-2].numel())  # A batch of matrices may all meet the same entries.
        return spectral_norm(torch.atleast_2d(weight)) * stacked
    if node.name not in CONVOLUTIONS:
        return _schur_bound(node, parent)
    weight = node.argument(1, "weight")
    kwargs = {name: value for name, value in node.kwargs.items() if name != "weight"}
    positive = Node(
        node.name, node.shape, True, node.function, (parent, weight.abs(), *node.args[2:]), kwargs
    )
    bound = _schur_bound(positive, parent)
    return bound if "transpose" in node.name else min(bound, _fourier_bound(node, weight))


def _schur_bound(node: Node, parent: Node) -> float:
    """‖A‖² is at most the greatest row sum of |A| times the greatest column sum.

    The sums are responses to ones, which holds as no row and no column of A mixes signs.
    """

    def apply(values: Tensor) -> Tensor:
        return node.applied(lambda other: values if other is parent else other.zeros())

    ones = parent.zeros() + 1
    result, pull_back = torch.func.vjp(apply, parent.zeros())[:2]
    (rows,) = torch.func.vjp(lambda values: pull_back(values)[0], result)[1](ones)
    (columns,) = pull_back(rows.sign())
    return MARGIN * math.sqrt(float(rows.abs().max()) * float(columns.abs().max()))


def _fourier_bound(node: Node, weight: Tensor) -> float:
    """A convolution is a part of a circular one on a larger grid, whose norm its Fourier transform gives.

    A stride is a convolution without one, on the input's phases as further channels.
    """
    dims, groups = weight.ndim - 2, node.argument(6, "groups", 1)
    strides, spacings = (
        _per_dimension(node.argument(*at, 1), dims) for at in ((3, "stride"), (5, "dilation"))
    )
    spans = [(size - 1) * spacing + 1 for size, spacing in zip(weight.shape[2:], spacings, strict=True)]
    padded = (math.ceil(span / stride) * stride for span, stride in zip(spans, strides, strict=True))
    kernel = weight.new_zeros(*weight.shape[:2], *padded)
    kernel[(slice(None), slice(None), *map(slice, [0] * dims, spans, spacings))] = weight
    for axis, stride in enumerate(strides, 2):
        kernel = kernel.unflatten(axis, (-1, stride)).movedim(axis + 1, 2).flatten(1, 2)
    grid = [size + reach - 1 for size, reach in zip(node.shape[-dims:], kernel.shape[2:], strict=True)]
    if math.prod(grid) * kernel.shape[:2].numel() > LARGEST_SPECTRUM:
        return spectral_norm(kernel.flatten(1)) * math.sqrt(kernel.shape[2:].numel())
    spectrum = torch.fft.rfftn(kernel, grid, list(range(2, 2 + dims))).flatten(2)
    return spectral_norm(spectrum.unflatten(0, (groups, -1)).movedim(-1, 0))
