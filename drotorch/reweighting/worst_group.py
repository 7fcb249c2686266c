"""The mixtures of given groups."""

import math
from dataclasses import dataclass

from torch import Tensor

from drotorch.reweighting.base import Risk
from drotorch.reweighting.divergences import shifted_and_cut
from drotorch.reweighting.population import Population


@dataclass(frozen=True)
class WorstGroup(Risk):
    """The greatest mean loss of a group: `risk(losses, groups)`. A label may be of any hashable kind."""

    needs_groups = True

    def maximiser(self, losses: Tensor, population: Population) -> Tensor:
        means = population.group_means(losses)
        worst = (means == means.max()).to(means)
        return (worst / (population.group_masses @ worst))[population.groups]

    def nearest(self, point: Tensor, population: Population) -> Tensor:
        assert population.groups is not None
        means = population.group_means(point)
        return shifted_and_cut(means, population.group_masses, math.inf, 1.0).index_select(
            0, population.groups
        )
