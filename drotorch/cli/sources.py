"""DATA on the command line: a file, a folder of parts, or a data set that ships with scikit-learn."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from sklearn import datasets

from drotorch.tabular.models.base import Rows, joined
from drotorch.tabular.models.catalogue import BUILT_IN_DATA
from drotorch.tabular.parts import is_blank, merged_notes, part_paths
from drotorch.tabular.preparation import Preparation
from drotorch.tabular.readers import NoRows, read_table
from drotorch.tabular.readers.binary import from_frame
from drotorch.tabular.saved_read_options import read_further
from drotorch.tabular.table import SINGLE_FLAGS, ReadOptions, Table

Result = TypeVar("Result")


def read_options(flags: Namespace) -> ReadOptions:
    names = (*SINGLE_FLAGS, "missing", "not_missing")
    return ReadOptions(**{name: getattr(flags, name) for name in names})


@contextmanager
def opened(source: str, options: ReadOptions, preparation: Preparation | None = None) -> Iterator[Table]:
    """The table. Any complaint about it, in reading or in the block, names the file.

    With a trained model's `preparation`, the file is read as that model's own was.
    """
    path = Path(source)
    if not path.exists() and source not in BUILT_IN_DATA:
        raise ValueError(f"{source}: no such file. The built-in data sets are {', '.join(BUILT_IN_DATA)}")
    options, table = preparation.reading(options) if preparation else options, None
    try:
        if source in BUILT_IN_DATA:
            table = _built_in(source, options)
        else:
            table = read_further(path, options, preparation) if preparation else read_table(path, options)
        yield table
    except ValueError as error:
        fault = f". Also, {table.fault}" if table is not None and table.fault else ""
        raise ValueError(f"{source}: {error}{fault}") from error


def is_folder(source: str) -> bool:
    return source not in BUILT_IN_DATA and Path(source).is_dir()


def paths_of(source: str) -> list[str]:
    return list(map(str, part_paths(Path(source)))) if is_folder(source) else [source]


def from_part(
    path: str, options: ReadOptions, preparation: Preparation, work: Callable[[Table], Result]
) -> tuple[Result, list[str]] | None:
    """What `work` makes of a further file, and the notes. None if the file has no rows."""
    if Path(path).is_file() and is_blank(Path(path)):
        return None
    try:
        with opened(path, options, preparation) as table:
            return work(table), table.notes
    except ValueError as error:
        if isinstance(error.__cause__, NoRows):
            return None
        raise


def from_each(
    source: str, options: ReadOptions, preparation: Preparation, work: Callable[[Table], Result]
) -> tuple[list[Result], list[str]]:
    """What `work` makes of a further file, or of each part of a folder in turn, and the notes."""
    if not is_folder(source):
        with opened(source, options, preparation) as table:
            return [work(table)], table.notes
    if preparation.target is None:
        raise ValueError(f"{source} is a folder, but a portfolio needs its periods in one file")
    found = {path: made for path in paths_of(source) if (made := from_part(path, options, preparation, work))}
    if not found:
        raise ValueError(f"{source}: it has no rows of data")
    notes = merged_notes((Path(path), notes) for path, (_, notes) in found.items())
    return [result for result, _ in found.values()], notes


def labelled(source: str, options: ReadOptions, preparation: Preparation) -> tuple[Rows, list[str]]:
    pieces, notes = from_each(source, options, preparation, preparation.labelled)
    return joined([Rows(*piece) for piece in pieces]), notes


def _built_in(name: str, options: ReadOptions) -> Table:
    bunch = getattr(datasets, f"load_{name.replace('-', '_')}")(as_frame=True)
    if name == "digits":
        table = from_frame((bunch.data / 16).assign(target=bunch.target), options)
        table.shape = (8, 8)
        return table
    target = bunch.target_names[bunch.target] if name == "breast-cancer" else bunch.target
    return from_frame(bunch.data.assign(target=target), options)
