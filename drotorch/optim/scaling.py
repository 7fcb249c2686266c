"""Step sizes that do not depend on units, from differences of gradients at nearby feasible points."""

import math
from functools import partial

import torch
from torch import Tensor

from drotorch.halpern import TIGHT
from drotorch.optim.blocks import Block
from drotorch.optim.space import Space, is_separable

PROBES_IN_A_ROUND = 4
# A round halves the spread of the units' logarithms, at the least.
MOST_ROUNDS = 8
# The variance of the logarithm of a round's estimate, at the most.
PROBE_NOISE = 2.6 / PROBES_IN_A_ROUND
MOST_CALIBRATIONS = 4
LARGEST_CHANGE = 1e3
CHUNK_ROWS = 4096
# A side's own curvature counts as diagonal if that explains all but this share of a response.
OFF_DIAGONAL = 0.02


def within_range(scale: Tensor) -> Tensor:
    """Curvature may vanish or explode on the way, and yet a step size must not overflow."""
    largest = torch.finfo(scale.dtype).max ** 0.35
    return scale.clamp(1 / largest, largest)


class Probes:
    """Evaluates near a point. Lengths are in units of `scale`, in which the Jacobian is near 1.

    Attributes:
        length: A probe's root mean square length. Its effect is well above rounding, and yet linear.
    """

    def __init__(self, space: Space, point: Tensor, grad: Tensor, scale: Tensor, seed: int) -> None:
        self.space, self.point, self.grad = space, point, grad
        self._random = torch.Generator().manual_seed(seed)
        self._count = space.total(torch.ones_like(point))[0]
        self.effect = space.rounding ** (1 / 3)
        self.rescale(scale)
        # An inexact projection may have left the point further from its set than a probe is long.
        nearest = self.feasible(point)
        if self._size((nearest - point) / scale) > 0.01 * self.length:
            self.point, self.grad = nearest, space.evaluate(nearest)

    def rescale(self, scale: Tensor) -> None:
        scale = within_range(scale)
        self.scale, self._metric = scale, self.space.metric(scale * scale)
        self.length = self.effect * (
            max(self._size(scale * self.grad), self._size(self.point / scale)) or 1.0
        )

    def _size(self, vector: Tensor) -> float:
        return self.space.norm(vector) / math.sqrt(self._count)

    def feasible(self, point: Tensor) -> Tensor:
        shortest = math.sqrt(min(self._metric.typical)) * self.length
        return self.space.make_feasible(point, self._metric, max(1e-4 * shortest, TIGHT * 1e-3))

    def end_of(self, direction: Tensor) -> Tensor:
        """A feasible point along `direction`. An entry that a bound blocks goes the other way."""
        move = direction * self.scale * self.length
        ahead, behind = self.feasible(self.point + move), self.feasible(self.point - move)
        gains = self.space.split((ahead - self.point).square() - 0.25 * (behind - self.point).square())
        pairs = zip(self.space.blocks, gains, strict=True)
        gains = [
            gain if is_separable(block) else gain.new_full(gain.shape, block.dot(gain, torch.ones_like(gain)))
            for block, gain in pairs
        ]
        return torch.where(self.space.join(gains) >= 0, ahead, behind)

    def response(self, end: Tensor) -> Tensor:
        """The change of the gradient on the way to `end`, in units of the scale."""
        return (self.space.evaluate(end) - self.grad) * self.scale

    def random_direction(self) -> Tensor:
        pairs = zip(self.space.blocks, self.space.split(self.grad), strict=True)
        return self.space.join([self._noise(block, len(grad)).to(grad) for block, grad in pairs])

    def _noise(self, block: Block, size: int) -> Tensor:
        """A sample's row does not depend on how the ranks share the samples."""
        draw = partial(torch.randn, generator=self._random, dtype=torch.float32, device="cpu")
        if block.rows is None:
            return draw(size)
        ranks, samples, width = block.ranks, block.rows.samples, block.params[0].shape[1:].numel()
        chunks = [
            draw(min(CHUNK_ROWS, samples - start), width)[
                (ranks.rank - start) % ranks.size :: ranks.size
            ].clone()
            for start in range(0, samples, CHUNK_ROWS)
        ]
        return torch.cat(chunks).view(-1)

    def calibrated_response(self) -> Tensor | None:
        """The response to a random direction of length 1, or None if no probe shows one."""
        for _ in range(MOST_CALIBRATIONS):
            length = self.length
            try:
                response = self.response(self.end_of(self.random_direction()))
            except FloatingPointError:
                self.length /= LARGEST_CHANGE
                continue
            size = self._size(response)
            known = max(
                self._size(self.scale * self.grad), size / length * self._size(self.point / self.scale)
            )
            effect = size / known if known else self.effect * bool(size)
            self.length *= min(self.effect / effect, LARGEST_CHANGE) if effect else LARGEST_CHANGE
            if 300 * self.space.rounding < effect < 0.3:
                return response / length
        return None


