"""The probabilistic gradient estimator."""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader

from drotorch import _checks
from drotorch.page.schedules import Schedule
from drotorch.sampling import BatchStream

Point = list[Tensor]
# Returns the mean operator on one batch at each of several points. The last argument is the batch's
# weight in a refresh, and None in a correction.
Evaluate = Callable[[Sequence[Point], Any, float | None], list[Point]]
# Errors pile up between refreshes, and the coin alone leaves long gaps. As a share of a pass's batches:
OLDEST_ESTIMATE = 0.5


@dataclass(frozen=True)
class Progress:
    steps: int = 0
    position: int = 0
    age: int = 0
    point: Point | None = None
    estimate: Point | None = None
    refreshed: bool = False
    exact: bool = False


class PAGE:
    """Estimates a mean gradient over a dataset from small batches.

    With some probability a step *refreshes* the estimate, by a full pass. Otherwise it *corrects* the last
    estimate by the change in one batch's gradient between the last point and this one.

    Args:
        loader: A DataLoader over a map-style dataset. PAGE uses its dataset, batch size, collation and
            workers, and draws the indices itself. The closure must return the batch's *mean* loss.
        probability: The chance of a refresh. The default is one over the number of batches in a pass, with
            a refresh at the latest when the corrections since the last have cost as much as one.
        schedule: One of the paper's schedules, in place of `probability`. Its batches are drawn with
            replacement, and a size of N or more gives the exact sum.
        seed: Fixes the batches and the coin. By default it is drawn from torch's generator.

    Example:
        >>> import torch
        >>> from drotorch import HalpernOptimizer
        >>> x, points = torch.zeros(2, requires_grad=True), torch.randn(64, 2)
        >>> optimizer = HalpernOptimizer([x], estimator=PAGE(DataLoader(points, batch_size=8)))
        >>> for _ in range(200):
        ...     _ = optimizer.step(lambda batch: (x - batch).square().mean().backward())
        >>> torch.allclose(x, points.mean(0), atol=1e-4)
        True
    """

    def __init__(
        self,
        loader: DataLoader,
        *,
        probability: float | None = None,
        schedule: Schedule | None = None,
        seed: int | None = None,
    ) -> None:
        if probability is not None and schedule is not None:
            raise ValueError("give PAGE a probability or a schedule, not both")
        if probability is not None and _checks.number("probability", probability, strict=True) > 1:
            raise ValueError(f"probability must be at most 1, got {probability!r}")
        self._stream = BatchStream(loader, None if seed is None else _checks.count("seed", seed, minimum=0))
        if schedule is not None and self._stream.ranks.size > 1:
            raise ValueError("the paper's PAGE schedules run on one process only")
        self.probability = 1 / self._stream.batches_per_pass if probability is None else float(probability)
        self.schedule = schedule
        by_default = probability is None and schedule is None
        self._oldest = OLDEST_ESTIMATE * self._stream.batches_per_pass if by_default else math.inf
        self._progress = Progress()
        self._evaluations = 0

    @property
    def passes(self) -> float:
        """The samples that this object has had evaluated, over N. A correction counts each sample twice."""
        return self._evaluations / len(self._stream)

    def _estimate(self, evaluate: Evaluate, point: Point) -> Point:
        last, samples = self._progress, len(self._stream)
        probability, refresh_size, correction_size = self.probability, float(samples), None
        if self.schedule is not None:
            moves = (float((new - old).norm()) for new, old in zip(point, last.point or point, strict=True))
            probability, refresh_size, correction_size = self.schedule(
                last.steps, math.hypot(*moves), samples
            )
        coin = random.Random((self._stream.seed << 64) + last.steps).random()
        refresh = (
            last.point is None or last.estimate is None or coin < probability or last.age >= self._oldest
        )
        size = refresh_size if refresh else correction_size
        exact = size is not None and math.ceil(size) >= samples
        if refresh or exact:
            estimate = self._mean(evaluate, point, samples if exact else math.ceil(refresh_size))
        else:
            assert last.point is not None and last.estimate is not None
            if size is None:
                batches: Iterable[tuple[Any, int]] = [self._stream.batch_at(last.position)]
            else:
                size = max(1, math.ceil(size))
                batches = self._stream.independent(size, last.steps)
            estimate = last.estimate
            for batch, count in batches:
                now, before = evaluate([point, last.point], batch, None)
                self._evaluations += 2 * count
                weight = 1.0 if size is None else count / size
                estimate = [
                    old.add(a - b, alpha=weight) for old, a, b in zip(estimate, now, before, strict=True)
                ]
        refreshed = refresh or exact
        position, age = (last.position, 0) if refreshed else (last.position + 1, last.age + 1)
        self._progress = Progress(last.steps + 1, position, age, point, estimate, refreshed, exact)
        return estimate

    def _mean(self, evaluate: Evaluate, point: Point, size: int | None = None) -> Point:
        """The mean over `size` samples; by default, exactly over all."""
        stream, key = self._stream, self._progress.steps
        size = len(stream) if size is None else size
        total = [part.new_zeros(part.shape) for part in point]
        for batch, count in stream.full_pass(key) if size == len(stream) else stream.independent(size, key):
            for running, part in zip(total, evaluate([point], batch, count / size)[0], strict=True):
                running.add_(part, alpha=count / size)
        self._evaluations += size
        return total

    def _recompute(self, evaluate: Evaluate) -> Point:
        """Make the estimate exact again, after variables that PAGE does not track have moved."""
        assert self._progress.point is not None
        estimate = self._mean(evaluate, self._progress.point)
        self._progress = replace(self._progress, estimate=estimate)
        return estimate

    def _forget(self) -> None:
        self._progress = replace(self._progress, point=None, estimate=None)

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self._progress), "seed": self._stream.seed, "samples": len(self._stream)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["samples"] != len(self._stream):
            raise ValueError(
                f"the saved PAGE had {state['samples']} samples; this one has {len(self._stream)}"
            )
        self._stream.seed = state["seed"]
        self._progress = Progress(**{name: state[name] for name in vars(self._progress)})
