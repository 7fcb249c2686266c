"""The columns that make the rows' groups, in the training file and in further ones."""

from dataclasses import dataclass

import numpy as np

from drotorch.tabular import splits
from drotorch.tabular.models.base import Examples
from drotorch.tabular.preparation import Preparation
from drotorch.tabular.table import Table, listed
from drotorch.tabular.target import Target


def class_names(target: Target | None, y: np.ndarray) -> np.ndarray:
    assert target is not None
    return np.array(target.classes, object)[y]


@dataclass(frozen=True)
class Grouping:
    """`timeless` columns are no times. `reweighted` ones serve --reweight group, so a file must have them."""

    names: list[str]
    timeless: bool
    reweighted: bool

    def are_classes(self, target: Target | None) -> bool:
        return target is not None and bool(target.classes) and self.timeless and self.names == [target.name]

    def labelled(self, preparation: Preparation, table: Table) -> Examples:
        """The rows of a further file, with their groups if it has these columns."""
        found, names = Examples(*preparation.labelled(table)), [table.find(name) or "" for name in self.names]
        if self.are_classes(preparation.target):
            return found._replace(groups=class_names(preparation.target, found.y))
        if preparation.target and names and all(names):
            usable = preparation.target.read(table, preparation.target_in(table))[0]
            groups = splits.read_groups(table, names, usable, self.timeless)
            for note in groups.missing:
                table.note(note)
            return found._replace(groups=groups.labels)
        if self.reweighted:
            raise ValueError(f"it lacks the groups' column {listed(self.names)}")
        return found
