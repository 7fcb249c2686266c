"""The worst-case distribution of a linear model, as weighted points."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from drotorch.linear.losses.margin import LabelLoss
from drotorch.linear.losses.regression import MeanCVaR, Squared
from drotorch.linear.losses.reweighted import Reweighted
from drotorch.linear.problem import Problem

MOST_SPARSE_ENTRIES = 2**27


@dataclass(frozen=True)
class WorstCaseDistribution:
    """Point k came from row `sources[k]` of X. A row that is split appears twice, and one without weight
    not at all.

    `points` is sparse if X is. `loss` is the expected loss, and `gap` is how far that falls short of the
    supremum, which some losses approach by moving ever less mass ever farther. `distance` bounds the
    Wasserstein distance from the data.
    """

    points: Any
    weights: np.ndarray
    targets: np.ndarray | None
    sources: np.ndarray
    loss: float
    gap: float
    distance: float


@dataclass
class _Atoms:
    """Each atom moves by `shifts` along the steepest direction."""

    sources: Tensor
    weights: Tensor
    targets: Tensor
    shifts: Tensor

    def split(self, atom: int, mass: float) -> int:
        """Give `mass` of an atom to a copy of it, and return the copy's index."""
        if mass >= float(self.weights[atom]):
            return atom
        for name, values in vars(self).items():
            setattr(self, name, torch.cat([values, values[atom : atom + 1]]))
        self.weights[atom] -= mass
        self.weights[-1] = mass
        return len(self.weights) - 1


def worst_case(
    problem: Problem, model: Tensor, data: Any, rows: np.ndarray, tol: float
) -> WorstCaseDistribution:
    """The result's gap is at most `tol` times the worst-case loss, as far as float64 allows.

    The problem holds these `rows` of `data`.
    """
    atoms, attained, gap, distance = _plan(problem, model, tol, sparse.issparse(data))
    sources, weights, targets, shifts = (part.cpu().numpy() for part in vars(atoms).values())
    points = _shifted(data[rows[sources]], shifts, _steepest_move(problem, model[:-1]).cpu().numpy())
    return WorstCaseDistribution(points, weights, targets, sources, attained, gap, distance)


def displacements(problem: Problem, model: Tensor) -> tuple[Tensor, float]:
    """The length of each move in a distribution within 1% of the worst, and its distance from the data."""
    atoms, _, _, distance = _plan(problem, model, 0.01, few=False)
    return atoms.shifts.abs(), distance


def _plan(problem: Problem, model: Tensor, tol: float, few: bool) -> tuple[_Atoms, float, float, float]:
    """The atoms, their loss, its gap to the supremum, and their distance."""
    loss, outputs, steepness = problem.loss, problem.design.outputs(model), problem.steepness(model[:-1])
    supremum = problem.objective(model, outputs) - problem.penalty(model[:-1])
    if isinstance(loss, Reweighted):
        loss = loss.plain.with_weights(loss.worst_weights(outputs, steepness))
    rows = loss.weights.values.nonzero()[:, 0]
    atoms = _Atoms(rows, loss.weights.values[rows], loss.targets[rows], torch.zeros_like(outputs[rows]))
    flipping = _flip(loss, outputs, steepness, atoms) if isinstance(loss, LabelLoss) and loss.flips else 0.0

    def values(moved: Tensor, targets: Tensor) -> Tensor:
        return loss.values(moved, targets) + loss.drift * (moved - model[-1])

    if steepness > 0 and isinstance(loss, Squared):
        residuals = outputs - loss.targets
        error = loss.weights.norm(residuals)
        atoms.shifts = loss.radius * (residuals / error if error else torch.ones_like(outputs))[rows]
    elif steepness > 0 and (left := loss.radius - flipping) > 1e-12 * loss.radius:
        # A sparse X must stay sparse, and a CVaR rises fully only if no more than its tail moves.
        few = few or isinstance(loss, MeanCVaR)
        _move(values, loss.lipschitz, outputs, atoms, left, steepness, tol * abs(supremum), few)
    attained = float(atoms.weights @ values(outputs[atoms.sources] + steepness * atoms.shifts, atoms.targets))
    order = 2 if isinstance(loss, Squared) else 1
    distance = flipping + float(atoms.weights @ atoms.shifts.abs() ** order) ** (1 / order)
    return atoms, attained, max(supremum - attained, 0.0), distance


def _flip(loss: LabelLoss, outputs: Tensor, steepness: float, atoms: _Atoms) -> float:
    """Flip labels in order of gain, while that beats moving features. Returns the budget spent."""
    gains, order = loss.flip_gains(outputs)[atoms.sources].sort(descending=True)
    order = order[gains > loss.price_factor * steepness]
    allowed = loss.radius / loss.label_cost
    whole = int((atoms.weights[order].cumsum(0) <= allowed).sum())
    flipped = float(atoms.weights[order[:whole]].sum())
    atoms.targets[order[:whole]] *= -1
    if whole < len(order) and flipped < allowed:
        part = atoms.split(int(order[whole]), allowed - flipped)
        atoms.targets[part] *= -1
        flipped = allowed
    return flipped * loss.label_cost


def _move(
    values: Any,
    lipschitz: float,
    outputs: Tensor,
    atoms: _Atoms,
    budget: float,
    steepness: float,
    allowed_gap: float,
    few: bool,
) -> None:
    """Spend `budget` on the atoms whose loss rises fastest. With `few`, only one of them moves."""
    outputs, signs = outputs[atoms.sources], outputs.new_tensor([[1.0], [-1.0]])
    base = values(outputs, atoms.targets)

    def shortfalls(masses: Tensor | float) -> tuple[Tensor, Tensor]:
        """What is lost against the supremum if such a mass of an atom takes the whole budget."""
        moved = outputs + signs * (budget * steepness / masses)
        rises, sides = (torch.stack([values(side, atoms.targets) for side in moved]) - base).max(0)
        return (lipschitz * budget * steepness - masses * rises).nan_to_num(math.inf), signs[sides, 0]

    lost, directions = shortfalls(1.0)
    steepest = lost <= 1e-12 * lipschitz * budget * steepness
    if steepest.any() and not few:
        atoms.shifts = directions * steepest * budget / atoms.weights[steepest].sum()
        return
    for exponent in range(13):
        masses = atoms.weights * 10.0**-exponent
        lost, directions = shortfalls(masses)
        if lost.min() <= allowed_gap:
            break
    best = int(base.masked_fill(lost > max(allowed_gap, float(lost.min())), -math.inf).argmax())
    part = atoms.split(best, float(masses[best]))
    atoms.shifts[part] = directions[best] * budget / masses[best]


def _steepest_move(problem: Problem, coefficients: Tensor) -> Tensor:
    """The move of cost 1 that raises the output most."""
    slopes = coefficients * problem.mobility
    if problem.norm == 2:
        unit = torch.nn.functional.normalize(slopes, dim=0, eps=1e-300)
    else:
        unit = slopes.sign()
        if problem.norm == 1:
            unit *= torch.arange(len(slopes), device=slopes.device) == slopes.abs().argmax()
    return unit * problem.mobility


def _shifted(points: Any, shifts: np.ndarray, direction: np.ndarray) -> Any:
    if not sparse.issparse(points):
        return points + np.outer(shifts, direction)
    if (entries := np.count_nonzero(shifts) * np.count_nonzero(direction)) > MOST_SPARSE_ENTRIES:
        raise MemoryError(
            f"this worst case moves every row, which would add {entries:,} entries to a sparse X"
        )
    return points + sparse.csr_array(shifts[:, None]) @ sparse.csr_array(direction[None])
