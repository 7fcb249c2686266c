"""Both ends of the worst-case loss, for a loss that is concave in the input."""

import torch
from torch import Tensor

from drotorch.common.data import Shard
from drotorch.common.tensors import precise
from drotorch.halpern import TIGHT
from drotorch.objectives.base import Bracket
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.wasserstein.ball import TransportBall


def bracket(scorer: PreciseScorer, ball: TransportBall, shard: Shard, variable: Tensor) -> Bracket:
    """The tangent at the moves lies above the loss, and the ball's support function bounds the tangent."""
    samples, ranks = len(shard.samples), shard.ranks
    moves = ball.feasible(precise(variable.detach()), TIGHT)
    slopes, total, terms = torch.zeros_like(moves), 0.0, 0.0
    for rows, batch in shard.chunks():
        points = (precise(batch.inputs).to(moves.device) + moves[rows]).requires_grad_()
        losses = scorer.losses(points.clone(), batch.targets)
        if (found := scorer.backward(losses.sum() / samples, points)) is not None:
            slopes[rows] = found * samples
        total += float(losses.detach().sum())
        terms += float(losses.detach().abs().sum()) + float((slopes[rows] * points.detach()).abs().sum())
    with torch.no_grad():
        support = ball.support(slopes, moves) if ball.reach > 0 else 0.0
    total, terms, support, gained = ranks.sums(total, terms, support, float((slopes * moves).sum()))
    greatest, gradient = total + support - gained, slopes * (ranks.size / samples)
    return Bracket(
        total / samples, greatest / samples, (terms + abs(support)) / samples, {variable: gradient}
    )
