"""The attacks on one batch: for the greatest loss at many distances, and for the nearest errors."""

import math
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from drotorch.common.tensors import as_rows, cast_like
from drotorch.evaluation.attacks.allocation import ROUNDING, Plan, best_plan, costs_of
from drotorch.evaluation.attacks.attack_state import AttackState
from drotorch.objectives.wasserstein.ascent import Ascent

GRID_RATIO = 1.5
NEAREST_DISTANCE = 0.3
# Beyond this many radii the distances are twice as far apart, and only the likeliest samples are attacked.
DENSE_REACH = 4.0
CANDIDATES_PER_PLACE = 16
MOST_RIVALS = 10
MOMENTUM = 0.5
LAST_STEP_SIZE = 0.05
# In norm 1 only a very long step reaches a corner of the ball.
FIRST_STEP_SIZE_IN_NORM_1 = 300.0
BISECTIONS = 12
# A model counts as constant if nothing changes at these multiples of the input's own size.
PROBE_SCALES = (0.1, 1.0, 30.0)


@dataclass
class Search:
    """`samples` is the length of the whole dataset. The results are recorded in `state`."""

    state: AttackState
    radii: list[float]
    samples: int
    steps: int
    restarts: int

    def __post_init__(self) -> None:
        self.order, self.generator = self.state.transport.order, torch.Generator().manual_seed(0)
        self.rivals, self.rival_distances = self._ranked_rivals()

    def run(self) -> None:
        state = self.state
        if self.order == math.inf:
            deltas = state.zeros
            for radius in self.radii:
                deltas = self._within(radius, deltas)
            return
        self._distance_grid()
        self._nearest_errors()
        for radius in self.radii:
            self._restart_promising(radius)
            self._joint_ascent(radius)

    def masked(self) -> Tensor:
        """The samples that have given no gradient, although their results depend on the input."""
        state, changed = self.state, torch.zeros_like(self.state.guided)
        if state.guided.all():
            return changed
        origins, clean = as_rows(state.origins), state.evaluate(state.all, state.zeros, None)
        sizes = state.transport.lengths(state.transport.masked(1 + origins.abs()))[:, None]
        noise = torch.randn(origins.shape, generator=self.generator).to(origins)
        for direction, scale in product((origins.roll(1, 0) - origins, noise, -noise), PROBE_SCALES):
            deltas = state.step(state.all, state.zeros, direction, scale * sizes, 1.0)
            trial = state.evaluate(state.all, deltas, None)
            changed |= (trial.losses != clean.losses) & trial.losses.isfinite()
            changed |= trial.metrics != clean.metrics
        # A model that changes for some samples is no constant for the others either.
        return ~state.guided & changed.any()

    def _plan(self, radius: float) -> Plan:
        """The best plan for this batch by itself."""
        return best_plan(as_table(self.state.distances), as_table(self.state.losses), radius, self.order)

    def _planned_deltas(self, radius: float) -> Tensor:
        choices = self._plan(radius).choices.tolist()
        return torch.stack([self.state.deltas[choice][row] for row, choice in enumerate(choices)])

    def _ranked_rivals(self) -> tuple[Tensor, Tensor]:
        """Each sample's other classes, nearest first if the model were linear, and those distances."""
        state, rows = self.state, self.state.all
        if state.labels is None:
            return rows.new_zeros((len(rows), 0)), state.zeros[:, :0]
        scores = state.clean_scores.scatter(1, state.labels.clamp_min(0)[:, None], -math.inf)
        rivals, distances = scores.topk(min(MOST_RIVALS, scores.shape[1] - 1)).indices, []
        ascent = state.ascent(rows, self._column(1e-3))
        for rival in rivals.T:
            trial = state.evaluate(rows, state.zeros, rival)
            norms = ascent.dual_norms(state.zeros, trial.grads)[:, 0]
            distances.append((-trial.objective / norms).nan_to_num(math.inf, math.inf, -math.inf))
        ranked, places = torch.stack(distances, 1).sort(dim=1, stable=True)
        return rivals.gather(1, places), ranked

    def _column(self, factor: float) -> Tensor:
        return torch.full_like(self.state.zeros[:, :1], factor * self.radii[0])

    def _step_sizes(self, steps: int, first: float = 1.0) -> list[float]:
        cosines = (math.cos(math.pi / 2 * k / steps) ** 2 for k in range(steps))
        sizes = [first * (LAST_STEP_SIZE + (1 - LAST_STEP_SIZE) * cosine) for cosine in cosines]
        if self.state.transport.norm == 1:
            return [FIRST_STEP_SIZE_IN_NORM_1, *(4 * size for size in sizes[1:])]
        return sizes

    def _pgd(
        self, rows: Tensor, deltas: Tensor, radii: Tensor, step_sizes: list[float], aim: Tensor | str = "loss"
    ) -> tuple[Tensor, Tensor]:
        """PGD within `radii`. Records each sample's best perturbation, and returns it with its promise."""
        state, velocity = self.state, torch.zeros_like(deltas)
        best: list[Tensor] = []
        for step_size in [*step_sizes, None]:
            trial = state.evaluate(rows, deltas, aim)
            new = [deltas, trial.losses[:, None], trial.metrics[:, None], trial.objective[:, None]]
            best = best or new
            best = [part.where(new[1] >= best[1], old) for part, old in zip(new, best, strict=True)]
            if step_size is not None:
                unit = trial.grads / trial.grads.abs().amax(1, keepdim=True).clamp_min(1e-37)
                velocity = torch.nn.functional.normalize(unit).add_(velocity, alpha=MOMENTUM)
                deltas = state.step(rows, deltas, velocity, radii, step_size)
        losses, metrics, objective = (column[:, 0] for column in best[1:])
        state.record(rows, best[0], losses, metrics)
        # A margin stands in for a loss that has not begun to rise, and ranks below every other loss.
        promise = torch.where(objective == losses, losses - state.clean.losses.min(), objective.clamp_max(0))
        return best[0], promise

    def _restarted(self, rows: Tensor, radii: Tensor, attempt: int, steps: int) -> None:
        """Set out towards a rival class, or else in a random direction, and then follow the loss."""
        state, deltas = self.state, self.state.zeros[rows]
        attempt += self.rivals.shape[1] > 1  # The loss itself has led towards the nearest rival.
        if attempt < self.rivals.shape[1]:
            for step_size in self._step_sizes(3)[:2]:
                grads = state.evaluate(rows, deltas, self.rivals[rows, attempt]).grads
                deltas = state.step(rows, deltas, grads, radii, step_size)
        else:
            noise = torch.randn(deltas.shape, generator=self.generator).to(deltas)
            deltas = state.step(rows, deltas, noise, radii, 0.8)
        self._pgd(rows, deltas, radii, self._step_sizes(steps, 0.6))

    def _within(self, radius: float, start: Tensor) -> Tensor:
        """Order infinity: each sample for itself."""
        state, radii, half = self.state, self._column(radius / self.radii[0]), max(self.steps // 2, 1)
        self._pgd(state.all, start, radii, self._step_sizes(self.steps))
        for attempt in range(self.restarts):
            self._restarted(state.all, radii, attempt, max(half // 2, 1))
        for rival in self.rivals.T[: self.restarts + 1]:
            if len(rows := self._still_right(radius)):
                self._pgd(rows, state.zeros[rows], radii[rows], self._step_sizes(half), rival[rows])
        if state.needs_exact_projection:
            self._joint_ascent(radius)
        return self._planned_deltas(radius)

    def _still_right(self, within: float) -> Tensor:
        labels = self.state.labels
        assert labels is not None
        return self.state.all[(self.state.error_distances > within * (1 + ROUNDING)) & (labels >= 0)]

    def _distance_grid(self) -> None:
        """Attack at each distance from the last, out to where one sample would spend the whole budget."""
        state, largest = self.state, self.radii[-1]
        rows, deltas, distance = state.all, state.zeros, NEAREST_DISTANCE * self.radii[0]
        while distance <= 2 * largest * self.samples ** (1 / self.order):
            radii = self._column(distance / self.radii[0])[rows]
            deltas, promise = self._pgd(rows, deltas, radii, self._step_sizes(max(self.steps // 6, 2), 0.6))
            # Between two radii that are far apart, few distances are of use to either.
            ratios = [distance / radius for radius in self.radii]
            near_a_radius = any(NEAREST_DISTANCE / 2 <= ratio < DENSE_REACH for ratio in ratios)
            distance *= GRID_RATIO if near_a_radius else 2
            places = len(state.all) * min(largest / distance, 1.0) ** self.order
            if (kept := math.ceil(CANDIDATES_PER_PLACE * max(places, 1))) < len(rows):
                likeliest = promise.topk(kept).indices
                rows, deltas = rows[likeliest], deltas[likeliest]

    def _nearest_errors(self) -> None:
        """For the nearest rivals in turn, follow the boundary towards the sample."""
        state = self.state
        for attempt in range(min(self.restarts + 1, self.rivals.shape[1])):
            rows, worth = self._still_right(0.0), self._farthest_affordable_error()
            # Only samples that may come within the budget deserve a second try.
            rows = rows[state.error_distances[rows] <= 1.5 * worth] if attempt else rows
            if len(rows):
                self._approach(rows, attempt)
        rows = state.all[(state.error_distances > 0) & state.error_distances.isfinite()]
        if not len(rows):
            return
        deltas, low = state.error_deltas[rows], torch.zeros_like(state.zeros[rows, :1])
        for halving in range(1, BISECTIONS + 1):
            middle = low + 0.5**halving
            low = low.where(state.evaluate(rows, deltas * middle, None).metrics[:, None] == 0, middle)
        trial = state.evaluate(rows, state.error_deltas[rows], None)
        state.record(rows, state.error_deltas[rows], trial.losses, trial.metrics)

    def _farthest_affordable_error(self) -> float:
        distances = self.state.error_distances.cpu().double().sort().values
        affordable = int((costs_of(distances, self.radii[-1], self.order).cumsum(0) <= len(distances)).sum())
        return float(distances[min(affordable, len(distances) - 1)])

    def _approach(self, rows: Tensor, attempt: int) -> None:
        """Ascend the margin of a rival, within a radius that Newton's method keeps just past the boundary."""
        state, rival = self.state, self.rivals[rows, attempt]
        farthest = self.radii[-1] * self.samples ** (1 / self.order) * 1e3
        radii = (1.02 * self.rival_distances[rows, attempt]).clamp(1e-6 * self.radii[0], farthest)
        deltas, radii = state.zeros[rows], torch.minimum(radii, 2 * state.error_distances[rows])[:, None]
        trial, step_sizes = state.evaluate(rows, deltas, rival), self._step_sizes(max(self.steps // 2, 3))
        for step, step_size in enumerate(step_sizes):
            deltas = state.step(rows, deltas, trial.grads, radii, step_size)
            trial = state.evaluate(rows, deltas, rival)
            norms = state.ascent(rows, radii).dual_norms(deltas, trial.grads).clamp_min(1e-30)
            wanted = state.transport.lengths(deltas)[:, None] - trial.objective[:, None] / norms
            overshoot = 1.002 + 0.02 * (1 - step / len(step_sizes))
            wanted = overshoot * wanted.nan_to_num(math.inf)
            radii = wanted.clamp(radii / 2, radii * 1.5).clamp_max(farthest)

    def _restart_promising(self, radius: float) -> None:
        """Try other directions at the distance that each sample would take if it gained somewhat more."""
        state = self.state
        for attempt in range(self.restarts):
            distances, losses = as_table(state.distances), as_table(state.losses)
            costs = costs_of(distances, radius, self.order)
            profits = 1.3 * (losses - losses[:, :1]) - self._plan(radius).price * costs
            chosen = cast_like(distances.gather(1, profits.argmax(1, keepdim=True)), state.zeros)
            if len(rows := state.all[chosen[:, 0] > NEAREST_DISTANCE * radius / 2]):
                self._restarted(rows, chosen[rows], attempt, max(self.steps // 5, 2))

    def _joint_ascent(self, radius: float) -> None:
        """Ascend the batch's mean loss within its budget, which reaches distances off the grid."""
        state, rows, best = self.state, self.state.all, None
        ascent = Ascent(replace(state.transport, radius=radius), state.origins, len(rows), warm_start=True)
        deltas, step_size = self._planned_deltas(radius), 0.5
        for _ in range(max(self.steps // 2, 8) + 1):
            trial = state.evaluate(rows, deltas, "plain loss")
            if best is None or trial.losses.sum() >= best[1].losses.sum():
                best, step_size = (deltas, trial), min(1.5 * step_size, 4.0)
            else:
                step_size /= 3
            deltas = ascent.step(best[0], best[1].grads, step_size)
        assert best is not None
        state.record(rows, best[0], best[1].losses, best[1].metrics)


def as_table(columns: list[Tensor]) -> Tensor:
    return torch.stack(columns, 1).cpu().double()
