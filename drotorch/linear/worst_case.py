"""The worst-case distribution of a linear model, as weighted points."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import cross_entropy

from drotorch.linear.losses.margin import LabelLoss
from drotorch.linear.losses.regression import MeanCVaR, Squared
from drotorch.linear.losses.reweighted import Reweighted
from drotorch.linear.problem import PairCone, Problem

MOST_SPARSE_ENTRIES = 2**27


@dataclass(frozen=True)
class WorstCaseDistribution:
    """A worst-case distribution as weighted points. A row of X that is split appears twice.

    Attributes:
        points: Perturbed features of shape (points, features), sparse if X is.
        weights: Probabilities of shape (points,).
        targets: Shape (points,), after any label flips. None for a portfolio.
        sources: The row of X that each point came from. Rows without weight do not appear.
        loss: The expected loss.
        gap: The supremum less `loss`. Some losses approach it by moving ever less mass ever farther.
        distance: An upper bound on the Wasserstein distance from the data.
    """

    points: Any
    weights: np.ndarray
    targets: np.ndarray | None
    sources: np.ndarray
    loss: float
    gap: float
    distance: float


class PerturbationSummary(NamedTuple):
    """The perturbations' `lengths`, their mean size in each column, and each row's weight."""

    lengths: np.ndarray
    distance: float
    columns: np.ndarray
    flipped: float
    weights: np.ndarray | None = None


@dataclass
class _Atoms:
    """Each atom is perturbed by `shifts` along the direction of steepest ascent."""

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
    points = _shifted(data[rows[sources]], shifts, _steepest_ascent(problem, model).cpu().numpy())
    return WorstCaseDistribution(points, weights, targets, sources, attained, gap, distance)


def summarise(problem: Problem, model: Tensor) -> PerturbationSummary:
    """Of a distribution within 1% of the worst."""
    atoms, _, _, distance = _plan(problem, model, 0.01, few=False)
    lengths, targets = atoms.shifts.abs(), problem.loss.targets
    flipped = atoms.targets != (targets.argmax(0) if targets.ndim == 2 else targets)[atoms.sources]
    columns = _steepest_ascent(problem, model).abs() * (atoms.weights @ lengths)
    share = float(atoms.weights[flipped].sum())
    return PerturbationSummary(lengths.cpu().numpy(), distance, columns.cpu().numpy(), share)


def _plan(problem: Problem, model: Tensor, tol: float, few: bool) -> tuple[_Atoms, float, float, float]:
    """The atoms, their loss, its gap to the supremum, and their distance."""
    loss, outputs, coef_norm = problem.loss, problem.design.outputs(model), problem.coef_norm(model[..., :-1])
    supremum = problem.objective(model, outputs) - problem.penalty(model[..., :-1])
    if isinstance(loss, Reweighted):
        loss = loss.worst_plain(outputs, coef_norm)
        # A size adjustment is no part of any distribution's loss.
        supremum = loss.worst_case(outputs, coef_norm)
    rows = loss.weights.values.nonzero()[:, 0]
    # With several classes, targets are class numbers, and a perturbation raises one score above another.
    many = outputs.ndim == 2
    targets = loss.targets.argmax(0) if many else loss.targets
    direction = model[..., :-1] @ _steepest_ascent(problem, model)
    shifts = torch.zeros_like(rows, dtype=outputs.dtype)
    atoms = _Atoms(rows, loss.weights.values[rows], targets[rows], shifts)
    flipping = _flip(loss, outputs, coef_norm, atoms) if isinstance(loss, LabelLoss) and loss.flips else 0.0

    def values(shifts: Tensor) -> Tensor:
        """The atoms' losses after these shifts."""
        if many:
            moved = outputs[:, atoms.sources] + direction[:, None] * shifts
            return cross_entropy(moved.T, atoms.targets, reduction="none")
        moved = outputs[atoms.sources] + coef_norm * shifts
        return loss.values(moved, atoms.targets) + loss.drift * (moved - model[-1])

    if coef_norm > 0 and isinstance(loss, Squared):
        residuals = outputs - loss.targets
        error = loss.weights.norm(residuals)
        atoms.shifts = loss.radius * (residuals / error if error else torch.ones_like(outputs))[rows]
    elif coef_norm > 0 and (left := loss.radius - flipping) > 1e-12 * loss.radius:
        # A sparse X must stay sparse, and a CVaR rises fully only if no more than its tail moves.
        few = few or isinstance(loss, MeanCVaR)
        if many and loss.flips:
            left -= _introduce_label(int(direction.argmin()), atoms, loss, tol * left)
            flipping = loss.radius - left
        _perturb(values, loss.lipschitz, atoms, left, coef_norm, tol * abs(supremum), few)
    attained = float(atoms.weights @ values(atoms.shifts))
    order = 2 if isinstance(loss, Squared) else 1
    distance = flipping + float(atoms.weights @ atoms.shifts.abs() ** order) ** (1 / order)
    return atoms, attained, max(supremum - attained, 0.0), distance


