"""How any trained model holds up against a fresh adversary."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.devices import cast_like, precise
from drotorch.objectives.scorer import outside_inference
from drotorch.projections.base import as_rows
from drotorch.wasserstein.ball import TransportBall
from drotorch.wasserstein.dro import WassersteinDRO


@dataclass(frozen=True)
class RobustnessCurve:
    """What a search found at each radius.

    Each loss is attained within the ball, so it is a *lower bound* on the worst-case loss. Each accuracy is
    the lowest seen in the search, so it is an upper bound on the worst-case accuracy. `accuracies` is None
    unless the targets are class labels. `inputs` and `worst_inputs` are the first few samples, before and
    after the search at the largest radius.
    """

    radii: list[float]
    losses: list[float]
    accuracies: list[float] | None
    inputs: Tensor
    worst_inputs: Tensor


@dataclass(frozen=True)
class _Found:
    moves: Tensor
    loss: float
    accuracy: float | None


def robustness_curve(
    model: nn.Module,
    loss: Callable[..., Tensor] | None,
    dataset: Any,
    radii: Sequence[float],
    *,
    order: float = 2,
    norm: float = 2,
    support: Any = None,
    feature_cost: Any = None,
    steps: int = 50,
) -> RobustnessCurve:
    """Search for the worst-case loss of `model` at each of `radii`. The model is left as it was.

    The arguments are those of `WassersteinDRO`. Each radius gets two runs of `steps` steps of projected
    ascent. One starts from the last radius's result. The other starts by moving every sample equally far,
    which reaches samples whose gradient is still tiny. The search runs on this process alone.
    """
    checks.count("steps", steps)
    radii = [checks.number("radius", radius) for radius in radii]
    if not radii:
        raise ValueError("radii is empty")
    found: dict[float, tuple[float, float | None]] = {}
    best: _Found | None = None
    with outside_inference():
        for radius in sorted(set(radii)):
            dro = WassersteinDRO(
                model,
                loss,
                dataset,
                radius,
                order,
                norm,
                support,
                feature_cost=feature_cost,
                distributed=False,
            )
            (group,) = dro.adversary_groups()
            zero, ball = group["params"][0].detach(), group["projection"]
            with dro.scorer.evaluating():
                best = _ascend(dro, ball, zero if best is None else best.moves, steps, 0, best)
                best = _ascend(dro, ball, zero, steps, steps // 3, best)
            found[radius] = best.loss, best.accuracy
    assert best is not None
    inputs = ball.data.read(range(min(16, len(zero)))).inputs
    accuracies = [accuracy for radius in radii if (accuracy := found[radius][1]) is not None]
    losses = [found[radius][0] for radius in radii]
    return RobustnessCurve(radii, losses, accuracies or None, inputs, inputs + best.moves[: len(inputs)])


def _ascend(
    dro: WassersteinDRO, ball: TransportBall, moves: Tensor, steps: int, equal_steps: int, best: _Found | None
) -> _Found:
    for step in range(steps + 1):
        loss, accuracy, slopes = _evaluate(dro, ball, moves)
        if best is not None and best.accuracy is not None and accuracy is not None:
            accuracy = min(accuracy, best.accuracy)
        best = (
            _Found(moves, loss, accuracy)
            if best is None or loss > best.loss
            else _Found(best.moves, best.loss, accuracy)
        )
        lengths = as_rows(slopes).norm(dim=1).view(-1, *[1] * (moves.ndim - 1))
        if step >= equal_steps and dro.order < math.inf:
            lengths = lengths.square().mean().sqrt()
        if ball.reach == 0 or step == steps or not lengths.any():
            break
        length = ball.reach if step < equal_steps else 2 * ball.extent * (1 - step / steps)
        tol = 1e-4 * ball.reach * math.sqrt(len(moves))
        moves = ball(moves + length * (slopes / lengths.clamp_min(1e-30)), tol)
    assert best is not None
    return best


def _evaluate(dro: WassersteinDRO, ball: TransportBall, moves: Tensor) -> tuple[float, float | None, Tensor]:
    """The mean loss, the accuracy, and each sample's gradient."""
    slopes, total = torch.empty_like(moves), 0.0
    hits: list[float | None] = []
    for rows, batch in dro.shard.chunks():
        with torch.enable_grad():
            inputs = (batch.inputs + moves[rows]).requires_grad_()
            outputs, targets = dro.scorer.outputs(inputs.clone(), batch.targets)
            loss = precise(dro.scorer.scored(outputs, targets, len(inputs))).sum()
            slopes[rows] = torch.autograd.grad(loss, inputs, materialize_grads=True)[0]
        total += float(loss)
        hits.append(_correct(outputs, targets))
    if not math.isfinite(total):
        raise FloatingPointError("the loss is not finite within the ball")
    if (movable := ball.transport.movable) is not None:
        slopes *= cast_like(movable, slopes).view(moves.shape[1:])
    accuracy = None if None in hits else sum(hit or 0.0 for hit in hits) / len(moves)
    return total / len(moves), accuracy, slopes


def _correct(outputs: Any, targets: Any) -> float | None:
    """The number of right answers, for class scores with integer labels or one logit with labels 0 and 1."""
    if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)) or targets.numel() != len(targets):
        return None
    labels = targets.reshape(-1)
    if outputs.numel() == len(labels):
        binary = bool(((labels == 0) | (labels == 1)).all())
        return float(((outputs.reshape(-1) > 0) == (labels == 1)).sum()) if binary else None
    if outputs.ndim == 2 and not labels.is_floating_point():
        return float((outputs.argmax(1) == labels).sum())
    return None
