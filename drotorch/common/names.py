"""Settings that carry names: a dict, or a pandas object with labels of its own."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any


def labels_of(value: Any) -> list[Any] | None:
    """The keys of a mapping, the index of a Series or the columns of a DataFrame."""
    return list(value.keys()) if isinstance(value, Mapping) or hasattr(value, "iloc") else None


def is_named(value: Any) -> bool:
    """Pandas's default labels 0, 1, 2, … are positions, and no names."""
    labels = labels_of(value)
    return labels is not None and (isinstance(value, Mapping) or labels != list(range(len(labels))))


def positional(name: str, value: Any) -> Any:
    """`value` as an array, for places that have no names to match."""
    if is_named(value):
        raise ValueError(
            f"{name} has names, but tensors have none to match them with: pass an array in the right order"
        )
    return value.to_numpy(copy=True) if hasattr(value, "iloc") else value


def matched(name: str, value: Any, labels: Sequence[Any], kind: str, default: Any = None) -> list[Any]:
    """The entry of `value` for each label. `kind` says what labels are. No `default` means all are needed."""
    keys, known = list(value.keys()), set(labels)
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        raise ValueError(f"{name} names {repeated[0]!r} twice")
    if unknown := [key for key in keys if key not in known]:
        raise ValueError(f"{name} names {unknown[0]!r}, which is not {kind}")
    entries = dict(value.items())
    if default is None and (absent := [label for label in labels if label not in entries]):
        raise ValueError(f"{name} has no entry for {absent[0]!r}")
    return [entries.get(label, default) for label in labels]
