"""How the rows' weights answer the trees, so that the two settle at any learning rate."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from drotorch.integrations.boosting.rows import ScoredRows, best_constant, derivatives, losses_of
from drotorch.reweighting import Risk
from drotorch.reweighting.population import Population, masses_of, population_of

# For a caller that is not a booster.
ASSUMED_LEARNING_RATE = 0.05
# A group keeps this fraction of the greatest weight, so that it recovers soon once its loss is the worst.
LEAST_GROUP_WEIGHT = 1e-3
# A round closes about `learning_rate` of a gap between groups' losses by itself, and as much again for each
# step that the weights look ahead. Together they close GAP_CLOSED of it: beyond 1, they would overshoot.
GAP_CLOSED, MOST_LOOKAHEAD = 0.55, 10.0
# The part of a gap that the lasting step on the groups' log weights closes, at most.
LASTING_GAP_CLOSED = 0.15
# Without groups: the change of a row's density for a unit of loss, and the share of it that lasts.
STIFFNESS, LASTING_SHARE = 10.0, 0.2
LEAST_DAMPING, MOST_DAMPING = 0.5, 4.0
CONSTANT_ROUNDS = 40
# Above this learning rate, no leaf moves a class's score by more than LONGEST_STEP.
SAFE_LEARNING_RATE, LONGEST_STEP = 0.1, 3.0


class TreeAdversary:
    """The weights of one training run. `density` is over the rows whose own weight is positive."""

    def __init__(
        self, risk: Risk, groups: np.ndarray | None, step: float, loss: str, rows: ScoredRows
    ) -> None:
        self.risk, self.step, self.loss = risk, step, loss
        self.first = rows._replace(dataset=None)
        self.rounds: int | None = None
        self.scores_varied = False
        masses = masses_of(rows.weights, len(rows.weights))
        self.kept = (masses > 0).numpy()
        self.population = population_of(masses[self.kept], groups, len(masses), self.kept)
        self.density = torch.ones_like(self.population.masses)

    @cached_property
    def is_neutral(self) -> bool:
        """Whether the risk is the mean."""
        if self.population.groups is not None:
            return len(self.population.names) == 1
        worst = self.risk.maximiser(torch.arange(len(self.density)).to(self.density), self.population)
        return bool((worst - 1).abs().max() < 1e-6)

    def continues_with(self, rows: ScoredRows, rounds: int | None) -> bool:
        """`rounds` are those of the calling booster. Without one, scores back at a start show a new run."""
        first = self.first
        same_data = np.array_equal(rows.labels, first.labels) and np.array_equal(rows.weights, first.weights)
        if not same_data or rows.scores.shape != first.scores.shape:
            return False
        if rounds is not None:
            # LightGBM does not count a round without a split.
            return rounds > 0 and self.rounds in (rounds - 1, rounds)
        had_varied, self.scores_varied = self.scores_varied, bool((rows.scores != rows.scores[0]).any())
        return not np.array_equal(rows.scores, first.scores) and (self.scores_varied or not had_varied)

    def starting_weights(self) -> np.ndarray:
        """The weights for the intercept and the first tree."""
        return self._weights(self.density)

    def answer(self, rows: ScoredRows, learning_rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Update the weights. Returns the gradient and the Hessian's diagonal for the next tree."""
        if self.is_neutral:
            return derivatives(self.loss, rows, rows.weights)
        gradient, hessian = self._ascend(rows, learning_rate)
        if self.loss != "squared" and learning_rate > SAFE_LEARNING_RATE:
            # Weight goes to rows that are surely wrong, whose loss is too straight for Newton's step.
            hessian = np.maximum(hessian, np.abs(gradient) * learning_rate / LONGEST_STEP)
        return gradient, hessian

    def _ascend(self, rows: ScoredRows, learning_rate: float) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _weights(self, density: Tensor) -> np.ndarray:
        weights = self.first.weights.copy()
        weights[self.kept] *= density.numpy()
        return weights

    def _losses(self, rows: ScoredRows) -> tuple[Tensor, float]:
        """The adjusted losses and their unit."""
        losses = torch.from_numpy(losses_of(self.loss, rows)[self.kept])
        # In units of the mean squared error, they are a Gaussian's log losses, and comparable to a class's.
        unit = 2 * self.population.mean(self.density * losses) if self.loss == "squared" else 1.0
        return losses + self.risk.adjustments(self.population), unit or 1.0


