"""The PAGE gradient estimator, and the paper's schedules for it."""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from drotorch.common import checks
from drotorch.common.sampling import BatchStream

__all__ = ["PAGE", "ExperimentSchedule", "LemmaSchedule"]

# Maps (step, distance from the last point, N) to (probability, refresh size, correction size).
Schedule = Callable[[int, float, int], tuple[float, float, float]]


def _lemma_probability(step: int, exponent: float) -> float:
    ratio = step / (step + 1)
    return 1 - ratio ** (2 * exponent) / (2 - ratio ** (2 * exponent + 1))


@dataclass(frozen=True, kw_only=True)
class LemmaSchedule:
    """Keeps the mean squared error of step k below (epsilon / (k+1)^exponent)².

    Args:
        epsilon: The first step's root mean square error.
        exponent: The paper's a.
        deviation: σ, a bound on the standard deviation of one sample's operator.
        lipschitz: L₀, a bound on that operator's Lipschitz constant.
    """

    epsilon: float
    exponent: float
    deviation: float
    lipschitz: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.number(name, value, strict=True)

    def __call__(self, step: int, distance: float, samples: int) -> tuple[float, float, float]:
        variance = (self.epsilon / (step + 1) ** self.exponent) ** 2
        return (
            _lemma_probability(step, self.exponent),
            2 * self.deviation**2 / variance,
            2 * (step + 1) * (self.lipschitz * distance) ** 2 / variance,
        )


@dataclass(frozen=True, kw_only=True)
class ExperimentSchedule:
    """The fixed sizes N^0.7 and N^0.3 of the paper's section 6.1, with the lemma's probabilities.

    Args:
        exponent: The paper's a, which sets the probabilities.
    """

    exponent: float = 0.5

    def __post_init__(self) -> None:
        checks.number("exponent", self.exponent, strict=True)

    def __call__(self, step: int, distance: float, samples: int) -> tuple[float, float, float]:
        return _lemma_probability(step, self.exponent), math.pow(samples, 0.7), math.pow(samples, 0.3)


Point = list[Tensor]
# Returns the mean operator on one batch at each of several points. The last argument is the batch's
# weight in a refresh, and None in a correction.
Evaluate = Callable[[Sequence[Point], Any, float | None], list[Point]]
MOST_SAMPLED_BATCHES = 8
# Errors pile up between refreshes, and the coin alone leaves long gaps. As a share of a pass's batches:
OLDEST_ESTIMATE = 0.5


@dataclass(frozen=True)
class EstimateState:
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
        if probability is not None and checks.number("probability", probability, strict=True) > 1:
            raise ValueError(f"probability must be at most 1, got {probability!r}")
        stream = BatchStream(loader, None if seed is None else checks.count("seed", seed, minimum=0))
        if schedule is not None and stream.ranks.size > 1:
            raise ValueError("the paper's PAGE schedules run on one process only")
        by_default = probability is None and schedule is None
        self.stream, self.schedule = stream, schedule
        self.probability = 1 / stream.batches_per_pass if probability is None else float(probability)
        self._max_age = OLDEST_ESTIMATE * stream.batches_per_pass if by_default else math.inf
        self.progress = EstimateState()
        self._evaluations = 0

    @property
    def passes(self) -> float:
        """The samples that this object has had evaluated, over N. A correction counts each sample twice."""
        return self._evaluations / len(self.stream)

    def state_dict(self) -> dict[str, Any]:
        """Save the estimator.

        Returns:
            The estimate, the seed and the position in the data.
        """
        return {**vars(self.progress), "seed": self.stream.seed, "samples": len(self.stream)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue a run.

        Args:
            state: A result of `state_dict`, for a dataset of the same length.
        """
        samples = len(self.stream)
        if state["samples"] != samples:
            raise ValueError(f"the saved PAGE had {state['samples']} samples; this one has {samples}")
        self.stream.seed = state["seed"]
        self.progress = EstimateState(**{name: state[name] for name in vars(self.progress)})

    @property
    def is_automatic(self) -> bool:
        """Whether the user gave neither a probability nor a schedule."""
        return math.isfinite(self._max_age) and self.schedule is None

    def estimate(self, evaluate: Evaluate, point: Point, *, paced: bool = False) -> Point:
        """If the caller has `paced` them, refreshes come only after `forget`."""
        last, samples = self.progress, len(self.stream)
        probability, refresh_size, correction_size = self.probability, float(samples), None
        if self.schedule is not None:
            moves = (float((new - old).norm()) for new, old in zip(point, last.point or point, strict=True))
            probability, refresh_size, correction_size = self.schedule(
                last.steps, math.hypot(*moves), samples
            )
        coin = random.Random((self.stream.seed << 64) + last.steps).random()
        is_due = not paced and (coin < probability or last.age >= self._max_age)
        refresh = last.point is None or last.estimate is None or is_due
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
                self._evaluations += 2 * count
                weight = 1.0 if size is None else count / size
                estimate = [
                    old.add(a - b, alpha=weight) for old, a, b in zip(estimate, now, before, strict=True)
                ]
        refreshed = refresh or exact
        position, age = (last.position, 0) if refreshed else (last.position + 1, last.age + 1)
        self.progress = EstimateState(last.steps + 1, position, age, point, estimate, refreshed, exact)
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
                self._evaluations += count
                for total, part in zip(estimate, evaluate([point], batch, 1 / batches)[0], strict=True):
                    total.add_(part, alpha=1 / batches)
        else:
            (batch, count), batches, age = stream.batch_at(last.position), 1, last.age + 1
            self._evaluations += 2 * count
            now, before = evaluate([point, last.point], batch, None)
            estimate = [old + (a - b) for old, a, b in zip(last.estimate, now, before, strict=True)]
        self.progress = EstimateState(last.steps + 1, last.position + batches, age, point, estimate, age == 0)
        return estimate

    def mean(self, evaluate: Evaluate, point: Point, size: int | None = None) -> Point:
        """The mean over `size` samples; by default, exactly over all."""
        stream, key = self.stream, self.progress.steps
        size = len(stream) if size is None else size
        batches = stream.full_pass(key) if size == len(stream) else stream.independent(size, key)
        return self.mean_over(evaluate, point, batches, size)

    def mean_over(
        self, evaluate: Evaluate, point: Point, batches: Iterable[tuple[Any, int]], size: int
    ) -> Point:
        """The mean over these batches, which have `size` samples in all."""
        total = [part.new_zeros(part.shape) for part in point]
        for batch, count in batches:
            for running, part in zip(total, evaluate([point], batch, count / size)[0], strict=True):
                running.add_(part, alpha=count / size)
        self._evaluations += size
        return total

    def recompute(self, evaluate: Evaluate) -> Point:
        """Make the estimate exact again, after variables that PAGE does not track have moved."""
        assert self.progress.point is not None
        estimate = self.mean(evaluate, self.progress.point)
        self.progress = replace(self.progress, estimate=estimate)
        return estimate

    def forget(self) -> None:
        self.progress = replace(self.progress, point=None, estimate=None)
