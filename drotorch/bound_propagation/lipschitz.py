"""Lipschitz constants in norm 2: of each known operation, and of each tensor of a graph."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from drotorch.bound_propagation.graph import operations
from drotorch.bound_propagation.graph.nodes import Node, ancestry, run
from drotorch.bound_propagation.graph.operations import refusal
from drotorch.common.checks import dual_exponent

# Lipschitz constants, rounded up.
ACTIVATIONS = {
    **dict.fromkeys(("relu", "relu6", "hardtanh", "clamp", "clip", "clamp_min", "clamp_max", "abs"), 1.0),
    **dict.fromkeys(("tanh", "softsign", "log_sigmoid", "tanhshrink", "softshrink", "sin", "cos"), 1.0),
    **dict.fromkeys(("sort", "amax", "amin", "max", "min", "maximum", "minimum", "celu", "softplus"), 1.0),
    **{"sigmoid": 0.25, "hardsigmoid": 0.1667, "softmax": 0.5},
    **{"gelu": 1.13, "silu": 1.1, "mish": 1.09, "hardswish": 1.5, "selu": 1.7581},
}
LARGEST_SPECTRUM = 2**24
# Covers the rounding of a norm in float64.
MARGIN = 1 + 1e-9
# A run of affine operations is multiplied out if its matrix is no larger. That beats a product of norms.
MOST_ENTRIES = 2**22
CHUNK_ENTRIES = 2**22
# The last run must be multiplied out, whatever its size.
MOST_FINAL_ENTRIES = 2**27


def is_affine(node: Node) -> bool:
    """Whether `node` is an affine function of the varying nodes, with a matrix that no target changes."""
    return node.varies and node.name in operations.AFFINE


def activation_constant(node: Node) -> float:
    """The Lipschitz constant of an operation that is not affine. One without a known constant is refused."""
    name, arguments = node.name, node.arguments
    if name in ACTIVATIONS:
        # A bound that broadcasts repeats entries.
        repeats = max(node.shape.numel() / arguments["input"].shape.numel(), 1)
        return ACTIVATIONS[name] * math.sqrt(repeats)
    if name in operations.MAX_POOLS:
        return math.sqrt(windows_over_an_entry(node))
    if name == "leaky_relu":
        return max(abs(float(arguments["negative_slope"])), 1.0)
    if name == "prelu":
        return max(float(arguments["weight"].abs().max()), 1.0)
    if name == "elu":
        below_zero = abs(float(arguments["alpha"] * arguments.get("input_scale", 1)))
        return abs(float(arguments.get("scale", 1))) * max(below_zero, 1.0)
    raise refusal(f"the operation {name}")


def windows_over_an_entry(node: Node) -> int:
    dims = int(node.name.split("pool")[1][0])
    if node.name.startswith("adaptive"):
        sizes = zip(node.parents[0].shape[-dims:], node.shape[-dims:], strict=True)
        return math.prod(1 if size % count == 0 else math.ceil(count / size) + 1 for size, count in sizes)
    kernel = node.arguments["kernel_size"]
    settings = (kernel, node.arguments["stride"] or kernel, node.arguments["dilation"])
    rows = zip(*(_per_dimension(value, dims) for value in settings), strict=True)
    counts = (min(size, math.ceil((spacing * (size - 1) + 1) / stride)) for size, stride, spacing in rows)
    return math.prod(counts)


def _per_dimension(value: Any, dims: int) -> list[int]:
    return [int(value)] * dims if isinstance(value, Integral) else list(value) * (dims // len(value))


def spectral_norm(matrices: Tensor) -> float:
    """The greatest over a batch of matrices, by a direct method. Power iteration would underestimate."""
    largest = float(matrices.abs().max()) if matrices.numel() else 0.0
    if largest == 0 or not math.isfinite(largest):
        return largest
    scaled = (matrices if matrices.shape[-2] <= matrices.shape[-1] else matrices.mH) / largest
    return MARGIN * largest * math.sqrt(float(torch.linalg.eigvalsh(scaled @ scaled.mH).max()))


def affine_constant(node: Node, constant_of: Callable[[Node], float]) -> float:
    """The Lipschitz constant of an affine `node`, from those of its parents, without building its matrix."""
    parents = node.varying_parents
    bounds = [_operator_norm(node, parent) * constant_of(parent) for parent in parents]
    return math.hypot(*bounds) if node.name in operations.JOINS else sum(bounds)


def _operator_norm(node: Node, parent: Node) -> float:
    if node.name == "linear":
        return spectral_norm(torch.atleast_2d(node.arguments["weight"]))
    if node.name in operations.MATRIX_PRODUCTS:
        (weight,) = (item for item in node.arguments.values() if isinstance(item, Tensor))
        stacked = math.sqrt(weight.shape[:-2].numel())  # A batch of matrices may all meet the same entries.
        return spectral_norm(torch.atleast_2d(weight)) * stacked
    if node.name not in operations.CONVOLUTIONS:
        return _schur_bound(node, parent)
    weight = node.arguments["weight"]
    positive = replace(node, arguments=node.arguments | {"weight": weight.abs()})
    bound = _schur_bound(positive, parent)
    return bound if "transpose" in node.name else min(bound, _fourier_bound(node, weight))


def _schur_bound(node: Node, parent: Node) -> float:
    """‖A‖² is at most the greatest row sum of |A| times the greatest column sum.

    The sums are responses to ones, which holds as no row of A mixes signs.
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
    dims, groups = weight.ndim - 2, node.arguments["groups"]
    strides = _per_dimension(node.arguments["stride"], dims)
    spacings = _per_dimension(node.arguments["dilation"], dims)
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


