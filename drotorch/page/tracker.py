"""The running estimate behind `PAGE`, as the solvers drive it."""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from drotorch.data.sampling import BatchStream
from drotorch.page.schedules import Schedule

Point = list[Tensor]
# Returns the mean operator on one batch at each of several points. The last argument is the batch's
# weight in a refresh, and None in a correction.
Evaluate = Callable[[Sequence[Point], Any, float | None], list[Point]]


@dataclass(frozen=True)
class Progress:
    steps: int = 0
    position: int = 0
    age: int = 0
    point: Point | None = None
    estimate: Point | None = None
    refreshed: bool = False
    exact: bool = False


@dataclass
class Tracker:
    """An estimate is refreshed at the latest when it is `oldest` corrections old."""

    stream: BatchStream
    probability: float
    schedule: Schedule | None
    oldest: float
    progress: Progress = field(default_factory=Progress)
    evaluations: int = 0

    def estimate(self, evaluate: Evaluate, point: Point) -> Point:
        last, samples = self.progress, len(self.stream)
        probability, refresh_size, correction_size = self.probability, float(samples), None
        if self.schedule is not None:
            moves = (float((new - old).norm()) for new, old in zip(point, last.point or point, strict=True))
            probability, refresh_size, correction_size = self.schedule(
                last.steps, math.hypot(*moves), samples
            )
        coin = random.Random((self.stream.seed << 64) + last.steps).random()
        refresh = last.point is None or last.estimate is None or coin < probability or last.age >= self.oldest
        size = refresh_size if refresh else correction_size
        exact = size is not None and math.ceil(size) >= samples
        if refresh or exact:
            estimate = self.mean(evaluate, point, samples if exact else math.ceil(refresh_size))
        else:
            assert last.point is not None and last.estimate is not None
            if size is None:
                batches: Iterable[tuple[Any, int]] = [self.stream.batch_at(last.position)]
            else:
                size = max(1, math.ceil(size))
                batches = self.stream.independent(size, last.steps)
            estimate = last.estimate
            for batch, count in batches:
                now, before = evaluate([point, last.point], batch, None)
                self.evaluations += 2 * count
                weight = 1.0 if size is None else count / size
                estimate = [
                    old.add(a - b, alpha=weight) for old, a, b in zip(estimate, now, before, strict=True)
                ]
        refreshed = refresh or exact
        position, age = (last.position, 0) if refreshed else (last.position + 1, last.age + 1)
        self.progress = Progress(last.steps + 1, position, age, point, estimate, refreshed, exact)
        return estimate

    def mean(self, evaluate: Evaluate, point: Point, size: int | None = None) -> Point:
        """The mean over `size` samples; by default, exactly over all."""
        stream, key = self.stream, self.progress.steps
        size = len(stream) if size is None else size
        total = [part.new_zeros(part.shape) for part in point]
        for batch, count in stream.full_pass(key) if size == len(stream) else stream.independent(size, key):
            for running, part in zip(total, evaluate([point], batch, count / size)[0], strict=True):
                running.add_(part, alpha=count / size)
        self.evaluations += size
        return total

    def recompute(self, evaluate: Evaluate) -> Point:
        """Make the estimate exact again, after variables that PAGE does not track have moved."""
        assert self.progress.point is not None
        estimate = self.mean(evaluate, self.progress.point)
        self.progress = replace(self.progress, estimate=estimate)
        return estimate

    def forget(self) -> None:
        self.progress = replace(self.progress, point=None, estimate=None)