def equilibrate(probes: Probes, rounds: int = MOST_ROUNDS, count: int = PROBES_IN_A_ROUND) -> bool:
    """Change the probes' scale until the Jacobian's rows have norms near 1. False if none shows.

    An entry has a scale of its own only where its projection is separable. A round takes `count` probes.
    """
    for done in range(rounds):
        squares = torch.zeros_like(probes.point)
        for _ in range(count):
            if (response := probes.calibrated_response()) is None:
                return done > 0
            squares.addcmul_(response, response, value=1 / count)
        logs, spread = row_logarithms(probes.space, squares, count)
        probes.rescale(probes.scale * logs.mul_(-0.25).exp_())
        if spread < 1:
            break
    return True


def own_diagonal(probes: Probes, side: Tensor) -> tuple[Tensor, bool]:
    """A side's own curvature if it were diagonal, and whether it is."""
    ends = [torch.where(side, probes.end_of(probes.random_direction()), probes.point) for _ in range(2)]
    moves = torch.stack([(end - probes.point) / probes.scale for end in ends])
    responses = torch.stack([probes.response(end) for end in ends])
    diagonal = ((moves * responses).sum(0) / moves.square().sum(0)).nan_to_num_(0.0, 0.0, 0.0)
    unexplained = (responses - diagonal * moves) * side
    return diagonal, bool(unexplained.norm() <= OFF_DIAGONAL * responses.norm())


def scale_by_diagonal(probes: Probes) -> None:
    """Start from a side's own curvature, if that is diagonal, as it shows each entry's unit exactly.

    Where the coupling is sparse, rows of equal norms can still hide uneven units, and `equilibrate` is blind.
    """
    space = probes.space
    separable = space.each(is_separable).bool()
    for side in (~space.maximizes, space.maximizes):
        changed = False
        for _ in range(3):
            probes.calibrated_response()
            diagonal, is_diagonal = own_diagonal(probes, side)
            seen = side & separable & (diagonal > 0)
            if not is_diagonal or seen.sum() < side.sum() / 4:
                break
            logs = torch.where(seen, diagonal, diagonal[seen].min()).log()
            if (logs := (logs - logs[seen].mean()) * (side & separable)).abs().max() < 1:
                break
            probes.rescale(probes.scale * logs.mul_(-0.5).exp_())
            changed = True
        for _ in range(2 * changed):
            probes.calibrated_response()
            ends = (
                torch.where(side, probes.end_of(probes.random_direction()), probes.point) for _ in range(8)
            )
            squares = torch.stack([probes.response(end) / probes.length for end in ends]).square_().mean(0)
            probes.rescale(probes.scale * (row_logarithms(space, squares, 8)[0] * ~side).mul_(-0.5).exp_())
        if changed:
            return


def row_logarithms(
    space: Space, squares: Tensor, probes: float, *, keep_balance: bool = False
) -> tuple[Tensor, float]:
    """The logarithms of squared row norms, less what may be the noise of so many probes; and their spread."""
    seen, found, spread = squares > 0, torch.zeros_like(squares), 0.0
    logs = squares.log().nan_to_num_(0.0, 0.0, 0.0)
    total, count = space.total(logs, seen)
    for mask, separable in space.pools:
        total_here, count_here, sum_here = space.total(logs * mask, seen & mask, squares * mask)
        if not count_here:
            found += mask * (total / count if count else 0.0)
            continue
        mean = total_here / count_here if separable else math.log(sum_here / count_here)
        found += mask * (total / count if keep_balance else mean)
        if separable:
            deviations = _beyond_noise(space, (logs - mean) * (seen & mask), count_here, probes)
            found += deviations
            spread = max(spread, float(deviations.abs().max()))
    return found, spread


def _beyond_noise(space: Space, deviations: Tensor, count: float, probes: float) -> Tensor:
    """Shrunk as a whole, but for those that lie further out than chance takes any of `count`."""
    variance = space.total(deviations * deviations)[0] / count
    shrunk = deviations * max(1 - PROBE_NOISE * PROBES_IN_A_ROUND / probes / (variance or 1.0), 0.0)
    tail = (math.log(count) + 2) / probes
    outlying = (deviations > math.log1p(2 * tail**0.5 + 2 * tail)) | (deviations < -2 * tail - 1)
    return torch.where(outlying, deviations, shrunk)


def curvatures(probes: Probes, direction: Tensor) -> tuple[list[float], float]:
    """Each side's own curvature, and their coupling, by moving one at a time along a direction."""
    space, own, coupling = probes.space, [0.0, 0.0], 0.0
    for side, mask in enumerate((~space.maximizes, space.maximizes)):
        square, count = space.total((direction * mask).square(), mask)
        along = direction * math.sqrt(count / square) if square else probes.random_direction()
        end = torch.where(
            mask, probes.feasible(probes.point + along * mask * probes.scale * probes.length), probes.point
        )
        moved = (end - probes.point) / probes.scale
        if space.norm(moved) < 0.01 * probes.length * math.sqrt(count):
            end = torch.where(mask, probes.end_of(probes.random_direction()), probes.point)
            moved = (end - probes.point) / probes.scale
        if distance := space.norm(moved):
            response = probes.response(end)
            inside, outside, work = space.total(response**2 * mask, response**2 * ~mask, response * moved)
            own[side] = math.sqrt(inside) / distance * (work > 0)  # Negative curvature limits no step.
            coupling = max(coupling, math.sqrt(outside) / distance)
    return own, coupling
