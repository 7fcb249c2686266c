"""A user's dataset, read with each sample's index."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import GeneratorType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import data
from torch.utils.data import DataLoader

from drotorch.common import checks
from drotorch.common.agreement import refuse_differing
from drotorch.common.collation import as_numbers, collate_items, with_dict_items
from drotorch.common.randomness import random_state_kept, seed_all
from drotorch.common.ranks import Ranks
from drotorch.common.sampling import Draw, ShardedBatches, ShardedLoader, draw_seed
from drotorch.common.torch_internals import pytree

ANY_LOADER = "With dataset=None, WassersteinDRO takes batches from any loader"
RAGGED = f"Pad them in a collate_fn. {ANY_LOADER}"
REPLICATED = 'With distributed="replicated", a rank may read any sample, and its state is whole'
# Options of DataLoader for which None means that they are not given.
UNSET = ("sampler", "batch_sampler", "collate_fn")
CHUNK_ENTRIES = 2**20
CHUNK_SAMPLES = 4096


class _BatchFields(NamedTuple):
    indices: Tensor
    inputs: Any
    targets: Any = None
    total: int = 0
    padding: bool = False
    importance: Tensor | None = None


class Batch(_BatchFields):
    """`total` counts the batch over all ranks. A `padding` batch has weight zero.

    `importance` undoes the frequencies of a sampler that prefers some samples.
    """

    __slots__ = ()

    def __new__(cls, *fields: Any, **named: Any) -> "Batch":
        if len(fields) == 1 and isinstance(fields[0], GeneratorType | list | tuple):
            fields = tuple(fields[0])  # The Hugging Face Trainer rebuilds it as it would a plain tuple.
        return super().__new__(cls, *fields, **named)


class _Collated(Sequence[Any]):
    """A ready batch, which any other `collate_fn` can still read sample by sample."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return len(self.batch.indices)

    def __getitem__(self, position: Any) -> Any:
        parts = self.batch[:2] if self.batch.targets is None else self.batch[:3]
        return pytree.tree_map_only(Tensor, lambda part: part[position], tuple(parts))


def collate(samples: Any) -> Batch:
    return samples.batch if isinstance(samples, _Collated) else Batch(*data.default_collate(samples))


