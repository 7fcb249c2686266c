"""All that `drotorch train` does with a long CSV file outside its fits, beside `pandas.read_csv`."""

import csv
import io
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from drotorch.cli.entry import main
from drotorch.linear import WassersteinClassifier
from drotorch.tabular.readers import read_table
from drotorch.tabular.table import ReadOptions
from scripts.benchmarks.measure import header, row

ROWS, QUICK_ROWS = 900_000, 2500


def _census(rows: int, random: np.random.Generator) -> str:
    """Two whole numbers, nine short codes and a label."""
    columns: dict[str, Any] = {"age": random.integers(18, 90, rows), "school": random.integers(1, 13, rows)}
    for place, count in enumerate((2, 6, 5, 9, 3, 20, 2, 2, 6)):
        columns[f"code {place}"] = np.array([f"c{code}" for code in range(count)])[
            random.integers(count, size=rows)
        ]
    return pd.DataFrame(columns).assign(y=random.integers(2, size=rows)).to_csv(index=False)


def _floats(rows: int, random: np.random.Generator, digits: str | None = None) -> str:
    """Twelve floats, and a text label that depends on the first."""
    frame = pd.DataFrame(random.normal(size=(rows, 12))).add_prefix("x")
    labels = np.where(frame.x0 > random.normal(size=rows), "yes", "no")
    return frame.assign(y=labels).to_csv(index=False, float_format=digits)


def _quoted(rows: int, random: np.random.Generator) -> str:
    """Six floats, a name for each row and three categories with commas and quotes, 5% missing; a label."""
    frame = pd.DataFrame(random.lognormal(3, 1, (rows, 6)).round(4)).add_prefix("x")
    frame["name"] = [f"Customer, no. {number}" for number in range(rows)]
    for name in ("town", "branch", "product"):
        frame[name] = random.choice(np.array([f'{name}, "{code}"' for code in range(12)], object), rows)
    frame = frame.mask(random.random(frame.shape) < 0.05).assign(y=random.choice(["yes", "no"], rows))
    return frame.to_csv(index=False, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC)


def _seconds(work: Callable[[Path], Any], path: Path) -> float:
    start = time.process_time()
    work(path)
    return time.process_time() - start


def _read(path: Path) -> None:
    table = read_table(path, ReadOptions())
    for name in table.columns:
        if table.words(name).any():
            table.coded_categories(name)
        else:
            table.numbers(name)


def _train(path: Path) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as messages:
        status = main(["train", str(path), "--out", str(path.with_name("run")), "--overwrite"])
    if status != 0:
        raise RuntimeError(messages.getvalue())


def _seconds_outside_fits(path: Path) -> float:
    fit, fit_each = WassersteinClassifier.fit, WassersteinClassifier.fit_each
    fits = []

    def timed_fit(*args: Any, **kwargs: Any) -> Any:
        start = time.process_time()
        fitted = fit(*args, **kwargs)
        fits.append(time.process_time() - start)
        return fitted

    def timed_fit_each(*args: Any, **kwargs: Any) -> Iterator[Any]:
        start = time.process_time()
        for fitted in fit_each(*args, **kwargs):
            fits.append(time.process_time() - start)
            yield fitted
            start = time.process_time()

    with patch.multiple(WassersteinClassifier, fit=timed_fit, fit_each=timed_fit_each):
        return _seconds(_train, path) - sum(fits)


def reading(options: Namespace) -> None:
    rows, repeats = (QUICK_ROWS, 1) if options.quick else (ROWS, 3)
    cases: dict[str, Callable[..., str]] = {
        "Floats and a text label": _floats,
        "The same to six decimals": partial(_floats, digits="%.6f"),
        "Codes": _census,
        "Quoted text and missing values": _quoted,
    }
    header("File", "Rows", "MB", "pandas", "Reading", "Ratio", "All but the fits", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        # A first run makes the imports, which are not counted.
        path.write_bytes(_floats(200, np.random.default_rng(0)).encode())
        _train(path)
        for name, make in cases.items():
            path.write_bytes(make(rows, np.random.default_rng(0)).encode())
            times = [[_seconds(pd.read_csv, path), _seconds(_read, path)] for _ in range(repeats)]
            theirs, read = np.maximum(np.median(times, 0), 1e-9).tolist()
            whole = _seconds_outside_fits(path)
            megabytes = round(path.stat().st_size / 1e6)
            row(name, f"{rows:,}", megabytes, theirs, read, read / theirs, whole, whole / theirs)
