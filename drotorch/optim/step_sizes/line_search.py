"""Steps from exact gradients, which are tried before they are taken and do not depend on units."""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.halpern import Halpern
from drotorch.optim import anderson
from drotorch.optim.blocks import Point
from drotorch.optim.directions.backtracked import BacktrackedMap
from drotorch.optim.directions.exact import ExactMap, Visit
from drotorch.optim.directions.maps import Direction
from drotorch.optim.iterate import Iterate, Progress
from drotorch.optim.probing import choose_map
from drotorch.optim.space import Space, is_separable
from drotorch.optim.step_sizes.base import StepSize

# Fewer visits show too little of the way to balance by.
SHORTEST_BALANCE = 6
LONGEST_PAUSE = 32
# Parameters that are frozen in turn must not pay for probes at every step.
GRADIENTS_BEFORE_PROBES = 20
# A larger problem cannot spare a copy of the point that a step came from.
MOST_ENTRIES_TO_KEEP = 1_000_000


class LineSearch(StepSize):
    """Iterates an `ExactMap` under the Halpern anchor, with safeguarded extrapolation if the plan has it.

    A scheduler's `lr` is the share of the step's way that is taken. State: all in the first block's `search`.
    """

    anchors = True

    def search(self, iterate: Iterate, direction: Direction) -> tuple[Point, float]:
        space = _sound_space(iterate)
        blocks, state = space.blocks, self._state_of(iterate, space)
        state["has_edge"] = state.get("has_edge") or space.evaluations > 0
        exact_map, changed = choose_map(self.plan, space, state)
        if changed:
            state.update(_first_walk(self.plan.anchor != "first"))
        start, walk = exact_map.start(), Walk(exact_map, self.progress, extrapolates=self.plan.accelerated)
        vector, residual = walk.run(start)
        if any(block.lr < 1 for block in blocks):
            vector = torch.lerp(start, vector, space.each(lambda block: min(block.lr, 1.0)))
        following = space.split(end := exact_map.finish(vector))
        if math.isnan(length := space.norm(end)):
            raise FloatingPointError("a projection returned NaN, so the step was not taken")
        if state["entries"] <= MOST_ENTRIES_TO_KEEP:
            state["came_from"] = [space.point, length]
        state["spent"] += space.evaluations + 1
        for block, typical in zip(blocks, state["typical"], strict=True):
            block.state["step_size"] = typical * state["factor"] * block.weight
            block.state.pop("search", None)
        blocks[0].state["search"] = state
        self.progress.halpern.skip(restart=walk.restarted)
        parts = zip(blocks, space.split(residual), strict=True)
        return following, math.hypot(*(block.norm(part) / block.weight for block, part in parts))

    def _state_of(self, iterate: Iterate, space: Space) -> dict[str, Any]:
        state = iterate.blocks[0].state.get("search")
        if iterate.continues and state is not None and state["rounding"] == space.rounding:
            return dict(state)
        state = {"spent": 0, "next_scales": 0, "next_model": 0, **_first_walk(self.plan.anchor != "first")}
        state |= {"entries": space.total(torch.ones_like(space.point))[0], "rounding": space.rounding}
        if all("step_size" in block.state for block in space.blocks):
            steps = space.each(lambda block: block.state["step_size"] / block.weight)
            BacktrackedMap(space, state, self.plan).adopt_steps(steps)
            state["next_scales"] = state["next_model"] = GRADIENTS_BEFORE_PROBES
        return state


def _sound_space(iterate: Iterate) -> Space:
    """If the last step has ended where the gradient is not finite, this one starts where that one did."""
    space = Space(iterate)
    try:
        iterate.check()
    except FloatingPointError:
        point, length = iterate.blocks[0].state.get("search", {}).get("came_from", (None, None))
        if not iterate.continues or length != space.norm(space.point) or _is_defined(space, space.point):
            raise
        space.point, space.grad = point, space.evaluate(point)
    return space


def _is_defined(space: Space, point: Tensor) -> bool:
    try:
        space.evaluate(point)
    except FloatingPointError:
        return False
    return True


def _first_walk(restart: bool) -> dict[str, Any]:
    """The state of `Walk` under a new map."""
    counts = dict.fromkeys(("pause", "failures", "since_balance"), 0)
    return {"halpern": vars(Halpern(restart=restart)), "pairs": [], "balanced_at": None, **counts}