def _flip(loss: LabelLoss, outputs: Tensor, coef_norm: float, atoms: _Atoms) -> float:
    """Flip labels in order of gain, while that beats perturbing features. Returns the budget spent."""
    gains, order = loss.flip_gains(outputs)[atoms.sources].sort(descending=True)
    order = order[gains > loss.price_factor * coef_norm]
    allowed = loss.radius / loss.label_cost
    whole = int((atoms.weights[order].cumsum(0) <= allowed).sum())
    flipped = float(atoms.weights[order[:whole]].sum())
    worst = outputs.argmin(0)[atoms.sources] if outputs.ndim == 2 else -atoms.targets
    atoms.targets[order[:whole]] = worst[order[:whole]]
    if whole < len(order) and flipped < allowed:
        part = atoms.split(int(order[whole]), allowed - flipped)
        atoms.targets[part] = worst[order[whole]]
        flipped = allowed
    return flipped * loss.label_cost


def _introduce_label(label: int, atoms: _Atoms, loss: Any, budget: float) -> float:
    """The steepest ascent may need a class that no atom has. Returns what a tiny flip to it has cost."""
    if (atoms.targets == label).any():
        return 0.0
    heaviest = int(atoms.weights.argmax())
    mass = min(budget / loss.label_cost, float(atoms.weights[heaviest])) / 100
    part = atoms.split(heaviest, mass)
    atoms.targets[part] = label
    return mass * loss.label_cost


def _perturb(
    values: Any, lipschitz: float, atoms: _Atoms, budget: float, coef_norm: float, gap: float, few: bool
) -> None:
    """Spend `budget` on the atoms whose loss rises fastest. With `few`, only one of them moves."""
    signs, base = atoms.shifts.new_tensor([[1.0], [-1.0]]), values(atoms.shifts)

    def shortfalls(masses: Tensor | float) -> tuple[Tensor, Tensor]:
        """What is lost against the supremum if such a mass of an atom takes the whole budget."""
        rises, sides = (torch.stack([values(side) for side in signs * (budget / masses)]) - base).max(0)
        return (lipschitz * budget * coef_norm - masses * rises).nan_to_num(math.inf), signs[sides, 0]

    lost, directions = shortfalls(1.0)
    steepest = lost <= 1e-12 * lipschitz * budget * coef_norm
    if steepest.any() and not few:
        atoms.shifts = directions * steepest * budget / atoms.weights[steepest].sum()
        return
    for exponent in range(13):
        masses = atoms.weights * 10.0**-exponent
        lost, directions = shortfalls(masses)
        if lost.min() <= gap:
            break
    best = int(base.masked_fill(lost > max(gap, float(lost.min())), -math.inf).argmax())
    part = atoms.split(best, float(masses[best]))
    atoms.shifts[part] = directions[best] * budget / masses[best]


def _steepest_ascent(problem: Problem, model: Tensor) -> Tensor:
    """The perturbation of cost 1 that most raises the output, or the difference of two classes' outputs."""
    coefficients = model[..., :-1]
    if isinstance(cone := problem.cone, PairCone):
        coefficients = cone.differences(coefficients)[cone.pair_norms(coefficients).argmax()]
    gradient = coefficients * problem.mobility
    if problem.norm == 2:
        unit = torch.nn.functional.normalize(gradient, dim=0, eps=1e-300)
    else:
        unit = gradient.sign()
        if problem.norm == 1:
            unit *= torch.arange(len(gradient), device=gradient.device) == gradient.abs().argmax()
    return unit * problem.mobility


def _shifted(points: Any, shifts: np.ndarray, direction: np.ndarray) -> Any:
    if not sparse.issparse(points):
        return points + np.outer(shifts, direction)
    if (entries := np.count_nonzero(shifts) * np.count_nonzero(direction)) > MOST_SPARSE_ENTRIES:
        raise MemoryError(f"perturbing every row would add {entries:,} entries to a sparse X")
    return points + sparse.csr_array(shifts[:, None]) @ sparse.csr_array(direction[None])
