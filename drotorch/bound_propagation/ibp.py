"""Interval bound propagation (Gowal et al. 2018): bounds on each operation's result, from its operands'."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.bound_propagation.graph import operations
from drotorch.bound_propagation.graph.nodes import Node
from drotorch.common.torch_internals import pytree

# Each acts on single entries. Between its breakpoints it is monotone, and either convex or concave.
PIECEWISE_LINEAR = {
    **dict.fromkeys(("relu", "leaky_relu", "prelu", "abs"), (0.0,)),
    **dict.fromkeys(("hardtanh", "clamp", "clip", "clamp_min", "clamp_max", "maximum", "minimum"), ()),
    **{"relu6": (0.0, 6.0), "hardsigmoid": (-3.0, 3.0), "softshrink": ()},
}
CURVED = {
    **dict.fromkeys(("sigmoid", "tanh", "softsign", "tanhshrink", "elu", "celu", "selu"), (0.0,)),
    **dict.fromkeys(("softplus", "log_sigmoid"), ()),
}
# With some arguments, these fall on one side of zero.
TURNING = {"leaky_relu", "prelu", "abs", "elu"}
# No entry of the result falls when an entry of the input rises.
SELECTIONS = {*operations.MAX_POOLS, "amax", "amin", "max", "min", "sort"}
# These multiply by constants of any sign.
WEIGHTED = {
    "linear",
    *operations.CONVOLUTIONS,
    *operations.MATRIX_PRODUCTS,
    *operations.MULTIPLICATIONS,
    *operations.DIVISIONS,
}


class Interval(NamedTuple):
    """All values within `radius` of `center`, entry by entry."""

    center: Tensor
    radius: Tensor

    @staticmethod
    def between(lower: Tensor, upper: Tensor) -> "Interval":
        center = torch.lerp(lower, upper, 0.5)
        return Interval(center, upper - center)

    def ends(self) -> tuple[Tensor, Tensor]:
        return self.center - self.radius, self.center + self.radius


def is_entrywise(node: Node) -> bool:
    known = node.name in PIECEWISE_LINEAR or node.name in CURVED
    return known and node.shape == node.arguments["input"].shape


def has_rule(node: Node) -> bool:
    return node.name in operations.AFFINE or node.name in SELECTIONS or is_entrywise(node)


def breakpoints(node: Node) -> list[Any]:
    """An entrywise operation's kinks and points of inflection, as numbers or as tensors that broadcast."""
    limits = [node.arguments.get(key) for key in ("min", "max", "min_val", "max_val", "other")]
    if node.name == "softshrink":
        limits = [-node.arguments["lambd"], node.arguments["lambd"]]
    return [*(PIECEWISE_LINEAR | CURVED)[node.name], *(limit for limit in limits if limit is not None)]


def propagate(node: Node, value_of: Callable[[Node], Any], exact: bool = True) -> Interval:
    """`value_of` gives an `Interval` for a parent that varies, and a tensor for any other."""
    if not exact and node.name == "relu":
        return Interval(*_Rectified.apply(*value_of(node.arguments["input"])))
    if not exact and node.name in ("linear", "conv2d"):
        return _through_layer(node, value_of(node.arguments["input"]))
    if node.name in operations.AFFINE:
        if node.name == "batch_norm":
            return _normalised(node, value_of(node.arguments["input"]))
        center = node.applied(
            lambda other: value_of(other).center if other.varies else value_of(other), exact
        )
        return Interval(center, _radius(node, value_of, exact).to(center).expand_as(center))
    lower, upper = value_of(node.arguments["input"]).ends()
    nearest_zero = lower.clamp_min(0).minimum(upper) if node.name in TURNING else None
    lower, upper = (node.applied(lambda _, end=end: end, exact) for end in (lower, upper))  # type: ignore[misc]
    if nearest_zero is not None:
        turn = node.applied(lambda _: nearest_zero, exact)
        lower, upper = lower.minimum(upper).minimum(turn), lower.maximum(upper).maximum(turn)
    return Interval.between(lower, upper)