class Walk:
    """One step's visits. The second may test an extrapolated vector, so no step ends on an untested one."""

    def __init__(self, exact_map: ExactMap, progress: Progress, *, extrapolates: bool) -> None:
        self.progress = progress
        self.map, self.space, self.state = exact_map, exact_map.space, exact_map.state
        self.halpern, self.extrapolates, self.restarted = (
            Halpern(**self.state["halpern"]),
            extrapolates,
            False,
        )

    def run(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The vector at the step's end, and the residual at its start."""
        first = self.map.visit(vector, self.space.point, self.space.grad)
        sound, vector = vector, self._advance(vector, vector, first, self.space.point, self.space.grad)
        for count in range(1, self.map.visits if self.extrapolates else 1):
            if count == 1 and (guess := self._guess()) is not None:
                vector = self._try(guess, first, vector)
            else:
                sound, vector = vector, self._advance(sound, vector, *self._visit(vector))
        # Once the edge of the closure's domain has been met, it is worth a gradient to end inside it.
        if self.state["has_edge"] and not _is_defined(self.space, self.map.parameters(vector)):
            self._forget()
            vector = self.map.retreat(sound)
        self.state["halpern"] = vars(self.halpern)
        return vector, first.residual

    def _visit(self, vector: Tensor) -> tuple[Visit, Tensor, Tensor]:
        point = self.map.parameters(vector)
        try:
            grad = self.space.evaluate(point)
            return self.map.visit(vector, point, grad), point, grad
        except FloatingPointError:
            # If this fails too, the length of the step is not to blame.
            self.space.evaluate(self.space.point)
            self.state["has_edge"] = True
            return Visit(vector, vector, math.inf, vector, False), point, point

    def _guess(self) -> Tensor | None:
        self.state["pause"] -= 1
        if self.state["pause"] > 0 or len(self.state["pairs"]) < 3:
            return None
        guess = anderson.extrapolated(self.state["pairs"], self.space.gram, self.space.rounding)
        return None if guess is None else self.map.admissible(guess)

    def _try(self, guess: Tensor, rival: Visit, fallback: Tensor) -> Tensor:
        """If the residual rises it is undone, and then extrapolation pauses, for longer each time."""
        state, before = self.state, dict(self.state)
        visit, point, grad = self._visit(guess)
        if visit.size <= rival.size:
            state["failures"] = 0
            following = self._advance(guess, guess, visit, point, grad)
            # The anchor's pull would take the gain back.
            return visit.image if self.halpern.steps_since_restart else following
        failures = min(2 * state["failures"] + 1, LONGEST_PAUSE)
        state.clear()
        state.update(before, pairs=[], failures=failures, pause=failures)
        return fallback

    def _advance(self, sound: Tensor, vector: Tensor, visit: Visit, point: Tensor, grad: Tensor) -> Tensor:
        """The Halpern iteration. `sound` is the vector before this one."""
        state, halpern = self.state, self.halpern
        if visit.size == math.inf:
            self._forget()
            return self.map.retreat(sound)
        self._note_move(visit)
        if self.extrapolates:
            pairs = state["pairs"] if visit.regular else []
            state["pairs"] = anderson.remembered(pairs, visit.image, visit.change, state["entries"])
        state["balanced_at"] = vector if state["balanced_at"] is None else state["balanced_at"]
        state["since_balance"] += 1
        ready = state["since_balance"] >= SHORTEST_BALANCE
        due = ready and self.map.wants_balance(state["since_balance"], halpern.steps)
        halpern.relaxation = self.map.relaxation
        (following,) = halpern.advance([vector], [visit.image], visit.size, restart_now=due)
        self.restarted |= halpern.just_restarted
        if ready and halpern.just_restarted:
            following = self.map.rebalance(following, state["balanced_at"], point, grad)
            self._forget()
        return following

    def _note_move(self, visit: Visit) -> None:
        """Projections' tolerance follows the move, as the inexact block with the shortest steps feels it."""
        pairs = zip(self.space.blocks, self.state["typical"], strict=True)
        steps = [step * block.weight for block, step in pairs if not is_separable(block)]
        self.progress.last_move = (
            self.map.tightness
            * visit.size
            * self.state["factor"]
            * math.sqrt(min(steps or self.state["typical"]))
        )

    def _forget(self) -> None:
        """The metric changes."""
        self.halpern.forget_anchor()
        self.state.update(pairs=[], balanced_at=None, since_balance=0)
