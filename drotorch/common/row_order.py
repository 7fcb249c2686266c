"""Rows are paired by position, unless pandas's indices say that they belong together in another way."""

from typing import Any


def row_labels(*data: Any) -> Any:
    """The pandas index of the first of `data` that has one."""
    return next((part.index for part in data if hasattr(part, "iloc")), None)


def refuse_reordered(name: str, own: Any, other: str, theirs: Any) -> None:
    """Where two indices hold the same labels in different orders, either the order or an index is stale."""
    if own is None or theirs is None or own.nlevels != theirs.nlevels or own.equals(theirs):
        return
    # Indices of different dtypes may hold equal values.
    if len(own) == len(theirs) and set(own) == set(theirs) and list(own) != list(theirs):
        raise ValueError(
            f"the index of {name} is in another order than that of {other}. Pass {name}.loc[{other}.index] "
            f"to pair the rows by index, or {name}.to_numpy() to pair them by position"
        )
