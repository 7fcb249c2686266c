"""The operations that a graph may apply to the input, each with the arguments that a bound accounts for."""

from numbers import Real
from typing import Any

from torch import Tensor

from drotorch.bound_propagation.graph.binding import Binding


def _taking(arguments: str, *names: str) -> dict[str, frozenset[str]]:
    return dict.fromkeys(names, frozenset(("input", "inplace", *arguments.split())))


def _in_each_dimension(*patterns: str) -> list[str]:
    return [pattern.format(dims) for pattern in patterns for dims in (1, 2, 3)]


# These read a tensor's form, and none of its values.
PASSIVE = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "len", "dtype", "device", "layout", "stride"),
    *("requires_grad", "is_floating_point", "is_contiguous", "is_nested", "is_cuda", "is_sparse", "is_meta"),
    *("zeros_like", "ones_like", "new_zeros", "new_ones", "full_like", "new_full", "empty_like", "new_empty"),
    *("is_cpu", "get_device", "is_complex", "element_size"),
    *("is_leaf", "grad_fn", "retain_grad", "register_hook"),
}
CASTS = {"to", "float", "double", "type", "type_as", "cpu", "cuda"}
VIEWS = {"view": "reshape", "view_as": "reshape", "reshape_as": "reshape", "expand_as": "expand"}
IDENTITIES = {"contiguous", "clone", "detach", "data", "requires_grad_"}
ASSIGNMENTS = {"setitem", "copy", "fill", "zero"}
# Each one's place in a sorted pair.
PAIRWISE = {"min": 0, "minimum": 0, "max": 1, "maximum": 1}
SUMS = _taking("other alpha", "add", "radd", "sub", "rsub", "subtract")
JOINS = _taking("tensors dim", "cat", "concat", "concatenate", "stack")
MULTIPLICATIONS = _taking("other", "mul", "rmul", "multiply")
DIVISIONS = _taking("other", "div", "truediv", "true_divide", "divide")
MATRIX_PRODUCTS = _taking("other mat2 vec", "matmul", "rmatmul", "mm", "mv")
CONVOLUTIONS = _taking(
    "weight bias stride padding output_padding dilation groups",
    *_in_each_dimension("conv{}d", "conv_transpose{}d"),
)
RESHAPES = _taking(
    "shape start_dim end_dim dim sizes", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze"
)
# Their backward pass is a kernel of its own, which may round a position otherwise than the forward pass.
RESAMPLINGS = {
    **_taking(
        "kernel_size stride padding ceil_mode count_include_pad divisor_override",
        *_in_each_dimension("avg_pool{}d"),
    ),
    **_taking("output_size", *_in_each_dimension("adaptive_avg_pool{}d")),
    **_taking("size scale_factor mode align_corners recompute_scale_factor antialias", "interpolate"),
}
AFFINE = {
    **SUMS,
    **JOINS,
    **MULTIPLICATIONS,
    **MATRIX_PRODUCTS,
    **CONVOLUTIONS,
    **RESHAPES,
    **RESAMPLINGS,
    **_taking("", "neg", "t", "T", "mT"),
    **DIVISIONS,
    **_taking("weight bias", "linear"),
    **_taking("running_mean running_var weight bias training momentum eps cudnn_enabled", "batch_norm"),
    **_taking("dims dim0 dim1 source destination shifts", "permute", "transpose", "movedim", "flip", "roll"),
    **_taking("dim index start length", "getitem", "select", "narrow", "unbind"),
    **_taking("dim chunks split_size split_size_or_sections", "chunk", "split"),
    **_taking("size implicit repeats", "expand", "repeat"),
    **_taking("pad mode value", "pad"),
    **_taking("upscale_factor downscale_factor", "pixel_shuffle", "pixel_unshuffle"),
    **_taking("dim keepdim dtype", "mean", "sum"),
}
MAX_POOLS = _taking(
    "kernel_size stride padding dilation ceil_mode output_size return_indices",
    *_in_each_dimension("max_pool{}d", "max_pool{}d_with_indices"),
    *_in_each_dimension("adaptive_max_pool{}d", "adaptive_max_pool{}d_with_indices"),
)
NONLINEAR = {
    **MAX_POOLS,
    **_taking("", "relu", "relu6", "selu", "silu", "mish", "hardswish", "hardsigmoid", "sigmoid"),
    **_taking("", "log_sigmoid", "tanh", "tanhshrink", "softsign", "sin", "cos", "abs", "square"),
    **_taking("min max min_val max_val", "hardtanh", "clamp", "clip", "clamp_min", "clamp_max"),
    **_taking("dim keepdim other", "amax", "amin", "max", "min", "maximum", "minimum"),
    **_taking("dim descending stable", "sort"),
    **_taking("dim dtype _stacklevel", "softmax", "log_softmax"),
    **_taking("lambd", "softshrink"),
    **_taking("approximate", "gelu"),
    **_taking("negative_slope", "leaky_relu"),
    **_taking("weight", "prelu"),
    **_taking("alpha scale input_scale", "elu"),
    **_taking("alpha", "celu"),
    **_taking("beta threshold", "softplus"),
    **_taking("exponent", "pow"),
}
_LOSS = "target weight reduction size_average reduce"
DISTANCES = {
    **_taking(_LOSS, "l1_loss", "mse_loss"),
    **_taking(f"{_LOSS} delta", "huber_loss"),
    **_taking(f"{_LOSS} beta", "smooth_l1_loss"),
}
LOSSES = {
    **DISTANCES,
    **_taking(f"{_LOSS} ignore_index label_smoothing", "cross_entropy", "nll_loss"),
    **_taking(f"{_LOSS} pos_weight", "binary_cross_entropy", "binary_cross_entropy_with_logits"),
}
# The trace leaves out one that drops nothing. Any other is refused.
DROPOUTS = _taking(
    "p training",
    *("dropout", "feature_dropout", "alpha_dropout", "feature_alpha_dropout"),
    *_in_each_dimension("dropout{}d"),
)
ARGUMENTS = AFFINE | NONLINEAR | LOSSES | DROPOUTS
# Other ways to interpolate have negative weights.
AVERAGING_MODES = {"nearest", "nearest-exact", "area", "linear", "bilinear", "trilinear"}
# With other values of these arguments, an activation jumps or grows exponentially. Softplus turns linear at
# its threshold, and from 20 up the jump there is below float32's rounding.
LEAST_ARGUMENTS = {"elu": ("input_scale", 0), "celu": ("alpha", 0), "softplus": ("threshold", 20)}
# In the order of torch's numbers for them.
REDUCTIONS = ("none", "mean", "sum")


