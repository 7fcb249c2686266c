"""The steps of one training run, within a budget of passes, and the bounds that it can prove."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from drotorch.common.randomness import random_state_kept
from drotorch.common.sampling import BatchStream
from drotorch.common.tensors import autocast_dtype, cast_like, precise
from drotorch.halpern import TIGHT
from drotorch.objectives.base import Objective
from drotorch.objectives.precision import PreciseScorer
from drotorch.optim import HalpernOptimizer
from drotorch.optim.blocks import Block, flatten, joint_shape
from drotorch.page import PAGE
from drotorch.projections import Proximal

# Proven bounds cost a pass each, so they are checked this many passes apart at first, then ever more rarely.
CHECK_SPACING = 20
# Bounds are widened by this many roundings of the terms that they add up.
ROUNDINGS = 32
LOW_PRECISION = "the loss is computed in less than float32, as under autocast."
FROZEN = "the adversary is frozen, or has no gradient to follow."
CONTRADICTION = (
    "the bounds contradict each other. Is the loss convex in the parameters and concave in the input, and "
    "does the constraint's support function bound its set?"
)


@dataclass(frozen=True)
class Assessment:
    """An `obstacle` says why a run that should prove bounds proves none. Such a run never converges."""

    objective: float
    residual: float
    lower_bound: float | None = None
    upper_bound: float | None = None
    obstacle: str | None = None

    @property
    def gap(self) -> float | None:
        if self.lower_bound is None or self.upper_bound is None:
            return None
        return self.upper_bound - self.lower_bound


class _OutOfPasses(Exception):
    """Raised in the closure, so that the optimizer undoes the step that the budget cannot finish."""


@dataclass
class LoopState:
    """What a checkpoint keeps of the loop. `scale` is the first gradient's norm.

    `ceiling` is the last limit found for it, and `met_tol` the `tol` at which the run has converged.
    `by_batches` is as in `Shard`.
    """

    evaluations: int = 0
    scale: float | None = None
    next_check: float = CHECK_SPACING
    strictness: float = 1.0
    met_tol: float | None = None
    ceiling: float = math.inf
    by_batches: bool = False


@dataclass(frozen=True)
class Length:
    """How long a run may be, in the unit "pass" or "epoch"."""

    amount: float
    unit: str


class Run:
    """A full-batch or PAGE run, which can measure an exact residual and so can converge."""

    evaluations_per_sample = 1

    def __init__(self, dro: Objective, optimizer: HalpernOptimizer, length: Length, tol: float) -> None:
        self.dro, self.optimizer, self.length, self.tol = dro, optimizer, length, tol
        self.samples = len(dro.shard.samples)
        self.budget = self._budget()
        self.state = LoopState()
        self.loss: Tensor | None = None
        self.assessment: Assessment | None = None
        self.converged = self.unprovable = False
        self._limit = self.budget
        self._batch: Any = None
        self._highest_lower, self._lowest_upper = -math.inf, math.inf

    @property
    def passes(self) -> float:
        return self.state.evaluations / self.samples

    @property
    def epochs(self) -> float:
        return self.passes / self.evaluations_per_sample

    @property
    def position(self) -> float:
        """How far the run has come, in the unit of its length."""
        return self.epochs if self.length.unit == "epoch" else self.passes

    @property
    def is_warming_up(self) -> bool:
        return self.dro.warmup is not None and not self.dro.warmup.is_over

    def _budget(self) -> float:
        """The most evaluations of single samples. The closing assessment is no part of an epoch."""
        return self._evaluations_in(self.length.amount + (self.length.unit == "epoch"))

    def _evaluations_in(self, passes: float) -> int:
        return math.floor(passes * self.samples + 1e-6)

    def resume(self, state: LoopState) -> None:
        self.state = state
        if state.met_tol == self.tol:
            state.evaluations -= self.samples  # The last assessment is made again.
            self._assess()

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
        return loss.detach()

    def advance(self) -> bool:
        """Take a step. False means that the run is over."""
        optimizer, state = self.optimizer, self.state
        if self.converged:
            return False
        self._limit = self.budget - self.samples  # The last pass assesses the result.
        try:
            loss = optimizer.step(self.closure)
        except _OutOfPasses:
            return False
        self.assessment = state.met_tol = None
        if not optimizer.residual_is_exact:
            return True
        self.loss = loss
        if state.scale is None:
            state.scale = optimizer.progress.gradient_norm
        if self._looks_done():
            self._measure_losses()
        looks_done = self._looks_done()
        if looks_done or (self.dro.convex_concave and self.passes >= state.next_check):
            self._assess()
            state.next_check = self.passes + max(CHECK_SPACING, self.passes / 5)
            state.strictness *= 0.5 if looks_done else 1.0
            state.met_tol = self.tol if self.converged else None
        return not self.converged and state.evaluations < self.budget

    @property
    def _scale(self) -> float:
        return min(self.state.scale or 0.0, self.state.ceiling)

    def _looks_done(self) -> bool:
        return (
            not self.unprovable and self.optimizer.residual <= self.state.strictness * self.tol * self._scale
        )

    def _measure_losses(self) -> float:
        """The spread of a few samples' losses, which follows the loss's scale and not its offset.

        It also limits the scale, as the first gradient of a far start says nothing of the solution. Losses
        that are all equal have no spread, and the curvature stands in, up to 1 as it is the greatest one.
        """
        dro, spread = self.dro, _spread_of_losses(self.dro)
        sizes = zip(self.optimizer.param_groups, self.optimizer.step_sizes, strict=True)
        step = min((size for group, size in sizes if size and not group["maximize"]), default=1.0)
        self.state.ceiling = dro.shard.ranks.greatest(max(spread, 1 / max(step, 1.0)))
        return dro.shard.ranks.greatest(spread)

    def finish(self) -> bool:
        """Leave the model at a feasible point. True means that its last steps have been undone."""
        if self.assessment is None and self.state.evaluations + self.samples <= self.budget:
            self._assess()
        found = self.assessment
        undone = found is not None and not self.converged and self.optimizer.roll_back(found.objective)
        if found is None or undone:
            self.assessment = None
            self.dro.make_feasible()
        return undone

    def reassess(self) -> None:
        """For an earlier model that has been put back. This pass is beyond the budget."""
        converged, self.budget = self.converged, math.inf
        self._assess()
        self.converged = converged

    def report(self) -> Assessment:
        if self.assessment is None:
            return Assessment(self.dro.attained_loss(), self.optimizer.residual)
        return replace(self.assessment, objective=self.dro.final_loss(self.assessment.objective))

    def _evaluate(self) -> Assessment:
        """One exact pass, with proven bounds where the problem allows them."""
        dro, optimizer = self.dro, self.optimizer
        decays = any(group["weight_decay"] for group in optimizer.param_groups)
        obstacle = None
        with dro.scorer.evaluating():
            if dro.convex_concave and not (decays or isinstance(dro.constraint, Proximal)):
                obstacle = _obstacle_to_bounds(dro)
                if obstacle is None and (found := _proven(dro, optimizer)) is not None:
                    self.state.evaluations += self.samples
                    return found
            loss, residual = optimizer.measure(self.closure)
        return Assessment(dro.shard.ranks.mean(float(loss.detach())), residual, obstacle=obstacle)

    def _assess(self) -> None:
        self._limit = self.budget
        self.dro.make_feasible()
        found = self._evaluate()
        size = max(self._measure_losses(), self._scale)
        if found.lower_bound is not None:
            self._highest_lower = max(self._highest_lower, found.lower_bound)
        if found.upper_bound is not None:
            self._lowest_upper = min(self._lowest_upper, found.upper_bound)
        # A model that has been rounded to float32 may lie just outside its constraint.
        if self._highest_lower - self._lowest_upper > 1e-6 * size:
            found = Assessment(found.objective, found.residual, obstacle=CONTRADICTION)
        self.assessment = found
        if found.obstacle is not None:
            self.converged, self.unprovable = False, True
        elif found.gap is None:
            self.converged = found.residual <= self.tol * self._scale
        else:
            self.converged = found.gap <= self.tol * size


class SampledRun(Run):
    """Noisy gradients, with step sizes that fall to zero along a cosine.

    Batches come from `stream`, or without one from the optimizer's PAGE.
    """

    def __init__(
        self, dro: Objective, optimizer: HalpernOptimizer, length: Length, stream: BatchStream | None
    ) -> None:
        self.stream, self.evaluations_per_sample = stream, 1 + dro.scheme.ascent_steps
        super().__init__(dro, optimizer, length, 0.0)
        self._rates = [group["lr"] for group in optimizer.param_groups]

    @property
    def epochs(self) -> float:
        return super().epochs if self.stream is None else self.optimizer.steps / self.stream.batches_per_pass

    def _budget(self) -> float:
        if self.length.unit == "pass":
            return self._evaluations_in(self.length.amount)
        if self.stream is None:
            return max(1, self._evaluations_in(self.length.amount * self.evaluations_per_sample))
        return math.inf  # Batches are counted instead, however often a step evaluates each.

    def _spent_and_total(self) -> tuple[float, float]:
        if self.stream is None or self.length.unit == "pass":
            return self.state.evaluations, self.budget
        return self.optimizer.steps, math.ceil(self.length.amount * self.stream.batches_per_pass - 1e-9)

    def advance(self) -> bool:
        optimizer, closure = self.optimizer, self.closure
        spent, total = self._spent_and_total()
        if spent >= total:
            return False
        decay = 0.5 * (1 + math.cos(math.pi * spent / total))
        for group, rate in zip(optimizer.param_groups, self._rates, strict=True):
            group.update(lr=rate * decay, initial_lr=rate)
        if self.stream is not None:
            closure = partial(closure, self.stream.batch_at(optimizer.steps)[0])
        self.dro.anneal(decay)
        self.dro.shard.by_batches = self.state.by_batches
        if (warmup := self.dro.warmup) is not None:
            warmup.follow(spent / total)
        try:
            self.loss = optimizer.step(closure)
        except _OutOfPasses:
            return False
        finally:
            self.dro.anneal(1.0)
            self.dro.shard.by_batches = False
            if warmup is not None:
                warmup.follow(None)
        return self._spent_and_total()[0] < total

    def finish(self) -> bool:
        self.dro.make_feasible()
        return False

    def reassess(self) -> None:
        self.dro.make_feasible()


def build_run(
    dro: Objective,
    length: Length,
    batch_size: int | None,
    estimator: str,
    tol: float,
    seed: int,
    num_workers: int,
    by_batches: bool,
    **options: Any,
) -> Run:
    """With `by_batches` there is a step for each batch, even if there is only one."""
    groups, samples = dro.param_groups(), len(dro.shard.samples)
    full_batch = batch_size is None or batch_size * dro.shard.ranks.size >= samples
    # A loss that changes from step to step cannot converge, even on the full batch.
    changes = dro.warmup is not None
    if dro.scheme.exact and full_batch and not (by_batches or changes):
        return Run(dro, HalpernOptimizer(groups, **options), length, tol)
    loader = dro.loader(batch_size, num_workers=num_workers)
    if estimator == "minibatch":
        run = SampledRun(dro, HalpernOptimizer(groups, **options), length, BatchStream(loader, seed))
        run.state.by_batches = by_batches
        return run
    optimizer = HalpernOptimizer(groups, estimator=PAGE(loader, seed=seed), **options)
    if not dro.scheme.may_converge or changes:
        return SampledRun(dro, optimizer, length, None)
    return Run(dro, optimizer, length, tol)


def _spread_of_losses(dro: Objective) -> float:
    with dro.scorer.evaluating(), random_state_kept(part.device for part in dro.parameters()):
        losses = dro.scorer.losses(*dro.trial_batch()).cpu().double()
    return float((losses - losses.median()).abs().mean().nan_to_num(0.0, 0.0))


def _obstacle_to_bounds(dro: Objective) -> str | None:
    parameters = [part for part in dro.parameters() if part.is_floating_point()]
    if any(part.element_size() < 4 or autocast_dtype(part.device) for part in parameters):
        return LOW_PRECISION
    return None if all(dro.shard.ranks.gather(dro.can_respond())) else FROZEN


def _proven(dro: Objective, optimizer: HalpernOptimizer) -> Assessment | None:
    with dro.scorer.without_side_effects() as isolated:
        scorer = PreciseScorer(isolated, *dro.trial_batch(2))
        if (found := dro.loss_bounds(scorer)) is None:
            return None
    gradients = {part: dro.shard.ranks.sum_(gradient) for part, gradient in scorer.gradients.items()}

    def fill_gradients() -> None:
        for part, gradient in {**gradients, **found.gradients}.items():
            part.grad = cast_like(gradient, part)

    _, residual = optimizer.measure(fill_gradients, evaluates_model=False)
    rounding = max(dro.shard.ranks.gather(scorer.rounding))
    if rounding > torch.finfo(torch.float32).eps:
        return Assessment(found.attained, residual, obstacle=LOW_PRECISION)
    blocks = [block for block in optimizer.blocks() if block.params and not block.group["maximize"]]
    decreases = [_max_decrease(block, gradients) for block in blocks]
    if any(decrease < -1e-5 * terms for decrease, terms in decreases):
        return Assessment(found.attained, residual, obstacle=CONTRADICTION)
    error = ROUNDINGS * rounding * (found.terms + sum(terms for _, terms in decreases))
    lower = found.attained - sum(decrease for decrease, _ in decreases) - error
    # Rounding may leave the model just outside its set. Twice the tangent's rise stands for the way back.
    outside = sum(_projection_error(block, gradients) for block in blocks)
    upper = max(found.greatest, found.attained) + error + 2 * outside
    bounds = min(lower, upper), upper
    lower_bound, upper_bound = (bound if math.isfinite(bound) else None for bound in bounds)
    return Assessment(found.attained, residual, lower_bound, upper_bound)


def _max_decrease(block: Block, gradients: dict[Tensor, Tensor]) -> tuple[float, float]:
    """The most that a block can lower the loss, by its tangent and its set; and the size of the terms."""
    shape = joint_shape(block.params)
    point = precise(flatten(block.params)).view(shape)
    grad = flatten([gradients[part] for part in block.params]).view(shape)
    support = math.inf if block.projection is None else block.projection.support(-grad, point)
    terms = float((grad * point).abs().sum()) + (abs(support) if math.isfinite(support) else 0.0)
    return support + float((grad * point).sum()), terms


def _projection_error(block: Block, gradients: dict[Tensor, Tensor]) -> float:
    if block.projection is None or block.params[0].dtype == torch.float64:
        return 0.0
    point = precise(flatten(block.params)).view(joint_shape(block.params))
    move = block.projection(point.clone(), TIGHT) - point
    return float(flatten([gradients[part] for part in block.params]).abs() @ move.flatten().abs())
