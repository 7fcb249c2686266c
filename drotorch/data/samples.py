"""A user's dataset, read with each sample's index."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils import data

from drotorch.data.sampling import Draw

ANY_LOADER = "With dataset=None, WassersteinDRO takes batches from any loader"
CHUNK_ENTRIES = 2**20
CHUNK_SAMPLES = 4096


class Batch(NamedTuple):
    """`total` counts the batch over all ranks. A `padding` batch has weight zero."""

    indices: Tensor
    inputs: Any
    targets: Any = None
    total: int = 0
    padding: bool = False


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

    An input may be a tensor or a nest of them. `shape`, `dtype` and `device` are those of its first tensor.
    """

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
        self.source, self.collate_fn = dataset, collate_fn
        self.tensors: Sequence[Tensor] | None = None
        if isinstance(dataset, Tensor) and collate_fn is None:
            self.tensors = (dataset.detach(),)
        elif type(dataset) is data.TensorDataset and collate_fn is None:
            self.tensors = tuple(tensor.detach() for tensor in dataset.tensors)
        first = first_tensor(self.read([0]).inputs)
        self.shape, self.dtype, self.device = first.shape[1:], first.dtype, first.device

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
            items = [self.source[index] for index in positions.tolist()]
            try:
                parts = (self.collate_fn or data.default_collate)(items)
            except RuntimeError as error:
                raise ValueError(
                    f"the dataset's samples must all have one shape ({error}). {ANY_LOADER}"
                ) from error
            parts = parts if isinstance(parts if self.collate_fn else items[0], tuple | list) else [parts]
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

    def chunks(self, indices: range | None = None, most: int = CHUNK_SAMPLES) -> Iterator[Batch]:
        indices = range(len(self)) if indices is None else indices
        size = max(2, min(most, CHUNK_ENTRIES // max(self.shape.numel(), 1)))
        for start in range(0, len(indices), size):
            yield self.read(indices[start : start + size])

    def changes_between_reads(self) -> bool:
        if self.tensors is not None:
            return False
        indices = range(0, len(self), max(len(self) // 32, 1))
        first, second = (pytree.tree_leaves(self.read(indices).inputs) for _ in range(2))
        return not all(torch.equal(a, b) for a, b in zip(first, second, strict=True) if isinstance(a, Tensor))

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        with torch.random.fork_rng(devices=[]):
            # A dataset with random transforms must still hash to one value.
            torch.set_rng_state(torch.Generator().manual_seed(0).get_state())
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
