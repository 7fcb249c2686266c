"""DATA on the command line: a file, or a data set that ships with scikit-learn."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sklearn import datasets

from drotorch.saved.catalogue import BUILT_IN_DATA
from drotorch.tables.preparation import Preparation
from drotorch.tables.readers import read_table
from drotorch.tables.readers.binary import from_frame
from drotorch.tables.recall import read_further
from drotorch.tables.table import SINGLE_FLAGS, ReadOptions, Table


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


def _built_in(name: str, options: ReadOptions) -> Table:
    bunch = getattr(datasets, f"load_{name.replace('-', '_')}")(as_frame=True)
    if name == "digits":
        table = from_frame((bunch.data / 16).assign(target=bunch.target), options)
        table.shape = (8, 8)
        return table
    target = bunch.target_names[bunch.target] if name == "breast-cancer" else bunch.target
    return from_frame(bunch.data.assign(target=target), options)
