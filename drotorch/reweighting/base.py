"""What every ambiguity set of weights offers, to a user's loop and to the two solvers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from drotorch.common.tensors import cast_like, precise
from drotorch.reweighting.population import Population, masses_of, population_of


class Risk:
    """An ambiguity set of weights q around the samples' own probabilities p, which are 1/N by default.

    Inside, weights are densities q/p in float64, and distances are root mean squares under p.

    Example:
        >>> from drotorch.reweighting import CVaR
        >>> losses = torch.tensor([1.0, 2.0, 3.0, 4.0])
        >>> CVaR(0.5)(losses), CVaR(0.5).weights(losses)
        (tensor(3.5000), tensor([0.0000, 0.0000, 0.5000, 0.5000]))
    """

    needs_groups = False

    def __call__(self, losses: Tensor, groups: Any = None, *, sample_weight: Any = None) -> Tensor:
        """The greatest Σ qᵢ·lossᵢ in the set.

        Args:
            losses: One loss for each sample, of shape (N,).
            groups: A label for each sample. Only `WorstGroup` needs them.
            sample_weight: Shape (N,), in proportion to p.

        Returns:
            A scalar, whose gradient in the losses is the maximising q.
        """
        losses = _as_vector(losses)
        weights, adjustment = self._worst(losses, groups, sample_weight)
        return (weights * losses).sum() + adjustment

    def weights(self, losses: Tensor, groups: Any = None, *, sample_weight: Any = None) -> Tensor:
        """The maximising q. Equal losses get equal shares, in proportion to their p.

        Args:
            losses: One loss for each sample, of shape (N,).
            groups: A label for each sample. Only `WorstGroup` needs them.
            sample_weight: Shape (N,), in proportion to p.

        Returns:
            Weights of shape (N,) that sum to 1, without a gradient.
        """
        return self._worst(_as_vector(losses), groups, sample_weight)[0]

    def _worst(self, losses: Tensor, groups: Any, sample_weight: Any) -> tuple[Tensor, float]:
        """The maximising q, and the mean of the `adjustments` under it."""
        values = precise(losses.detach())
        if not values.isfinite().all():
            raise ValueError(f"loss {int((~values.isfinite()).nonzero()[0])} is NaN or infinite")
        fractional = isinstance(groups, Tensor) and groups.is_floating_point() and groups.frac().any()
        if fractional and not self.needs_groups:
            raise ValueError("the second argument is groups: pass weights as sample_weight=")
        masses = masses_of(sample_weight, len(values))
        kept = masses > 0
        population = self.checked(population_of(masses[kept].to(values), groups, len(values), kept.numpy()))
        kept = kept.to(values.device)
        adjustments = self.adjustments(population)
        found = population.masses * self.maximiser(values[kept] + adjustments, population)
        weights = cast_like(torch.zeros_like(values).masked_scatter_(kept, found), losses)
        return weights, float((found * adjustments).sum())

    def checked(self, population: Population) -> Population:
        if self.needs_groups and population.groups is None:
            raise ValueError(f"{type(self).__name__} needs groups: a label for each sample")
        return population

    def adjustments(self, population: Population) -> Tensor | float:
        """What the risk adds to each sample's loss. Callers add it before `maximiser` or an ascent step."""
        return 0.0

    def tails(self) -> list[tuple[float, float]] | None:
        """The shares and tails of the CVaRs that the risk mixes, within its `divergence`.

        A tail of 0 is the maximum. None if it has no such form.
        """
        return None

    def divergence(self, density: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """If `radius` bounds the mean of a smooth function of the density: its value, slope and curvature."""
        return None

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        """The density of the greatest mean loss."""
        raise NotImplementedError

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        """The density in the set that is nearest to `point`."""
        raise NotImplementedError


def _as_vector(losses: Any) -> Tensor:
    losses = losses if isinstance(losses, Tensor) else torch.tensor(np.array(losses, np.float64))
    if losses.ndim == 0 or len(losses) == 0 or losses.numel() != len(losses):
        raise ValueError(
            f"losses must hold one value for each sample, got shape {tuple(losses.shape)}. "
            'With a torch loss, pass reduction="none"'
        )
    return losses.reshape(-1).to(torch.promote_types(losses.dtype, torch.float32))


def as_risk(name: str, candidate: Any) -> Risk:
    if not isinstance(candidate, Risk):
        raise TypeError(f"{name} must be a set such as reweighting.CVaR(0.2), got {candidate!r}")
    return candidate


def normalised(losses: Tensor) -> Tensor:
    """The losses, shifted and scaled into [−1, 0]. That changes no maximiser, and nothing can overflow."""
    halved = losses / 2
    lowest, highest = halved.aminmax()
    return (halved - highest) / (float(highest - lowest) or 1.0)
