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

# Gives a node's values on the data, with a row for each sample.
Values = Callable[[Node], Tensor]
KNOWN = "It knows cross-entropy, binary cross-entropy, and the absolute, Huber and squared losses"
RESHAPES = ("reshape", "flatten", "squeeze", "unsqueeze", "getitem")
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
    if (weights < 0).any() or term.varying_parents != [term.argument(0, "input")][:1]:
        raise refusal(f"this use of {term.name}. {KNOWN}")
    for node in ancestry(term.args[0]):
        if node.varies and node.name not in ("input", "log_softmax") and not lipschitz.is_affine(node):
            lipschitz.activation_constant(node)  # Refuses an unknown operation before anything runs it again.
    found = BUILDERS[term.name](term, weights, values, constants)
    return Envelope(lambda distance: found.at(distance) + offset, found.slope, found.curvature, offset)


def _value(argument: Node | Tensor, values: Values) -> Tensor:
    return values(argument) if isinstance(argument, Node) else argument.reshape(1, -1)


def _before(node: Node, name: str) -> Node | None:
    """What went into the operation `name`, if `node` is its result in some shape."""
    while node.name in RESHAPES and node.shape.numel() == node.parents[0].shape.numel():
        if node.name == "getitem" and node.shape.numel() != 1:
            break  # An index may reorder the entries.
        node = node.parents[0]
    if node.name != name:
        return None
    dim = node.argument(1, "dim")
    whole = name == "sigmoid" or (dim != 0 and node.shape[dim or -1] == node.shape.numel())
    return node.parents[0] if whole else None


def logits_of(output: Node) -> tuple[Node, str | None]:
    """The output before a last softmax, log-softmax or sigmoid, and the name of that."""
    for name in ("softmax", "log_softmax", "sigmoid"):
        if (logits := _before(output, name)) is not None:
            return logits, name
    return output, None


def _cross_entropy(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> Envelope:
    logits = _before(term.args[0], "log_softmax") or (term.args[0] if term.name == "cross_entropy" else None)
    if logits is None or term.args[0].shape.numel() != term.args[0].shape[-1]:
        raise refusal(f"{term.name} except on one row of class scores, or for nll_loss of their log_softmax")
    scores, targets, pairwise = values(logits), _value(term.args[1], values), constants.of_differences(logits)
    classes, smoothing = scores.shape[1], term.kwargs.get("label_smoothing", 0.0)
    counted = targets.new_ones(len(targets), 1)
    if not targets.is_floating_point():
        counted = targets != term.kwargs.get("ignore_index", -100)
        targets = one_hot((targets * counted)[:, 0].long(), classes)
    class_weights = 1.0 if term.kwargs.get("weight") is None else term.kwargs["weight"]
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


def _entry_weights(term: Node, weights: Tensor, entries: int) -> Tensor:
    """The weight of each entry, whether the operation keeps, sums or averages them."""
    reduction = term.kwargs.get("reduction", "none")
    if term.kwargs.get("size_average") is not None or term.kwargs.get("reduce") is not None:
        raise refusal(f"{term.name} with size_average or reduce: pass reduction")
    targets = () if term.name == "pow" else term.args[1:2]
    if any(isinstance(item, Node | Tensor) and item.shape.numel() != entries for item in targets):
        raise refusal(f"{term.name} on outputs and targets of different shapes")
    if isinstance(own := term.kwargs.get("weight"), Node) or (own is not None and (own < 0).any()):
        raise refusal(f"{term.name} with weights that are negative or depend on the target")
    own = 1.0 if own is None else own.expand(term.args[0].shape).reshape(-1)
    return weights.expand(entries) * own / (entries if reduction == "mean" else 1)


def _binary(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> Envelope:
    logits = term.args[0] if term.name.endswith("logits") else _before(term.args[0], "sigmoid")
    if logits is None or isinstance(positive := term.kwargs.get("pos_weight"), Node):
        raise refusal("binary_cross_entropy except on the result of a sigmoid")
    scores, targets, slopes = values(logits), _value(term.args[1], values), constants.of_entries(logits)
    weights = _entry_weights(term, weights, scores.shape[1])
    positive = 1.0 if positive is None else positive.expand(term.args[0].shape).reshape(-1)
    ones, zeros = targets * positive * weights, (1 - targets) * weights
    if (ones < 0).any() or (zeros < 0).any():
        raise refusal("binary cross-entropy with targets outside [0, 1]")

    def at(distance: float) -> Tensor:
        down, up = (torch.logaddexp(sign * scores + distance * slopes, torch.zeros(())) for sign in (-1, 1))
        return (ones * down + zeros * up).sum(1)

    return Envelope(at, float(((ones + zeros) @ slopes).max()))


def _residual(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> Envelope:
    outputs = term.args[0]
    errors = (values(outputs) - (_value(term.args[1], values) if term.name.endswith("loss") else 0.0)).abs()
    weights = _entry_weights(term, weights, errors.shape[1])
    if term.name in ("mse_loss", "square", "pow"):
        power = term.argument(1, "exponent")
        if term.name == "pow" and not (isinstance(power, int | float) and power == 2):
            raise refusal(f"a power other than 2. {KNOWN}")
        matrices = constants.matrices(outputs)
        constant = sum(lipschitz.spectral_norm(part * weights.sqrt()[:, None]) for part in matrices)
        lengths = (errors.square() @ weights).sqrt()
        slope = 2 * constant * float(lengths.max())
        return Envelope(lambda t: (lengths + constant * t) ** 2, slope, constant**2)
    slopes, knee = constants.of_entries(outputs), term.kwargs.get("delta", term.kwargs.get("beta", 0.0))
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
