"""Forms in which a long column is cheap to work on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from drotorch.tabular import cells


@dataclass(frozen=True)
class Coded:
    """A column's distinct `texts` or floats in the order of their first rows, and each row's index there."""

    codes: np.ndarray
    texts: np.ndarray

    @staticmethod
    def of(column: np.ndarray) -> "Coded":
        # Text has no NaN, and the search for one is slow.
        codes, texts = pd.factorize(column, use_na_sentinel=column.dtype == object)
        return Coded(codes.astype(np.int32), texts)

    def spelled(self, places: slice | np.ndarray) -> list[str]:
        values = self.texts[places].tolist()
        return values if self.texts.dtype == object else list(map(cells.number_text, values))

    @cached_property
    def words(self) -> np.ndarray:
        """The distinct texts, folded."""
        return np.array(cells.all_folded(self.spelled(slice(None))), object)

    @cached_property
    def numbers(self) -> cells.Numbers:
        return cells.read_numbers(self.words)


@dataclass(frozen=True)
class Parsed:
    """Numbers that a reader made without keeping their text, which `as_written` reads when it is wanted.

    `mark` is their decimal mark, unless they are whole or plain floats.
    """

    values: np.ndarray
    mark: str | None
    as_written: Callable[[], np.ndarray | Coded]
