"""The running estimate behind `PAGE`, as the solvers drive it."""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from drotorch.data.sampling import BatchStream
from drotorch.page.schedules import Schedule

Point = list[Tensor]
# Returns the mean operator on one batch at each of several points. The last argument is the batch's
# weight in a refresh, and None in a correction.
Evaluate = Callable[[Sequence[Point], Any, float | None], list[Point]]
MOST_SAMPLED_BATCHES = 8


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

    @property
    def left_to_us(self) -> bool:
        """Whether the user gave neither a probability nor a schedule."""
        return math.isfinite(self.oldest) and self.schedule is None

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

    def sampled_estimate(self, evaluate: Evaluate, point: Point, share: float) -> Point:
        """The estimate for a network, at steps that a schedule has cut to `share` of their full length.

        A network needs many steps more than it needs exact ones, and a correction is accurate only over a
        short step. So a refresh covers one batch at first, and more as the steps shrink.
        """
        last, stream = self.progress, self.stream
        most = min(MOST_SAMPLED_BATCHES, stream.batches_per_pass)
        batches = min(max(int(0.5 / math.sqrt(share)), 1), most) if share > 0 else most
        coin = random.Random((stream.seed << 64) + last.steps).random()
        if last.point is None or last.estimate is None or coin < 1 / batches or last.age >= batches // 2:
            estimate, age = [torch.zeros_like(part) for part in point], 0
            for position in range(last.position, last.position + batches):
                batch, count = stream.batch_at(position)
                self.evaluations += count
                for total, part in zip(estimate, evaluate([point], batch, 1 / batches)[0], strict=True):
                    total.add_(part, alpha=1 / batches)
        else:
            (batch, count), batches, age = stream.batch_at(last.position), 1, last.age + 1
            self.evaluations += 2 * count
            now, before = evaluate([point, last.point], batch, None)
            estimate = [old + (a - b) for old, a, b in zip(last.estimate, now, before, strict=True)]
        self.progress = Progress(last.steps + 1, last.position + batches, age, point, estimate, age == 0)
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
