"""Parquet files and NumPy archives."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from drotorch.common.checks import require
from drotorch.tabular import cells, limits
from drotorch.tabular.table import ReadOptions, Table, listed, unique_names


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Readers raise all manner of errors on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise ValueError(f"it cannot be read as {kind} ({error})") from error


def read_parquet(content: bytes, options: ReadOptions) -> Table:
    parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
    with refusing_damage("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
    limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    limits.check_bytes(sum(group.total_byte_size for group in groups))
    with refusing_damage("Parquet"):
        frame = file.read().to_pandas()
    return from_frame(frame.reset_index() if any(frame.index.names) else frame, options)


def read_arrays(content: bytes, options: ReadOptions) -> Table:
    """The arrays X and y, or one vector for each column."""
    with refusing_damage("npz"), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = dict(archive)
    if not arrays or any(array.ndim == 0 or array.dtype.kind not in "biufUSM" for array in arrays.values()):
        raise ValueError("it must hold arrays of real numbers or text, such as X and y")
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = listed([f"{name}: {len(array)}" for name, array in arrays.items()])
        raise ValueError(f"its arrays differ in length ({lengths}): save only X and y")
    if all(array.ndim == 1 for array in arrays.values()) and not {"X", "x"} & set(arrays):
        return from_frame(pd.DataFrame(arrays), options)
    name = max(arrays, key=lambda key: (arrays[key].size, key in ("X", "x"), arrays[key].ndim))
    features, others = arrays.pop(name), list(arrays.values())
    if len(others) > 1 or any(other.size != len(features) for other in others):
        raise ValueError(
            f"beside {name} it may hold one vector of targets, but it has {listed(list(arrays))}"
        )
    width = math.prod(features.shape[1:])
    limits.check_shape(len(features), width)
    frame = pd.DataFrame(features.reshape(len(features), width), columns=unique_names([""] * width))
    table = from_frame(frame.assign(**{key: value.reshape(-1) for key, value in arrays.items()}), options)
    table.named, table.shape = False, features.shape[1:] if features.ndim > 2 else None
    return table


def from_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    columns = {}
    for name, (_, series) in zip(unique_names(list(map(str, frame.columns))), frame.items(), strict=True):
        if series.dtype.kind in "iuf":
            values = series.to_numpy(np.float64, na_value=np.nan)
            gaps = [cells.read_number(word).point for word in options.missing]
            columns[name] = np.where(np.isin(values, gaps), np.nan, values) if gaps else values
        else:
            texts = (
                value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in series
            )
            columns[name] = np.where(series.isna(), "", np.array(list(texts), object))
    return Table(columns, np.arange(1, len(frame) + 1), options)
