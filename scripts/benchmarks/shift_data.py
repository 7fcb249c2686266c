"""Tables with a `domain` column and a target `y`, prepared without drotorch."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd


def table(options: Namespace, name: str) -> Any:
    """The file from the folder `--shifts`, or None after a message."""
    paths = sorted(options.shifts.glob(f"{name}.csv*")) if options.shifts else []
    if not paths:
        print(f"Skipped: pass --shifts, a folder that holds {name}.csv.")
        return None
    return pd.read_csv(paths[0])


def features(frame: Any, training: np.ndarray) -> np.ndarray:
    """Numbers are filled and standardised by the `training` rows, and text becomes indicators."""
    columns = frame.drop(columns=["domain", "y"])
    numbers, text = columns.select_dtypes("number"), columns.select_dtypes(exclude="number")
    numbers = numbers.fillna(numbers[training].median())
    numbers = (numbers - numbers[training].mean()) / numbers[training].std(ddof=0).replace(0, 1)
    parts = [numbers.fillna(0)]
    if text.shape[1]:
        indicators = pd.get_dummies(text.fillna("missing"))
        parts.append(indicators.loc[:, indicators[training].any()])
    return np.ascontiguousarray(pd.concat(parts, axis=1).to_numpy(float))


def census(options: Namespace) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The national2018 rows of acs.csv: features, labels 0 and 1, and groups by sex and label."""
    if options.quick:
        X = np.random.default_rng(0).normal(size=(200, 4))
        return X, (y := (X[:, 0] > X[:, 3]).astype(int) ^ (np.arange(200) % 9 == 0)), 2 * (X[:, 1] > 0) + y
    if (frame := table(options, "acs")) is None:
        return None
    frame = frame[frame.domain == "national2018"]
    y = frame.y.to_numpy(copy=True)
    return features(frame, np.ones(len(y), bool)), y, 2 * (frame.SEX == "c1").to_numpy() + y