class Samples(data.Dataset):
    """Items are (index, input) or (index, input, target). Tensors are indexed a batch at a time.

    An input may be a tensor or a nest of them. `shape`, `dtype` and `device` are those of its first tensor,
    or of the entry that `select` has named.
    """

    key: Any = None
    # The only entries of dict items that `collate_fn` is given, if it refuses the others.
    _columns: list[Any] | None = None

    def __init__(self, dataset: Any, collate_fn: Callable[[list[Any]], Any] | None = None) -> None:
        if isinstance(dataset, np.ndarray):
            dataset = torch.as_tensor(dataset)
        if isinstance(dataset, data.IterableDataset) or not hasattr(dataset, "__len__"):
            raise TypeError(
                "dataset must be a tensor or a map-style Dataset, as each sample keeps a variable. "
                "For a stream, pass dataset=None to WassersteinDRO and call it on your own batches"
            )
        if isinstance(dataset, tuple) and len(dataset) == 2 and all(isinstance(x, Tensor) for x in dataset):
            raise TypeError("dataset is a pair of tensors: pass TensorDataset(inputs, targets)")
        if len(dataset) == 0:
            raise ValueError("the dataset is empty")
        self.source, self.collate_fn = with_dict_items(dataset), collate_fn
        self.tensors: Sequence[Tensor] | None = None
        if isinstance(dataset, Tensor) and collate_fn is None:
            self.tensors = (dataset.detach(),)
        elif type(dataset) is data.TensorDataset and collate_fn is None:
            self.tensors = tuple(tensor.detach() for tensor in dataset.tensors)
        try:
            self.select(None)
        except (TypeError, ValueError):
            if collate_fn is None or not isinstance(item := self.source[0], Mapping):
                raise
            # A padding collator refuses the text that a tokenized dataset still holds.
            self._columns = [key for key, value in item.items() if as_numbers(value) is not None]
            self.select(None)

    def select(self, key: Any) -> None:
        """Name the entry of the inputs that each sample's variable belongs to."""
        self.key = key
        first = self.selected(self.read([0]))
        self.shape, self.dtype, self.device = first.shape[1:], first.dtype, first.device

    def selected(self, batch: Batch) -> Tensor:
        if isinstance(batch.inputs, Tensor):
            return batch.inputs
        return first_tensor(batch.inputs if self.key is None else batch.inputs[self.key])

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: int) -> Any:
        return _Collated(self.read([index]))[0]

    def __getitems__(self, indices: Sequence[int]) -> _Collated:
        return _Collated(self.read(indices))

    def read(self, indices: Sequence[int]) -> Batch:
        positions = torch.from_numpy(np.array(indices, dtype=np.int64))
        parts: Any
        if self.tensors is None:
            parts = self._collated([self.source[index] for index in positions.tolist()])
        elif isinstance(indices, range):
            # Copied, as a model may work in place.
            parts = [tensor[indices.start : indices.stop : indices.step].clone() for tensor in self.tensors]
        else:
            parts = [tensor.index_select(0, positions.to(tensor.device)) for tensor in self.tensors]
        parts = [tuple(parts[:-1]), parts[-1]] if len(parts) > 2 else parts
        targets = parts[1] if len(parts) == 2 else None
        if isinstance(indices, Draw):
            return Batch(positions, parts[0], targets, indices.total, indices.padding)
        return Batch(positions, parts[0], targets)

    def _collated(self, items: list[Any]) -> list[Any]:
        if self._columns is not None:
            items = [{key: item[key] for key in self._columns} for item in items]
        try:
            parts = (self.collate_fn or collate_items)(items)
        except RuntimeError as error:
            raise ValueError(f"the dataset's samples must all have one shape ({error}). {RAGGED}") from error
        parts = parts if isinstance(parts if self.collate_fn else items[0], tuple | list) else [parts]
        return [dict(part) if isinstance(part, Mapping) else part for part in parts]

    def chunks(self, indices: range | None = None, most: int = CHUNK_SAMPLES) -> Iterator[Batch]:
        indices = range(len(self)) if indices is None else indices
        size = min(most, max(2, CHUNK_ENTRIES // max(self.shape.numel(), 1)))
        start = 0
        while (left := len(indices) - start) > 0:
            # Not every model takes a lone sample, so the last chunk gets two.
            length = size - 1 if left == size + 1 > 3 else size
            yield self.read(indices[start : start + length])
            start += length

    def changes_between_reads(self) -> bool:
        if self.tensors is not None:
            return False
        indices = range(0, len(self), max(len(self) // 32, 1))
        first, second = (pytree.tree_leaves(self.read(indices).inputs) for _ in range(2))
        return not all(torch.equal(a, b) for a, b in zip(first, second, strict=True) if isinstance(a, Tensor))

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        with random_state_kept():
            # A dataset with random transforms must still hash to one value.
            seed_all(0)
            for batch in self.chunks():
                for part in pytree.tree_leaves((batch.inputs, batch.targets)):
                    if isinstance(part, Tensor):
                        digest.update(
                            part.detach().cpu().flatten().clone().view(torch.uint8).numpy().tobytes()
                        )
        return digest.hexdigest()


def first_tensor(inputs: Any) -> Tensor:
    for leaf in pytree.tree_leaves(inputs):
        if isinstance(leaf, Tensor):
            return leaf
    raise TypeError("each item of the dataset must be an input tensor, or a pair (input, target)")


def refuse_non_finite(batch: Batch) -> None:
    for name, parts in (("input", batch.inputs), ("target", batch.targets)):
        for part in pytree.tree_leaves(parts):
            if isinstance(part, Tensor) and not part.isfinite().all():
                index = int(batch.indices[int((~part.isfinite()).nonzero()[0, 0])])
                raise ValueError(f"the {name} of sample {index} contains NaN or infinity")


class Shard:
    """Every R-th of `samples`, on R ranks. `evaluations` counts the gradients of single samples on all.

    `evaluation_batch_size` is the most samples that the model may get at once, or None while that is unknown.
    While `by_batches` is set, a batch of all the samples is a minibatch like any other.
    """

    evaluation_batch_size: int | None = None
    by_batches = False

    def __init__(self, samples: Samples, ranks: Ranks) -> None:
        if len(samples) < ranks.size:
            raise ValueError(f"the dataset has {len(samples)} samples, fewer than the {ranks.size} ranks")
        self.samples, self.ranks, self.indices = samples, ranks, ranks.shard(len(samples))
        self.evaluations = 0

    @property
    def passes(self) -> float:
        return self.evaluations / len(self.samples)

    def loader(
        self, batch_size: int | None, shuffle: bool | None, collator: Any = collate, **options: Any
    ) -> DataLoader:
        size = len(self.samples) if batch_size is None else checks.count("batch_size", batch_size)
        options = {name: value for name, value in options.items() if not (name in UNSET and value is None)}
        if "collate_fn" in options:
            raise ValueError(
                f"collate_fn is not supported here, as each sample has its own variable: pass it to the "
                f"objective itself. {ANY_LOADER}"
            )
        own_batches = "batch_sampler" in options
        most = getattr(options["batch_sampler"], "batch_size", None) if own_batches else size
        if own_batches and batch_size not in (None, 1, most):
            raise ValueError(
                f"batch_size={size} would be ignored, as batch_sampler sets the batches: drop one"
            )
        self.evaluation_batch_size = most
        if self.ranks.size == 1:
            size = 1 if own_batches else size
            return DataLoader(self.samples, size, shuffle=shuffle, collate_fn=collator, **options)
        given = [name for name in UNSET if name in options]
        if unsupported := given + ["drop_last"] * bool(options.get("drop_last")):
            raise ValueError(
                f"{unsupported[0]} is not supported on several ranks: the loader shards the data itself. "
                f"{REPLICATED}"
            )
        seed = None
        if shuffle:
            refuse_differing(self.ranks, {"batch_size": size})
            seed = self.ranks.gather(draw_seed(options.get("generator")))[0]
        batches = ShardedBatches(len(self.samples), size, self.ranks, seed)
        return ShardedLoader(self.samples, batches, collate_fn=collate, **options)

    def full_batch(self) -> Batch:
        return self.samples.read(self.indices)._replace(total=len(self.samples))

    def chunks(self, most: int = CHUNK_SAMPLES) -> Iterator[tuple[slice, Batch]]:
        """This rank's samples in batches of bounded size, each with its rows."""
        start, most = 0, min(most, self.evaluation_batch_size or most)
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
        if (
            not isinstance(batch, Batch)
            and isinstance(batch, tuple | list)
            and 2 <= len(batch) <= len(Batch._fields)
        ):
            batch = Batch(*batch)
        indexed = isinstance(batch, Batch) and getattr(batch.indices, "dtype", None) == torch.int64
        ragged = self.samples.collate_fn is not None
        if not indexed or not (
            ragged or self.samples.selected(batch).shape == (*batch.indices.shape, *self.samples.shape)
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
            raise ValueError(
                f"the batch holds samples of another rank: take batches from dro.loader(...). {REPLICATED}"
            )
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
