"""One step of the optimizer: gather gradients, apply a map, anchor the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from drotorch.halpern.iteration import Halpern
from drotorch.halpern.tolerances import TIGHT, Tolerance, relative_tolerance
from drotorch.optim import adam, descent, maps, row_steps, step_sizes
from drotorch.optim.blocks import Block, Point, difference
from drotorch.optim.oracle import Oracle
from drotorch.optim.rows import RowSet
from drotorch.optim.stage import Stage
from drotorch.page import PAGE
from drotorch.projections.proximal import Proximal

METHODS = ("forward-backward", "extragradient", "optimistic")
# Step size × curvature that each method bears, when it is judged from the last two gradients alone.
SECANT_STRAIN = {"forward-backward": 1.0, "extragradient": 0.6, "optimistic": 0.35}
FIRST_TOLERANCE = 1e-4


@dataclass
class Progress:
    """What the optimizer remembers besides each group's state."""

    halpern: Halpern
    anchored: tuple[int, ...] = ()
    residual: float = math.inf
    residual_is_exact: bool = False
    gradient_norm: float = 0.0
    last_move: float | None = None
    next_balance: int = 0


class Step:
    """Works on copies, so that a failure leaves nothing but the parameters to put back (`undo`)."""

    def __init__(
        self,
        blocks: list[Block],
        row_sets: list[RowSet],
        progress: Progress,
        oracle: Oracle | None,
        estimator: PAGE | None,
        method: str | None,
        tolerance: Tolerance | None,
    ) -> None:
        self.blocks, self.row_sets, self.oracle, self.estimator = blocks, row_sets, oracle, estimator
        self.method, self.schedule = method, tolerance
        self.progress = replace(progress, halpern=replace(progress.halpern))
        self.halpern = self.progress.halpern
        self._starts = {block: block.point() for block in blocks if not block.rows}
        self._row_residual = self._row_slope = 0.0
        self._sampled = False
        self._visits: list[Callable[[], None]] = []

    def undo(self) -> None:
        for block, start in self._starts.items():
            block.load(start)

    def take(self) -> None:
        stage = self._gather()
        exact = not self._sampled and (self.estimator is None or self.estimator._progress.exact)
        residual, following = 0.0, []
        if stage.blocks:
            image, residual = self._apply_map(stage)
            following = self._anchor(stage, image, residual if exact else None)
        else:
            self.halpern.steps += 1
        self.progress.residual = math.hypot(residual, self._row_residual)
        self.progress.residual_is_exact = exact
        if exact:
            self.progress.gradient_norm = math.hypot(
                self._row_slope, *map(Block.norm, stage.blocks, stage.field)
            )
        for block, point in zip(stage.blocks, following, strict=True):
            block.load(point)
        for visit in self._visits:
            visit()

    def measure(self) -> tuple[Stage, float]:
        """The exact field and residual where the parameters stand."""
        assert self.oracle is not None
        if self.estimator is None:
            self.oracle.run()
            stage = self._stage(self.blocks, None)
        else:
            shared = self.oracle.blocks = list(self._starts)
            sums = self.oracle.row_sums = dict.fromkeys(block for block in self.blocks if block.rows)
            field = self.oracle.full_pass(self.estimator, list(self._starts.values()))
            rows = [total.view(-1) for total in sums.values() if total is not None]
            stage = self._stage([*shared, *sums], [*field, *rows])
        stage.tolerance = lambda _step: TIGHT
        step_sizes.start(stage)
        for block, point, part in zip(stage.blocks, stage.point, stage.field, strict=True):
            # A step far longer than the set would make any point's residual look small.
            if block.projection is not None and (slope := block.norm(part)):
                block.lr *= min(1.0, block.extent(point) / (slope * block.step))
        return stage, maps.forward_backward(stage)[1]

    def _gather(self) -> Stage:
        """The blocks that the map moves, with their field. Sampled per-sample blocks move apart from it."""
        point = self._feasible_start()
        if self.estimator is not None:
            return self._estimated_stage(point)
        if self.oracle is not None:
            self.oracle.run()
        self._sampled = any(row_set.sampled for row_set in self.row_sets)
        sampled = [block for block in self.blocks if block.rows and block.rows.sampled]
        self._visits = [visit for block in sampled if (visit := row_steps.plan_visit(block))]
        return self._stage([block for block in self.blocks if block not in sampled], None, point)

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

    def _estimated_stage(self, points: dict[Block, Tensor]) -> Stage:
        oracle, estimator = self.oracle, self.estimator
        assert oracle is not None and estimator is not None
        shared = oracle.blocks = list(points)
        if not self._remembers(shared):
            estimator._forget()
        oracle.row_sums = dict.fromkeys(block for block in self.blocks if block.rows)
        field = oracle.estimate(estimator, list(points.values()))
        guarded = estimator._progress.exact and self._is_descent(shared)
        if guarded and (safe := descent.retreat(shared, oracle.pass_loss())) is not None:
            points, field = dict(zip(shared, safe, strict=True)), oracle.refresh_elsewhere(estimator, safe)
        sums, oracle.row_sums = oracle.row_sums, {}
        if estimator._progress.exact and sums:
            for block, total in sums.items():
                assert total is not None
                image, residual = row_steps.refresh(self._stage([block], [total.view(-1)]))
                self._row_residual = math.hypot(self._row_residual, residual)
                self._row_slope = math.hypot(self._row_slope, block.norm(total.view(-1)))
                block.load(image)
            if shared:
                field = oracle.recompute(estimator)
        if guarded:
            descent.mark_safe(shared, list(points.values()), oracle.pass_loss())
        return self._stage(shared, field, points)

    def _is_descent(self, blocks: list[Block]) -> bool:
        """Whether PAGE serves a plain minimisation, whose every setting is left to us."""
        if self.estimator is None or self.method is not None or not self.halpern.restart:
            return False
        plain = all(block.found and not block.group["preconditioner"] for block in blocks)
        return plain and self._chosen_method(blocks) == "forward-backward"

    def _stage(
        self, blocks: list[Block], field: Point | None, points: dict[Block, Tensor] | None = None
    ) -> Stage:
        for block in blocks:
            if block.rows and block not in self._starts:
                self._starts[block] = block.point()
        if field is None:
            field = [block.field() for block in blocks]
            for block, part in zip(blocks, field, strict=True):
                block.checked_norm(part)
        point = [points[block] if points and block in points else self._starts[block] for block in blocks]

        def evaluate(trial: Point) -> Point:
            assert self.oracle is not None
            self.oracle.blocks = blocks
            return (
                self.oracle.at(trial)
                if self.estimator is None
                else self.oracle.estimate(self.estimator, trial)
            )

        return Stage(blocks, point, field, evaluate, self._tolerance)

    def _tolerance(self, step: float) -> float:
        if self.schedule is not None:
            return step * self.schedule(self.halpern.steps)
        if self.progress.last_move is None:
            return FIRST_TOLERANCE
        return max(
            relative_tolerance(self.progress.last_move, self.halpern.steps_since_restart), TIGHT * 1e-3
        )

    def _remembers(self, blocks: list[Block]) -> bool:
        """Whether the last step moved the same parameters."""
        same = self.progress.anchored == tuple(block.index for block in blocks)
        return same and all("anchor" in block.state for block in blocks)

    def _chosen_method(self, blocks: list[Block]) -> str:
        if self.method == "extragradient" and self.oracle is None:
            raise ValueError("method='extragradient' evaluates twice, so step() needs a closure")
        if self.method is not None:
            return self.method
        if len({block.group["maximize"] for block in blocks}) == 1:
            return "forward-backward"
        return "extragradient" if self.oracle is not None and self.estimator is None else "optimistic"

    def _apply_map(self, stage: Stage) -> tuple[Point, float]:
        blocks, method = stage.blocks, self._chosen_method(stage.blocks)
        # Minibatch gradients are too noisy to show curvature, so found steps fall back on Adam's.
        adaptive = [
            block
            for block in blocks
            if not block.rows and (block.group["preconditioner"] or (block.found and self._sampled))
        ]
        raw_field = stage.field
        if adaptive:
            stage = _preconditioned(stage, adaptive)
        elif self.oracle is None and any(block.found and not block.rows for block in blocks):
            raise ValueError("step sizes are found only with a closure: pass one to step(), or give an lr")
        step_sizes.start(stage)
        searchable = self.oracle is not None and self.estimator is None and not adaptive
        if searchable and method != "optimistic" and all(block.found for block in blocks):
            if len(blocks) > 1 and self.halpern.steps >= self.progress.next_balance:
                self.progress.next_balance = 2 * self.halpern.steps + 5
                step_sizes.balance(stage)
            return maps.backtracking(stage, extra=method == "extragradient")
        image, residual = self._apply_fixed_map(stage, method, adaptive)
        if adaptive:
            residual = _gradient_residual(stage, raw_field, image)
        return image, residual

    def _apply_fixed_map(self, stage: Stage, method: str, adaptive: list[Block]) -> tuple[Point, float]:
        """Apply a map without a search, with any found steps taken from the last two gradients."""
        blocks = stage.blocks
        following = [block for block in blocks if block.found and block not in adaptive]
        remembered = self._remembers(blocks) and all("field" in block.state for block in blocks)
        previous_field = [block.state["field"] for block in blocks] if remembered else stage.field
        # A refresh also removes the estimate's error, which is no sign of curvature.
        jumped = (
            self.estimator is not None
            and self.estimator._progress.refreshed
            and not self.progress.residual_is_exact
        )
        previous_point = [block.state["point"] for block in blocks] if remembered else stage.point
        descending = self._is_descent(blocks)
        if remembered and following and not jumped:
            strain = descent.strain(blocks) if descending else SECANT_STRAIN[method]
            growth = step_sizes.LATER_GROWTH
            if self.estimator is not None:
                growth = min(growth, descent.GROWTH_BETWEEN_REFRESHES**self.estimator.probability)
            step_sizes.follow_secant(stage, following, previous_point, previous_field, strain, growth)
        for block, point, field in zip(blocks, stage.point, stage.field, strict=True):
            if following or method == "optimistic":
                block.state.update(point=point, field=field)
        if descending:
            return descent.with_momentum(stage, previous_point)
        if method == "optimistic":
            return maps.optimistic(stage, previous_field)
        return maps.extragradient(stage) if method == "extragradient" else maps.forward_backward(stage)

    def _anchor(self, stage: Stage, image: Point, residual: float | None) -> Point:
        blocks = stage.blocks
        if self._remembers(blocks):
            self.halpern.anchor = [block.state["anchor"] for block in blocks]
        else:
            self.halpern.forget_anchor()
        if any(block.projection is not None for block in blocks):
            moves = (block.norm(a - b) for block, a, b in zip(blocks, stage.point, image, strict=True))
            self.progress.last_move = math.hypot(*moves)
            if not math.isfinite(self.progress.last_move):
                raise FloatingPointError("a projection returned NaN or infinity, so the step was not taken")
        old_anchor = self.halpern.anchor
        following = self.halpern.advance(stage.point, image, residual, restart_now=self._is_descent(blocks))
        if self.halpern.just_restarted and old_anchor is not None and len(blocks) > 1:
            travelled = zip(blocks, difference(image, old_anchor), strict=True)
            step_sizes.balance_by_distance(stage, [block.norm(move) for block, move in travelled])
        for block, anchor in zip(blocks, self.halpern.anchor or [], strict=True):
            block.state["anchor"] = anchor
        self.halpern.anchor = None
        self.progress.anchored = tuple(block.index for block in blocks)
        return following


def _preconditioned(stage: Stage, adaptive: list[Block]) -> Stage:
    before = {block: dict(block.state) for block in adaptive}
    for block in adaptive:
        block.state["step_size"] = adam.DEFAULT_STEP

    def convert(field: Point) -> Point:
        pairs = zip(stage.blocks, field, strict=True)
        return [
            adam.precondition(block, before[block], part) if block in before else part
            for block, part in pairs
        ]

    return replace(stage, field=convert(stage.field), evaluate=lambda point: convert(stage.evaluate(point)))


def _gradient_residual(stage: Stage, raw_field: Point, image: Point) -> float:
    """The gradient's norm, times the share of the move that was not projected away."""
    parts = []
    for block, point, direction, raw, end in zip(
        stage.blocks, stage.point, stage.field, raw_field, image, strict=True
    ):
        intended = 0.0 if block.projection is None else block.step * block.norm(direction)
        parts.append(block.norm(raw) * (block.norm(point - end) / intended if intended else 1.0))
    return math.hypot(*parts)
