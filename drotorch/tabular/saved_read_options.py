"""Reads a further file with the flags of the training file, as far as they suit it."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

from drotorch.tabular.preparation import Preparation
from drotorch.tabular.readers import file_content, parse_table
from drotorch.tabular.table import ReadOptions, Table

# The flags that decide which cells make the table. A wrong one shows, as the model's columns are not found.
LAYOUT = ("skip_rows", "header", "table", "sheet", "delimiter")


def read_further(path: Path, options: ReadOptions, preparation: Preparation) -> Table:
    """Flags in `options` always hold. A remembered one gives way if the file is written otherwise."""
    content = file_content(path)
    unset = set(LAYOUT) - set(options.flags)
    remembered = {name: value for name, value in preparation.flags.items() if name in unset}
    tables, errors = [], []
    for flags in _trials(remembered, preparation.named):
        try:
            table = parse_table(content, replace(options, **flags))
        except ValueError as error:
            errors.append(error)
            continue
        lost_header = preparation.named and not table.named and "skip_rows" in flags
        if not remembered or (preparation.suits(table) and not lost_header):
            if flags:
                table.note(f"Read the file as in training, with {' '.join(map(_spelled, flags.items()))}.")
            return table
        tables.append(table)
    if not tables:
        raise errors[0]
    # Its use will say what it lacks.
    wanted = preparation.source_columns
    return max(tables, key=lambda table: sum(table.find(name) is not None for name in wanted))


def _trials(remembered: dict[str, Any], named: bool) -> list[dict[str, Any]]:
    sizes = range(len(remembered), -1, -1)
    trials = [dict(chosen) for size in sizes for chosen in combinations(remembered.items(), size)]
    if not named:
        # Without a header, nothing would show that the skipped lines were data.
        trials.sort(key=lambda flags: (-len(flags.keys() - {"skip_rows"}), "skip_rows" in flags))
    return trials


def _spelled(flag: tuple[str, Any]) -> str:
    name, value = flag
    if name == "header":
        return "--header" if value else "--no-header"
    return f"--{name.replace('_', '-')} {value!r}"
