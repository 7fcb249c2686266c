"""Everything between a table and a model's inputs. It is fitted on training rows only."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from drotorch.tabular import limits, pooling
from drotorch.tabular.categories import choose_categories
from drotorch.tabular.cells import shown
from drotorch.tabular.columns import Column, LeftOut, fit_column, strict_numbers
from drotorch.tabular.common_unit import find_common_unit
from drotorch.tabular.parts import Parts
from drotorch.tabular.pooling import ByPart, in_order
from drotorch.tabular.table import ReadOptions, Table, counted, listed
from drotorch.tabular.target import Target


@dataclass(frozen=True)
class Encoding:
    """`keeps_common_unit` exempts sparse columns of one unit from standardising."""

    standardize: bool
    keeps_common_unit: bool
    max_categories: int | None


@dataclass(frozen=True)
class Roles:
    """The columns that the user has named, each by its name or number."""

    drop: Sequence[str] = ()
    immovable: Sequence[str] = ()
    text: Sequence[str] = ()
    numeric: Sequence[str] = ()


@dataclass
class Preparation:
    """A feature is (value − center) / scale. Sparse features are not centred, as an intercept does that.

    Attributes:
        source_columns: All of the training file's columns, in order.
        indices: For LIBSVM data, in place of `columns`, the file's indices that are features.
        named, decimal, missing: How the training file was written.
        flags: The other reading flags of training, by their names in `ReadOptions`. For a portfolio, also
            "drop": the columns that were dropped before the file was brought to a row for each date.
        values: For a portfolio, what the training file held. None takes every row and number as it is.
        group_columns, timeless_groups: The columns of --group, and whether --text denied that they are times.
        common_unit: The one scale of the sparse columns that are not standardised, if there are any.
    """

    target: Target | None
    source_columns: list[str]
    columns: list[Column]
    named: bool
    decimal: list[str | None]
    missing: list[str]
    standardized: bool
    indices: np.ndarray | None = None
    center: np.ndarray = field(default_factory=lambda: np.zeros(1))
    scale: np.ndarray = field(default_factory=lambda: np.ones(1))
    movable: np.ndarray = field(default_factory=lambda: np.ones(1, bool))
    flags: dict[str, Any] = field(default_factory=dict)
    values: str | None = None
    group_columns: list[str] = field(default_factory=list)
    timeless_groups: bool = False
    common_unit: float | None = None

    @property
    def feature_names(self) -> list[str]:
        if self.indices is not None:
            return list(map(str, self.indices))
        return [name for column in self.columns for name in column.feature_names]

    @property
    def feature_sources(self) -> list[str]:
        """The column that each feature comes from."""
        return [column.name for column in self.columns for _ in column.feature_names] or self.feature_names

    @property
    def numeric(self) -> np.ndarray:
        """Marks what is standardised. Scaled up, a rare category's indicator would escape the adversary."""
        if self.indices is not None:
            return np.ones(len(self.indices), bool)
        return np.array([column.categories is None for column in self.columns for _ in column.feature_names])

    def reading(self, options: ReadOptions) -> ReadOptions:
        """The options for a further file, with what the training file suggests."""
        names = [column.name for column in self.columns] if self.named else []
        missing = [word for word in self.missing if word not in options.not_missing] + list(options.missing)
        return replace(
            options,
            missing=missing,
            values=options.values or self.flags.get("values"),
            known_names=names,
            usual_encoding=self.flags.get("encoding"),
            usual_header=self.named,
            usual_decimal=self.decimal,
            usual_date_order=self.flags.get("date_order"),
            usual_row_order=self.flags.get("row_order"),
        )

    def suits(self, table: Table) -> bool:
        """Whether the table has the model's columns, and starts with a row of data."""
        try:
            sources = self._input_sources(self.arranged(table))
        except ValueError:
            return False
        if self.named and table.named:
            return True
        numbers = [sources[column.name] for column in self.columns if column.categories is None]
        if numbers:
            return not any(table.words(name)[0] for name in numbers)
        return any(table.categories(sources[c.name])[0] in (c.categories or ()) for c in self.columns)

    def arranged(self, table: Table) -> Table:
        """The table with a column for each input."""
        return table

    def usable(self, table: Table) -> tuple[Any, np.ndarray]:
        """The features of a further file, and the rows that they come from."""
        if self.target is not None and (table.options.values or table.options.row_order):
            flag = "--values" if table.options.values else "--row-order"
            raise ValueError(f"{flag} applies to a portfolio only")
        rows = np.arange(len(table))
        return self.features(table, rows), rows

    def features(self, table: Table, rows: np.ndarray) -> Any:
        return self.standardize(self.encode(table, rows))

    def labelled(self, table: Table) -> tuple[Any, np.ndarray | None]:
        """The features and targets of a further file's rows that have a target."""
        if self.target is None:
            return self.usable(self.arranged(table))[0], None
        rows, values = self.target.read(table, self.target_in(table))
        return self.features(table, rows), values[rows]

    def target_in(self, table: Table) -> str:
        assert self.target is not None
        if (name := self._sources(table).get(self.target.name)) is None:
            raise ValueError(f"it has no column {shown(self.target.name)}, which is the target")
        return name

    def standardize(self, values: Any) -> Any:
        """In place."""
        if sparse.issparse(values):
            values.data /= self.scale[values.indices]
        else:
            # Indicators are most of a wide table, and stay as they are.
            for place in np.flatnonzero((self.center != 0) | (self.scale != 1)):
                values[:, place] -= self.center[place]
                values[:, place] /= self.scale[place]
        return values

    def encode(self, table: Table, rows: np.ndarray) -> Any:
        """The rows as numbers, in the file's own units."""
        if (table.sparse is None) != (self.indices is None):
            raise ValueError("a model from a LIBSVM file reads LIBSVM files only, and no other model does")
        if self.indices is not None:
            return _selected(table, rows, self.indices)
        sources, widths = self._input_sources(table), [len(column.feature_names) for column in self.columns]
        limits.check_shape(len(rows), sum(widths))
        values = np.empty((len(rows), sum(widths)), order="F")
        for column, block in zip(self.columns, np.split(values, np.cumsum(widths)[:-1], 1), strict=True):
            column.write(table, sources[column.name], rows, block)
        return values

    def _input_sources(self, table: Table) -> dict[str, str]:
        sources = self._sources(table)
        if absent := [column.name for column in self.columns if column.name not in sources]:
            raise ValueError(
                f"it lacks the model's column {listed(absent)}. It has {listed(list(table.columns))}"
            )
        return sources

    def _sources(self, table: Table) -> dict[str, str]:
        """The table's column for each of the training file's: by name, or by position without a header."""
        found = {name: match for name in self.source_columns if (match := table.find(name)) is not None}
        if (self.named and table.named) or list(table.columns) == self.source_columns:
            return found
        inputs = [name for name in self.source_columns if self.target is None or name != self.target.name]
        for names in (self.source_columns, inputs):
            if len(names) == len(table.columns):
                if self.named != table.named:
                    table.note("Matched the columns by position, as only one of the two files has a header.")
                return dict(zip(names, table.columns, strict=True))
        raise ValueError(
            f"it has {counted(len(table.columns), 'column')}, but the model was trained on {len(inputs)} "
            "and the target. Without a header in both files, columns go by position"
        )


