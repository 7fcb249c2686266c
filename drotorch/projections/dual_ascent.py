"""The nearest point of {x in C : Kx in D}, by accelerated ascent on the dual."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.common.tensors import as_rows
from drotorch.projections.base import ProjectionReport

# A set counts as empty once it provably has no point within this many times the problem's own scale.
EMPTY_DISTANCE = 1e4
# A warm start this many times the problem's scale belongs to another problem, and would cost digits.
STALE = 1e3
ROUNDING = 16 * torch.finfo(torch.float64).eps
# Sets that miss each other by rounding have settled once their gap has not halved for this long, or longer.
PATIENCE = 50

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Splitting:
    """The projections onto C and D, the map K with its adjoint, and ‖K‖². Each acts on a batch.

    With `shards`, the batch is one point spread over those ranks, and the set is known not to be empty.
    C and D count as meeting if they miss by no more than `rounding` times the length of the result.
    """

    onto_inner: Map
    onto_outer: Map
    apply: Map
    adjoint: Map
    norm_squared: float
    shards: Ranks | None = None
    rounding: float = 0.0

    def longest(self, batch: Tensor) -> float:
        length = float(_lengths(batch).max())
        return length if self.shards is None else math.sqrt(self.shards.sum(length * length))

    def cut(self, points: Tensor, outer_points: Tensor, weight: float) -> tuple[Tensor, Tensor]:
        """For each point, a halfspace normal·x ≤ offset that holds the set, whatever the arguments are."""
        on_outer = self.onto_outer(outer_points)
        dual = weight * (outer_points - on_outer)
        shifted = points - self.adjoint(dual)
        on_inner = self.onto_inner(shifted)
        offsets = as_rows(dual * on_outer).sum(1) + as_rows((shifted - on_inner) * on_inner).sum(1)
        return points - on_inner, offsets


@dataclass(frozen=True)
class DualSolution:
    nearest: Tensor
    dual: Tensor
    longest_run: int
    report: ProjectionReport


def _lengths(batch: Tensor) -> Tensor:
    return as_rows(batch).norm(dim=1)


def _proven_empty(split: Splitting, nearest: Tensor, gaps: Tensor, scale: float) -> bool:
    """Farkas's test: if the sets do not meet, a cut far along the gap between them excludes everything."""
    far = 1e8 * scale / split.longest(gaps)
    normals, offsets = split.cut(nearest, split.apply(nearest) + far * gaps, 1.0)
    violations = as_rows(normals * nearest).sum(1) - offsets
    rounding = 100 * scale**2 + 1e8 * scale * split.rounding * split.longest(nearest)
    return bool((violations > EMPTY_DISTANCE * scale * _lengths(normals) + rounding).any())


def _first_dual(split: Splitting, dual: Tensor | None, mapped: Tensor, scale: float) -> Tensor:
    if dual is None or dual.shape != mapped.shape or not split.longest(dual) <= STALE * scale:
        return torch.zeros_like(mapped)
    return dual.to(mapped)


def _give_up(name: str, limit: int, accuracy: float, passable: float) -> None:
    message = f"{name} did not reach its tolerance in {limit} iterations"
    if accuracy > passable:
        raise ValueError(
            f"{message}, and may be {accuracy:.1g} from the nearest point: the set is empty or very thin, or "
            "its constraints are nearly parallel. Raise max_iterations to go on, or pass a looser tol"
        )
    warnings.warn(f"{message}. Its `report` has the accuracy reached.", RuntimeWarning, stacklevel=3)


def project(
    split: Splitting,
    points: Tensor,
    dual: Tensor | None,
    longest_run: int,
    tol: float,
    limit: int,
    name: str,
    *,
    passable: float = math.inf,
) -> DualSolution:
    """Run FISTA with momentum restarts from the warm start `dual`.

    The error is estimated as the distance between the two sets' points, times a condition number. The
    longest run of momentum so far stands for that number, as it grows with the inverse of the angle
    between the sets. Out of iterations, it warns if that error is below `passable` times the problem's size,
    and refuses otherwise.
    """
    if not points.isfinite().all():
        raise ValueError(f"{name}: the point contains NaN or infinity")
    step = 1 / split.norm_squared
    nearest = split.onto_inner(points)
    mapped = split.apply(nearest)
    size = max(split.longest(points), split.longest(nearest))
    if (distance := split.longest(split.onto_outer(mapped) - mapped)) == 0:
        return DualSolution(nearest, torch.zeros_like(mapped), longest_run, ProjectionReport(iterations=1))
    dual = leading = _first_dual(split, dual, mapped, size + distance)
    run, last_halved, halved_gap = 0, 0, math.inf
    for iteration in range(1, limit + 1):
        nearest = split.onto_inner(points - split.adjoint(leading))
        mapped = split.apply(nearest)
        target = mapped + leading / step
        on_outer = split.onto_outer(target)
        gaps = mapped - on_outer
        previous, dual = dual, step * (target - on_outer)
        gap = split.longest(gaps)
        accuracy = gap * (2 + max(longest_run, run))
        converged = accuracy <= tol or gap <= ROUNDING * (size + split.longest(target))
        if gap < halved_gap / 2:
            last_halved, halved_gap = iteration, gap
        elif split.rounding and iteration > 2 * (last_halved + longest_run) + PATIENCE:
            # `nearest` is exact for D moved by the gap, which D's constants cannot tell from D.
            converged |= gap <= split.rounding * split.longest(nearest)
        if converged:
            break
        if split.shards is None and iteration & (iteration - 1) == 0:
            # The test measures from `nearest`, which a warm start may have put far away.
            scale = size + split.longest(on_outer) + split.longest(nearest)
            if _proven_empty(split, nearest, gaps, scale):
                raise ValueError(f"{name} is empty: its constraints have no point in common")
        change = dual - previous
        run += 1
        if (split.shards or ONE_RANK).sum(float((gaps * change).sum())) < 0:
            longest_run, run = max(longest_run, run), 0
        leading = dual + run / (run + 3) * change
    else:
        _give_up(name, limit, accuracy, passable * size)
    return DualSolution(nearest, dual, longest_run, ProjectionReport(iteration, accuracy, False, converged))
