"""Samplers that draw some samples more often than others, which must not change the risk."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from drotorch.common.data import Batch, collate
from drotorch.common.torch_internals import version_of
from drotorch.reweighting.population import Population

EVEN_SAMPLERS = (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)
UNEVEN = (
    "the sampler draws some samples more often than others. Importance weights undo that, from the counts so "
    "far if it states no probabilities, and the risk is that of the samples that it draws. To weight the "
    "samples, pass sample_weight"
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
        version = version_of(weights)
        # A worker shares the weights' memory, but not their version.
        if weights is not self._drawn or version != self._version or data.get_worker_info() is not None:
            self._drawn, self._version = weights, version
            mean = weights.sum() / weights.count_nonzero()
            self._importance = (mean / weights).where(weights > 0, 1.0).float().cpu()
        return self._importance

    def __call__(self, samples: Any) -> Batch:
        return self.for_epoch(0)(collate(samples))

    def for_epoch(self, workers: int) -> Callable[[Batch], Batch]:
        """The sampler draws a whole epoch at its start, by the weights of that time."""
        importance = self.importance()
        return lambda batch: batch._replace(importance=importance[batch.indices])


class CountingCollator:
    """Estimates the probabilities of a sampler that does not state them, once its counts prove uneven."""

    def __init__(self, samples: int, is_uneven: bool = False) -> None:
        self.counts = torch.zeros(samples, dtype=torch.float64)
        self.draws, self.distinct, self.next_check = 0, 0, 2 * samples
        self.is_uneven = self.has_warned = is_uneven

    def __call__(self, samples: Any) -> Batch:
        batch = collate(samples)
        return self.counted(batch) if data.get_worker_info() is None else batch

    def for_epoch(self, workers: int) -> Callable[[Batch], Batch]:
        return self.counted if workers else lambda batch: batch

    def counted(self, batch: Batch) -> Batch:
        indices, counts = batch.indices.cpu(), self.counts
        self.distinct += int((counts[indices.unique()] == 0).sum())
        counts.index_add_(0, indices, counts.new_ones(len(indices)))
        self.draws += len(indices)
        if self.draws >= self.next_check:
            # A slight preference shows only in longer counts.
            self.next_check *= 2
            self.is_uneven = self.is_uneven or _are_uneven(counts[counts > 0])
            if not self.has_warned and (self.is_uneven or _are_uneven(counts)):
                self.has_warned = True
                warnings.warn(UNEVEN, stacklevel=2)
        importance = (
            self.draws / self.distinct / counts[indices] if self.is_uneven else torch.ones(len(indices))
        )
        return batch._replace(importance=importance.float())


def _are_uneven(counts: Tensor) -> bool:
    return bool(counts.var(correction=0) > (1 + UNEVEN_ERRORS * math.sqrt(2 / len(counts))) * counts.mean())


class ImportanceLoader(data.DataLoader):
    """Sets the importance weights where the sampler runs. A worker has only a copy of it, which ages."""

    collate_fn: Any

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        yield from map(self.collate_fn.for_epoch(self.num_workers), super().__iter__())


def with_importance(loader: data.DataLoader) -> data.DataLoader:
    """`loader`, whose `collate_fn` is from `collator_for`."""
    collator: Any = loader.collate_fn
    if isinstance(collator, ImportanceCollator | CountingCollator):
        # A DataLoader has no copy constructor, and the subclass adds no state.
        loader.__class__ = ImportanceLoader
    if isinstance(collator, ImportanceCollator) and loader.persistent_workers:
        # For a trainer that rebuilds the loader around its collator.
        collator.sampler.weights.share_memory_()
    return loader


def collator_for(sampler: Any, samples: int) -> Any:
    """The `collate_fn` for a loader with this sampler or batch sampler."""
    if type(sampler) is data.BatchSampler:
        sampler = sampler.sampler
    if sampler is None or type(sampler) in EVEN_SAMPLERS:
        return collate
    if not isinstance(sampler, data.WeightedRandomSampler):
        return CountingCollator(samples)
    weights = sampler.weights
    if len(weights) != samples:
        raise ValueError(f"the sampler has {len(weights)} weights, but the dataset has {samples} samples")
    # Without replacement, a sample's probability is not in proportion to its weight.
    unstated = (
        not sampler.replacement and sampler.num_samples < samples and bool((weights != weights[0]).any())
    )
    if unstated or not weights.all():
        warnings.warn(UNEVEN, stacklevel=3)
    return ImportanceCollator(sampler) if sampler.replacement else CountingCollator(samples, unstated)


def as_drawn(population: Population, importance: Tensor) -> Population:
    """The population in which each drawn sample counts by its importance. Groups keep their true masses."""
    drawn = replace(population, masses=population.masses * importance)
    if population.groups is not None:
        vars(drawn)["group_masses"] = population.group_masses
    return drawn
