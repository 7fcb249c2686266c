"""One step of the optimizer: gather gradients, let a rule map the point, anchor the result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drotorch.halpern import TIGHT, relative_tolerance
from drotorch.optim import maps, row_steps, step_sizes
from drotorch.optim.blocks import Block, Point
from drotorch.optim.oracle import Oracle
from drotorch.optim.progress import Progress, Settings
from drotorch.optim.rows import RowSet
from drotorch.optim.rules.base import StepRule
from drotorch.optim.rules.choice import choose_rule
from drotorch.optim.stage import Stage
from drotorch.page import Tracker
from drotorch.projections.proximal import Proximal

FIRST_TOLERANCE = 1e-4


class Step:
    """Works on copies, so that a failure leaves nothing but the parameters to put back (`undo`)."""

    def __init__(
        self,
        blocks: list[Block],
        row_sets: list[RowSet],
        progress: Progress,
        oracle: Oracle | None,
        settings: Settings,
    ) -> None:
        self.blocks, self.row_sets, self.oracle, self.settings = blocks, row_sets, oracle, settings
        self.progress = replace(progress, halpern=replace(progress.halpern))
        self.halpern, self.tracker = self.progress.halpern, settings.tracker
        self._starts = {block: block.point() for block in blocks if not block.rows}
        self._row_residual = self._row_slope = 0.0
        self._visits: list[Callable[[], None]] = []
        self._proposals: dict[Block, list[Any]] = {block: [] for block in blocks if block.rows}

    def undo(self) -> None:
        for block, start in self._starts.items():
            block.load(start)

    def take(self) -> None:
        points = self._feasible_start()
        if self.tracker is None:
            rule, stage, exact = self._direct(points)
        elif self.tracker.left_to_us and any(block.group["network"] for block in self.blocks):
            rule, stage, exact = self._sampled_estimate(self.tracker, points)
        else:
            rule, stage, exact = self._estimated(self.tracker, points)
        residual, following = 0.0, []
        if stage.blocks:
            # PAGE's estimate has entries for parameters that the last batch did not use.
            idle = {block: block.idle_entries() for block in stage.blocks if self.tracker is None}
            states = [dict(block.state) for block in stage.blocks]
            rule.check(stage)
            image, residual = rule.apply(stage)
            following = self._anchor(rule, stage, image, residual if exact else None)
            for place, block in enumerate(stage.blocks):
                if (marks := idle.get(block)) is not None:
                    following[place] = _held_still(
                        block, marks, stage.point[place], states[place], following[place]
                    )
        else:
            self.halpern.steps += 1
            if self.tracker is not None:
                self.tracker.forget()  # It has tracked no parameter in this step.
        self.progress.residual = math.hypot(residual, self._row_residual)
        self.progress.residual_is_exact = exact
        if exact:
            slopes = map(Block.norm, stage.blocks, stage.field)
            self.progress.gradient_norm = math.hypot(self._row_slope, *slopes)
        for block, point in zip(stage.blocks, following, strict=True):
            block.load(point)
        for visit in self._visits:
            visit()
        for block, proposals in self._proposals.items():
            if block.rows and proposals:
                block.rows.accept(block.params[0], proposals)

    def measure(self) -> float:
        """The exact residual where the parameters stand."""
        assert self.oracle is not None
        if self.tracker is None:
            self.oracle.run()
            stage = self._stage(self.blocks, None)
        else:
            self._begin_exact_pass()
            shared = self.oracle.blocks = list(self._starts)
            sums = self.oracle.row_sums = dict.fromkeys(block for block in self.blocks if block.rows)
            field = self.oracle.full_pass(self.tracker, list(self._starts.values()))
            rows = [total.view(-1) for total in sums.values() if total is not None]
            stage = self._stage([*shared, *sums], [*field, *rows])
        for block, part in zip(stage.blocks, stage.field, strict=True):
            block.checked_norm(part)
        stage.tolerance = lambda _step: TIGHT
        step_sizes.start(stage)
        for block, point, part in zip(stage.blocks, stage.point, stage.field, strict=True):
            # A step far longer than the set would make any point's residual look small.
            if block.projection is not None and (slope := block.norm(part)):
                block.lr *= min(1.0, block.extent(point) / (slope * block.step))
        return maps.forward_backward(stage)[1]

    def _feasible_start(self) -> dict[Block, Tensor]:
        """Project a first point before the closure sees it, unless the run is to follow the paper."""
        points = dict(self._starts)
        if self.oracle is None or self.halpern.steps > 0:
            return points
        for block, start in self._starts.items():
            if block.found and block.projection is not None and not isinstance(block.projection, Proximal):
                points[block] = block.project(start, 1.0, self._tolerance(1.0))
                block.load(points[block])
        return points

    def _direct(self, points: dict[Block, Tensor]) -> tuple[StepRule, Stage, bool]:
        """The rule, its stage, and whether the field is exact. Sampled per-sample blocks move apart."""
        if self.oracle is not None:
            self.oracle.run()
        sampled = any(row_set.sampled for row_set in self.row_sets)
        sampled = sampled or any(block.group.get("sampled") for block in self.blocks)
        apart = [block for block in self.blocks if block.rows and block.rows.sampled]
        self._gather_proposals()
        self._visits = [visit for block in apart if (visit := row_steps.plan_visit(block))]
        stage = self._stage([block for block in self.blocks if block not in apart], None, points)
        closure = self.oracle is not None
        rule = choose_rule(stage.blocks, self.settings, self.progress, closure=closure, sampled=sampled)
        return rule, stage, not sampled

    def _sampled_estimate(
        self, tracker: Tracker, points: dict[Block, Tensor]
    ) -> tuple[StepRule, Stage, bool]:
        """The same from PAGE on a network. Per-sample blocks move with every batch, as on minibatches."""
        oracle = self.oracle
        assert oracle is not None
        shared = oracle.blocks = list(points)
        oracle.step_share = max((block.scheduled_share for block in shared), default=1.0)
        oracle.after_batch = self._gather_proposals
        if not self._remembers(shared):
            tracker.forget()
        stage = self._stage(shared, oracle.estimate(tracker, list(points.values())), points)
        return choose_rule(shared, self.settings, self.progress, closure=True, sampled=True), stage, False

    def _gather_proposals(self) -> None:
        for block, proposals in self._proposals.items():
            proposals += block.rows.take_proposals() if block.rows else []

    def _begin_exact_pass(self) -> None:
        for row_set in self.row_sets:
            row_set.in_exact_pass = True

    def _estimated(self, tracker: Tracker, points: dict[Block, Tensor]) -> tuple[StepRule, Stage, bool]:
        """The same from PAGE. Per-sample blocks move at refreshes, before the others."""
        oracle = self.oracle
        assert oracle is not None
        self._begin_exact_pass()
        shared = oracle.blocks = list(points)
        rule = choose_rule(shared, self.settings, self.progress, closure=True, sampled=False)
        if not self._remembers(shared):
            tracker.forget()
        oracle.row_sums = dict.fromkeys(block for block in self.blocks if block.rows)
        field = oracle.estimate(tracker, list(points.values()))
        if tracker.progress.exact:
            if (safe := rule.reject_refresh(shared, oracle.pass_loss)) is not None:
                points, field = dict(zip(shared, safe, strict=True)), oracle.refresh_elsewhere(tracker, safe)
            if self._refresh_rows(oracle) and shared:
                field = oracle.recompute(tracker)
            rule.accept_refresh(shared, list(points.values()), oracle.pass_loss)
        oracle.row_sums = {}
        stage = self._stage(shared, field, points)
        stage.jumped = tracker.progress.refreshed and not self.progress.residual_is_exact
        return rule, stage, tracker.progress.exact

    def _refresh_rows(self, oracle: Oracle) -> bool:
        """Move the per-sample blocks by the fields of a full pass. False if there are none."""
        sums, oracle.row_sums = oracle.row_sums, {}
        for block, total in sums.items():
            assert total is not None
            image, residual = row_steps.refresh(self._stage([block], [total.view(-1)]))
            self._row_residual = math.hypot(self._row_residual, residual)
            self._row_slope = math.hypot(self._row_slope, block.norm(total.view(-1)))
            block.load(image)
        return bool(sums)

    def _stage(
        self, blocks: list[Block], field: Point | None, points: dict[Block, Tensor] | None = None
    ) -> Stage:
        for block in blocks:
            if block.rows and block not in self._starts:
                self._starts[block] = block.point()
        field = [block.field() for block in blocks] if field is None else field
        point = [points[block] if points and block in points else self._starts[block] for block in blocks]

        def evaluate(trial: Point) -> Point:
            assert self.oracle is not None
            self.oracle.blocks = blocks
            return self.oracle.estimate(self.tracker, trial) if self.tracker else self.oracle.at(trial)

        return Stage(blocks, point, field, evaluate, self._tolerance, self._remembers(blocks))

    def _tolerance(self, step: float) -> float:
        if self.settings.tolerance is not None:
            return step * self.settings.tolerance(self.halpern.steps)
        if self.progress.last_move is None:
            return FIRST_TOLERANCE
        relative = relative_tolerance(self.progress.last_move, self.halpern.steps_since_restart)
        return max(relative, TIGHT * 1e-3)

    def _remembers(self, blocks: list[Block]) -> bool:
        """Whether the last step moved the same parameters."""
        same = self.progress.anchored == tuple(block.index for block in blocks)
        return same and all("anchor" in block.state for block in blocks)

    def _anchor(self, rule: StepRule, stage: Stage, image: Point, residual: float | None) -> Point:
        blocks = stage.blocks
        if stage.continues:
            self.halpern.anchor = [block.state["anchor"] for block in blocks]
        else:
            self.halpern.forget_anchor()
        if any(block.projection is not None for block in blocks):
            moves = (block.norm(a - b) for block, a, b in zip(blocks, stage.point, image, strict=True))
            self.progress.last_move = math.hypot(*moves)
            if not math.isfinite(self.progress.last_move):
                raise FloatingPointError("a projection returned NaN or infinity, so the step was not taken")
        old_anchor = self.halpern.anchor
        following = self.halpern.advance(stage.point, image, residual, restart_now=rule.restarts_every_step)
        if self.halpern.just_restarted and old_anchor is not None:
            rule.after_restart(stage, old_anchor, image)
        for block, anchor in zip(blocks, self.halpern.anchor or [], strict=True):
            block.state["anchor"] = anchor
        self.halpern.anchor = None
        self.progress.anchored = tuple(block.index for block in blocks)
        return following


def _held_still(
    block: Block, idle: Tensor, start: Tensor, before: dict[str, Any], following: Tensor
) -> Tensor:
    """As in torch, a parameter without a gradient keeps its value and its moments."""
    for name in ("mean", "square"):
        if name in block.state:
            block.state[name] = torch.where(idle, before.get(name, 0.0), block.state[name])
    block.state["anchor"] = torch.where(idle, start, block.state["anchor"])
    return torch.where(idle, start, following)