def arguments_of(name: str, binding: Binding) -> dict[str, Any]:
    """The given arguments, and the defaults of those that are accounted for."""
    defaults = {key: value for key, value in binding.defaults.items() if key in ARGUMENTS[name]}
    arguments = defaults | binding.given
    if "dtype" in arguments:
        arguments["dtype"] = None  # The node records it, and a replay chooses its own.
    if name in ("softmax", "log_softmax") and arguments["dim"] is None:
        arguments["dim"] = 0 if arguments["input"].ndim in (0, 1, 3) else 1  # Torch's implicit choice.
    return arguments


def reduction_of(arguments: dict[str, Any]) -> str:
    """A loss's reduction by name, be it given so, by number, or by `size_average` and `reduce`."""
    average, reduce = arguments.get("size_average"), arguments.get("reduce")
    if average is None and reduce is None:
        reduction = arguments.get("reduction", "none")
        return reduction if isinstance(reduction, str) else REDUCTIONS[reduction]
    if reduce is not None and not reduce:
        return "none"
    return "mean" if average is None or average else "sum"


def refusal(what: str, caller: str = "certify") -> ValueError:
    return ValueError(f"{caller} cannot bound {what}")


def objection(name: str, arguments: dict[str, Any], traced: dict[str, bool]) -> str | None:
    """What no bound accounts for in this call, if anything.

    Args:
        name: The operation.
        arguments: Its arguments.
        traced: For each argument that depends on the sample, whether it depends on the input.
    """
    if name not in ARGUMENTS or name in DROPOUTS:
        return f"the operation {name}"
    for key, value in arguments.items():
        if key not in ARGUMENTS[name] and value is not None:
            return f"{name} with the argument {key}"
    if (setting := _unbounded_setting(name, arguments)) is not None:
        return setting
    if name in MULTIPLICATIONS or name in MATRIX_PRODUCTS:
        several = len(traced) > 1
        return f"the operation {name} of several tensors that depend on the sample" if several else None
    for key, varies in traced.items():
        summand = name in SUMS and key == "other"
        if not (key in ("input", "tensors") or summand or (key == "target" and not varies)):
            return f"the operation {name}, whose argument {key} depends on the sample"
    return None


def _unbounded_setting(name: str, arguments: dict[str, Any]) -> str | None:
    if name == "batch_norm" and arguments["training"]:
        return "batch_norm without running statistics, which mixes the samples of a batch"
    if name == "interpolate" and arguments["mode"] not in AVERAGING_MODES:
        return f"interpolate with the mode {arguments['mode']}"
    key, least = LEAST_ARGUMENTS.get(name, ("", 0))
    if isinstance(value := arguments.get(key), Real | Tensor) and not float(value) >= least:
        return f"{name} with {key}={value}, which is not Lipschitz"
    return None
