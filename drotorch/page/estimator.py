"""The probabilistic gradient estimator."""

import math
from typing import Any

from torch.utils.data import DataLoader

from drotorch.common import checks
from drotorch.data.sampling import BatchStream
from drotorch.page.schedules import Schedule
from drotorch.page.tracker import Progress, Tracker

# Errors pile up between refreshes, and the coin alone leaves long gaps. As a share of a pass's batches:
OLDEST_ESTIMATE = 0.5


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
        oldest = OLDEST_ESTIMATE * stream.batches_per_pass if by_default else math.inf
        probability = 1 / stream.batches_per_pass if probability is None else float(probability)
        self.tracker = Tracker(stream, probability, schedule, oldest)

    @property
    def probability(self) -> float:
        return self.tracker.probability

    @probability.setter
    def probability(self, value: float) -> None:
        self.tracker.probability = value

    @property
    def schedule(self) -> Schedule | None:
        return self.tracker.schedule

    @schedule.setter
    def schedule(self, value: Schedule | None) -> None:
        self.tracker.schedule = value

    @property
    def passes(self) -> float:
        """The samples that this object has had evaluated, over N. A correction counts each sample twice."""
        return self.tracker.evaluations / len(self.tracker.stream)

    def state_dict(self) -> dict[str, Any]:
        stream = self.tracker.stream
        return {**vars(self.tracker.progress), "seed": stream.seed, "samples": len(stream)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        stream = self.tracker.stream
        if state["samples"] != len(stream):
            raise ValueError(f"the saved PAGE had {state['samples']} samples; this one has {len(stream)}")
        stream.seed = state["seed"]
        self.tracker.progress = Progress(**{name: state[name] for name in vars(self.tracker.progress)})
