"""Step sizes that do not depend on units, from differences of gradients at nearby feasible points."""

import math

import torch
from torch import Tensor

from drotorch.halpern import TIGHT
from drotorch.optim.space import Space, is_separable

PROBES_IN_A_ROUND = 4
# A round halves the spread of the units' logarithms, at the least.
MOST_ROUNDS = 8
# The variance of the logarithm of a round's estimate, at the most.
PROBE_NOISE = 2.6 / PROBES_IN_A_ROUND
MOST_CALIBRATIONS = 4
LARGEST_CHANGE = 1e3


class Probes:
    """Evaluates near a point. Lengths are in units of `scale`, in which the Jacobian is near 1.

    Attributes:
        length: The root mean square length of a probe. Its effect stands well above rounding, and yet is linear.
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
        parts = []
        for block, grad in zip(self.space.blocks, self.space.split(self.grad), strict=True):
            signs = torch.randint(2, (1 if block.rows else len(grad),), generator=self._random, device="cpu")
            signs = signs.to(grad).mul_(2).sub_(1)
            if block.rows:  # Random rows would depend on how the ranks share them.
                size = math.sqrt(block.dot(grad, grad) / block.dot(ones := torch.ones_like(grad), ones))
                signs = signs * (grad / size if size else ones)
            parts.append(signs)
        return self.space.join(parts)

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


def equilibrate(probes: Probes, rounds: int = MOST_ROUNDS) -> bool:
    """Change the probes' scale until the Jacobian's rows have norms near 1. False if none shows.

    An entry has a scale of its own only where its projection is separable.
    """
    for done in range(rounds):
        squares = torch.zeros_like(probes.point)
        for _ in range(PROBES_IN_A_ROUND):
            if (response := probes.calibrated_response()) is None:
                return done > 0
            squares.addcmul_(response, response, value=1 / PROBES_IN_A_ROUND)
        logs, spread = row_logarithms(probes.space, squares, PROBES_IN_A_ROUND)
        probes.rescale(probes.scale * logs.mul_(-0.25).exp_())
        if spread < 1:
            break
    return True


def row_logarithms(space: Space, squares: Tensor, probes: float) -> tuple[Tensor, float]:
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
        found += mask * mean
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
            squares = probes.response(end).square()
            inside, outside = space.total(squares * mask, squares * ~mask)
            own[side], coupling = math.sqrt(inside) / distance, max(coupling, math.sqrt(outside) / distance)
    return own, coupling