def _radius(node: Node, value_of: Callable[[Node], Any], exact: bool) -> Tensor:
    """The parents' radii under the absolute values of an affine operation's matrix."""
    name, arguments = node.name, node.arguments
    if name in operations.SUMS:
        alpha = abs(arguments.get("alpha", 1))
        factors = {"input": alpha, "other": 1} if name == "rsub" else {"input": 1, "other": alpha}
        varying = [key for key in factors if getattr(arguments[key], "varies", False)]
        radii = ((value_of(arguments[key]).radius, factors[key]) for key in varying)
        first, *rest = (radius if factor == 1 else radius * factor for radius, factor in radii)
        return sum(rest, first)
    if name == "neg":
        return value_of(arguments["input"]).radius
    if name in WEIGHTED:
        keys = arguments.keys() & {"input", "weight", "other", "mat2", "vec"}
        arguments = arguments | {
            key: _size(arguments[key]) for key in keys if not isinstance(arguments[key], Node)
        }
        arguments |= {"bias": None} if "bias" in arguments else {}
    elif name in operations.JOINS:
        arguments = pytree.tree_map_only(Tensor, torch.zeros_like, arguments)
    elif name == "pad" and arguments["value"]:
        arguments = arguments | {"value": 0.0}
    elif arguments.get("divisor_override"):
        arguments = arguments | {"divisor_override": abs(arguments["divisor_override"])}

    def radius_of(other: Node) -> Tensor:
        return value_of(other).radius if other.varies else torch.zeros_like(value_of(other))

    return replace(node, arguments=arguments).applied(radius_of, exact)


def _size(factor: Any) -> Any:
    """Torch takes no absolute value of a mask."""
    return factor if getattr(factor, "dtype", None) == torch.bool else abs(factor)


def _normalised(node: Node, inputs: Interval) -> Interval:
    """Written out, as torch's own has no gradient in the statistics."""
    arguments, shape = node.arguments, (-1, *[1] * (len(node.shape) - 2))
    scale = (arguments["running_var"] + arguments["eps"]).rsqrt()
    scale = scale if arguments["weight"] is None else scale * arguments["weight"]
    shift = (0 if arguments["bias"] is None else arguments["bias"]) - scale * arguments["running_mean"]
    center = torch.addcmul(shift.view(shape), inputs.center, scale.view(shape))
    return Interval(center, inputs.radius * scale.abs().view(shape))


def _through_layer(node: Node, inputs: Interval) -> Interval:
    """The general rule for the two commonest layers, with less work around each call."""
    assert node.function is not None
    arguments, weight = node.arguments, node.arguments["weight"]
    center, radius = (part.to(weight.dtype) for part in inputs)
    if node.name == "conv2d" and center.ndim == 4 and center.is_cpu:
        # A processor convolves up to twice as fast in this layout.
        center, radius = (part.to(memory_format=torch.channels_last) for part in (center, radius))
    return Interval(
        node.function(**arguments | {"input": center}),
        node.function(**arguments | {"input": radius, "weight": weight.abs(), "bias": None}),
    )


class _Rectified(torch.autograd.Function):
    """ReLU of a center and a radius. It works in place, and keeps only what the next layer keeps anyway."""

    @staticmethod
    def forward(ctx: Any, center: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        upper = (center + radius).relu_()
        half = upper * 0.5
        radius = torch.minimum(half, radius, out=half)
        ctx.save_for_backward(center := upper.sub_(radius), radius)
        return center, radius

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, at_center: Tensor, at_radius: Tensor) -> tuple[Tensor, Tensor]:
        center, radius = ctx.saved_tensors
        at_upper = torch.lerp(at_center, at_radius, 0.5, out=torch.empty_like(center))
        at_lower = torch.sub(at_center, at_upper, out=torch.empty_like(center))
        lower = center - radius
        # The upper end is positive wherever the center is.
        for grad, end in ((at_upper, center), (at_lower, lower)):
            torch.ops.aten.threshold_backward.grad_input(grad, end, 0, grad_input=grad)
        return torch.add(at_upper, at_lower, out=lower), at_upper.sub_(at_lower)
