"""The attacks on one batch: for the greatest loss at many distances, and for the nearest errors."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from drotorch.evaluation.allocation import Plan, best_plan, costs_of
from drotorch.evaluation.attack_state import Bench
from drotorch.objectives.wasserstein.ascent import Ascent

RUNG_RATIO = 1.5
NEAREST_RUNG = 0.3
# Beyond this many radii the rungs are twice as far apart, and only the likeliest samples climb them.
DENSE_REACH = 4.0
CLIMBERS_PER_PLACE = 16
MOST_RIVALS = 10
MOMENTUM = 0.5
LAST_PACE = 0.05
# In norm 1 only a very long step reaches a corner of the ball.
FIRST_PACE_IN_NORM_1 = 300.0
BISECTIONS = 12


class Search:
    """`samples` is the length of the whole dataset. The results are what the bench has recorded."""

    def __init__(self, bench: Bench, radii: list[float], samples: int, steps: int, restarts: int) -> None:
        self.bench, self.radii, self.samples, self.steps, self.restarts = (
            bench,
            radii,
            samples,
            steps,
            restarts,
        )
        self.order, self.generator = bench.transport.order, torch.Generator().manual_seed(0)
        self.rivals, self.rival_distances = self._ranked_rivals()

    def run(self) -> None:
        bench = self.bench
        if self.order == math.inf:
            moves = bench.still
            for radius in self.radii:
                moves = self._within(radius, moves)
            return
        self._ladder()
        self._nearest_errors()
        for radius in self.radii:
            self._restart_where_it_pays(radius)
            self._polish(radius, self.moves_of(self.plan(radius)))

    def plan(self, radius: float) -> Plan:
        """The best plan for this batch by itself."""
        return best_plan(as_table(self.bench.distances), as_table(self.bench.losses), radius, self.order)

    def moves_of(self, plan: Plan) -> Tensor:
        choices = plan.choices.tolist()
        return torch.stack([self.bench.moves[choice][row] for row, choice in enumerate(choices)])

    def _ranked_rivals(self) -> tuple[Tensor, Tensor]:
        """Each sample's other classes, nearest first if the model were linear, and those distances."""
        bench, rows = self.bench, self.bench.all
        if bench.labels is None:
            return rows.new_zeros((len(rows), 0)), bench.still[:, :0]
        rivals, ascent, distances = (
            bench.likeliest_rivals(MOST_RIVALS),
            bench.ascent(rows, self._column(1e-3)),
            [],
        )
        for rival in rivals.T:
            trial = bench.evaluate(rows, bench.still, rival)
            steepness = ascent.dual_norms(bench.still, trial.slopes)[:, 0]
            distances.append((-trial.guide / steepness).nan_to_num(math.inf, math.inf, -math.inf))
        ranked, places = torch.stack(distances, 1).sort(dim=1, stable=True)
        return rivals.gather(1, places), ranked

    def _column(self, radii: float) -> Tensor:
        return torch.full_like(self.bench.still[:, :1], radii * self.radii[0])

    def _paces(self, steps: int, first: float = 1.0) -> list[float]:
        paces = [
            first * (LAST_PACE + (1 - LAST_PACE) * math.cos(math.pi / 2 * k / steps) ** 2)
            for k in range(steps)
        ]
        return (
            [FIRST_PACE_IN_NORM_1, *(4 * pace for pace in paces[1:])]
            if self.bench.transport.norm == 1
            else paces
        )

    def _climb(
        self, rows: Tensor, moves: Tensor, radii: Tensor, paces: list[float], aim: Tensor | str = "loss"
    ) -> tuple[Tensor, Tensor]:
        """Ascend within `radii`. Records and returns each sample's move of greatest loss, and returns its
        guide.
        """
        bench, heading = self.bench, torch.zeros_like(moves)
        best: list[Tensor] = []
        for pace in [*paces, None]:
            trial = bench.evaluate(rows, moves, aim)
            new = [moves, trial.losses[:, None], trial.merits[:, None], trial.guide[:, None]]
            best = (
                [part.where(new[1] >= best[1], old) for part, old in zip(new, best, strict=True)]
                if best
                else new
            )
            if pace is not None:
                unit = trial.slopes / trial.slopes.abs().amax(1, keepdim=True).clamp_min(1e-37)
                heading = torch.nn.functional.normalize(unit).add_(heading, alpha=MOMENTUM)
                moves = bench.step(rows, moves, heading, radii, pace)
        bench.record(rows, best[0], best[1][:, 0], best[2][:, 0])
        return best[0], best[3][:, 0]

    def _restarted(self, rows: Tensor, radii: Tensor, attempt: int, steps: int) -> None:
        """Set out towards a rival class, or else in a random direction, and then follow the loss."""
        bench, moves = self.bench, self.bench.still[rows]
        if attempt < self.rivals.shape[1]:
            for pace in self._paces(3)[:2]:
                slopes = bench.evaluate(rows, moves, self.rivals[rows, attempt]).slopes
                moves = bench.step(rows, moves, slopes, radii, pace)
        else:
            noise = torch.randn(moves.shape, generator=self.generator).to(moves)
            moves = bench.step(rows, moves, noise, radii, 0.8)
        self._climb(rows, moves, radii, self._paces(steps, 0.6))

    def _within(self, radius: float, start: Tensor) -> Tensor:
        """Order infinity: each sample for itself."""
        bench, radii, half = self.bench, self._column(radius / self.radii[0]), max(self.steps // 2, 1)
        self._climb(bench.all, start, radii, self._paces(self.steps))
        for attempt in range(self.restarts):
            self._restarted(bench.all, radii, attempt + (self.rivals.shape[1] > 1), max(half // 2, 1))
        for rival in self.rivals.T[: self.restarts + 1]:
            if len(rows := self._still_right(radius)):
                self._climb(rows, bench.still[rows], radii[rows], self._paces(half), rival[rows])
        if bench.needs_exact_projection:
            self._polish(radius, self.moves_of(self.plan(radius)))
        return self.moves_of(self.plan(radius))

    def _still_right(self, within: float) -> Tensor:
        labels = self.bench.labels
        assert labels is not None
        return self.bench.all[(self.bench.error_distances > within * (1 + 1e-5)) & (labels >= 0)]

    def _ladder(self) -> None:
        """Attack at each distance from the last, out to where one sample would spend the whole budget."""
        bench, largest = self.bench, self.radii[-1]
        rows, moves, distance = bench.all, bench.still, NEAREST_RUNG * self.radii[0]
        while distance <= 2 * largest * self.samples ** (1 / self.order):
            radii = self._column(distance / self.radii[0])[rows]
            moves, guide = self._climb(rows, moves, radii, self._paces(max(self.steps // 6, 2), 0.6))
            # Across a wide gap between two radii, few rungs are of use to either.
            near_a_radius = any(NEAREST_RUNG / 2 <= distance / radius < DENSE_REACH for radius in self.radii)
            distance *= RUNG_RATIO if near_a_radius else 2
            places = len(bench.all) * min(largest / distance, 1.0) ** self.order
            if (kept := math.ceil(CLIMBERS_PER_PLACE * max(places, 1))) < len(rows):
                likeliest = guide.topk(kept).indices
                rows, moves = rows[likeliest], moves[likeliest]

    def _nearest_errors(self) -> None:
        """For the nearest rivals in turn, follow the boundary towards the sample."""
        bench = self.bench
        for attempt in range(min(self.restarts + 1, self.rivals.shape[1])):
            rows, worth = self._still_right(0.0), self._farthest_affordable_error()
            # Only samples that may come within the budget deserve a second try.
            rows = rows[bench.error_distances[rows] <= 1.5 * worth] if attempt else rows
            if len(rows):
                self._approach(rows, attempt)
        rows = bench.all[(bench.error_distances > 0) & bench.error_distances.isfinite()]
        if not len(rows):
            return
        moves, low = bench.error_moves[rows], torch.zeros_like(bench.still[rows, :1])
        for halving in range(1, BISECTIONS + 1):
            middle = low + 0.5**halving
            low = low.where(bench.evaluate(rows, moves * middle, None).merits[:, None] == 0, middle)
        trial = bench.evaluate(rows, bench.error_moves[rows], None)
        bench.record(rows, bench.error_moves[rows], trial.losses, trial.merits)

    def _farthest_affordable_error(self) -> float:
        distances = self.bench.error_distances.cpu().double().sort().values
        affordable = int((costs_of(distances, self.radii[-1], self.order).cumsum(0) <= len(distances)).sum())
        return float(distances[min(affordable, len(distances) - 1)])

    def _approach(self, rows: Tensor, attempt: int) -> None:
        """Ascend the gap to a rival, within a radius that Newton's method keeps just past the boundary."""
        bench, rival = self.bench, self.rivals[rows, attempt]
        farthest = self.radii[-1] * self.samples ** (1 / self.order) * 1e3
        radii = (1.02 * self.rival_distances[rows, attempt]).clamp(1e-6 * self.radii[0], farthest)
        moves, radii = bench.still[rows], torch.minimum(radii, 2 * bench.error_distances[rows])[:, None]
        trial, paces = bench.evaluate(rows, moves, rival), self._paces(max(self.steps // 2, 3))
        for step, pace in enumerate(paces):
            moves = bench.step(rows, moves, trial.slopes, radii, pace)
            trial = bench.evaluate(rows, moves, rival)
            steepness = bench.ascent(rows, radii).dual_norms(moves, trial.slopes).clamp_min(1e-30)
            wanted = bench.transport.lengths(moves)[:, None] - trial.guide[:, None] / steepness
            overshoot = 1.002 + 0.02 * (1 - step / len(paces))
            radii = (
                (overshoot * wanted.nan_to_num(math.inf)).clamp(radii / 2, radii * 1.5).clamp_max(farthest)
            )

    def _restart_where_it_pays(self, radius: float) -> None:
        """Try other directions at the distance that each sample would take if it gained somewhat more."""
        bench = self.bench
        for attempt in range(self.restarts):
            distances, losses = as_table(bench.distances), as_table(bench.losses)
            profits = 1.3 * (losses - losses[:, :1]) - self.plan(radius).price * costs_of(
                distances, radius, self.order
            )
            chosen = (
                distances.gather(1, profits.argmax(1, keepdim=True))
                .to(bench.still.dtype)
                .to(bench.all.device)
            )
            if len(rows := bench.all[chosen[:, 0] > NEAREST_RUNG * radius / 2]):
                self._restarted(
                    rows, chosen[rows], attempt + (self.rivals.shape[1] > 1), max(self.steps // 5, 2)
                )

    def _polish(self, radius: float, moves: Tensor) -> None:
        """Ascend the batch's mean loss within its budget, which sets distances between the rungs."""
        bench, rows, best = self.bench, self.bench.all, None
        ascent = Ascent(replace(bench.transport, radius=radius), bench.origins, len(rows), warm_start=True)
        pace = 0.5
        for _ in range(max(self.steps // 2, 8) + 1):
            trial = bench.evaluate(rows, moves, "plain loss")
            if best is None or trial.losses.sum() >= best[1].losses.sum():
                best, pace = (moves, trial), min(1.5 * pace, 4.0)
            else:
                pace /= 3
            moves = ascent.step(best[0], best[1].slopes, pace)
        assert best is not None
        bench.record(rows, best[0], best[1].losses, best[1].merits)


def as_table(columns: list[Tensor]) -> Tensor:
    return torch.stack(columns, 1).cpu().double()
