"""The adversary that keeps a move for every sample."""

from functools import partial

import torch
from torch import Tensor

from drotorch.common.data import Batch
from drotorch.common.tensors import as_rows, cast_like
from drotorch.objectives.model import Scorer, copied, sample_gradients
from drotorch.objectives.wasserstein.ascent import Ascent, paces
from drotorch.objectives.wasserstein.ball import TransportBall, Visit


def losses_at(scorer: Scorer, ball: TransportBall, batch: Batch, shift: Tensor) -> Tensor:
    shift = ball.transport.masked(as_rows(shift)).reshape(shift.shape)
    return scorer.losses(batch.inputs.to(shift.device) + shift, batch.targets)


def slopes_at(scorer: Scorer, ball: TransportBall, batch: Batch, shift: Tensor) -> Tensor:
    """Each sample's own gradient. The model, and what it will do next, are left as they were."""
    shift = shift.detach().requires_grad_()
    with scorer.without_side_effects() as quiet:
        losses = losses_at(quiet, ball, batch._replace(targets=copied(batch.targets)), shift)
        return sample_gradients(losses, shift, quiet.model)


@torch.no_grad()
def refreshed(
    scorer: Scorer,
    ball: TransportBall,
    variable: Tensor,
    batch: Batch,
    rows: Tensor,
    steps: int,
    visited: int,
) -> tuple[Tensor, Visit]:
    """The batch's moves after `steps` ascent steps from the kept ones, and the visit that would keep them."""
    listed, origins = set(batch.indices.tolist()), cast_like(batch.inputs, variable)
    places = None
    if len(listed) < len(rows):
        rows, places, repeats = rows.unique(return_inverse=True, return_counts=True)
        origins = origins.new_empty((len(rows), *origins.shape[1:])).index_copy_(0, places, origins)

    def spread(moves: Tensor) -> Tensor:
        return (moves if places is None else moves.index_select(0, places)).view(batch.inputs.shape)

    moves, budget = as_rows(variable.index_select(0, rows)), ball.budget_of(variable, rows)
    ascent = Ascent(
        ball.transport, origins, budget.to(moves.dtype) if isinstance(budget, Tensor) else budget, True
    )
    for pace in paces(steps):
        slopes = as_rows(slopes_at(scorer, ball, batch, spread(moves)))
        if places is not None:
            slopes = torch.zeros_like(moves).index_add_(0, places, slopes) / repeats[:, None]
        outward = torch.dot(slopes.flatten(), moves.flatten())  # Autocast would round `@` to 16 bits.
        moves = ascent.step(moves, slopes, pace * ball.ascent_pace(moves))
    gain = torch.dot(slopes.flatten(), moves.flatten()).nan_to_num(0.0, 0.0, 0.0)
    return spread(moves), Visit(
        rows, set() if batch.padding else listed, moves, budget, outward, gain, visited
    )


def proposing(loss: Tensor, ball: TransportBall, visit: Visit) -> Tensor:
    """`loss`, whose backward pass proposes the visit. A loop may clear gradients between the two passes."""
    token = loss.new_zeros((), requires_grad=True)
    token.register_hook(partial(_propose, ball, visit))
    return loss + token


def _propose(ball: TransportBall, visit: Visit, _gradient: Tensor) -> None:
    ball.propose(visit)
