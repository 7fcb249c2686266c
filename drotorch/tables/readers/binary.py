"""Excel workbooks, Parquet files and NumPy archives."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from drotorch.common.extras import require
from drotorch.tables import cells, limits
from drotorch.tables.readers.grid import tabulate
from drotorch.tables.readers.heading import SAMPLE_ROWS, Row
from drotorch.tables.table import ReadOptions, Table, listed, unique_names


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Readers raise all manner of errors on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise ValueError(f"it cannot be read as {kind} ({error})") from error


def read_workbook(content: bytes, options: ReadOptions) -> Table:
    openpyxl = require("openpyxl", "excel", "reading xlsx")
    with refusing_damage("xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheet = _chosen_sheet(book.worksheets, options.sheet)
    rows = (row for row in _sheet_rows(sheet) if row.line > options.skip_rows)
    sample = list(islice(rows, SAMPLE_ROWS))
    width = max((row.extent for row in sample), default=0)
    table = tabulate(
        (Row(line, (texts + [""] * width)[: max(width, len(texts))]) for line, texts in chain(sample, rows)),
        options,
    )
    if len(book.worksheets) > 1:
        table.note(f"Read the sheet {cells.shown(sheet.title)}.")
    return table


def _chosen_sheet(sheets: list[Any], name: str | None) -> Any:
    if name is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        tables = [s for s in visible if sum(row.filled > 1 for row in islice(_sheet_rows(s), 50)) > 1]
        matches = tables or visible[:1]
    else:
        matches = [sheet for sheet in sheets if cells.folded(sheet.title) == cells.folded(name)]
    if len(matches) != 1:
        raise ValueError(
            f"pass --sheet with one of its sheets: {listed([s.title for s in matches or sheets])}"
        )
    return matches[0]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Writers often state them wrongly.
    with refusing_damage("xlsx"):
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            row = Row(line, ["" if value is None else _cell_text(value) for value in values])
            if row.extent:
                yield Row(line, row.cells[: row.extent])


def _cell_text(value: Any) -> str:
    # A further zero keeps 1.234 from looking like a thousand and more.
    text = str(value)
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text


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
