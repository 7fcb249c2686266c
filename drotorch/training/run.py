"""The steps of one training run, within a budget of passes."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from drotorch.common.sampling import BatchStream
from drotorch.objectives.base import Objective
from drotorch.optim import HalpernOptimizer
from drotorch.page import PAGE
from drotorch.training.assessment import CONTRADICTION, Assessment, assess

# Proven bounds cost a pass each, so they are checked this many passes apart at first, then ever more rarely.
CHECK_SPACING = 20


class _OutOfPasses(Exception):
    """Raised in the closure, so that the optimizer undoes the step that the budget cannot finish."""


@dataclass
class LoopState:
    """What a checkpoint keeps of the loop. `scale` is the first residual, or 1 if that is less."""

    evaluations: int = 0
    scale: float | None = None
    next_check: float = CHECK_SPACING
    strictness: float = 1.0


class Run:
    """A full-batch or PAGE run, which can measure an exact residual and so can converge."""

    def __init__(self, dro: Objective, optimizer: HalpernOptimizer, passes: float, tol: float) -> None:
        self.dro, self.optimizer, self.tol = dro, optimizer, tol
        self.samples = len(dro.shard.samples)
        self.budget = math.floor(passes * self.samples + 1e-6)
        self.state = LoopState()
        self.loss: Tensor | None = None
        self.assessment: Assessment | None = None
        self.converged = self.unprovable = False
        self._limit = self.budget
        self._batch: Any = None
        self.evaluations_per_sample = 1
        self._highest_lower, self._lowest_upper = -math.inf, math.inf

    @property
    def passes(self) -> float:
        return self.state.evaluations / self.samples

    def closure(self, batch: Any = None) -> Tensor:
        if batch is None:
            batch = self._batch = self._batch or self.dro.shard.full_batch()
        cost = self.evaluations_per_sample * (batch.total or len(batch.indices))
        if self.state.evaluations + cost > self._limit:
            raise _OutOfPasses
        self.state.evaluations += cost
        loss = self.dro(batch)
        if loss.requires_grad:
            loss.backward()
        return loss

    def advance(self) -> bool:
        """Take a step. False means that the run is over."""
        optimizer, state = self.optimizer, self.state
        self._limit = self.budget - self.samples  # The last pass assesses the result.
        try:
            loss = optimizer.step(self.closure)
        except _OutOfPasses:
            return False
        self.assessment = None
        if not optimizer.residual_is_exact:
            return True
        self.loss = loss
        if state.scale is None:
            state.scale = min(optimizer.progress.gradient_norm, 1.0)
        looks_done = optimizer.residual <= state.strictness * self.tol * state.scale
        looks_done = looks_done and not self.unprovable
        if looks_done or (self.dro.convex_concave and self.passes >= state.next_check):
            self._assess()
            state.next_check = self.passes + max(CHECK_SPACING, self.passes / 5)
            state.strictness *= 0.5 if looks_done else 1.0
        return not self.converged and state.evaluations < self.budget

    def finish(self) -> Assessment:
        if self.assessment is None and self.state.evaluations + self.samples <= self.budget:
            self._assess()
        if self.assessment is None or (
            not self.converged and self.optimizer.roll_back(self.assessment.objective)
        ):
            self.dro.make_feasible()
            return Assessment(self.dro.attained_loss(), self.optimizer.residual)
        return replace(self.assessment, objective=self.dro.final_loss(self.assessment.objective))

    def _count_pass(self) -> None:
        self.state.evaluations += self.samples

    def _assess(self) -> None:
        self._limit = self.budget
        self.dro.make_feasible()
        found = assess(self.dro, self.optimizer, self.closure, self._count_pass)
        if found.lower_bound is not None:
            self._highest_lower = max(self._highest_lower, found.lower_bound)
        if found.upper_bound is not None:
            self._lowest_upper = min(self._lowest_upper, found.upper_bound)
        # A model that has been rounded to float32 may lie just outside its constraint.
        if self._highest_lower - self._lowest_upper > 1e-6 * abs(found.objective):
            found = Assessment(found.objective, found.residual, obstacle=CONTRADICTION)
        self.assessment, scale = found, self.state.scale or 0.0
        if found.obstacle is not None:
            self.converged, self.unprovable = False, True
        elif found.gap is None:
            self.converged = found.residual <= self.tol * scale
        else:
            self.converged = found.gap <= self.tol * max(abs(found.objective), scale)


class SampledRun(Run):
    """Noisy gradients, with step sizes that fall to zero along a cosine.

    Batches come from `stream`, or without one from the optimizer's PAGE.
    """

    def __init__(
        self, dro: Objective, optimizer: HalpernOptimizer, passes: float, stream: BatchStream | None
    ) -> None:
        super().__init__(dro, optimizer, passes, 0.0)
        self.stream, self.evaluations_per_sample = stream, 1 + dro.scheme.ascent_steps
        self._rates = [group["lr"] for group in optimizer.param_groups]

    def advance(self) -> bool:
        optimizer, closure, spent = self.optimizer, self.closure, self.state.evaluations
        decay = 0.5 * (1 + math.cos(math.pi * spent / self.budget))
        for group, rate in zip(optimizer.param_groups, self._rates, strict=True):
            group.update(lr=rate * decay, initial_lr=rate)
        if self.stream is not None:
            closure = partial(closure, self.stream.batch_at(optimizer.steps)[0])
        self.dro.anneal(decay)
        try:
            self.loss = optimizer.step(closure)
        except _OutOfPasses:
            return False
        finally:
            self.dro.anneal(1.0)
        return True

    def finish(self) -> Assessment:
        self.dro.make_feasible()
        return Assessment(self.dro.attained_loss(), self.optimizer.residual)


def build_run(
    dro: Objective,
    passes: float,
    batch_size: int | None,
    estimator: str,
    tol: float,
    seed: int,
    num_workers: int,
    **options: Any,
) -> Run:
    groups, samples = dro.param_groups(), len(dro.shard.samples)
    if dro.scheme.exact and (batch_size is None or batch_size * dro.shard.ranks.size >= samples):
        return Run(dro, HalpernOptimizer(groups, **options), passes, tol)
    loader = dro.loader(batch_size, num_workers=num_workers)
    if estimator == "minibatch":
        groups = [{**group, "sampled": True} for group in groups]
        return SampledRun(dro, HalpernOptimizer(groups, **options), passes, BatchStream(loader, seed))
    optimizer = HalpernOptimizer(groups, estimator=PAGE(loader, seed=seed), **options)
    return (
        SampledRun(dro, optimizer, passes, None) if dro.scheme.network else Run(dro, optimizer, passes, tol)
    )
