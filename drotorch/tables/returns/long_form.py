"""Files with one row for each date and asset."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from drotorch.tables import quotes
from drotorch.tables.cells import shown
from drotorch.tables.returns.timeline import find_timeline
from drotorch.tables.table import Table, listed, unique_names


def widened(table: Table, dropped: Collection[str] = (), assets: Collection[str] = ()) -> Table:
    """The table with one column for each asset. Most are so already."""
    texts = [name for name in table.columns if table.words(name).all()]
    timeline = find_timeline(table, assets) if texts else None
    if timeline is None or timeline.days is None:
        return table
    _, first, periods = np.unique(timeline.days, return_index=True, return_inverse=True)
    labels = [name for name in texts if name not in timeline.columns and name not in dropped]
    label = next((name for name in labels if _tells_apart(periods, table.columns[name])), None)
    if label is None or len(first) > 0.75 * len(table):
        return table
    unused = {*timeline.columns, *texts, *dropped, *quotes.spare_fields(set(table.columns) - set(dropped))}
    values = [name for name in table.columns if name not in unused]
    if len(values) != 1:
        raise ValueError(
            f"it has a row for each date and {shown(label)}, so one column must hold the returns or prices: "
            f"--drop all but one of {listed(values)}"
        )
    codes, names = table.spellings(label)
    source = table.columns[values[0]]
    cells = np.full((len(first), len(names)), "" if source.dtype == object else np.nan, source.dtype)
    cells[periods, codes] = source
    columns = [*(table.columns[name][first] for name in timeline.columns), *cells.T]
    table.note(f"Took each {shown(label)} for an asset, with its values from {shown(values[0])}.")
    named = dict(zip(unique_names([*timeline.columns, *names]), columns, strict=True))
    return replace(table, columns=named, lines=table.lines[first], named=True)


def _tells_apart(periods: np.ndarray, labels: np.ndarray) -> bool:
    return not pd.DataFrame({"period": periods, "label": labels}).duplicated().any()