def locate(table: Table, given: str, flag: str) -> str:
    """The column with that name, or with that number counted from 1."""
    names = list(table.columns)
    if (name := table.find(given)) is not None:
        return name
    if given.removeprefix("-").isdecimal() and 1 <= abs(place := int(given)) <= len(names):
        return names[place - 1 if place > 0 else place]
    raise ValueError(f"{flag} {shown(given)} is not a column, or a number from 1. It has {listed(names, 20)}")


def locate_all(table: Table, given: Sequence[str], flag: str) -> set[str]:
    parts = [part for item in given for part in ([item] if table.find(item) else item.split(","))]
    if table.sparse is None:
        return {locate(table, part.strip(), flag) for part in parts}
    if wrong := [
        part for part in parts if not (part.strip().isdecimal() and int(part) < table.sparse.shape[1])
    ]:
        raise ValueError(f"{flag} {shown(wrong[0])} is not one of the file's feature indices")
    return {str(int(part)) for part in parts}


def prepare(
    parts: Parts, rows: ByPart, target: Target | None, roles: Roles, encoding: Encoding, notes: list[str]
) -> tuple[Preparation, Any]:
    """Fit on all ranks' `rows`, and return this rank's features too. All ranks must call it.

    In a folder, a sample decides each column's kind. All else is counted over every row.
    """
    ranks = parts.ranks
    table = _column_sample(parts, rows) if parts.file is None else parts.file
    table.notes = notes
    chosen, columns, indices = _chosen_columns(table, target, roles), [], None
    if table.sparse is not None:
        own = parts.each(lambda part, number: np.unique(part.sparse[rows[number]].indices))
        indices = np.setdiff1d(np.concatenate(in_order(own, ranks)), np.array([*chosen["drop"]], int))
    elif parts.file is not None:
        columns = _fit_columns(table, rows[0], target, chosen)
    else:
        first = parts.names[0]
        if first not in {target and target.name}.union(*chosen.values()) and _counts_rows(parts):
            table.note(f"Left out the column {shown(first)}: it counts the rows; --numeric keeps it.")
            chosen["drop"].add(first)
        kinds = _fit_columns(table, np.arange(len(table)), target, chosen)
        columns = [_refitted(column, parts, rows) for column in kinds]
    texts = [column.name for column in columns if column.categories is not None]
    categories = choose_categories(texts, parts, rows, encoding.max_categories, notes)
    columns = [replace(column, categories=categories.get(column.name)) for column in columns]
    _note_text(table, columns)
    # A sample has floats where the parts have read their decimal marks already.
    marks = [table.options.decimal, table.decimal, *in_order(parts.each(lambda part, _: part.decimal), ranks)]
    decimal, missing = [table.delimiter, next(filter(None, marks), None)], list(table.options.missing)
    result = Preparation(
        target, list(table.columns), columns, table.named, decimal, missing, encoding.standardize, indices
    )
    if not (names := result.feature_names):
        raise ValueError(" ".join(["no column is left to learn from.", *table.notes[-2:]]))
    result.flags = table.options.flags
    result.movable = np.array([name not in chosen["immovable"] for name in result.feature_sources])
    result.center, result.scale = np.zeros(len(names)), np.ones(len(names))
    values = _encoded(result, parts, rows)
    if encoding.standardize:
        means, scales = pooling.means_and_scales(values, ranks)
        if not (finite := np.isfinite(scales)).all():
            raise ValueError(f"column {shown(names[finite.argmin()])} holds numbers too large to square")
        result.scale[result.numeric] = scales[result.numeric]
        if indices is None:
            result.center[result.numeric] = means[result.numeric]
    if encoding.standardize and encoding.keeps_common_unit:
        shared, result.common_unit = find_common_unit(values, result.numeric, ranks)
        if result.common_unit is not None:
            result.scale[shared] = result.common_unit
            table.note(
                f"{shared.sum():,} columns keep a common scale, as they look like sparse counts or weights "
                "in one unit. --standardize scales each by its own standard deviation."
            )
    return result, result.standardize(values)


