"""Parquet files, NumPy archives, data frames and Excel workbooks."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyarrow import parquet

from drotorch.common.checks import require
from drotorch.tabular import cells, limits
from drotorch.tabular.readers.decoding import Lines
from drotorch.tabular.readers.grid import find_form, tabulate
from drotorch.tabular.readers.heading import SAMPLE_ROWS, Row, chosen_lines
from drotorch.tabular.table import ReadOptions, Table, counted, listed, unique_names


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
            columns[name] = np.where(np.isin(values, options.sentinels), np.nan, values)
        else:
            texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in series]
            columns[name] = np.where(series.isna(), "", np.array(texts, object))
    return Table(columns, np.arange(1, len(frame) + 1), options)


class _Sheet(NamedTuple):
    title: str
    visible: bool
    values: Callable[[], Iterable[Iterable[Any]]]


def read_xlsx(content: bytes, options: ReadOptions) -> Table:
    book = _workbook(content, data_only=True)
    sheets = [_xlsx_sheet(worksheet, {}) for worksheet in book.worksheets]
    sheet = _chosen_sheet(sheets, options.sheet)
    unsaved = _unsaved_formulas(content, book[sheet.title])
    if not unsaved:
        return _table(sheet, len(sheets), options)
    fault = (
        f"{counted(len(unsaved), 'formula')} (cell {listed(list(unsaved.values()), 3)}) had no saved value: "
        "open the workbook in a spreadsheet program and save it"
    )
    try:
        table = _table(_xlsx_sheet(book[sheet.title], unsaved), len(sheets), options)
    except ValueError as error:
        raise ValueError(f"{error}. Also, {fault}") from error
    table.note(f"{fault}. Until then, each counts as a missing value.")
    table.fault = fault
    return table


def _workbook(content: bytes, data_only: bool) -> Any:
    openpyxl = require("openpyxl", "excel", "reading xlsx")
    with refusing_damage("xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    for worksheet in book.worksheets:
        worksheet.reset_dimensions()  # Writers often state them wrongly.
    return book


def _xlsx_sheet(worksheet: Any, unsaved: dict[tuple[int, int], str]) -> _Sheet:
    def values() -> Iterator[Iterable[Any]]:
        with refusing_damage("xlsx"):
            for line, row in enumerate(worksheet.iter_rows(values_only=True), 1):
                yield [None if (line, place) in unsaved else value for place, value in enumerate(row, 1)]

    return _Sheet(worksheet.title, worksheet.sheet_state == "visible", values)


def _unsaved_formulas(content: bytes, saved: Any) -> dict[tuple[int, int], str]:
    """The addresses of the formulas that have no value in the worksheet `saved`, by line and column."""
    with refusing_damage("xlsx"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if not any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts):
            return {}
        uncalculated = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    written = _workbook(content, data_only=False)[saved.title]
    with refusing_damage("xlsx"):
        pairs = zip(chain.from_iterable(saved.rows), chain.from_iterable(written.rows), strict=True)
        formulas = [cell for cell, source in pairs if source.data_type == "f"]
    # XlsxWriter saves 0 for every formula, and asks the spreadsheet to calculate on opening.
    placeholders = uncalculated and all(cell.value == 0 for cell in formulas)
    return {
        (cell.row, cell.column): cell.coordinate
        for cell in formulas
        if placeholders or (cell.value is None and cell.data_type != "str")
    }


def read_xls(content: bytes, options: ReadOptions) -> Table:
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise ValueError("it is an encrypted Excel file: save it without a password")
    xlrd = require("xlrd", "excel", "reading xls")
    with refusing_damage("xls; save an old or encrypted Excel file as plain xlsx or CSV"):
        book = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), encoding_override=options.encoding
        )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return cell.value

    def values(sheet: Any) -> Iterator[Iterable[Any]]:
        return (map(value, row) for row in sheet.get_rows())

    sheets = [_Sheet(sheet.name, sheet.visibility == 0, partial(values, sheet)) for sheet in book.sheets()]
    return _table(_chosen_sheet(sheets, options.sheet), len(sheets), options)


def _table(sheet: _Sheet, sheets: int, options: ReadOptions) -> Table:
    # One string a line takes far less memory than one a cell.
    lines: list[str] = []
    for row in _rows(sheet):
        limits.check_shape(row.line, len(row.cells))
        if row.line > options.skip_rows:
            lines += [""] * (row.line - 1 - len(lines))
            lines.append("\t".join(text.replace("\t", " ") for text in row.cells))
    # A line break within a cell must not start a line.
    text = "".join(line.replace("\n", "\r") + "\n" for line in lines)
    places, _, notes = chosen_lines(Lines(text.encode()), options)
    filled = [place for place in places if lines and lines[place]]
    width = max((lines[place].count("\t") + 1 for place in filled[:SAMPLE_ROWS]), default=0)
    split = ((place + 1, lines[place].split("\t")) for place in filled)
    rows = (Row(line, texts + [""] * (width - len(texts))) for line, texts in split)
    table = tabulate(find_form(rows, options), rows, options)
    table.notes[:0] = notes
    if sheets > 1:
        table.note(f"Read the sheet {cells.shown(sheet.title)}.")
    return table


def _chosen_sheet(sheets: list[_Sheet], name: str | None) -> _Sheet:
    if name is None:
        visible = [sheet for sheet in sheets if sheet.visible]
        tables = [s for s in visible if sum(row.filled > 1 for row in islice(_rows(s), 50)) > 1]
        matches = tables or visible[:1]
    else:
        matches = [sheet for sheet in sheets if cells.folded(sheet.title) == cells.folded(name)]
    if len(matches) != 1:
        titles = [sheet.title for sheet in matches or sheets]
        raise ValueError(f"pass --sheet with one of its sheets: {listed(titles)}")
    return matches[0]


def _rows(sheet: _Sheet) -> Iterator[Row]:
    for line, values in enumerate(sheet.values(), 1):
        row = Row(line, list(map(_cell_text, values)))
        if row.extent:
            yield Row(line, row.cells[: row.extent])


def _cell_text(value: Any) -> str:
    text = "" if value is None else str(value)
    # A further zero keeps 1.234 from looking like a thousand and more.
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
