"""Carries group labels of any kind past a collator, as bytes in a tensor.

The Trainer sends a stream's batches between processes, which only tensors survive. Bytes also need no table
of labels, which a stream cannot give in advance and a loader's workers could not share.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from drotorch.reweighting.population import population_of

ENCODED_KEY = "encoded_groups"
LONGEST_NAME = 256
# Not "None", which may be a label.
MISSING = "<missing>"


def names_of(labels: Any) -> list[str]:
    """Each label as text. The parts of a label, as of several columns, are joined by underscores."""
    population = population_of(torch.ones(len(labels)), labels, len(labels))
    assert population.groups is not None
    names = [_as_text(name) for name in population.names]
    return [names[code] for code in population.groups.tolist()]


def _as_text(label: Any) -> str:
    if isinstance(label, tuple):
        return "_".join(str(MISSING if part is None else part) for part in label)
    return MISSING if label is None else str(label)


def counted_groups(dataset: Any, key: str | None) -> dict[str, int]:
    """Each group's number of items, by its name."""
    advice = "size_adjustment needs each group's size: pass group_sizes={label: size}"
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        raise ValueError(f"{advice}, or a train_dataset that is no stream")
    if not (isinstance(dataset[0], Mapping) and key in dataset[0]):
        raise ValueError(f"{advice}, and name the items' entry that holds the group in group_key")
    # A Hugging Face dataset reads one column without decoding the rest, unless a transform makes the items.
    if key in getattr(dataset, "column_names", ()) and dataset.format["type"] != "custom":
        labels = list(dataset[key])
    else:
        labels = [dataset[index].get(key) for index in range(len(dataset))]
    return dict(sorted(Counter(names_of(labels)).items()))


def encoded(labels: Any) -> Tensor:
    rows = [name.encode().ljust(LONGEST_NAME, b"\0") for name in names_of(labels)]
    if len(longest := max(rows, key=len)) > LONGEST_NAME:
        raise ValueError(f"a group's label may have {LONGEST_NAME} bytes, but one has {len(longest)}")
    return torch.frombuffer(bytearray().join(rows), dtype=torch.uint8).view(len(rows), -1).clone()


def decoded(rows: Tensor) -> list[str]:
    return [row.tobytes().rstrip(b"\0").decode() for row in rows.cpu().numpy()]


@dataclass(frozen=True)
class GroupCollator:
    """Keeps the entry `key` from `collator`, unless it `is_input` of the model too, as a class label is."""

    collator: Callable[[list[Any]], Any]
    key: str
    is_input: bool

    def __call__(self, items: list[Any]) -> Any:
        if not any(isinstance(item, Mapping) and self.key in item for item in items):
            return self.collator(items)
        groups = encoded([item.get(self.key) for item in items])
        if not self.is_input:
            items = [{name: value for name, value in item.items() if name != self.key} for item in items]
        return {**self.collator(items), ENCODED_KEY: groups}
