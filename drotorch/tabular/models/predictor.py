"""`load`: a run of the command line, for use in Python."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from drotorch.tabular.models import archive
from drotorch.tabular.models.base import Model
from drotorch.tabular.preparation import Preparation
from drotorch.tabular.readers.binary import from_frame
from drotorch.tabular.saved_read_options import read_further
from drotorch.tabular.table import ReadOptions, Table, unique_names


class SavedModel:
    """A model with its preprocessing, as `load` returns it.

    An array must have the training file's column order. The command line's notes come as warnings.

    Args:
        model: The trained model, which `load` supplies.
        preparation: Its preprocessing, which `load` supplies.

    Attributes:
        classes_: A classifier's labels, in the order of the probabilities, and otherwise None. They are
            numbers or booleans if all are spelled as such.
    """

    def __init__(self, model: Model, preparation: Preparation) -> None:
        self._model, self._preparation = model, preparation
        classes = preparation.target and preparation.target.classes
        self.classes_ = _typed(classes) if classes else None

    def predict(self, data: Any) -> np.ndarray:
        """A label or a number for each row. A portfolio gives NaN for a row that has no return.

        Args:
            data: A DataFrame, a file's path, or an array of shape (rows, columns).

        Returns:
            Predictions, of shape (rows,).
        """
        count, rows, (values, _) = self._predicted(data)
        if self.classes_ is not None:
            return self.classes_[values]
        results = np.full(count, np.nan)
        results[rows] = values
        return results

    def predict_proba(self, data: Any) -> np.ndarray:
        """A classifier's probabilities, in the order of `classes_`.

        Args:
            data: A DataFrame, a file's path, or an array of shape (rows, columns).

        Returns:
            Probabilities, of shape (rows, classes).
        """
        if (probabilities := self._predicted(data)[2][1]) is None:
            raise ValueError(f"the model {self._model.spec.name} gives no probabilities")
        return probabilities

    def _predicted(self, data: Any) -> tuple[int, np.ndarray, tuple[np.ndarray, np.ndarray | None]]:
        table = self._preparation.arranged(self._table(data))
        features, rows = self._preparation.usable(table)
        for note in table.notes:
            warnings.warn(note, stacklevel=3)
        return len(table), rows, self._model.predict(features)

    def _table(self, data: Any) -> Table:
        options = self._preparation.reading(ReadOptions())
        if isinstance(data, str | os.PathLike):
            if Path(data).is_dir():
                raise ValueError(f"{data} is a folder: pass its files one at a time")
            return read_further(Path(data), options, self._preparation)
        if isinstance(data, pd.Series) or (not isinstance(data, pd.DataFrame | dict) and np.ndim(data) != 2):
            raise TypeError("data must be a DataFrame, a file's path or an array with a row for each sample")
        frame = pd.DataFrame(data).infer_objects()
        if not len(frame):
            raise ValueError("data has no rows")
        numbered = list(frame.columns) == list(range(frame.shape[1]))
        named = not numbered or set(map(str, frame.columns)) <= set(self._preparation.source_columns)
        if not named:
            frame = frame.set_axis(unique_names([""] * frame.shape[1]), axis=1)
        elif isinstance(frame.index, pd.DatetimeIndex) or (
            any(frame.index.names) and not frame.columns.isin(frame.index.names).any()
        ):
            frame = frame.reset_index()
        table = from_frame(frame, options)
        table.named = named
        return table


def _typed(classes: list[str]) -> np.ndarray:
    for kind in (int, float, {"True": True, "False": False}.get):
        try:
            values = list(map(kind, classes))
        except ValueError:
            continue
        if list(map(str, values)) == classes and None not in values:
            return np.array(values)
    return np.array(classes, object)


def load(path: str | os.PathLike[str], *, model: str | None = None) -> SavedModel:
    """Open what `drotorch train` saved. A saved file never makes drotorch import code.

    Args:
        path: A run's folder, or its model.npz.
        model: The "MODULE:FUNCTION" of your own network, if the run trained one.

    Returns:
        The model with its preprocessing.
    """
    return SavedModel(*archive.load(Path(path), model))
