"""Which settings of a search are worth a fit. A score is minus a held-out loss, or NaN before its fit."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drotorch.linear.folds import contenders

# Scores within this share of each other differ only by the fits' tolerance.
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
        if fold == 0:
            return self._descent(scores[:, 0], converged[:, 0])
        if np.isnan(scores[:, fold - 1]).all():
            return []
        places = list(contenders(scores, converged, fold, self.noise))
        earlier = scores[:, :fold]
        best = max(places, key=lambda place: earlier[place].mean())
        rivals = [place for place in places if not self._repeats(place, best, earlier)]
        # A setting without a rival has won.
        return sorted({best, *rivals}) if rivals else []

    def _repeats(self, place: int, best: int, scores: np.ndarray) -> bool:
        """Whether the two score alike in every fold. In a single one, two radii may do so by chance."""
        if scores.shape[1] == 1 and self._without_cost(place) != self._without_cost(best):
            return False
        return np.allclose(scores[place], scores[best], rtol=ALIKE, atol=0)

    def _without_cost(self, place: int) -> dict[str, Any]:
        return self.settings[place] | {"label_cost": None}

    def _cost(self, place: int) -> float:
        return self.settings[place].get("label_cost", math.inf)

    def _descent(self, scores: np.ndarray, converged: np.ndarray) -> Iterator[int]:
        """Ends when the latest radii are behind by the noise in all, or one is behind and unconverged.

        The search fills in each setting's result before it asks for the next.
        """
        cost = math.inf
        behind: list[float] = []
        for _, alike in itertools.groupby(range(len(scores)), self._without_cost):
            places = sorted(alike, key=self._cost, reverse=True)
            # The best cost changes little from one radius to the next.
            start = max(sum(self._cost(place) >= cost for place in places) - 1, 0)
            yield from _costs_from(start, places, scores)
            deficits = _deficits(scores)
            least = deficits[places].min()
            best = next(place for place in places if deficits[place] <= least + TIE)
            cost = self._cost(best)
            if least <= TIE:
                behind = []
            elif math.isfinite(least):
                behind.append(least)
                if sum(behind) > self.noise or len(behind) == PATIENCE or not converged[best]:
                    return


def _costs_from(start: int, places: list[int], scores: np.ndarray) -> Iterator[int]:
    """One radius's label costs, upwards and then downwards from `start`, until the score falls."""
    yield places[start]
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
