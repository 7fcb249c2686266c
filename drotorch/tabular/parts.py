"""A folder of parts: which files count, which rank reads each, and whether they fit together."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from drotorch.common.ranks import Ranks
from drotorch.tabular.readers import NoRows, read_table
from drotorch.tabular.table import ReadOptions, Table, counted, listed

MOST_NOTES = 10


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
            raise ValueError(f"{self.path}: {error}") from error


def part_paths(folder: Path) -> list[Path]:
    """By name, without the markers and checksums that Spark and Hadoop write beside the data."""
    paths = sorted(path for path in folder.iterdir() if path.name[0] not in "._" and path.suffix != ".crc")
    if inner := [path.name for path in paths if path.is_dir()]:
        raise ValueError(f"{folder} holds the folder {listed(inner, 3)}: the parts must lie directly in it")
    if not paths:
        raise ValueError(f"{folder} holds no parts")
    return paths


def is_blank(path: Path) -> bool:
    """An empty partition of text has no bytes. One of Parquet still has its schema, unless it is damaged."""
    return path.stat().st_size == 0 and path.suffix != ".parquet"


def dealt(paths: list[Path], ranks: Ranks) -> dict[int, Path]:
    """This rank's parts by their numbers. The largest go first, each to the rank with the fewest bytes."""
    with ranks.agreeing():
        sizes = [path.stat().st_size for path in paths]
    first, *others = ranks.gather([(path.name, size) for path, size in zip(paths, sizes, strict=True)])
    if any(other != first for other in others):
        raise ValueError(f"the ranks see different parts in {paths[0].parent}")
    loads, own = [0] * ranks.size, []
    for number in sorted(range(len(paths)), key=lambda number: -sizes[number]):
        rank = loads.index(min(loads))
        loads[rank] += sizes[number] + 1
        own += [number] * (rank == ranks.rank)
    return {number: paths[number] for number in sorted(own)}


def read_parts(folder: Path, options: ReadOptions, ranks: Ranks) -> list[Part]:
    """This rank's parts that have rows. All ranks must call it."""
    with ranks.agreeing():
        paths = part_paths(folder)
    own, parts = dealt(paths, ranks), []
    if len(paths) < ranks.size:
        raise ValueError(
            f"{folder} has {counted(len(paths), 'part')}, fewer than the {ranks.size} ranks: "
            "start fewer ranks, or split the data further"
        )
    with ranks.agreeing():
        for number, path in own.items():
            try:
                parts += [] if is_blank(path) else [Part(number, path, read_table(path, options))]
            except NoRows:
                continue
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from error
        if not parts:
            raise ValueError(f"{folder}: no rows of data are in {listed([p.name for p in own.values()])}")
        for part in parts:
            _refuse_differing(_heading(parts[0]), _heading(part))
    first, *others = ranks.gather(_heading(parts[0]))
    for other in others:
        _refuse_differing(first, other)
    return parts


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
