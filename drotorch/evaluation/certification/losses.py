"""Upper bounds on a known loss near each sample: from Lipschitz constants, and for bound propagation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import huber_loss, one_hot

from drotorch.bound_propagation import lipschitz
from drotorch.bound_propagation.graph.nodes import Node, ancestry, run
from drotorch.bound_propagation.graph.operations import DISTANCES, RESHAPES, reduction_of, refusal
from drotorch.bound_propagation.lipschitz import LipschitzBounds, jacobians, starts_of

# Gives a node's values on the data, with a row for each sample.
Values = Callable[[Node], Tensor]
# The product of two such powers is still a normal float64.
LEAST_EXPONENT = -340.0
KNOWN = "It knows cross-entropy, binary cross-entropy, and the absolute, Huber and squared losses"
# Covers the cancellation in a sum of chords.
FUSION_ROUNDING = 1e-12
SPLIT_TERMS = 3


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

    def table(self, distances: Tensor) -> Tensor:
        return torch.stack([self.at(distance) for distance in distances.tolist()], 1)


@dataclass(frozen=True)
class Readout:
    """A loss, less its envelope's constant `offset`, by way of `count` linear functions of `node`.

    Attributes:
        directions: Given the numbers of some samples and of some functions, those functions, in the shape
            (samples, functions, entries).
        loss: Given the numbers of some samples and upper bounds on all their functions, bounds their losses.
        fused: Bounds them jointly, given also lower bounds, and a way to bound other linear functions.
    """

    node: Node
    count: int
    directions: Callable[[Tensor, Tensor], Tensor]
    loss: Callable[[Tensor, Tensor], Tensor]
    fused: Callable[[Tensor, Tensor, Tensor, Callable[[Tensor], Tensor]], Tensor] | None = None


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
    scores, targets = values(logits), _value(arguments["target"], values)
    pairwise = constants.of_differences(logits)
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
    envelope = Envelope(_raised_cross_entropy(scores, shares, pairwise), slope)
    return envelope, _cross_entropy_readout(logits, shares)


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
    shape = term.arguments["input"].shape
    if (target := term.arguments.get("target")) is not None:
        joint = torch.broadcast_shapes(shape, target.shape)
        if not target.shape.numel() == joint.numel() == entries:
            raise refusal(f"{term.name} on outputs and targets of different shapes")
    if (own := term.arguments.get("weight")) is not None and (own < 0).any():
        raise refusal(f"{term.name} with negative weights")
    own = 1.0 if own is None else own.expand(shape).reshape(-1)
    return weights.expand(entries) * own / (entries if reduction_of(term.arguments) == "mean" else 1)


def _binary(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> KnownLoss:
    outputs, positive = term.arguments["input"], term.arguments.get("pos_weight")
    logits = outputs if term.name.endswith("logits") else _before(outputs, "sigmoid")
    if logits is None:
        raise refusal("binary_cross_entropy except on the result of a sigmoid")
    scores, targets = values(logits), _value(term.arguments["target"], values)
    slopes = constants.of_entries(logits)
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

    return Envelope(at, float(((ones + zeros) @ slopes).max())), _entrywise_readout(logits, entry_losses)


def _residual(term: Node, weights: Tensor, values: Values, constants: LipschitzBounds) -> KnownLoss:
    outputs = term.arguments["input"]
    targets = _value(term.arguments["target"], values) if term.name in DISTANCES else 0.0
    errors = (values(outputs) - targets).abs()
    _refuse_a_weighted_mean(term)
    weights = _entry_weights(term, weights, errors.shape[1])
    slopes, knee = constants.of_entries(outputs), term.arguments.get("delta", term.arguments.get("beta", 0.0))

    def readout(of_errors: Callable[[Tensor], Tensor]) -> Readout:
        wanted = torch.zeros_like(errors) + targets
        return _entrywise_readout(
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
        envelope = Envelope(lambda t: (errors + t * slopes) @ weights, float(slopes @ weights))
        return envelope, readout(torch.abs)
    weights = weights if term.name == "huber_loss" else weights / knee

    def huber(sizes: Tensor) -> Tensor:
        return huber_loss(sizes, torch.zeros_like(sizes), reduction="none", delta=knee)

    envelope = Envelope(lambda t: huber(errors + t * slopes) @ weights, knee * float(slopes @ weights))
    return envelope, readout(huber)


def _entrywise_readout(node: Node, entry_losses: Callable[[Tensor, Tensor], Tensor]) -> Readout:
    """A loss that is convex in each entry is greatest at one of its ends."""
    size = node.shape.numel()

    def directions(rows: Tensor, functions: Tensor) -> Tensor:
        signs = torch.where(functions < size, 1, -1)
        return (signs[:, None] * one_hot(functions % size, size)).double().expand(len(rows), -1, -1)

    def loss(rows: Tensor, greatest: Tensor) -> Tensor:
        return entry_losses(rows, greatest[:, :size]).maximum(entry_losses(rows, -greatest[:, size:])).sum(1)

    return Readout(node, 2 * size, directions, loss)


def _cross_entropy_readout(logits: Node, shares: Tensor) -> Readout:
    """The loss is the shares' total times the logsumexp of the logits less their mean under the shares."""
    classes, totals = shares.shape[1], shares.sum(1)
    if classes == 2 and (shares > 0).all(1).any():
        return _two_classes(logits, shares)
    means = shares / totals.where(totals > 0, 1.0)[:, None]

    def fused(rows: Tensor, greatest: Tensor, least: Tensor, bound: Callable[[Tensor], Tensor]) -> Tensor:
        def of_margins(slopes: Tensor) -> Tensor:
            return bound(slopes - slopes.sum(2, keepdim=True) * means[rows, None])

        return totals[rows] * _joint_logsumexp(least, greatest, of_margins)

    return Readout(
        logits,
        classes,
        lambda rows, functions: one_hot(functions, classes) - means[rows, None],
        lambda rows, greatest: totals[rows] * greatest.logsumexp(1),
        fused if classes > 2 else None,
    )


