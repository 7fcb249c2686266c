"""The parts of a data source, and which rank reads each. A file is a source of one part."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from sklearn import datasets

from drotorch.common.ranks import Ranks
from drotorch.tabular.models.catalogue import BUILT_IN_DATA
from drotorch.tabular.readers import NoRows, read_table
from drotorch.tabular.readers.binary import from_frame
from drotorch.tabular.table import ReadOptions, Table, counted, listed

MOST_NOTES = 10
Result = TypeVar("Result")


@dataclass(frozen=True)
class Part:
    """`number` is its place among all the folder's parts, whichever rank holds it."""

    number: int
    path: Path
    table: Table

    @contextmanager
    def named_in_errors(self) -> Iterator[Table]:
        try:
            yield self.table
        except ValueError as error:
            if str(error).startswith(f"{self.path}: "):
                raise
            fault = f". Also, {self.table.fault}" if self.table.fault else ""
            raise ValueError(f"{self.path}: {error}{fault}") from error


@dataclass(frozen=True)
class Parts:
    """This rank's parts that have rows. `file` is the only table, where the source is no folder."""

    own: list[Part]
    names: list[str]
    ranks: Ranks
    file: Table | None

    def each(self, work: Callable[[Table, int], Result]) -> dict[int, Result]:
        """`work` of each table and its number. An error names its part, and is raised on all ranks."""
        results = {}
        with self.ranks.agreeing():
            for part in self.own:
                with part.named_in_errors() as table:
                    results[part.number] = work(table, part.number)
        return results


def is_folder(source: str) -> bool:
    return source not in BUILT_IN_DATA and Path(source).is_dir()


def part_paths(source: str) -> list[Path]:
    """By name, without the markers and checksums that Spark and Hadoop write beside the data."""
    folder = Path(source)
    if not is_folder(source):
        return [folder]
    paths = sorted(path for path in folder.iterdir() if path.name[0] not in "._" and path.suffix != ".crc")
    if inner := [path.name for path in paths if path.is_dir()]:
        raise ValueError(f"{folder} holds the folder {listed(inner, 3)}: the parts must lie directly in it")
    if not paths:
        raise ValueError(f"{folder} holds no parts")
    return paths


def _is_blank(path: Path) -> bool:
    """An empty partition of text has no bytes. One of Parquet still has its schema, unless it is damaged."""
    return path.stat().st_size == 0 and path.suffix != ".parquet"


def _assigned(source: str, ranks: Ranks) -> dict[int, Path]:
    """This rank's parts by their numbers. The largest go first, each to the rank with the fewest bytes."""
    with ranks.agreeing():
        paths = part_paths(source)
        sizes = [path.stat().st_size if is_folder(source) else 0 for path in paths]
    first, *others = ranks.gather([(path.name, size) for path, size in zip(paths, sizes, strict=True)])
    if any(other != first for other in others):
        raise ValueError(f"the ranks see different parts in {source}")
    loads, own = [0] * ranks.size, []
    for number in sorted(range(len(paths)), key=lambda number: -sizes[number]):
        rank = loads.index(min(loads))
        loads[rank] += sizes[number] + 1
        own += [number] * (rank == ranks.rank)
    return {number: paths[number] for number in sorted(own)}


def own_parts(
    source: str, options: ReadOptions, read: Callable[[Path, ReadOptions], Table], ranks: Ranks
) -> Iterator[Part]:
    """All ranks must call it. Parts are read during iteration, and a folder's empty ones are skipped."""
    folder = is_folder(source)

    def opened(number: int, path: Path) -> Part | None:
        if source in BUILT_IN_DATA:
            return Part(number, path, _built_in(source, options))
        if not folder and not path.exists():
            raise ValueError(f"{source}: no such file. The built-in data sets are {', '.join(BUILT_IN_DATA)}")
        try:
            return None if folder and _is_blank(path) else Part(number, path, read(path, options))
        except ValueError as error:
            if folder and isinstance(error, NoRows):
                return None
            raise ValueError(f"{path}: {error}") from error

    return filter(None, itertools.starmap(opened, _assigned(source, ranks).items()))


def read_parts(source: str, options: ReadOptions, ranks: Ranks) -> Parts:
    """The training data, whose parts must have the same columns. All ranks must call it."""
    unread = own_parts(source, options, read_table, ranks)
    if (count := len(part_paths(source))) < ranks.size:
        raise ValueError(
            f"{source} has {counted(count, 'part')}, fewer than the {ranks.size} ranks: "
            "start fewer ranks, or split the data further"
        )
    with ranks.agreeing():
        if not (parts := list(unread)):
            whose = f" of rank {ranks.rank}" if ranks.size > 1 else ""
            raise ValueError(f"{source}: no rows of data are in the parts{whose}")
        for part in parts:
            _refuse_differing(_heading(parts[0]), _heading(part))
    first, *others = ranks.gather(_heading(parts[0]))
    for other in others:
        _refuse_differing(first, other)
    names = min(ranks.gather((parts[0].number, list(parts[0].table.columns))))[1]
    return Parts(parts, names, ranks, None if is_folder(source) else parts[0].table)


def _heading(part: Part) -> tuple[Path, bool, set[str]]:
    return part.path, part.table.sparse is not None, set(part.table.columns)


def _refuse_differing(first: tuple[Path, bool, set[str]], other: tuple[Path, bool, set[str]]) -> None:
    for (path, is_sparse, names), (second, also_sparse, also) in ((first, other), (other, first)):
        if is_sparse and not also_sparse:
            raise ValueError(f"the parts differ in format: {path} is LIBSVM, and {second} is not")
        if is_sparse == also_sparse and (extra := sorted(names - also)):
            raise ValueError(f"the parts differ in their columns: {second} lacks {listed(extra)} of {path}")


def merged_notes(notes: Iterable[tuple[Path, list[str]]]) -> list[str]:
    """Each note once, with the parts that it concerns. A thousand parts must not give a thousand lines."""
    places: dict[str, list[str]] = {}
    for path, texts in notes:
        for text in texts:
            places.setdefault(text, []).append(path.name)
    lines = [f"In {listed(names, 2)}: {text}" for text, names in places.items()]
    if len(lines) > MOST_NOTES + 1:
        lines[MOST_NOTES:] = [f"The parts have {len(lines) - MOST_NOTES:,} more such notes."]
    return lines


def _built_in(name: str, options: ReadOptions) -> Table:
    bunch = getattr(datasets, f"load_{name.replace('-', '_')}")(as_frame=True)
    if name == "digits":
        table = from_frame((bunch.data / 16).assign(target=bunch.target), options)
        table.shape = (8, 8)
        return table
    target = bunch.target_names[bunch.target] if name == "breast-cancer" else bunch.target
    return from_frame(bunch.data.assign(target=target), options)
