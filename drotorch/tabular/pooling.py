"""Rows drawn from all parts. A draw depends on the parts and the seed, and never on the number of ranks."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from drotorch.common.ranks import Ranks
from drotorch.tabular import limits
from drotorch.tabular.parts import Part
from drotorch.tabular.table import Table
from drotorch.tabular.totals import in_order

# The sample that shows what kind of column each is.
MOST_ROWS, MOST_CELLS, FEWEST_ROWS = 20_000, 2_000_000, 1000
# Each part's rows, or a value for each of them, by the part's number.
ByPart = dict[int, np.ndarray]


def drawn(
    strata: ByPart, wanted: Callable[[np.ndarray], np.ndarray], seed: list[int], ranks: Ranks
) -> ByPart:
    """Marks random rows. Rows have their strata's numbers, and `wanted` maps strata's sizes to counts."""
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
    """Marks the rows without a gap. A `known` text, such as NA, is no gap."""
    if table.columns[name].dtype != object:
        return ~np.isnan(table.columns[name])
    codes, keys = table.coded_categories(name, known)
    return (keys != "")[codes]


def first_values(table: Table, rows: np.ndarray) -> np.ndarray:
    """A row with a value for each column, so that a sample does not take a thin column for an empty one."""
    return np.concatenate([rows[filled(table, name)[rows]][:1] for name in table.columns])


def first_labels(table: Table, name: str) -> np.ndarray:
    """Two rows of each label, so that a sample misses no class, and knows which have only one row."""
    codes, most = table.spellings(name, 0)[0], 2 * limits.MOST_CLASSES
    firsts = np.unique(codes, return_index=True)[1]
    others = np.delete(np.arange(len(codes)), firsts)
    return np.concatenate([firsts[:most], others[np.unique(codes[others], return_index=True)[1][:most]]])


def pooled(parts: list[Part], rows: ByPart, names: list[str], ranks: Ranks) -> Table:
    """The same table on every rank. Of LIBSVM features it has only the width."""
    own = {name for part in parts for name in names if _holds_text(part.table.columns[name])}
    texts = set().union(*ranks.gather(own))
    with ranks.agreeing():
        pieces = {part.number: _piece(part, rows[part.number], names, texts) for part in parts}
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
