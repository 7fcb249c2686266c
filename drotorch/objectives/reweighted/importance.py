"""Samplers that draw some samples more often than others, which must not change the risk."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from drotorch.common.data import Batch, collate
from drotorch.reweighting.population import Population

EVEN_SAMPLERS = (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)
UNEVEN = (
    "the sampler draws some samples more often than others, which changes the objective. Only a "
    "WeightedRandomSampler with replacement and positive weights is corrected by importance weights"
)
# Counts are uneven if their variance is this many standard errors above that of independent draws.
UNEVEN_ERRORS = 8


class ImportanceCollator:
    """Gives each sample the weight 1/(N·p), where the sampler draws it with probability p."""

    def __init__(self, sampler: data.WeightedRandomSampler) -> None:
        self.sampler = sampler
        self._drawn: Tensor | None = None
        self._version, self._importance = 0, torch.zeros(0)

    def importance(self) -> Tensor:
        """Follows the sampler, whose weights a program may change between epochs."""
        weights = self.sampler.weights
        version = weights._version  # noqa: SLF001
        if weights is not self._drawn or version != self._version:
            self._drawn, self._version = weights, version
            self._importance = (weights.mean() / weights).float().cpu()
        return self._importance

    def __call__(self, samples: Any) -> Batch:
        batch = collate(samples)
        return batch._replace(importance=self.importance()[batch.indices])


class CountingCollator:
    """Watches the first two passes of a sampler whose probabilities are unknown."""

    def __init__(self, samples: int) -> None:
        self.counts, self.left = torch.zeros(samples), 2 * samples

    def __call__(self, samples: Any) -> Batch:
        batch = collate(samples)
        if self.left > 0:
            self.counts.index_add_(0, batch.indices, torch.ones(len(batch.indices)))
            self.left -= len(batch.indices)
            limit = 1 + UNEVEN_ERRORS * math.sqrt(2 / len(self.counts))
            if self.left <= 0 and self.counts.var(correction=0) > limit * self.counts.mean():
                warnings.warn(UNEVEN, stacklevel=2)
        return batch


def collator_for(sampler: Any, samples: int) -> Any:
    """The `collate_fn` for a loader with this sampler or batch sampler."""
    if type(sampler) is data.BatchSampler:
        sampler = sampler.sampler
    if sampler is None or type(sampler) in EVEN_SAMPLERS:
        return collate
    if not isinstance(sampler, data.WeightedRandomSampler):
        return CountingCollator(samples)
    weights = sampler.weights
    if len(weights) != samples or not weights.all():
        warnings.warn(UNEVEN, stacklevel=3)
    elif sampler.replacement:
        return ImportanceCollator(sampler)
    elif sampler.num_samples < samples and (weights != weights[0]).any():
        warnings.warn(UNEVEN, stacklevel=3)
    return collate


def as_drawn(population: Population, importance: Tensor) -> Population:
    """The population in which each drawn sample counts by its importance. Groups keep their true masses."""
    drawn = replace(population, masses=population.masses * importance)
    if population.groups is not None:
        vars(drawn)["group_masses"] = population.group_masses
    return drawn
