"""Reading and preparing a long CSV file, beside `pandas.read_csv`."""

import csv
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from drotorch.cli.arguments import build_parser
from drotorch.cli.inputs import read_inputs
from scripts.benchmarks.measure import header, row

ROWS, QUICK_ROWS = 634_000, 2500


def _census(rows: int, random: np.random.Generator) -> str:
    """Two whole numbers, nine short codes and a label."""
    columns: dict[str, Any] = {"age": random.integers(18, 90, rows), "school": random.integers(1, 13, rows)}
    for place, count in enumerate((2, 6, 5, 9, 3, 20, 2, 2, 6)):
        columns[f"code {place}"] = np.array([f"c{code}" for code in range(count)])[
            random.integers(count, size=rows)
        ]
    return pd.DataFrame(columns).assign(y=random.integers(2, size=rows)).to_csv(index=False)


def _floats(rows: int, random: np.random.Generator) -> str:
    return pd.DataFrame(random.normal(size=(rows, 12))).add_prefix("x").to_csv(index=False)


def _quoted(rows: int, random: np.random.Generator) -> str:
    """Six measurements with gaps, a name for each row, three categories with commas and quotes, a label."""
    frame = pd.DataFrame(random.lognormal(3, 1, (rows, 6)).round(4)).add_prefix("x")
    frame["name"] = [f"Customer, no. {number}" for number in range(rows)]
    for name in ("town", "branch", "product"):
        frame[name] = random.choice(np.array([f'{name}, "{code}"' for code in range(12)], object), rows)
    frame = frame.mask(random.random(frame.shape) < 0.05).assign(y=random.choice(["yes", "no"], rows))
    return frame.to_csv(index=False, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC)


def _seconds(work: Callable[[Any], Any], given: Any, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work(given)
        times.append(time.process_time() - start)
    return float(np.median(times))


def reading(options: Namespace) -> None:
    rows, repeats = (QUICK_ROWS, 1) if options.quick else (ROWS, 3)
    cases = [("Codes", _census, 1), ("Floats", _floats, 1), ("Quoted text and gaps", _quoted, 1)]
    header("File", "Rows", "MB", "pandas", "drotorch", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        flags = build_parser().parse_args(["train", str(path)])
        for name, make, copies in [*cases, ("Codes", _census, 10)]:
            names, body = make(rows, np.random.default_rng(0)).encode().split(b"\n", 1)
            path.write_bytes(names + b"\n" + body * copies)
            runs = repeats if copies == 1 else 1
            theirs, ours = _seconds(pd.read_csv, path, runs), _seconds(read_inputs, flags, runs)
            row(
                name,
                f"{rows * copies:,}",
                round(path.stat().st_size / 1e6),
                theirs,
                ours,
                ours / max(theirs, 1e-9),
            )
