"""A model of the Jacobian for problems with a small side, and its resolvent.

The model has the whole columns of some entries, which cost a gradient each. Of the rest, which are one side,
it has the diagonal: symmetry gives their coupling to the first.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.common.tensors import widest
from drotorch.halpern import TIGHT
from drotorch.optim.scaling import Probes, own_diagonal, row_logarithms, within_range
from drotorch.optim.space import Space, is_separable

MOST_COLUMNS = 1200
MOST_ENTRIES = 2_500_000
# More would drive the scales of a sparse matrix apart.
EQUILIBRATIONS = 8
# A move within this many roundings is none.
ROUNDINGS = 10


class Jacobian(NamedTuple):
    """J = [[own, −couplingᵀ], [coupling, diag(diagonal)]], in units of `scale` with entries in `order`.

    The columns of `normals` are orthonormal directions that the sets allow nowhere, as a simplex's sum. The
    model is blind to the gradient along them, which has no effect.
    """

    order: Tensor
    scale: Tensor
    own: Tensor
    coupling: Tensor
    diagonal: Tensor
    normals: Tensor

    def inverse(self, steps: Tensor) -> list[Tensor]:
        """(1/steps + J)⁻¹ in the problem's own units, as a diagonal and two thin factors, for `solve`."""
        scale, count = self.scale.to(self.own), len(self.own)
        first, rest = (scale * scale / steps)[self.order].split_with_sizes([count, len(self.diagonal)])
        diagonal = 1 / (rest + self.diagonal)
        eliminated, identity = diagonal[:, None] * self.coupling, torch.ones_like(first).diag()
        schur = torch.linalg.inv_ex(torch.addmm(self.own + first.diag(), self.coupling.T, eliminated))[0]
        back = self.order.argsort()
        left, right = (torch.cat([identity, sign * eliminated])[back] * scale[:, None] for sign in (-1, 1))
        return [torch.cat([torch.zeros_like(first), diagonal])[back] * scale * scale, right, (left @ schur).T]

    def least_curvature(self) -> float:
        """It is negative where the problem is not convex-concave, or by the probes' errors."""
        return float(torch.linalg.eigvalsh(self.own + self.own.T)[0]) / 2


def solve(inverse: list[Tensor], rows: Tensor) -> Tensor:
    """Apply a result of `Jacobian.inverse` to each of `rows`, in its own precision."""
    diagonal, right, left = inverse
    rows = rows.to(right)
    return torch.addmm(rows * diagonal, rows @ right, left)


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
        if side.any() and not side.all() and own_diagonal(probes, side)[1]:
            mask = ~side
            break
    return mask if _is_affordable(int(mask.sum()), len(mask)) else None


def linearise(probes: Probes, probed: Tensor) -> Jacobian:
    """The Jacobian at the probes' point, in the units that equilibrate it."""
    places, others = probed.nonzero()[:, 0], (~probed).nonzero()[:, 0]
    columns, span = _columns(probes, places)
    signs = 1 - 2 * probes.space.maximizes[places].to(columns)
    # With its max rows negated it is a Hessian.
    hessian = signs[:, None] * (columns[places] if span is None else span @ columns[places])
    own = signs[:, None] * (hessian + hessian.T) / 2
    diagonal = own_diagonal(probes, ~probed)[0][others].relu() if len(others) else others
    normals = own.new_zeros(len(probed), 0) if span is None else _normals(probes, places, span)
    parts = own, columns[others], diagonal.to(own), normals
    jacobian = _equilibrated(probes.space, Jacobian(torch.cat([places, others]), probes.scale, *parts))
    return jacobian._replace(scale=_scale_with_linear_entries(probes, jacobian))


def _scale_with_linear_entries(probes: Probes, jacobian: Jacobian) -> Tensor:
    """No curvature shows the unit of an entry in which the loss is linear, but the way to its bound does."""
    order, scale, own, coupling, diagonal, _ = jacobian
    curved = torch.cat([own.any(1) | coupling.any(0), coupling.any(1) | diagonal.bool()])[order.argsort()]
    if curved.all():
        return scale
    way = probes.space.bounds(-probes.grad.sign()) - probes.point
    reaching = (way / probes.grad).abs_().sqrt_().nan_to_num_(0.0, 0.0)
    return torch.where(curved, scale, within_range(scale.maximum(reaching)))