def _column_sample(parts: Parts, rows: ByPart) -> Table:
    drawn = pooling.sampled_rows(rows, len(parts.names), parts.ranks)
    picked = parts.each(lambda table, n: np.union1d(drawn[n], pooling.first_values(table, rows[n])))
    return pooling.pooled(parts, picked, parts.names)


def _note_text(table: Table, columns: list[Column]) -> None:
    if text := [column for column in columns if column.categories is not None]:
        has_missing = any("" in (column.categories or ()) for column in text)
        remark = "; a missing value is a category of its own" if has_missing else ""
        count = sum(len(column.feature_names) for column in text)
        table.note(f"Encoded the text in {listed([c.name for c in text], 10)} as {count} indicators{remark}.")


def _chosen_columns(table: Table, target: Target | None, roles: Roles) -> dict[str, set[str]]:
    """The columns' names for each role."""
    chosen = {role: locate_all(table, given, f"--{role}") for role, given in vars(roles).items()}
    if target is not None and (flags := [role for role, names in chosen.items() if target.name in names]):
        raise ValueError(f"--{flags[0]} names the target, {shown(target.name)}. Name another with --target")
    if table.sparse is not None and chosen["text"]:
        raise ValueError("--text does not apply to a LIBSVM file, whose features are numbers")
    return chosen


