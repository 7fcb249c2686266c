"""A portfolio's preparation, which is all that the rest of the package knows of returns files."""

from typing import Any

import numpy as np

from drotorch.tabular.preparation import Preparation, Roles, locate_all
from drotorch.tabular.returns.calendars import on_one_calendar
from drotorch.tabular.returns.conversion import further_returns, training_returns
from drotorch.tabular.returns.long_form import widened
from drotorch.tabular.table import Table


class ReturnsPreparation(Preparation):
    """Its inputs are the assets, and only rows with returns are usable."""

    def arranged(self, table: Table) -> Table:
        if self.values is None:
            return table
        dropped = [name for name in map(table.find, self.flags.get("drop", ())) if name]
        assets = [name for column in self.columns if (name := table.find(column.name))]
        if len(assets) == len(self.columns):
            return on_one_calendar(table, {*dropped, *assets})
        return widened(table, dropped)

    def usable(self, table: Table) -> tuple[Any, np.ndarray]:
        usual = self.values or table.options.values
        if not usual or table.sparse is not None:
            return super().usable(table)
        sources = self._input_sources(table)
        returns = further_returns(table, [sources[column.name] for column in self.columns], usual)
        return self.features(returns.table, returns.rows), returns.rows


def find_assets(table: Table, roles: Roles) -> tuple[Table, np.ndarray, Roles, str, dict[str, Any]]:
    """A table of returns, its usable rows, the columns' roles, what the file held, and flags to remember."""
    parts = [
        part.strip() for item in roles.drop for part in ([item] if table.find(item) else item.split(","))
    ]
    # In a file with a row for each date and asset, --drop may name a column or an asset.
    columns = [name for name in map(table.find, parts) if name]
    wide = widened(table, columns, [name for name in map(table.find, roles.numeric) if name])
    drop = (
        roles.drop if wide is table else [part for part in parts if wide.find(part) or not table.find(part)]
    )
    dropped = locate_all(wide, drop, "--drop") | locate_all(wide, roles.text, "--text")
    returns = training_returns(wide, dropped, locate_all(wide, roles.numeric, "--numeric"))
    others = [name for name in wide.columns if name not in returns.assets]
    remembered = {"drop": columns} if columns or wide is not table else {}
    roles = Roles(others, roles.immovable, (), returns.assets)
    return returns.table, returns.rows, roles, returns.values, remembered
