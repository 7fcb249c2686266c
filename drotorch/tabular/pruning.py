"""Which settings of a search are worth a fit. A score is minus a held-out loss, or NaN before its fit."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drotorch.linear.model_selection.trials import contenders

# Scores within this share of each other are a tie.
TIE = 1e-3
# Settings whose scores stay within this share of each other are not worth telling apart.
ALIKE = 0.01
# The descent ends after this many radii or penalties that are behind the best.
PATIENCE = 3


def loss_noise(rows: int, labels: Any = None) -> float:
    """A rule of thumb for the relative error of a difference in loss on `rows` held-out rows.

    `labels` are the classes of any rows like them. The rarest carries most of the error.
    """
    if labels is not None:
        counts = np.unique(labels, return_counts=True)[1]
        rows = max(rows * counts.min() * len(counts) // counts.sum(), 1)
    return 0.7 / math.sqrt(rows)


@dataclass(frozen=True)
class Pruning:
    """For `run_search`. `settings` run from the most robust, and `noise` is that of one fold."""

    settings: Sequence[dict[str, Any]]
    noise: float

    def __call__(self, scores: np.ndarray, converged: np.ndarray, fold: int) -> Iterable[int]:
        folds = scores.shape[1]
        if fold == 0:
            margin = self._margin(1, folds) if folds > 1 else self.noise
            return self._descent(scores[:, 0], converged[:, 0], margin)
        margin = self._margin(fold, folds)
        if np.isnan(scores[:, fold - 1]).all() or margin < ALIKE:
            return []
        places = self._rivals(scores[:, :fold], contenders(scores, converged, fold), margin)
        # A setting without a rival has won.
        return self._until_behind(scores[:, : fold + 1], places) if len(places) > 1 else []

    def _margin(self, fitted: int, folds: int) -> float:
        """The error of a difference over `fitted` folds, as an estimate of that over all."""
        return self.noise * math.sqrt(1 / fitted - 1 / folds)

    def _rivals(self, scores: np.ndarray, leading: Iterable[int], margin: float) -> list[int]:
        """The best setting, and those within `margin` of it that do not repeat a better one."""
        deficits = _deficits(scores.mean(1))
        best, *others = sorted(leading, key=lambda place: deficits[place])
        kept = [best]
        for place in others:
            if deficits[place] < margin and not any(self._repeats(place, better, scores) for better in kept):
                kept.append(place)
        return kept

    def _until_behind(self, scores: np.ndarray, places: list[int]) -> Iterator[int]:
        """From the most robust on. Past the leader, `places[0]`, it ends where the mean loss has risen."""
        for _, alike in itertools.groupby(sorted(places), self._without_cost):
            group = list(alike)
            yield from group
            if group[-1] >= places[0] and ALIKE < _deficits(scores.mean(1))[group].min() < math.inf:
                return

    def _repeats(self, place: int, other: int, scores: np.ndarray) -> bool:
        """Whether the two score alike in every fold. In a single one, two radii may do so by chance."""
        if scores.shape[1] == 1 and self._without_cost(place) != self._without_cost(other):
            return False
        return np.allclose(scores[place], scores[other], rtol=ALIKE, atol=0)

    def _without_cost(self, place: int) -> dict[str, Any]:
        return self.settings[place] | {"label_cost": None}

    def _cost(self, place: int) -> float:
        return self.settings[place].get("label_cost", math.inf)

    def _descent(self, scores: np.ndarray, converged: np.ndarray, margin: float) -> Iterator[int]:
        """Ends when a radius is behind by `margin` or unconverged, or several in a row are behind.

        The search fills in each setting's result before it asks for the next.
        """
        cost = math.inf
        behind: list[float] = []
        for _, alike in itertools.groupby(range(len(scores)), self._without_cost):
            places = sorted(alike, key=self._cost, reverse=True)
            # The best cost changes little from one radius to the next.
            start = max(sum(self._cost(place) >= cost for place in places) - 1, 0)
            yield places[start]
            # Other costs seldom save a radius that is well behind, and small radii are the slowest to fit.
            if not margin / 2 < _deficits(scores)[places[start]] < math.inf:
                yield from _costs_from(start, places, scores)
            deficits = _deficits(scores)
            least = deficits[places].min()
            best = next(place for place in places if deficits[place] <= least + TIE)
            cost = self._cost(best)
            if least <= TIE:
                behind = []
            elif math.isfinite(least):
                behind.append(least)
                limit = margin if len(behind) == 1 else min(margin, ALIKE)
                if sum(behind) > limit or len(behind) == PATIENCE or not converged[best]:
                    return


def _costs_from(start: int, places: list[int], scores: np.ndarray) -> Iterator[int]:
    """One radius's other label costs, upwards and then downwards from `start`, until the score falls."""
    for side in (places[:start][::-1], places[start + 1 :]):
        last = places[start]
        for place in side:
            deficits = _deficits(scores)
            if deficits[last] > deficits[places].min() + TIE:
                break
            yield place
            last = place


def _deficits(scores: np.ndarray) -> np.ndarray:
    """How far each score is behind the best, as a share of it. Infinite where there is no finite score."""
    known = np.isfinite(scores)
    best = scores[known].max() if known.any() else 0.0
    return np.where(known, best - scores, np.inf) / (abs(best) or 1.0)
