"""One rank's share of a dataset."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data import DataLoader

from drotorch.common import checks
from drotorch.common.ranks import Ranks
from drotorch.data.samples import ANY_LOADER, CHUNK_SAMPLES, Batch, Samples, collate, first_tensor
from drotorch.data.sampling import ShardedBatches, draw_seed


class Shard:
    """Every R-th of `samples`, on R ranks. `evaluations` counts the gradients of single samples on all."""

    def __init__(self, samples: Samples, ranks: Ranks) -> None:
        if len(samples) < ranks.size:
            raise ValueError(f"the dataset has {len(samples)} samples, fewer than the {ranks.size} ranks")
        self.samples, self.ranks, self.indices = samples, ranks, ranks.shard(len(samples))
        self.evaluations = 0

    @property
    def passes(self) -> float:
        return self.evaluations / len(self.samples)

    def loader(self, batch_size: int | None, shuffle: bool | None, **options: Any) -> DataLoader:
        size = len(self.samples) if batch_size is None else checks.count("batch_size", batch_size)
        if "collate_fn" in options:
            raise ValueError(
                f"collate_fn is not supported, as each sample has its own variable. ReweightedDRO takes one "
                f"itself. {ANY_LOADER}"
            )
        if self.ranks.size == 1:
            size = 1 if "batch_sampler" in options else size
            return DataLoader(self.samples, size, shuffle, collate_fn=collate, **options)
        if unsupported := [name for name in ("sampler", "batch_sampler", "drop_last") if options.get(name)]:
            raise ValueError(
                f"{unsupported[0]} is not supported on several ranks: the loader shards the data itself"
            )
        seed = self.ranks.gather(draw_seed(options.get("generator")))[0] if shuffle else None
        batches = ShardedBatches(len(self.samples), size, self.ranks, seed)
        return DataLoader(self.samples, batch_sampler=batches, collate_fn=collate, **options)

    def full_batch(self) -> Batch:
        return self.samples.read(self.indices)._replace(total=len(self.samples))

    def chunks(self, most: int = CHUNK_SAMPLES) -> Iterator[tuple[slice, Batch]]:
        """This rank's samples in batches of bounded size, each with its rows."""
        start = 0
        for batch in self.samples.chunks(self.indices, most):
            yield slice(start, start := start + len(batch.indices)), batch

    def total_of(self, batch: Batch) -> int:
        """The batch's length over all ranks."""
        return batch.total or len(batch.indices) * self.ranks.size

    def weighted(self, mean: Tensor, batch: Batch) -> Tensor:
        """This rank's `mean`, weighted so that the average over ranks is the mean over the whole batch."""
        weight = 0.0 if batch.padding else len(batch.indices) * self.ranks.size / self.total_of(batch)
        return mean if weight == 1 else mean * weight

    def gather(self, chunks: list[Any]) -> Any:
        """Join what each chunk of each rank gave, in dataset order. All ranks must call this."""
        return pytree.tree_map(_interleaved, *self.ranks.gather(pytree.tree_map(_concatenated, *chunks)))

    def as_batch(self, batch: Any) -> Batch:
        if not isinstance(batch, Batch) and isinstance(batch, tuple | list) and len(batch) in (2, 3):
            batch = Batch(*batch)
        indexed = isinstance(batch, Batch) and getattr(batch.indices, "dtype", None) == torch.int64
        ragged = self.samples.collate_fn is not None
        if not indexed or not (
            ragged or first_tensor(batch.inputs).shape == (*batch.indices.shape, *self.samples.shape)
        ):
            raise TypeError(
                f"the batch must come from dro.loader(...), whose batches carry their indices. {ANY_LOADER}"
            )
        return batch

    def rows(self, indices: Tensor) -> Tensor:
        """Where these samples stand among this rank's."""
        ranks = self.ranks
        if ranks.size == 1:
            return indices
        if (indices % ranks.size != ranks.rank).any():
            raise ValueError("the batch holds samples of another rank: take batches from dro.loader(...)")
        return indices // ranks.size


class NoDataset(Shard):
    """Stands in where batches come from the user's own loader."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self.evaluations = ranks, 0

    @property
    def samples(self) -> Samples:  # type: ignore[override]
        raise ValueError(
            "with dataset=None there is no data for fit or dro.loader to read: loop over your own loader, "
            "calling dro(batch).backward() and optimizer.step()"
        )

    @property
    def passes(self) -> float:
        return math.nan


def _concatenated(*parts: Any) -> Any:
    return torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0]


def _interleaved(*shards: Any) -> Any:
    if len(shards) == 1 or not isinstance(shards[0], Tensor):
        return shards[0]
    whole = shards[0].new_empty((sum(map(len, shards)), *shards[0].shape[1:]))
    for rank, shard in enumerate(shards):
        whole[rank :: len(shards)] = shard
    return whole
