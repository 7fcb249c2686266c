"""Reading a dataset or a DataLoader once and in order, with each sample's group."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch.utils import data

from drotorch.common.data import Samples
from drotorch.objectives.model import split
from drotorch.reweighting.population import population_of

# These choose the order or the frequency of samples. Any other sampler may also leave some out.
WHOLE_SAMPLERS = data.SequentialSampler | data.RandomSampler | data.WeightedRandomSampler


class LabelledBatches:
    """Yields inputs and targets. `groups` are labels in the dataset's order, or a key of its dict batches."""

    def __init__(self, dataset: Any, groups: Any, batch_size: int, collate_fn: Any) -> None:
        self.key = groups if isinstance(groups, str) else None
        self._labels = [] if self.key else groups
        self._batches: Iterable[Any]
        if isinstance(dataset, data.DataLoader):
            if collate_fn is not None:
                raise ValueError("a DataLoader has its own collate_fn: pass none beside it")
            self._batches = self._in_order(dataset, batch_size)
        elif isinstance(dataset, data.IterableDataset):
            self._batches = data.DataLoader(dataset, batch_size, collate_fn=collate_fn)
        else:
            samples = Samples(dataset, collate_fn)
            self._check_length(len(samples))
            self._batches = _read(samples, batch_size)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        for batch in self._batches:
            inputs, targets = split(batch, has_loss=True)
            if targets is None:
                raise ValueError(
                    "the samples have no targets: give pairs (input, target), or dicts with `labels`"
                )
            if self.key:
                if not isinstance(inputs, Mapping) or self.key not in inputs:
                    raise ValueError(f"the batches have no entry {self.key!r}: pass a label for each sample")
                inputs = dict(inputs)
                self._labels += list(inputs.pop(self.key))
            yield inputs, targets

    def groups(self, count: int) -> list[Any] | None:
        """The labels of the `count` samples that were read."""
        return None if self._labels is None else _listed(self._labels, count)

    def _check_length(self, count: int) -> None:
        if not self.key:
            self._labels = self.groups(count)

    def _in_order(self, loader: Any, batch_size: int) -> Iterable[Any]:
        """A loader of the same samples, each once. Shuffling would part them from their groups."""
        batches, positional = loader.batch_sampler, self._labels is not None and not self.key
        if isinstance(loader.dataset, data.IterableDataset):
            return loader
        if batches is None:
            if positional and not isinstance(loader.sampler, data.SequentialSampler):
                raise ValueError("the loader's ready batches come in an unknown order, unlike the groups")
            return loader
        self._check_length(len(loader.dataset))
        sampler = batches.sampler if type(batches) is data.BatchSampler else None
        if isinstance(sampler, WHOLE_SAMPLERS):
            indices = list(range(len(loader.dataset)))
        else:
            drawn = (index for batch in batches for index in batch) if sampler is None else sampler
            indices = sorted({int(index) for index in drawn})
        if positional:
            self._labels = [self._labels[index] for index in indices]
        names = ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context")
        options = {name: getattr(loader, name) for name in names}
        return data.DataLoader(loader.dataset, loader.batch_size or batch_size, sampler=indices, **options)


def _read(samples: Samples, size: int) -> Iterator[Any]:
    for start in range(0, len(samples), size):
        batch = samples.read(range(start, min(start + size, len(samples))))
        yield (batch.inputs,) if batch.targets is None else (batch.inputs, batch.targets)


def _listed(groups: Any, count: int) -> list[Any]:
    population = population_of(torch.ones(count), groups, count)
    assert population.groups is not None
    return [population.names[code] for code in population.groups.tolist()]
