"""The public tables of the `tables` suite, as features, targets and groups."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.datasets import load_svmlight_file

LIBSVM = {"a1a": "a1a", "a9a": "a9a", "books": "real/books_train.svm", "kitchen": "real/kitchen_train.svm"}


class Table(NamedTuple):
    """Two classes are -1 and 1, and more are numbered from 0. Groups are numbered from 0."""

    X: Any
    y: np.ndarray
    groups: np.ndarray


def _signs(positive: Any) -> np.ndarray:
    return np.where(positive, 1.0, -1.0)


def _codes(labels: Any) -> np.ndarray:
    return np.unique(np.asarray(labels), return_inverse=True)[1]


def _columns(folder: Path, name: str) -> tuple[pd.DataFrame, Any, Any]:
    """Features, targets and group labels. Classes are strings or booleans."""
    if name == "adult":
        frame = pd.read_csv(folder / "adult-train.csv", header=None, skipinitialspace=True)
        return frame.drop(columns=14), frame[14] == ">50K", frame[14] + frame[9]
    if name == "ionosphere":
        frame = pd.read_csv(folder / "ionosphere.csv", header=None)
        return frame.drop(columns=34), frame[34] == "g", frame[34]
    if name == "oil":
        frame = pd.read_csv(folder / "real/oil-spill.csv", header=None)
        return frame.drop(columns=[0, 49]), frame[49] == 1, frame[49]
    if name in ("wine", "wine grades"):
        frame = pd.read_csv(folder / "winequality-red.csv", sep=";")
        quality = frame.pop("quality")
        return frame, quality if name == "wine" else quality.astype(str), quality
    file, target, group, unused = {
        "meats": ("meats", "fat", "fat", ["water", "protein"]),
        "hpc": ("hpc_data", "class", "class", []),
        "visits": ("NMES1988", "visits", "region", []),
        "medicaid": ("NMES1988", "medicaid", "medicaid", []),
        "housing": ("txhousing", "median", "city", []),
        "gapminder": ("gapminder", "lifeExp", "continent", []),
    }[name]
    frame = pd.read_csv(folder / "real" / f"{file}.csv", index_col=0).dropna()
    targets = frame[target] == "yes" if name == "medicaid" else frame[target]
    return frame.drop(columns=[target, *unused]), targets, frame[group]


def _standardised(values: np.ndarray) -> np.ndarray:
    deviations = values.std(0)
    return (values - values.mean(0)) / np.where(deviations > 0, deviations, 1)


def read(folder: Path, name: str, *, standardised: bool) -> Table:
    """Each level of a category is an indicator column. Standardising changes numbers only, targets too."""
    if name in LIBSVM:
        X, labels = load_svmlight_file(folder / LIBSVM[name])
        return Table(X, _signs(labels > 0), _codes(labels))
    features, targets, groups = _columns(folder, name)
    rescaled = _standardised if standardised else np.asarray
    X = rescaled(features.select_dtypes("number").to_numpy(float))
    if not (categories := features.select_dtypes(exclude="number")).empty:
        X = np.hstack([X, pd.get_dummies(categories).to_numpy(float)])
    if pd.api.types.is_bool_dtype(targets):
        y = _signs(targets)
    elif pd.api.types.is_numeric_dtype(targets):
        y = rescaled(targets.to_numpy(float))
    else:
        y = _codes(targets)
    return Table(X, y, _codes(groups))


def indicators(rows: int, columns: int, filled: float, positive: float) -> Table:
    """Generated sparse indicators. The share `positive` with the greatest noisy linear score is one class."""
    rng = np.random.default_rng(0)
    X = sparse.csr_matrix(rng.random((rows, columns)) < filled, dtype=float)
    scores = X @ rng.standard_normal(columns) + rng.standard_normal(rows)
    y = _signs(scores > np.quantile(scores, 1 - positive))
    return Table(X, y, _codes(y))