def _normals(probes: Probes, places: Tensor, span: Tensor) -> Tensor:
    """The directions outside `span`, if a move along them is indeed projected back."""
    values, vectors = torch.linalg.eigh(span)
    normals = span.new_zeros(len(probes.point), int((values < 0.5).sum()))
    normals[places] = vectors[:, values < 0.5]
    if not normals.numel():
        return normals
    space, direction = probes.space, normals @ (probes.random_direction().to(normals) @ normals)
    move, metric = direction.to(probes.point) * probes.scale * probes.length, space.metric(probes.scale**2)
    tol = TIGHT * space.norm(move)
    ahead, behind = (space.make_feasible(probes.point + way, metric, tol) for way in (move, -move))
    # A set that is only narrower than a probe lets the point move by more than rounding does.
    width = (((ahead - behind) / probes.scale).to(normals) @ normals).norm()
    rounding = max(space.rounding, TIGHT) * (ahead / probes.scale)[normals.any(1)].norm()
    return normals if width <= ROUNDINGS * (rounding + TIGHT * probes.length) else normals[:, :0]


def _columns(probes: Probes, places: Tensor) -> tuple[Tensor, Tensor | None]:
    """The Jacobian's columns within the sets, and the projector on the directions that those allow."""
    space, point = probes.space, probes.point
    separable = space.each(is_separable).bool()
    ends = point.repeat(len(places), 1)
    ends[torch.arange(len(places)), places] = probes.end_of(separable.to(point))[places]
    for row in (~separable[places]).nonzero()[:, 0].tolist():
        ends[row] = probes.end_of(torch.zeros_like(point).index_fill_(0, places[row], 1))
    responses = torch.stack([space.evaluate(end) for end in ends]).sub_(probes.grad).mul_(probes.scale)
    moved, columns = widest(((ends - point) / probes.scale)[:, places].T), widest(responses.T)
    if separable[places].all():
        return (columns / moved.diagonal()).nan_to_num_(0.0, 0.0, 0.0), None
    # A box that is narrower than a probe must not look like a direction that a set forbids.
    lengths = torch.where(separable[places], moved.norm(dim=0), probes.length).clamp_min(1e-300)
    inverse = torch.linalg.pinv(moved / lengths, atol=0.03) / lengths[:, None]
    return columns @ inverse, moved @ inverse


def _equilibrated(space: Space, jacobian: Jacobian) -> Jacobian:
    order, scale, own, coupling, diagonal, normals = jacobian
    count, factors = len(own), torch.ones_like(scale, dtype=own.dtype)
    own_squares, coupling_squares = own.square(), coupling.square()
    for _ in range(EQUILIBRATIONS):
        first, rest = factors[order].square().split_with_sizes([count, len(diagonal)])
        top = first * (own_squares @ first + coupling_squares.T @ rest)
        bottom = rest * (coupling_squares @ first + diagonal.square() * rest)
        squares = torch.empty_like(factors).index_copy_(0, order, torch.cat([top, bottom]))
        logs, spread = row_logarithms(space, squares.to(scale), 1e3, keep_balance=True)
        factors *= logs.mul_(-0.25).exp_()
        if spread < 0.1:
            break
    first, rest = factors[order].split_with_sizes([count, len(diagonal)])
    scaled = first[:, None] * own * first, rest[:, None] * coupling * first, diagonal * rest * rest
    return Jacobian(order, scale * factors.to(scale), *scaled, normals)


def jacobian_of(saved: dict[str, Any], like: Tensor) -> Jacobian:
    """Loading a state may have changed its precision."""
    matrices = (widest(saved[name]) for name in ("own", "coupling", "diagonal", "normals"))
    return Jacobian(saved["order"], saved["scale"].to(like), *matrices)
