"""One step of the optimizer: gather gradients, let a rule map the point, anchor the result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.halpern import TIGHT, Tolerance, relative_tolerance
from drotorch.optim import per_sample
from drotorch.optim.blocks import AdversarySet, Block, Point
from drotorch.optim.oracle import Oracle
from drotorch.optim.rules.adam import DistanceSteps, Preconditioned
from drotorch.optim.rules.base import Iterate, Progress, StepRule, forward_backward, initialize_steps
from drotorch.optim.rules.in_place import Gradients, step_in_place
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
        self._shared = [block for block in blocks if not block.rows]
        self._starts: Starts = {}
        self._row_residual = self._row_grad_norm = 0.0
        self._row_steps: list[Callable[[], None]] = []
        self._updates: dict[Block, list[Any]] = {block: [] for block in blocks if block.rows}

    def _copy_points(self, blocks: list[Block]) -> Starts:
        """Where the blocks stand. The first copy of each is kept for `undo`."""
        points = {block: block.point() for block in blocks}
        self._starts = points | self._starts
        return points

    def undo(self) -> None:
        for block, start in self._starts.items():
            block.load(start)

    def take(self, paused: list[Block]) -> None:
        """`paused` blocks have an `lr` of 0. As in torch, Adam's moments still follow their gradients."""
        self._make_feasible()
        oracle, estimator = self.oracle, self.estimator
        if oracle is None or estimator is None:
            self._take_direct(paused)
        elif estimator.is_automatic and any(block.group["network"] for block in self.blocks):
            self._take_sampled_estimate(oracle, estimator)
        else:
            self._apply(*self._estimated(oracle, estimator))
        for row_step in self._row_steps:
            row_step()
        for block, updates in self._updates.items():
            if block.rows and updates:
                block.rows.apply_updates(block.params[0], updates)

    def _apply(self, rule: StepRule, iterate: Iterate, exact: bool) -> None:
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
                    start = iterate.point[place]
                    following[place] = _keep_unused(block, marks, start, states[place], following[place])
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

    def _apply_in_place(self, gradients: dict[Block, Gradients], exact: bool) -> None:
        first = any(block.automatic and "estimate" not in block.state for block in gradients)
        progress = self.progress
        progress.residual = step_in_place(gradients, self._loss() if first else None)
        progress.residual_is_exact = exact
        progress.gradient_norm = progress.residual if exact else progress.gradient_norm
        progress.anchored = tuple(block.index for block in gradients)
        self.halpern.advance([], [], None, restart_now=True)
        self.halpern.forget_anchor()
        for block in gradients:
            block.state.pop("anchor", None)

    def _loss(self) -> float | None:
        """The loss above its floor at this step's start, if it is known and the same on all ranks."""
        ranks = self.blocks[0].ranks
        loss = next((adversary.last_loss for adversary in self.adversaries), None)
        if self.oracle is not None and self.oracle.loss is not None:
            loss = self.oracle.loss
        agreed = ranks == Ranks.current() or any(adversary.replicated for adversary in self.adversaries)
        if not agreed or not isinstance(loss, Tensor | float):
            return None
        floor = next((adversary.loss_floor for adversary in self.adversaries), 0.0)
        return ranks.mean(float(torch.as_tensor(loss).detach().float().mean()) - floor)

    def measure(self) -> float:
        """The exact residual where the parameters stand."""
        assert self.oracle is not None
        if self.estimator is None:
            self.oracle.run()
            iterate = self._iterate(self.blocks, None)
        else:
            self._begin_exact_pass()
            shared = self.oracle.blocks = self._shared
            sums = self.oracle.row_sums = dict.fromkeys(block for block in self.blocks if block.rows)
            grad = self.oracle.full_pass(self.estimator, list(self._copy_points(shared).values()))
            rows = [total.view(-1) for total in sums.values() if total is not None]
            iterate = self._iterate([*shared, *sums], [*grad, *rows], self._starts)
        for block, part in zip(iterate.blocks, iterate.grad, strict=True):
            block.checked_norm(part)
        iterate.tolerance = lambda _step: TIGHT
        initialize_steps(iterate)
        for block, point, part in zip(iterate.blocks, iterate.point, iterate.grad, strict=True):
            # A step far longer than the set would make any point's residual look small.
            if block.projection is not None and (grad_norm := block.norm(part)):
                block.lr *= min(1.0, block.max_length(point) / (grad_norm * block.step))
        return forward_backward(iterate)[1]

    def _is_unanchored(self, blocks: list[Block], *, sampled: bool) -> bool:
        """Whether to restart at every step. On a network the anchor's pull only shortens the steps."""
        if not blocks or not self.halpern.restart or self.method not in (None, "forward-backward"):
            return False
        if len({block.group["maximize"] for block in blocks}) > 1:
            return False
        noisy = sampled or self.oracle is None

        def unanchored(block: Block) -> bool:
            if block.rows or block.group["anchored"]:
                return False
            if block.group["preconditioner"] is None:
                return block.group["network"] and noisy
            # A problem that may be convex keeps its anchor, unless that would halve a stated `lr`.
            return block.group["network"] or not block.automatic or (noisy and not self.adversaries)

        return all(map(unanchored, blocks))

    def _steps_in_place(self, blocks: list[Block], *, sampled: bool) -> bool:
        free = all(block.projection is None and _follows_adam(block, sampled) for block in blocks)
        return free and self._is_unanchored(blocks, sampled=sampled)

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
        adaptive = [block for block in blocks if _follows_adam(block, sampled)]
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

    def _make_feasible(self) -> None:
        """Project a first point before the closure sees it, unless the run is to follow the paper."""
        if self.oracle is None or self.halpern.steps > 0:
            return
        for block in self._shared:
            if block.automatic and not isinstance(block.projection, Proximal | None):
                block.load(block.project(self._copy_points([block])[block], 1.0, self._tolerance(1.0)))

    def _take_direct(self, paused: list[Block]) -> None:
        """Step along the gradient at hand. Sampled per-sample blocks step by themselves."""
        if self.oracle is not None:
            self.oracle.run()
        sampled = any(adversary.sampled for adversary in self.adversaries)
        sampled = sampled or any(block.group.get("sampled") for block in self.blocks)
        apart = [block for block in self.blocks if block.rows and block.rows.sampled]
        self._gather_updates()
        for block in apart:
            if block.rows and (recorded := block.rows.take_gradients()):
                self._row_steps.append(per_sample.plan_minibatch_step(block, *recorded))
        blocks = [block for block in self.blocks if block not in apart]
        paused = [block for block in paused if not block.automatic]
        paused = [block for block in paused if self._steps_in_place([block], sampled=sampled)]
        if self._steps_in_place(blocks + paused, sampled=sampled):
            self._apply_in_place({block: block.parameter_grads() for block in blocks + paused}, not sampled)
            return
        rule = self.choose_rule(blocks, sampled=sampled)
        rule.restarts_every_step |= self._is_unanchored(blocks, sampled=sampled)
        self._apply(rule, self._iterate(blocks, None), not sampled)

    def _take_sampled_estimate(self, oracle: Oracle, estimator: PAGE) -> None:
        """Step along PAGE's estimate for a network. Per-sample blocks move with every batch."""
        shared = oracle.blocks = self._shared
        points, in_place = self._copy_points(shared), self._steps_in_place(shared, sampled=True)
        oracle.step_share = max((block.scheduled_share for block in shared), default=1.0)
        oracle.after_batch = self._gather_updates
        if not self._continues(shared, "means" if in_place else "anchor"):
            estimator.forget()
        grad = oracle.estimate(estimator, list(points.values()))
        if in_place:
            self.undo()  # A correction leaves the parameters at the last point.
            self._apply_in_place(
                dict(zip(shared, map(Block.parameter_grads, shared, grad), strict=True)), False
            )
            return
        rule = self.choose_rule(shared, sampled=True)
        rule.restarts_every_step |= self._is_unanchored(shared, sampled=True)
        self._apply(rule, self._iterate(shared, grad, points), False)

    def _gather_updates(self) -> None:
        for block, updates in self._updates.items():
            if block.rows:
                updates += block.rows.updates
                block.rows.updates = []

    def _begin_exact_pass(self) -> None:
        for adversary in self.adversaries:
            adversary.in_exact_pass = True

    def _estimated(self, oracle: Oracle, estimator: PAGE) -> tuple[StepRule, Iterate, bool]:
        """The rule, PAGE's iterate, and whether it is exact. Per-sample blocks move first, at refreshes."""
        self._begin_exact_pass()
        shared = oracle.blocks = self._shared
        points = self._copy_points(shared)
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
        points = points or {}
        points = points | self._copy_points([block for block in blocks if block not in points])
        point = [points[block] for block in blocks]
        grad = [block.grad() for block in blocks] if grad is None else grad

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

    def _continues(self, blocks: list[Block], key: str = "anchor") -> bool:
        """Whether the last step moved the same parameters, by a rule whose state has `key`."""
        same = self.progress.anchored == tuple(block.index for block in blocks)
        return same and all(key in block.state for block in blocks)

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


def _follows_adam(block: Block, sampled: bool) -> bool:
    """Minibatch gradients are too noisy to show curvature, so automatic steps fall back on Adam's."""
    return not block.rows and bool(block.group["preconditioner"] or (block.automatic and sampled))


def _keep_unused(
    block: Block, unused: Tensor, start: Tensor, before: dict[str, Any], following: Tensor
) -> Tensor:
    """As in torch, a parameter without a gradient keeps its value and its moments."""
    for name in ("mean", "square"):
        if name in block.state:
            block.state[name] = torch.where(unused, before.get(name, 0.0), block.state[name])
    block.state["anchor"] = torch.where(unused, start, block.state["anchor"])
    return torch.where(unused, start, following)