def _fit_columns(
    table: Table, rows: np.ndarray, target: Target | None, chosen: dict[str, set[str]]
) -> list[Column]:
    columns = []
    for name in table.columns:
        if name in chosen["drop"] or (target is not None and name == target.name):
            continue
        try:
            kind = next((kind for kind in ("text", "numeric") if name in chosen[kind]), None)
            columns.append(fit_column(table, name, rows, kind))
        except LeftOut as reason:
            table.note(f"Left out the column {shown(name)}: {reason}.")
    return columns


def _selected(table: Table, rows: np.ndarray, indices: np.ndarray) -> Any:
    """The chosen columns, without any array as long as the highest index."""
    entries = table.sparse[rows].tocoo()
    places = np.searchsorted(indices, entries.col).clip(max=len(indices) - 1)
    known = indices[places] == entries.col
    if not known.all():
        unused = table.gather("indices", np.unique(entries.col[~known]).tolist())
        table.note(f"Ignored the indices that the model does not use: {listed(unused)}.", "indices")
    return sparse.csr_array(
        (entries.data[known], (entries.row[known], places[known])), (len(rows), len(indices))
    )


def _counts_rows(parts: Parts) -> bool:
    """Whether the first column numbers the rows, which a sample cannot show."""
    names, ranks, runs = parts.names, parts.ranks, {}
    for part in parts.own:
        values = part.table.columns[names[0]]
        counts = values.dtype != object and bool((np.diff(values) == 1).all())
        runs[part.number] = (values[0], len(values)) if counts else (np.nan, 0)
    starts, sizes = np.array(in_order(runs, ranks)).T
    carried_on = starts - (np.cumsum(sizes) - sizes)
    return (
        len(names) > 2 and sizes.sum() >= 10 and any({*each} in ({0}, {1}) for each in (starts, carried_on))
    )


def _refitted(column: Column, parts: Parts, rows: ByPart) -> Column:
    """With the median of all rows, in place of the sample's."""
    if column.categories is not None:
        return column
    advice = ", or the column to --text or --drop"
    found = parts.each(lambda table, number: strict_numbers(table, column.name, rows[number], advice))
    values = np.concatenate(list(found.values()))
    return replace(column, fill=pooling.median(values[~np.isnan(values)], parts.ranks))


def _encoded(preparation: Preparation, parts: Parts, rows: ByPart) -> Any:
    if parts.file is not None:
        return preparation.encode(parts.file, rows[0])
    if preparation.indices is not None:
        return sparse.vstack([preparation.encode(part.table, rows[part.number]) for part in parts.own], "csr")
    # Filled in place, as joining the parts' features would hold them twice.
    values = np.empty((sum(map(len, rows.values())), len(preparation.scale)), order="F")
    blocks = pooling.split_like(values, rows)
    parts.each(lambda table, number: np.copyto(blocks[number], preparation.encode(table, rows[number])))
    return values
