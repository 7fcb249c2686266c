"""Upper bounds on a known loss, for each sample within a distance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import huber_loss, one_hot

from drotorch.bound_propagation import lipschitz
from drotorch.bound_propagation.graph.nodes import Node, ancestry, run
from drotorch.bound_propagation.graph.operations import DISTANCES, RESHAPES, reduction_of, refusal
from drotorch.bound_propagation.lipschitz import LipschitzBounds, jacobians, starts_of
from drotorch.evaluation.certification import readouts
from drotorch.evaluation.certification.readouts import Readout

# Gives a node's values on the data, with a row for each sample.
Values = Callable[[Node], Tensor]
# The product of two such powers is still a normal float64.
LEAST_EXPONENT = -340.0
KNOWN = "It knows cross-entropy, binary cross-entropy, and the absolute, Huber and squared losses"


@dataclass(frozen=True)
class Envelope:
    """`at(t)` bounds each sample's loss within the distance t, and is convex in t.

    Its slope is at most `slope` + 2·`curvature`·t. A squared loss is `offset` + (error + √curvature·t)².
    `unit` is the factor on the known operation, which scales its rounding too.
    """

    at: Callable[[float], Tensor]
    slope: float
    curvature: float = 0.0
    offset: float = 0.0
    unit: float = 1.0


# A loss's bounds from Lipschitz constants, and its form for bound propagation.
KnownLoss = tuple[Envelope, Readout]


def known_loss(loss: Node, values: Values, constants: LipschitzBounds) -> KnownLoss:
    """The loss must be a sum, with weights that are not negative, of the entries of one known operation."""
    term, *others = starts_of(loss)
    uses_targets = any(not item.varies for item in ancestry(loss, lambda node: node is term))
    if others or term.name not in BUILDERS or uses_targets:
        constants.of(loss)  # Names the operation, if one is unknown.
        raise refusal(f"a loss that ends in {term.name}. {KNOWN}")
    (weights,), offset = jacobians(loss)[term], float(run(loss, {term: term.zeros()}))
    if (weights < 0).any():
        raise refusal(f"this use of {term.name}. {KNOWN}")
    found, readout = BUILDERS[term.name](term, weights, values, constants)
    at = cache(lambda distance: found.at(distance) + offset)
    return replace(found, at=at, offset=offset, unit=float(weights.sum())), readout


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


def _cross_entropy(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> KnownLoss:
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
    shares = shares.expand_as(scores)
    slope = float((shares @ pairwise.amax(1)).max())
    return Envelope(_raised_cross_entropy(scores, shares, pairwise), slope), readouts.cross_entropy(
        logits, shares
    )


def _raised_cross_entropy(scores: Tensor, shares: Tensor, pairwise: Tensor) -> Callable[[float], Tensor]:
    """The loss where each class has gained on each label by the distance times their constant."""
    size, dense = max(2**22 // len(pairwise), 1), int(shares.count_nonzero()) > sum(scores.shape)
    below_top, steepest = scores - scores.amax(1, keepdim=True), pairwise.amax(1)
    powers, flatter = below_top.clamp_min(LEAST_EXPONENT).exp(), (pairwise - steepest[:, None]).T

    def at(distance: float) -> Tensor:
        total, left = scores.new_zeros(len(scores)), shares > 0
        if dense:
            # With soft labels, one matrix product sums for all of them. Where it underflows, it is too high.
            logs = (powers @ (distance * flatter).clamp_min_(LEAST_EXPONENT).exp_()).log_()
            exact = logs > LEAST_EXPONENT + 50
            total = ((logs - below_top + distance * steepest) * shares).where(exact & left, 0.0).sum(1)
            left &= ~exact
        for row, label in (part.T for part in left.nonzero().split(size)):
            raised = scores[row] - scores[row, label, None] + distance * pairwise[label]
            total.index_add_(0, row, raised.logsumexp(1) * shares[row, label])
        return total

    return at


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


def _binary(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> KnownLoss:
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

    def entry_losses(rows: Tensor, points: Tensor) -> Tensor:
        down, up = (torch.logaddexp(sign * points, torch.zeros(())) for sign in (-1, 1))
        return ones.expand_as(scores)[rows] * down + zeros.expand_as(scores)[rows] * up

    return Envelope(at, float(((ones + zeros) @ slopes).max())), readouts.entrywise(logits, entry_losses)


def _residual(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> KnownLoss:
    outputs = term.arguments["input"]
    targets = _value(term.arguments["target"], values) if term.name in DISTANCES else 0.0
    errors = (values(outputs) - targets).abs()
    _refuse_a_weighted_mean(term)
    weights = _entry_weights(term, weights, errors.shape[1])
    slopes, knee = constants.of_entries(outputs), term.arguments.get("delta", term.arguments.get("beta", 0.0))

    def readout(of_errors: Callable[[Tensor], Tensor]) -> Readout:
        wanted = torch.zeros_like(errors) + targets
        return readouts.entrywise(
            outputs, lambda rows, points: of_errors((points - wanted[rows]).abs()) * weights
        )

    if term.name in ("mse_loss", "square", "pow"):
        power = term.arguments.get("exponent")
        if term.name == "pow" and not (isinstance(power, int | float) and power == 2):
            raise refusal(f"a power other than 2. {KNOWN}")
        matrices = constants.matrices(outputs)
        constant = sum(lipschitz.spectral_norm(part * weights.sqrt()[:, None]) for part in matrices)
        constant = min(constant, math.sqrt(slopes.square() @ weights))
        lengths = (errors.square() @ weights).sqrt()
        slope = 2 * constant * float(lengths.max())
        return Envelope(lambda t: (lengths + constant * t) ** 2, slope, constant**2), readout(torch.square)
    if not knee:
        return Envelope(lambda t: (errors + t * slopes) @ weights, float(slopes @ weights)), readout(
            torch.abs
        )
    weights = weights if term.name == "huber_loss" else weights / knee

    def huber(sizes: Tensor) -> Tensor:
        return huber_loss(sizes, torch.zeros_like(sizes), reduction="none", delta=knee)

    return Envelope(lambda t: huber(errors + t * slopes) @ weights, knee * float(slopes @ weights)), readout(
        huber
    )


BUILDERS = {
    **dict.fromkeys(("cross_entropy", "nll_loss"), _cross_entropy),
    **dict.fromkeys(("binary_cross_entropy", "binary_cross_entropy_with_logits"), _binary),
    **dict.fromkeys(
        ("l1_loss", "mse_loss", "huber_loss", "smooth_l1_loss", "abs", "square", "pow"), _residual
    ),
}
