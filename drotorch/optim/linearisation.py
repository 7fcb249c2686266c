"""A model of the Jacobian for problems with a small side, and its resolvent.

The model has the whole columns of some entries, which cost a gradient each. Of the rest, which are one side,
it has the diagonal: symmetry gives their coupling to the first.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.common.tensors import widest
from drotorch.optim.scaling import Probes, row_logarithms
from drotorch.optim.space import Space, is_separable

MOST_COLUMNS = 1200
MOST_ENTRIES = 1_500_000
# A side's own curvature counts as diagonal if that explains all but this share of a response.
OFF_DIAGONAL = 0.02
EQUILIBRATIONS = 12


class Jacobian(NamedTuple):
    """J = [[own, −couplingᵀ], [coupling, diag(diagonal)]] in units of `scale`, with the entries in `order`."""

    order: Tensor
    scale: Tensor
    own: Tensor
    coupling: Tensor
    diagonal: Tensor

    def times(self, vector: Tensor) -> Tensor:
        """In the problem's own units, as are the other methods."""
        first, rest = self._parts(vector / self.scale)
        top = torch.addmv(self.own @ first, self.coupling.T, rest, alpha=-1)
        return (
            self._joined(top, torch.addmv(self.diagonal * rest, self.coupling, first)).to(vector) / self.scale
        )

    def factorised(self, steps: Tensor) -> list[Tensor]:
        """What `solve` needs for the matrix 1/steps + J: its diagonal part's inverse, and its Schur complement's."""
        first, rest = self._parts(self.scale * self.scale / steps)
        inverse = 1 / (rest + self.diagonal)
        schur = torch.addmm(self.own + first.diag(), self.coupling.T * inverse, self.coupling)
        return [inverse, torch.linalg.inv_ex(schur)[0]]

    def solve(self, factors: list[Tensor], vector: Tensor) -> Tensor:
        (inverse, schur), (first, rest) = factors, self._parts(vector * self.scale)
        top = schur @ torch.addmv(first, self.coupling.T, inverse * rest)
        return (
            self._joined(top, torch.addmv(rest, self.coupling, top, alpha=-1).mul_(inverse)).to(vector)
            * self.scale
        )

    def least_curvature(self) -> float:
        """It is negative where the problem is not convex-concave, or by the probes' errors."""
        return float(torch.linalg.eigvalsh(self.own + self.own.T)[0]) / 2

    def _parts(self, vector: Tensor) -> tuple[Tensor, ...]:
        return vector.to(self.own)[self.order].split_with_sizes([len(self.own), len(self.diagonal)])

    def _joined(self, first: Tensor, rest: Tensor) -> Tensor:
        joined = torch.cat([first, rest])
        return torch.empty_like(joined).index_copy_(0, self.order, joined)


def fewest_columns(space: Space) -> int | None:
    """A bound on what a model would cost, or None if none is affordable."""
    entries, maximised = len(space.point), int(space.maximizes.sum())
    columns = min(maximised, entries - maximised) or entries
    return columns if _is_affordable(columns, entries) else None


def _is_affordable(columns: int, entries: int) -> bool:
    return columns <= MOST_COLUMNS and columns * entries <= MOST_ENTRIES


def probed_entries(probes: Probes) -> Tensor | None:
    """A mask of all but the larger side whose own curvature is diagonal, or None if they are too many."""
    space = probes.space
    mask = torch.ones_like(space.maximizes)
    for side in sorted((space.maximizes, ~space.maximizes), key=lambda side: -int(side.sum())):
        if side.any() and not side.all() and _diagonal(probes, side)[1]:
            mask = ~side
            break
    return mask if _is_affordable(int(mask.sum()), len(mask)) else None


def _diagonal(probes: Probes, side: Tensor) -> tuple[Tensor, bool]:
    """A side's own curvature if it were diagonal, and whether it is."""
    ends = [torch.where(side, probes.end_of(probes.random_direction()), probes.point) for _ in range(2)]
    moves = torch.stack([(end - probes.point) / probes.scale for end in ends])
    responses = torch.stack([probes.response(end) for end in ends])
    diagonal = ((moves * responses).sum(0) / moves.square().sum(0)).nan_to_num_(0.0, 0.0, 0.0)
    unexplained = (responses - diagonal * moves) * side
    return diagonal, bool(unexplained.norm() <= OFF_DIAGONAL * responses.norm())


def linearise(probes: Probes, probed: Tensor) -> Jacobian:
    """The Jacobian at the probes' point, in the units that equilibrate it."""
    places, others = probed.nonzero()[:, 0], (~probed).nonzero()[:, 0]
    columns, span = _columns(probes, places)
    signs = 1 - 2 * probes.space.maximizes[places].to(columns)
    # With its max rows negated it is a Hessian.
    hessian = signs[:, None] * (columns[places] if span is None else span @ columns[places])
    own = signs[:, None] * (hessian + hessian.T) / 2
    diagonal = _diagonal(probes, ~probed)[0][others].relu() if len(others) else others
    order = torch.cat([places, others])
    return _equilibrated(probes.space, Jacobian(order, probes.scale, own, columns[others], diagonal.to(own)))


def _columns(probes: Probes, places: Tensor) -> tuple[Tensor, Tensor | None]:
    """The Jacobian's columns within the sets, and the projector on the directions that those allow."""
    space, point = probes.space, probes.point
    separable = space.each(is_separable).bool()
    ends, moves, responses = probes.end_of(separable.to(point)), [], []
    for place, alone in zip(places.tolist(), separable[places].tolist(), strict=True):
        unit = torch.zeros_like(point)
        unit[place] = 1
        end = torch.where(unit > 0, ends, point) if alone else probes.end_of(unit)
        moves.append(((end - point) / probes.scale)[places])
        responses.append(probes.response(end))
    moved, columns = (widest(torch.stack(part, dim=1)) for part in (moves, responses))
    if separable[places].all():
        return (columns / moved.diagonal()).nan_to_num_(0.0, 0.0, 0.0), None
    # A box that is narrower than a probe must not look like a direction that a set forbids.
    lengths = torch.where(separable[places], moved.norm(dim=0), probes.length).clamp_min(1e-300)
    inverse = torch.linalg.pinv(moved / lengths, atol=0.03) / lengths[:, None]
    return columns @ inverse, moved @ inverse


def _equilibrated(space: Space, jacobian: Jacobian) -> Jacobian:
    order, scale, own, coupling, diagonal = jacobian
    count, factors = len(own), torch.ones_like(scale, dtype=own.dtype)
    own_squares, coupling_squares = own.square(), coupling.square()
    for _ in range(EQUILIBRATIONS):
        first, rest = factors[order].square().split_with_sizes([count, len(diagonal)])
        top = first * (own_squares @ first + coupling_squares.T @ rest)
        bottom = rest * (coupling_squares @ first + diagonal.square() * rest)
        squares = torch.empty_like(factors).index_copy_(0, order, torch.cat([top, bottom]))
        factors *= row_logarithms(space, squares.to(scale), 1e3)[0].mul_(-0.25).exp_()
    first, rest = factors[order].split_with_sizes([count, len(diagonal)])
    scaled = first[:, None] * own * first, rest[:, None] * coupling * first, diagonal * rest * rest
    return Jacobian(order, scale * factors.to(scale), *scaled)


def jacobian_of(saved: dict[str, Any], like: Tensor) -> Jacobian:
    """Loading a state may have changed its precision."""
    matrices = (widest(saved[name]) for name in ("own", "coupling", "diagonal"))
    return Jacobian(saved["order"], saved["scale"].to(like), *matrices)
