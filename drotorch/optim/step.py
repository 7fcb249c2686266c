"""One step of the optimizer: gather gradients, let a rule map the point, anchor the result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drotorch.halpern import TIGHT, Tolerance, relative_tolerance
from drotorch.optim import per_sample
from drotorch.optim.blocks import AdversarySet, Block, Point
from drotorch.optim.oracle import Oracle
from drotorch.optim.rules.adam import DistanceSteps, Preconditioned
from drotorch.optim.rules.base import Iterate, Progress, StepRule, forward_backward, initialize_steps
from drotorch.optim.rules.line_search import LineSearch
from drotorch.optim.rules.secant import PageDescent, SecantSteps
from drotorch.page import PAGE
from drotorch.projections.proximal import Proximal

METHODS = ("forward-backward", "extragradient", "optimistic")
FIRST_TOLERANCE = 1e-4
Starts = dict[Block, Tensor]


class Step:
    """Works on copies, so that a failure leaves nothing but the parameters to put back (`undo`)."""

    def __init__(
        self,
        blocks: list[Block],
        adversaries: list[AdversarySet],
        progress: Progress,
        oracle: Oracle | None,
        estimator: PAGE | None,
        method: str | None,
        tolerance: Tolerance | None,
    ) -> None:
        self.blocks, self.adversaries, self.oracle = blocks, adversaries, oracle
        self.estimator, self.method, self.tolerance = estimator, method, tolerance
        self.progress = replace(progress, halpern=replace(progress.halpern))
        self.halpern = self.progress.halpern
        self._starts = {block: block.point() for block in blocks if not block.rows}
        self._row_residual = self._row_grad_norm = 0.0
        self._row_steps: list[Callable[[], None]] = []
        self._updates: dict[Block, list[Any]] = {block: [] for block in blocks if block.rows}

    def undo(self) -> None:
        for block, start in self._starts.items():
            block.load(start)

    def take(self) -> None:
        points = self._feasible_start()
        oracle, estimator = self.oracle, self.estimator
        if oracle is None or estimator is None:
            rule, iterate, exact = self._direct(points)
        elif estimator.is_automatic and any(block.group["network"] for block in self.blocks):
            rule, iterate, exact = self._sampled_estimate(oracle, estimator, points)
        else:
            rule, iterate, exact = self._estimated(oracle, estimator, points)
        residual, following = 0.0, []
        if iterate.blocks:
            # PAGE's estimate has entries for parameters that the last batch did not use.
            unused = {block: block.unused_entries() for block in iterate.blocks if self.estimator is None}
            states = [dict(block.state) for block in iterate.blocks]
            rule.check(iterate)
            image, residual = rule.apply(iterate)
            following = self._anchor(rule, iterate, image, residual if exact else None)
            for place, block in enumerate(iterate.blocks):
                if (marks := unused.get(block)) is not None:
                    following[place] = _keep_unused(
                        block, marks, iterate.point[place], states[place], following[place]
                    )
        else:
            self.halpern.steps += 1
            if self.estimator is not None:
                self.estimator.forget()  # It has tracked no parameter in this step.
        self.progress.residual = math.hypot(residual, self._row_residual)
        self.progress.residual_is_exact = exact
        if exact:
            norms = map(Block.norm, iterate.blocks, iterate.grad)
            self.progress.gradient_norm = math.hypot(self._row_grad_norm, *norms)
        for block, point in zip(iterate.blocks, following, strict=True):
            block.load(point)
        for row_step in self._row_steps:
            row_step()
        for block, updates in self._updates.items():
            if block.rows and updates:
                block.rows.apply_updates(block.params[0], updates)

    def measure(self) -> float:
        """The exact residual where the parameters stand."""
        assert self.oracle is not None
        if self.estimator is None:
            self.oracle.run()
            iterate = self._iterate(self.blocks, None)
        else:
            self._begin_exact_pass()
            shared = self.oracle.blocks = list(self._starts)
            sums = self.oracle.row_sums = dict.fromkeys(block for block in self.blocks if block.rows)
            grad = self.oracle.full_pass(self.estimator, list(self._starts.values()))
            rows = [total.view(-1) for total in sums.values() if total is not None]
            iterate = self._iterate([*shared, *sums], [*grad, *rows])
        for block, part in zip(iterate.blocks, iterate.grad, strict=True):
            block.checked_norm(part)
        iterate.tolerance = lambda _step: TIGHT
        initialize_steps(iterate)
        for block, point, part in zip(iterate.blocks, iterate.point, iterate.grad, strict=True):
            # A step far longer than the set would make any point's residual look small.
            if block.projection is not None and (grad_norm := block.norm(part)):
                block.lr *= min(1.0, block.max_length(point) / (grad_norm * block.step))
        return forward_backward(iterate)[1]

    def choose_rule(self, blocks: list[Block], *, sampled: bool) -> StepRule:
        """`sampled` says that the gradients are of a minibatch."""
        closure = self.oracle is not None
        exact = closure and self.estimator is None
        if self.method == "extragradient" and blocks and not closure:
            raise ValueError("method='extragradient' evaluates twice, so step() needs a closure")
        minimax = len({block.group["maximize"] for block in blocks}) != 1
        method = self.method or (
            "forward-backward" if not minimax else "extragradient" if exact else "optimistic"
        )
        # Minibatch gradients are too noisy to show curvature, so automatic steps fall back on Adam's.
        adaptive = [
            block
            for block in blocks
            if not block.rows and (block.group["preconditioner"] or (block.automatic and sampled))
        ]
        following = [block for block in blocks if block.automatic and block not in adaptive]
        chance = 1.0 if self.estimator is None else self.estimator.probability
        one_pass = any(block.group["one_pass"] for block in blocks)
        if blocks and adaptive == blocks and method == "forward-backward" and not one_pass:
            return DistanceSteps(method)
        if adaptive:
            return Preconditioned(method, following, chance, adaptive)
        if not closure and any(not block.rows for block in following):
            raise ValueError("automatic step sizes need a closure: pass one to step(), or give an lr")
        if following == blocks and exact and method != "optimistic":
            return LineSearch(method, self.progress)
        by_default = following == blocks and self.method is None and self.halpern.restart
        if self.estimator is not None and by_default and not minimax:
            return PageDescent(method, following, chance)
        return SecantSteps(method, following, chance)

    def _feasible_start(self) -> Starts:
        """Project a first point before the closure sees it, unless the run is to follow the paper."""
        points = dict(self._starts)
        if self.oracle is None or self.halpern.steps > 0:
            return points
        for block, start in self._starts.items():
            if block.automatic and not isinstance(block.projection, Proximal | None):
                points[block] = block.project(start, 1.0, self._tolerance(1.0))
                block.load(points[block])
        return points

    def _direct(self, points: Starts) -> tuple[StepRule, Iterate, bool]:
        """The rule, its iterate, and whether the gradient is exact. Sampled per-sample blocks step alone."""
        if self.oracle is not None:
            self.oracle.run()
        sampled = any(adversary.sampled for adversary in self.adversaries)
        sampled = sampled or any(block.group.get("sampled") for block in self.blocks)
        apart = [block for block in self.blocks if block.rows and block.rows.sampled]
        self._gather_updates()
        for block in apart:
            if block.rows and (recorded := block.rows.take_gradients()):
                self._row_steps.append(per_sample.plan_minibatch_step(block, *recorded))
        iterate = self._iterate([block for block in self.blocks if block not in apart], None, points)
        return self.choose_rule(iterate.blocks, sampled=sampled), iterate, not sampled

    def _sampled_estimate(
        self, oracle: Oracle, estimator: PAGE, points: Starts
    ) -> tuple[StepRule, Iterate, bool]:
        """The same from PAGE on a network. Per-sample blocks move with every batch, as on minibatches."""
        shared = oracle.blocks = list(points)
        oracle.step_share = max((block.scheduled_share for block in shared), default=1.0)
        oracle.after_batch = self._gather_updates
        if not self._continues(shared):
            estimator.forget()
        iterate = self._iterate(shared, oracle.estimate(estimator, list(points.values())), points)
        return self.choose_rule(shared, sampled=True), iterate, False

    def _gather_updates(self) -> None:
        for block, updates in self._updates.items():
            if block.rows:
                updates += block.rows.updates
                block.rows.updates = []

    def _begin_exact_pass(self) -> None:
        for adversary in self.adversaries:
            adversary.in_exact_pass = True

    def _estimated(self, oracle: Oracle, estimator: PAGE, points: Starts) -> tuple[StepRule, Iterate, bool]:
        """The same from PAGE. Per-sample blocks move at refreshes, before the others."""
        self._begin_exact_pass()
        shared = oracle.blocks = list(points)
        rule = self.choose_rule(shared, sampled=False)
        if not self._continues(shared):
            estimator.forget()
        oracle.row_sums = dict.fromkeys(block for block in self.blocks if block.rows)
        grad = oracle.estimate(estimator, list(points.values()))
        if estimator.progress.exact:
            if (safe := rule.reject_refresh(shared, oracle.pass_loss)) is not None:
                points, grad = dict(zip(shared, safe, strict=True)), oracle.refresh_elsewhere(estimator, safe)
            if self._refresh_rows(oracle) and shared:
                grad = oracle.recompute(estimator)
            rule.accept_refresh(shared, list(points.values()), oracle.pass_loss)
        oracle.row_sums = {}
        iterate = self._iterate(shared, grad, points)
        iterate.jumped = estimator.progress.refreshed and not self.progress.residual_is_exact
        return rule, iterate, estimator.progress.exact

    def _refresh_rows(self, oracle: Oracle) -> bool:
        """Move the per-sample blocks by the gradients of a full pass. False if there are none."""
        sums, oracle.row_sums = oracle.row_sums, {}
        for block, total in sums.items():
            assert total is not None
            image, residual = per_sample.refresh(self._iterate([block], [total.view(-1)]))
            self._row_residual = math.hypot(self._row_residual, residual)
            self._row_grad_norm = math.hypot(self._row_grad_norm, block.norm(total.view(-1)))
            block.load(image)
        return bool(sums)

    def _iterate(self, blocks: list[Block], grad: Point | None, points: Starts | None = None) -> Iterate:
        for block in blocks:
            if block.rows and block not in self._starts:
                self._starts[block] = block.point()
        grad = [block.grad() for block in blocks] if grad is None else grad
        point = [points[block] if points and block in points else self._starts[block] for block in blocks]

        def evaluate(trial: Point) -> Point:
            assert self.oracle is not None
            self.oracle.blocks = blocks
            return self.oracle.estimate(self.estimator, trial) if self.estimator else self.oracle.at(trial)

        return Iterate(blocks, point, grad, evaluate, self._tolerance, self._continues(blocks))

    def _tolerance(self, step: float) -> float:
        if self.tolerance is not None:
            return step * self.tolerance(self.halpern.steps)
        if self.progress.last_move is None:
            return FIRST_TOLERANCE
        relative = relative_tolerance(self.progress.last_move, self.halpern.steps_since_restart)
        return max(relative, TIGHT * 1e-3)

    def _continues(self, blocks: list[Block]) -> bool:
        """Whether the last step moved the same parameters."""
        same = self.progress.anchored == tuple(block.index for block in blocks)
        return same and all("anchor" in block.state for block in blocks)

    def _anchor(self, rule: StepRule, iterate: Iterate, image: Point, residual: float | None) -> Point:
        blocks = iterate.blocks
        if iterate.continues:
            self.halpern.anchor = [block.state["anchor"] for block in blocks]
        else:
            self.halpern.forget_anchor()
        if any(block.projection is not None for block in blocks):
            moves = (block.norm(a - b) for block, a, b in zip(blocks, iterate.point, image, strict=True))
            self.progress.last_move = math.hypot(*moves)
            if not math.isfinite(self.progress.last_move):
                raise FloatingPointError("a projection returned NaN or infinity, so the step was not taken")
        old_anchor = self.halpern.anchor
        following = self.halpern.advance(iterate.point, image, residual, restart_now=rule.restarts_every_step)
        if self.halpern.just_restarted and old_anchor is not None:
            rule.after_restart(iterate, old_anchor, image)
        for block, anchor in zip(blocks, self.halpern.anchor or [], strict=True):
            block.state["anchor"] = anchor
        self.halpern.anchor = None
        self.progress.anchored = tuple(block.index for block in blocks)
        return following


def _keep_unused(
    block: Block, unused: Tensor, start: Tensor, before: dict[str, Any], following: Tensor
) -> Tensor:
    """As in torch, a parameter without a gradient keeps its value and its moments."""
    for name in ("mean", "square"):
        if name in block.state:
            block.state[name] = torch.where(unused, before.get(name, 0.0), block.state[name])
    block.state["anchor"] = torch.where(unused, start, block.state["anchor"])
    return torch.where(unused, start, following)
