"""Statistics and samples of all parts, which all ranks must ask for. None depends on the number of ranks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse

from drotorch.common.ranks import Ranks
from drotorch.tabular import limits
from drotorch.tabular.parts import Part, Parts
from drotorch.tabular.table import Table

_SIGN = np.uint64(1 << 63)
# The sample that shows what kind of column each is.
MOST_ROWS, MOST_CELLS, FEWEST_ROWS = 20_000, 2_000_000, 1000
# Each part's rows, or a value for each of them, by the part's number.
ByPart = dict[int, np.ndarray]


def total(values: Any, ranks: Ranks) -> np.ndarray:
    return ranks.sum_(torch.from_numpy(np.array(values, np.float64))).numpy()


def in_order(pieces: dict[int, Any], ranks: Ranks) -> list[Any]:
    """Every rank's pieces by their parts' numbers, so that nothing depends on who holds which."""
    merged = {number: piece for found in ranks.gather(pieces) for number, piece in found.items()}
    return [merged[number] for number in sorted(merged)]


def offsets(sizes: dict[int, Any], ranks: Ranks) -> dict[int, Any]:
    """For each part, the sum of the `sizes` of all earlier parts."""
    numbers, found = zip(
        *in_order({number: (number, size) for number, size in sizes.items()}, ranks), strict=True
    )
    return dict(zip(numbers, np.cumsum(found) - found, strict=True))


def median(values: np.ndarray, ranks: Ranks) -> float:
    count = int(ranks.sum(len(values)))
    return float(order_statistics(values, [(count - 1) // 2, count // 2], ranks).mean())


def order_statistics(values: np.ndarray, places: list[int], ranks: Ranks) -> np.ndarray:
    """The values at these places of the sorted whole, found a byte at a time, so only counts are sent."""
    bits = np.ascontiguousarray(values, np.float64).view(np.uint64)
    keys = np.sort(np.where(bits & _SIGN, ~bits, bits | _SIGN))  # These sort as the floats do.
    found = np.zeros(len(places), np.uint64)
    for shift in range(56, -1, -8):
        pivots = found[:, None] + (np.arange(256, dtype=np.uint64) << np.uint64(shift))
        below = total(np.searchsorted(keys, pivots), ranks)
        found = pivots[np.arange(len(places)), (below <= np.array(places)[:, None]).sum(1) - 1]
    return np.where(found & _SIGN, found ^ _SIGN, ~found).view(np.float64)


@np.errstate(all="ignore")
def means_and_scales(values: Any, ranks: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """Of each column. As in scikit-learn, one that varies by no more than rounding has the scale 1."""
    (rows, width), count = values.shape, ranks.sum(values.shape[0])
    means = total(values.sum(0), ranks) / count
    if sparse.issparse(values):
        zeros = rows - np.bincount(values.indices, minlength=width)
        stored = np.bincount(values.indices, (values.data - means[values.indices]) ** 2, width)
        squares = stored + zeros * means**2
    else:
        squares = [np.square(column - mean).sum() for column, mean in zip(values.T, means, strict=True)]
    spreads = np.sqrt(total(squares, ranks) / count)
    constant = np.isfinite(spreads) & (spreads <= count * np.finfo(float).eps * abs(means))
    return means, np.where(constant, 1.0, spreads)


def drawn(
    strata: ByPart, wanted: Callable[[np.ndarray], np.ndarray], seed: list[int], ranks: Ranks
) -> ByPart:
    """Marks random rows. Examples have their strata's numbers, and `wanted` maps strata's sizes to counts."""
    found = in_order({number: (number, np.bincount(codes)) for number, codes in strata.items()}, ranks)
    width = max(len(counts) for _, counts in found)
    ends = np.cumsum([np.pad(counts, (0, width - len(counts))) for _, counts in found], 0)
    # Rounding the running total gives many small parts their share too.
    quotas = np.diff(ends * wanted(ends[-1]).astype(int) // np.maximum(ends[-1], 1), axis=0, prepend=0)
    marks = {}
    for (number, counts), quota in zip(found, quotas, strict=True):
        if (codes := strata.get(number)) is not None:
            order = np.random.default_rng([*seed, number]).permutation(len(codes))
            order = order[np.argsort(codes[order], kind="stable")]
            turns = np.arange(len(codes)) - (np.cumsum(counts) - counts)[codes[order]]
            marks[number] = np.zeros(len(codes), bool)
            marks[number][order] = turns < quota[codes[order]]
    return marks


def sampled_rows(rows: ByPart, columns: int, ranks: Ranks) -> ByPart:
    most = max(FEWEST_ROWS, min(MOST_ROWS, MOST_CELLS // columns))
    strata = {number: np.zeros(len(own), int) for number, own in rows.items()}
    marks = drawn(strata, lambda sizes: np.minimum(sizes, most), [0], ranks)
    return {number: own[marks[number]] for number, own in rows.items()}


def filled(table: Table, name: str, known: Sequence[str] = ()) -> np.ndarray:
    """Marks the rows without a missing value. A `known` text, such as NA, is a value."""
    if table.columns[name].dtype != object:
        return ~np.isnan(table.columns[name])
    codes, keys = table.coded_categories(name, known)
    return (keys != "")[codes]


def first_values(table: Table, rows: np.ndarray) -> np.ndarray:
    """A row with a value for each column, so that a sample finds none wrongly empty."""
    return np.concatenate([rows[filled(table, name)[rows]][:1] for name in table.columns])


def first_labels(table: Table, name: str) -> np.ndarray:
    """Two rows of each label, so that a sample misses no class, and knows which have only one row."""
    codes, most = table.spellings(name, 0)[0], 2 * limits.MOST_CLASSES
    firsts = np.unique(codes, return_index=True)[1]
    others = np.delete(np.arange(len(codes)), firsts)
    return np.concatenate([firsts[:most], others[np.unique(codes[others], return_index=True)[1][:most]]])


def pooled(parts: Parts, rows: ByPart, names: list[str]) -> Table:
    """The same table on every rank. Of LIBSVM features it has only the width."""
    ranks = parts.ranks
    own = {name for part in parts.own for name in names if _holds_text(part.table.columns[name])}
    texts = set().union(*ranks.gather(own))
    with ranks.agreeing():
        pieces = {part.number: _piece(part, rows[part.number], names, texts) for part in parts.own}
    found = in_order(pieces, ranks)
    columns = {name: np.concatenate([piece.columns[name] for piece in found]) for name in names}
    first, lines = found[0], np.concatenate([piece.lines for piece in found])
    table = Table(columns, lines, first.options, first.named, first.delimiter, declared=first.declared)
    table.shape, table.fixed_decimal = first.shape, first.fixed_decimal
    if first.sparse is not None:
        table.sparse = sparse.csr_array((len(lines), max(piece.sparse.shape[1] for piece in found)))
    return table


def _holds_text(column: np.ndarray) -> bool:
    """A column that is empty in a part has no type there."""
    return column.dtype == object and bool((column != "").any())


def _piece(part: Part, rows: np.ndarray, names: list[str], texts: set[str]) -> Table:
    table, columns = part.table, {}
    for name in names:
        values = table.columns[name][rows]
        if name in texts and values.dtype != object:
            codes, spellings = table.spellings(name)
            values = np.array(spellings, object)[codes[rows]]
        elif name not in texts and values.dtype == object:
            values = np.full(len(rows), np.nan)
        columns[name] = values
    lines = np.array([f"{line} of {part.path.name}" for line in table.lines[rows]], object)
    piece = Table(columns, lines, table.options, table.named, table.delimiter, declared=table.declared)
    piece.shape, piece.fixed_decimal = table.shape, table.fixed_decimal
    piece.sparse = None if table.sparse is None else sparse.csr_array((0, table.sparse.shape[1]))
    return piece


def split_like(values: np.ndarray, pieces: dict[int, Any]) -> ByPart:
    """Views of `values`, as long as each of this rank's `pieces`."""
    ends = np.cumsum([len(piece) for piece in pieces.values()], dtype=int)
    return dict(zip(pieces, np.split(values, ends), strict=False))
