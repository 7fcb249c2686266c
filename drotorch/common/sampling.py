"""Batches in an order that depends on a seed and a position alone, so that a run can resume anywhere."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch.utils import data

from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.common.workers import Workers

# These give every sample of their source the same chance.
WHOLE_ORDERS = (data.RandomSampler.__iter__, data.SequentialSampler.__iter__)
# Keeps the seeds of random transforms apart from those of the order.
WORKER_SEEDS = 1


class Draw(list[int]):
    """One rank's indices for a batch that has `total` samples over all ranks.

    `padding` marks a stand-in, which keeps a rank that has run out of samples in step with the others.
    """

    def __init__(self, indices: Iterable[int] = (), total: int = 0, padding: bool = False) -> None:
        super().__init__(indices)
        self.total = total
        self.padding = padding


def _shuffled(indices: Sequence[int], seed: Sequence[int] | None) -> np.ndarray:
    if isinstance(indices, range):
        array = np.arange(indices.start, indices.stop, indices.step)
    else:
        array = np.array(indices)
    return array if seed is None else np.random.default_rng(seed).permutation(array)


def draw_seed(generator: torch.Generator | None = None) -> int:
    return int(torch.randint(2**62, (), generator=generator))


def shared_draws(
    population: Sequence[int], size: int, ranks: Ranks, seed: Sequence[int] | None
) -> list[Draw]:
    """Cover a dataset that every rank can read, each sample once.

    All ranks get batches of equal length, so the average of their means is the batch's mean. The few
    samples left over form one batch that every rank evaluates.
    """
    order = _shuffled(population, seed)
    even = len(order) - len(order) % ranks.size
    own = order[ranks.rank : even : ranks.size]
    parts = np.array_split(own, math.ceil(len(own) / size)) if even else []
    draws = [Draw(part.tolist(), len(part) * ranks.size) for part in parts]
    return draws if even == len(order) else [*draws, Draw(order[even:].tolist(), len(order) - even)]


class ShardedBatches(data.DistributedSampler):
    """Covers a dataset of which each rank owns a shard, with as many batches on every rank.

    Lightning replaces any sampler that is not a `DistributedSampler`.
    """

    def __init__(self, samples: int, batch_size: int, ranks: Ranks, seed: int | None) -> None:
        super().__init__(range(samples), ranks.size, ranks.rank, seed is not None, seed or 0)  # type: ignore[arg-type]
        self.samples, self.batch_size, self.ranks = samples, batch_size, ranks

    def __len__(self) -> int:
        return math.ceil(math.ceil(self.samples / self.ranks.size) / self.batch_size)

    def set_epoch(self, epoch: int) -> None:
        """Choose the next order. Otherwise each iteration takes the next epoch's."""
        self.epoch = epoch

    def __iter__(self) -> Iterator[Draw]:
        self.epoch += 1
        yield from self.draws((self.seed, self.epoch - 1) if self.shuffle else None)

    def draws(self, seed: Sequence[int] | None) -> list[Draw]:
        own = _shuffled(self.ranks.shard(self.samples), seed and (*seed, self.ranks.rank))
        batches, positions = len(self), np.arange(len(self))
        shards = (len(range(rank, self.samples, self.ranks.size)) for rank in range(self.ranks.size))
        totals = np.sum([length // batches + (positions < length % batches) for length in shards], axis=0)
        return [
            Draw(part.tolist() or own[:1].tolist(), int(total), padding=len(part) == 0)
            for part, total in zip(np.array_split(own, batches), totals, strict=True)
        ]


class _RepeatedBatches(data.Sampler[Draw]):
    """Gives each batch once for each of R ranks, so that every R-th batch makes up the whole shard."""

    def __init__(self, batches: ShardedBatches) -> None:
        self.sampler = batches

    def __len__(self) -> int:
        return len(self.sampler) * self.sampler.ranks.size

    def set_epoch(self, epoch: int) -> None:
        self.sampler.set_epoch(epoch)

    def __iter__(self) -> Iterator[Draw]:
        for draw in self.sampler:
            yield from [draw] * self.sampler.ranks.size


class ShardedLoader(data.DataLoader):
    """Reads this rank's shard, also after a trainer has tried to shard it again.

    It follows `sampler`, which Lightning leaves alone. Accelerate builds a new loader that takes every R-th
    batch of `batch_sampler`.
    """

    def __init__(self, dataset: data.Dataset, batches: ShardedBatches, **options: Any) -> None:
        options["batch_sampler"] = _RepeatedBatches(batches)
        super().__init__(dataset, **options)
        vars(self)["sampler"] = batches

    @property
    def _index_sampler(self) -> Any:
        return self.sampler


def _population(loader: data.DataLoader) -> tuple[Sequence[int], int, Ranks]:
    """The samples that `loader` stands for, its batch size, and the ranks that share them."""
    batches: Any = loader.sampler if isinstance(loader, ShardedLoader) else loader.batch_sampler
    if isinstance(batches, ShardedBatches):
        return range(batches.samples), batches.batch_size, batches.ranks
    if isinstance(getattr(batches, "batch_sampler", None), _RepeatedBatches):
        raise ValueError("the loader is sharded already: pass dro.loader(...) without accelerator.prepare")
    if getattr(batches, "num_processes", 1) > 1:
        raise ValueError("the loader holds one rank's batches: pass it without accelerator.prepare")
    sampler = getattr(batches, "sampler", None)
    if isinstance(sampler, data.WeightedRandomSampler):
        raise ValueError("a WeightedRandomSampler has no exact full pass: weight the loss instead")
    if isinstance(sampler, data.DistributedSampler) and isinstance(batches, data.BatchSampler):
        ranks, everything = Ranks.current(), range(len(sampler.dataset))  # type: ignore[arg-type]
        # Without a process group to average over, this process must cover everything itself.
        return everything, batches.batch_size, ranks if ranks.size == sampler.num_replicas else ONE_RANK
    if getattr(type(batches), "__iter__", None) is not data.BatchSampler.__iter__:
        groups = [list(group) for group in batches]
        covered = _same_each_time(chain.from_iterable(groups), chain.from_iterable(batches))
        return covered, max(map(len, groups), default=1), ONE_RANK
    sampler = batches.sampler
    if getattr(type(sampler), "__iter__", None) in WHOLE_ORDERS:
        return range(len(sampler.data_source)), batches.batch_size, ONE_RANK
    if isinstance(sampler, data.SubsetRandomSampler):
        return sorted(map(int, sampler.indices)), batches.batch_size, ONE_RANK
    return _same_each_time(sampler, sampler), batches.batch_size, ONE_RANK


def _same_each_time(first: Iterable[Any], second: Iterable[Any]) -> list[int]:
    """The indices of two epochs. A sample that each holds twice counts twice."""
    indices = sorted(map(int, first))
    if indices != sorted(map(int, second)):
        raise ValueError(
            "the loader's sampler draws other samples in each epoch, so it has no exact full pass: "
            "let it draw each sample, and weight the loss instead"
        )
    return indices


class BatchStream:
    """Reads a DataLoader's samples with its collation and workers, in an order of its own.

    The loader's `drop_last` and a `DistributedSampler`'s padding are ignored, as they would make a full
    pass inexact. Batches are of nearly equal length, at most the loader's batch size.
    """

    def __init__(self, loader: data.DataLoader, seed: int | None) -> None:
        if not isinstance(loader, data.DataLoader):
            raise TypeError(f"loader must be a torch DataLoader, got {type(loader).__name__}")
        if isinstance(loader.dataset, data.IterableDataset) or loader.batch_sampler is None:
            raise ValueError(
                "loader must batch a map-style dataset: give it a batch_size and a dataset with a length"
            )
        self.loader = loader
        self.population, self.batch_size, self.ranks = _population(loader)
        if not self.population:
            raise ValueError("the loader's dataset is empty")
        self.seed: int = self.ranks.gather(draw_seed(loader.generator) if seed is None else seed)[0]
        self.batches_per_pass = len(self._draws(None))
        self._open: tuple[tuple[int, int], Iterator[tuple[Any, int]]] | None = None
        self._workers: Workers | None = None

    def __len__(self) -> int:
        return len(self.population)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_open": None, "_workers": None}

    def full_pass(self, key: int = 0) -> Iterator[tuple[Any, int]]:
        """Every sample once, as (batch, samples in it over all ranks)."""
        # Shuffled too, as BatchNorm would otherwise see the dataset's own grouping.
        return self._read(self._draws(series := (self.seed, 0, key)), series)

    def batch_at(self, position: int) -> tuple[Any, int]:
        """One batch of an endless series of shuffled epochs."""
        opened, self._open = self._open, None
        epoch, offset = divmod(position, self.batches_per_pass)
        if opened is None or opened[0] != (self.seed, position) or offset == 0:
            batches = self._read(self._draws(series := (self.seed, 1, epoch)), series, offset)
        else:
            batches = opened[1]
        batch = next(batches)
        self._open = (self.seed, position + 1), batches
        return batch

    def independent(self, size: int, key: int) -> Iterator[tuple[Any, int]]:
        """`size` samples drawn with replacement, in batches."""
        picks = np.random.default_rng(series := (self.seed, 2, key)).integers(len(self), size=size)
        indices = [self.population[pick] for pick in picks]
        return self._read(shared_draws(indices, self.batch_size, ONE_RANK, None), series)

    def _draws(self, seed: Sequence[int] | None) -> list[Draw]:
        if isinstance(self.loader.sampler, ShardedBatches):
            return self.loader.sampler.draws(seed)
        return shared_draws(self.population, self.batch_size, self.ranks, seed)

    def _read(self, draws: list[Draw], series: Sequence[int], start: int = 0) -> Iterator[tuple[Any, int]]:
        source, rest = self.loader, draws[start:]
        totals = [draw.total for draw in rest]
        if source.num_workers == 0 and not source.pin_memory:
            return zip(map(self._fetch, rest), totals, strict=True)
        workers = self._workers or Workers(source)
        if source.persistent_workers:
            # The one pool serves one series of batches at a time.
            self._workers, self._open = workers, None
        random = np.random.default_rng((*series, Ranks.current().rank, WORKER_SEEDS))
        seeds = random.integers(2**62, size=len(draws))[start:].tolist()
        return zip(workers.read(rest, seeds), totals, strict=True)

    def _fetch(self, draw: Draw) -> Any:
        dataset = self.loader.dataset
        read_many = getattr(dataset, "__getitems__", None)
        return self.loader.collate_fn(read_many(draw) if read_many else [dataset[index] for index in draw])