class GroupAdversary(TreeAdversary):
    """Optimistic exponentiated ascent on the groups' weights, from equal ones."""

    def __init__(self, risk: Risk, groups: np.ndarray, step: float, loss: str, rows: ScoredRows) -> None:
        super().__init__(risk, groups, step, loss, rows)
        self.logits = self.density.new_zeros(len(self.population.names))
        self.density = _group_density(self.logits, self.population)
        self.pace, self.last_move = 1.0, torch.zeros_like(self.logits)

    def _ascend(self, rows: ScoredRows, learning_rate: float) -> tuple[np.ndarray, np.ndarray]:
        population, before = self.population, self.density
        losses, unit = self._losses(rows)
        ascent = self.step * self.pace * population.group_means(losses) / unit
        lookahead = min(max(GAP_CLOSED / learning_rate - 1, 0), MOST_LOOKAHEAD)
        self.logits = _floored(self.logits + min(LASTING_GAP_CLOSED / learning_rate, 1) * ascent)
        self.density = _group_density(_floored(self.logits + lookahead * ascent), population)
        move = population.group_sums(population.masses * (self.density - before))
        # A move that undoes the last one shows trees that answer more strongly than their rate says.
        swings = move @ self.last_move < -0.8 * self.last_move @ self.last_move
        self.pace, self.last_move = self.pace * 0.7 if swings else min(self.pace * 1.05, 1), move
        return derivatives(self.loss, rows, self._weights(self.density))


class RowAdversary(TreeAdversary):
    """Proximal ascent. The worst weights jump between rows, and trees that follow them undo one another."""

    def __init__(self, risk: Risk, step: float, loss: str, rows: ScoredRows) -> None:
        super().__init__(risk, None, step, loss, rows)
        self.centre = self.density
        self.damping, self.last_risk = 0.0, np.inf

    def starting_weights(self) -> np.ndarray:
        """The worst weights for the best constant, by Frank-Wolfe steps."""
        for count in range(0 if self.is_neutral else CONSTANT_ROUNDS):
            constant = best_constant(self.loss, self.first, self._weights(self.density))
            losses, _ = self._losses(self.first._replace(scores=np.zeros_like(self.first.scores) + constant))
            self.density = self.density.lerp(self.risk.maximiser(losses, self.population), 2 / (count + 3))
        self.centre = self.density
        return super().starting_weights()

    def _ascend(self, rows: ScoredRows, learning_rate: float) -> tuple[np.ndarray, np.ndarray]:
        population = self.population
        losses, unit = self._losses(rows)
        self.density = self.risk.nearest(self.centre + STIFFNESS * losses / unit, population)
        self.centre = self.centre.lerp(self.density, 1 - (1 - LASTING_SHARE) ** self.step)
        self._adapt_damping(population.mean(self.risk.maximiser(losses, population) * losses))
        slopes, curvatures = (part.T for part in derivatives(self.loss, rows, np.ones_like(rows.weights)))
        # A row of no weight gains some as its loss grows, so a leaf of such rows must not move freely.
        hessian = self._weights(self.density.clamp_min(min(learning_rate, 1))) * curvatures
        # The risk curves more than the weighted loss, by the rate at which the weights follow the losses.
        hessian += (
            self.damping * learning_rate / unit * self._weights(self._response(losses / unit)) * slopes**2
        )
        return (self._weights(self.density) * slopes).T, hessian.T

    def _adapt_damping(self, risk: float) -> None:
        """As in Levenberg and Marquardt's method, shorter steps follow one that raised the risk."""
        if risk > self.last_risk:
            self.damping = min(max(2 * self.damping, LEAST_DAMPING), MOST_DAMPING)
        else:
            self.damping *= 0.9
        self.last_risk = risk

    def _response(self, losses: Tensor) -> Tensor:
        """The secant of each row's density in its loss, from the loss at which the density is 1."""
        level = float(np.quantile(losses.numpy(), float((self.density < 1).double().mean())))
        return ((self.density - 1).abs() / (losses - level).abs().clamp_min(1e-6)).clamp_max(STIFFNESS)


def _floored(logits: Tensor) -> Tensor:
    return (logits - logits.max()).clamp_min(np.log(LEAST_GROUP_WEIGHT))


def _group_density(logits: Tensor, population: Population) -> Tensor:
    return (logits.softmax(0) / population.group_masses)[population.groups]