class LipschitzBounds:
    """From `norm` on the input to norm 2. `inverse_costs` is one over each feature's cost, or None."""

    def __init__(self, source: Node, inverse_costs: Tensor | None, norm: float = 2) -> None:
        self.source, self.inverse_costs, self._dual = source, inverse_costs, dual_exponent(norm)
        # The greatest Euclidean length of a unit perturbation.
        self._length = math.sqrt(source.shape.numel()) if norm == math.inf else 1.0
        self._known = {source: self._length * (1.0 if inverse_costs is None else float(inverse_costs.max()))}

    def of(self, node: Node) -> float:
        """The Lipschitz constant of `node` as a function of the input."""
        ancestors = ancestry(node, self._known.__contains__)
        pending = [item for item in ancestors if item.varies and item not in self._known]
        feeding = {parent for item in pending if not is_affine(item) for parent in item.parents}
        for item in pending:
            if not is_affine(item):
                self._known[item] = activation_constant(item) * self._known[item.parents[0]]
                _require_finite(item, self._known[item])
                continue
            self._known[item] = affine_constant(item, self._known.__getitem__)
            _require_finite(item, self._known[item])
            entries = item.shape.numel() * sum(start.shape.numel() for start in starts_of(item))
            if (item in feeding or item is node) and entries <= MOST_ENTRIES:
                multiplied_out = sum(spectral_norm(matrix) for matrix in self.matrices(item))
                self._known[item] = min(self._known[item], multiplied_out)
        return self._known[node]

    def matrices(self, node: Node) -> list[Tensor]:
        """Matrices Aₖ such that `node` changes by Σ Aₖ·uₖ, with each ‖uₖ‖ ≤ 1, for a unit perturbation."""
        return [matrix * (1 if norm == 2 else self._length) for matrix, norm in self._parts(node)]

    def _parts(self, node: Node) -> list[tuple[Tensor, float]]:
        """Each matrix, with the norm in which a row's length bounds the change of its entry."""
        parts = []
        for start, matrix in jacobians(node).items():
            if start is self.source:
                scaled = matrix if self.inverse_costs is None else matrix * self.inverse_costs
                parts.append((scaled, self._dual))
            else:
                parts.append((matrix * self.of(start), 2.0))
        return parts

    def of_entries(self, node: Node) -> Tensor:
        """The Lipschitz constant of each entry."""
        return MARGIN * torch.stack([matrix.norm(norm, 1) for matrix, norm in self._parts(node)]).sum(0)

    def of_differences(self, node: Node) -> Tensor:
        """The Lipschitz constant of entry j less entry k, as a matrix."""
        exact = "donot_use_mm_for_euclid_dist"
        parts = [torch.cdist(matrix, matrix, norm, exact) for matrix, norm in self._parts(node)]
        return MARGIN * torch.stack(parts).sum(0)


def _require_finite(node: Node, constant: float) -> None:
    if not math.isfinite(constant):
        raise refusal(f"{node.name} with a slope that is not finite")


def refuse_wrong_gradients(nodes: list[Node]) -> None:
    """Matrices and norms come from backward passes, which must be the transposes of the forward ones."""
    generator = torch.Generator().manual_seed(0)
    for node in nodes:
        if node.varies and node.name in operations.RESAMPLINGS:
            point = torch.rand(node.parents[0].shape, generator=generator, dtype=torch.float64)
            weights = torch.rand(node.shape, generator=generator, dtype=torch.float64)
            result, pull_back = torch.func.vjp(lambda x, node=node: node.applied(lambda _: x), point)[:2]
            forward, backward = (result * weights).sum(), (pull_back(weights)[0] * point).sum()
            if not torch.isclose(forward, backward, rtol=1e-9, atol=0):
                raise refusal(f"{node.name} at these sizes, where torch's gradient does not match its result")


def _is_start(node: Node) -> bool:
    return not is_affine(node)


def starts_of(node: Node) -> list[Node]:
    """The nearest varying nodes of which `node` is an affine function: activations, or the input."""
    return [item for item in ancestry(node, _is_start) if item.varies and _is_start(item)]


def jacobians(node: Node) -> dict[Node, Tensor]:
    path, starts = list(ancestry(node, _is_start)), starts_of(node)
    if node.shape.numel() * sum(start.shape.numel() for start in starts) > MOST_FINAL_ENTRIES:
        raise refusal(f"{node.shape.numel():,} outputs: the last layers' matrix would not fit in memory")

    def apply(*values: Tensor) -> Tensor:
        known = {item: item.zeros() for item in path if not item.varies}
        known.update(zip(starts, values, strict=True))
        return run(node, known).reshape(-1)

    chunk = max(CHUNK_ENTRIES // max(item.shape.numel() for item in path), 1)
    jacobian = torch.func.jacrev(apply, tuple(range(len(starts))), chunk_size=chunk)
    found = jacobian(*(start.zeros() for start in starts))
    _require_finite(node, sum(float(matrix.abs().sum()) for matrix in found))
    return {start: matrix.reshape(len(matrix), -1) for start, matrix in zip(starts, found, strict=True)}