def _joint_logsumexp(least: Tensor, greatest: Tensor, bound: Callable[[Tensor], Tensor]) -> Tensor:
    """No one input is worst for all classes. So each exponential is replaced by its chord, and `bound`
    bounds their sum (Xu et al. 2020). The greatest terms get two chords, and every choice of those is tried.
    """
    top, widths = greatest.amax(1, keepdim=True), greatest - least
    split = greatest.where(widths > 0, -math.inf).topk(SPLIT_TERMS, 1).indices[:, None]
    choices = torch.tensor(list(product((-1.0, 1.0), repeat=SPLIT_TERMS)), dtype=torch.float64)
    sides = greatest.new_zeros(len(greatest), len(choices), greatest.shape[1])
    sides.scatter_(2, split.expand(-1, len(choices), -1), choices.expand(len(sides), -1, -1))
    middles = (greatest - (widths / 2).clamp_max(1))[:, None]
    low, high = middles.where(sides > 0, least[:, None]), middles.where(sides < 0, greatest[:, None])
    heights = (high - top[:, None]).exp()
    slopes = heights * ((low - high).expm1() / (low - high)).nan_to_num(0.0, 0.0, 0.0)
    rounding = FUSION_ROUNDING * (1 + (slopes * high.abs()).sum(2))
    sums = (heights - slopes * high).sum(2) + bound(slopes) + rounding
    return top[:, 0] + sums.amax(1).log()


def _two_classes(logits: Node, shares: Tensor) -> Readout:
    """With soft targets too, the loss is convex in the logits' difference, so greatest at one of its ends."""
    differences = torch.tensor([[-1.0, 1.0], [1.0, -1.0]], dtype=torch.float64)

    def loss(rows: Tensor, greatest: Tensor) -> Tensor:
        ends, zero = torch.stack([greatest[:, 0], -greatest[:, 1]]), torch.zeros(())
        return (shares[rows, 0] * ends.logaddexp(zero) + shares[rows, 1] * (-ends).logaddexp(zero)).amax(0)

    return Readout(logits, 2, lambda rows, functions: differences[functions].expand(len(rows), -1, -1), loss)


BUILDERS = {
    **dict.fromkeys(("cross_entropy", "nll_loss"), _cross_entropy),
    **dict.fromkeys(("binary_cross_entropy", "binary_cross_entropy_with_logits"), _binary),
    **dict.fromkeys((*DISTANCES, "abs", "square", "pow"), _residual),
}
