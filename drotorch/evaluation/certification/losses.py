"""Upper bounds on a known loss: for each sample within a distance, and by duality over the ball."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import huber_loss, one_hot

from drotorch.evaluation.certification import lipschitz
from drotorch.evaluation.certification.graph import Node, ancestry, refusal, run
from drotorch.evaluation.certification.lipschitz import LipschitzBounds, jacobians, starts_of
from drotorch.evaluation.certification.operations import DISTANCES, RESHAPES, reduction_of

# Gives a node's values on the data, with a row for each sample.
Values = Callable[[Node], Tensor]
KNOWN = "It knows cross-entropy, binary cross-entropy, and the absolute, Huber and squared losses"
# The distances, in radii, between which an envelope is replaced by its chords.
KNOTS = torch.cat([torch.zeros(1), torch.logspace(-2, 5, 141)]).double()


@dataclass(frozen=True)
class Envelope:
    """`at(t)` bounds each sample's loss within the distance t, and is convex in t.

    Its slope is at most `slope` + 2·`curvature`·t. A squared loss is `offset` + (error + √curvature·t)².
    """

    at: Callable[[float], Tensor]
    slope: float
    curvature: float = 0.0
    offset: float = 0.0


def envelope(loss: Node, values: Values, constants: LipschitzBounds) -> Envelope:
    """The loss must be a sum, with weights that are not negative, of the entries of one known operation."""
    term, *others = starts_of(loss)
    uses_targets = any(not item.varies for item in ancestry(loss, lambda node: node is term))
    if others or term.name not in BUILDERS or uses_targets:
        constants.of(loss)  # Names the operation, if one is unknown.
        raise refusal(f"a loss that ends in {term.name}. {KNOWN}")
    (weights,), offset = jacobians(loss)[term], float(run(loss, {term: term.zeros()}))
    if (weights < 0).any():
        raise refusal(f"this use of {term.name}. {KNOWN}")
    found = BUILDERS[term.name](term, weights, values, constants)
    return Envelope(lambda distance: found.at(distance) + offset, found.slope, found.curvature, offset)


def _value(argument: Node | Tensor, values: Values) -> Tensor:
    value = values(argument) if isinstance(argument, Node) else argument.reshape(1, -1)
    return value.double() if value.is_floating_point() else value.long()


def _before(node: Node, name: str) -> Node | None:
    """What went into the operation `name`, if `node` is its result in some shape."""
    while node.name in (*RESHAPES, "getitem") and node.shape.numel() == node.parents[0].shape.numel():
        if node.name == "getitem" and node.shape.numel() != 1:
            break  # An index may reorder the entries.
        node = node.parents[0]
    if node.name != name:
        return None
    whole = name == "sigmoid" or node.shape[node.arguments["dim"]] == node.shape.numel()
    return node.parents[0] if whole else None


def logits_of(output: Node) -> tuple[Node, str | None]:
    """The output before a last softmax, log-softmax or sigmoid, and the name of that."""
    for name in ("softmax", "log_softmax", "sigmoid"):
        if (logits := _before(output, name)) is not None:
            return logits, name
    return output, None


def _cross_entropy(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> Envelope:
    arguments, outputs = term.arguments, term.arguments["input"]
    logits = _before(outputs, "log_softmax") or (outputs if term.name == "cross_entropy" else None)
    if logits is None or len(outputs.shape) > 2 or outputs.shape.numel() != outputs.shape[-1]:
        raise refusal(f"{term.name} except on one row of class scores, or for nll_loss of their log_softmax")
    scores, targets, pairwise = (
        values(logits),
        _value(term.arguments["target"], values),
        constants.of_differences(logits),
    )
    classes, smoothing = scores.shape[1], arguments.get("label_smoothing", 0.0)
    if not 0 <= smoothing <= 1:
        raise refusal(f"cross_entropy with label_smoothing={smoothing}")
    _refuse_a_weighted_mean(term)
    counted = targets.new_ones(len(targets), 1)
    if not targets.is_floating_point():
        counted = targets != arguments["ignore_index"]
        targets = one_hot((targets * counted)[:, 0].long(), classes)
    class_weights = 1.0 if arguments["weight"] is None else arguments["weight"]
    shares = ((1 - smoothing) * targets.double() + smoothing / classes) * counted * class_weights * weights
    if (shares < 0).any():
        raise refusal("cross-entropy with negative weights")
    rows, labels = shares.expand_as(scores).nonzero(as_tuple=True)
    size = max(2**22 // classes, 1)

    def at(distance: float) -> Tensor:
        total = scores.new_zeros(len(scores))
        for row, label in zip(rows.split(size), labels.split(size), strict=True):
            raised = scores[row] - scores[row, label, None] + distance * pairwise[label]
            total.index_add_(0, row, raised.logsumexp(1) * shares.expand_as(scores)[row, label])
        return total

    return Envelope(at, float((shares @ pairwise.amax(1)).max()))


def _refuse_a_weighted_mean(term: Node) -> None:
    """Torch divides such a mean by the sum of the weights, or by their number, as the loss may be."""
    if term.arguments.get("weight") is not None and reduction_of(term.arguments) == "mean":
        raise refusal(f'{term.name} with a weight and the reduction "mean"')


def _entry_weights(term: Node, weights: Tensor, entries: int) -> Tensor:
    """The weight of each entry, whether the operation keeps, sums or averages them."""
    shape, target, own = (
        term.arguments["input"].shape,
        term.arguments.get("target"),
        term.arguments.get("weight"),
    )
    if (
        target is not None
        and not target.shape.numel() == torch.broadcast_shapes(shape, target.shape).numel() == entries
    ):
        raise refusal(f"{term.name} on outputs and targets of different shapes")
    if own is not None and (own < 0).any():
        raise refusal(f"{term.name} with negative weights")
    own = 1.0 if own is None else own.expand(shape).reshape(-1)
    return weights.expand(entries) * own / (entries if reduction_of(term.arguments) == "mean" else 1)


def _binary(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> Envelope:
    outputs, positive = term.arguments["input"], term.arguments.get("pos_weight")
    logits = outputs if term.name.endswith("logits") else _before(outputs, "sigmoid")
    if logits is None:
        raise refusal("binary_cross_entropy except on the result of a sigmoid")
    scores, targets, slopes = (
        values(logits),
        _value(term.arguments["target"], values),
        constants.of_entries(logits),
    )
    weights = _entry_weights(term, weights, scores.shape[1])
    positive = 1.0 if positive is None else positive.expand(outputs.shape).reshape(-1)
    ones, zeros = targets * positive * weights, (1 - targets) * weights
    if (ones < 0).any() or (zeros < 0).any():
        raise refusal("binary cross-entropy with targets outside [0, 1], or a negative pos_weight")

    def at(distance: float) -> Tensor:
        down, up = (torch.logaddexp(sign * scores + distance * slopes, torch.zeros(())) for sign in (-1, 1))
        return (ones * down + zeros * up).sum(1)

    return Envelope(at, float(((ones + zeros) @ slopes).max()))


def _residual(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> Envelope:
    outputs = term.arguments["input"]
    targets = _value(term.arguments["target"], values) if term.name in DISTANCES else 0.0
    errors = (values(outputs) - targets).abs()
    _refuse_a_weighted_mean(term)
    weights = _entry_weights(term, weights, errors.shape[1])
    if term.name in ("mse_loss", "square", "pow"):
        power = term.arguments.get("exponent")
        if term.name == "pow" and not (isinstance(power, int | float) and power == 2):
            raise refusal(f"a power other than 2. {KNOWN}")
        matrices = constants.matrices(outputs)
        constant = sum(lipschitz.spectral_norm(part * weights.sqrt()[:, None]) for part in matrices)
        lengths = (errors.square() @ weights).sqrt()
        slope = 2 * constant * float(lengths.max())
        return Envelope(lambda t: (lengths + constant * t) ** 2, slope, constant**2)
    slopes, knee = constants.of_entries(outputs), term.arguments.get("delta", term.arguments.get("beta", 0.0))
    if not knee:
        return Envelope(lambda t: (errors + t * slopes) @ weights, float(slopes @ weights))
    weights = weights if term.name == "huber_loss" else weights / knee

    def at(distance: float) -> Tensor:
        return huber_loss(errors + distance * slopes, 0 * errors, reduction="none", delta=knee) @ weights

    return Envelope(at, knee * float(slopes @ weights))


BUILDERS = {
    **dict.fromkeys(("cross_entropy", "nll_loss"), _cross_entropy),
    **dict.fromkeys(("binary_cross_entropy", "binary_cross_entropy_with_logits"), _binary),
    **dict.fromkeys(
        ("l1_loss", "mse_loss", "huber_loss", "smooth_l1_loss", "abs", "square", "pow"), _residual
    ),
}


def worst_case_bound(envelope: Envelope, radius: float, order: float) -> float:
    """At any price λ, the worst case is at most λ + the mean of sup over u of envelope(u·radius) − λ·uᵖ."""
    if radius == 0 or order == math.inf:
        return float(envelope.at(radius).mean())
    clean = float(envelope.at(0.0).mean())
    if envelope.curvature == 0:
        simple = clean + radius * envelope.slope
    elif order < 2:
        return math.inf  # Ever less mass can go ever farther.
    else:
        root = math.sqrt(max(clean - envelope.offset, 0.0)) + radius * math.sqrt(envelope.curvature)
        simple = envelope.offset + root**2
    if order == 1 or simple == clean or (order == 2 and envelope.curvature):
        return simple
    return min(simple, _by_duality(envelope, radius, order, simple - clean))


def _by_duality(envelope: Envelope, radius: float, order: float, scale: float) -> float:
    from scipy.optimize import minimize_scalar  # Slow to import.

    knots = KNOTS[KNOTS.log() * order < 500]
    heights = torch.stack([envelope.at(float(knot) * radius) for knot in knots], 1)
    slopes, last = (heights.diff(dim=1) / knots.diff()).clamp_min(0), float(knots[-1])
    # From this price up, the cost rises faster than any envelope beyond the last knot.
    final_slope = radius * (envelope.slope + 2 * envelope.curvature * radius * last)
    least = max(final_slope / (order * last ** (order - 1)), 1e-14 * scale)

    def dual(log_price: float) -> float:
        price = max(math.exp(log_price), least)
        # A convex envelope lies below its chords, on each of which the supremum has a formula.
        places = ((slopes / (price * order)) ** (1 / (order - 1))).clamp(knots[:-1], knots[1:])
        profits = heights[:, :-1] + slopes * (places - knots[:-1]) - price * places**order
        return price + float(profits.amax(1).mean())

    limits = math.log(least), math.log(2 * max(scale, least))
    found = minimize_scalar(dual, bounds=limits, method="bounded", options={"xatol": 1e-4})
    return min(found.fun, dual(limits[0]))
