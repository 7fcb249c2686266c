"""Folders of awkward parts, and one of two ranks that train on them: python -m tests.support.parts RANK"""

import io
import json
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import torch.distributed as dist

from drotorch.cli import main
from drotorch.tabular import inputs, parts, pooling

# Small enough for the samples to leave rows out.
BOUNDS = ((inputs, "MOST_ROWS", 60), (pooling, "MOST_ROWS", 40), (pooling, "FEWEST_ROWS", 40))
RUNS = {
    "table": "table --model multinomial --max-iter 300",
    "reweighted": "table --target a --drop row --group kind --reweight group --max-iter 300",
    "sparse": "sparse --radius auto --test sparse/part-1",
}
REFUSED = {
    "single": "fewer than the 2 ranks",
    "differing": "lacks 'b'",
    "damaged": "part-1.parquet: it cannot be read as Parquet",
    "table --model mlp": "--model mlp is a network",
}


def write_table(folder="table"):
    """The large first part goes to one rank. It lacks a class and a category, and has an empty column."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"row": np.arange(400), "a": rng.normal(5, 3, 400), "b": rng.normal(-1, 1, 400)})
    frame["thin"] = np.where(frame.index >= 394, frame.a, np.nan)
    frame["city"] = np.where(frame.index >= 390, "oslo", rng.choice(["rome", "bern"], 400))
    frame["kind"] = np.where(frame.a + rng.normal(0, 3, 400) > 5, "high", "low")
    frame.loc[396:, "kind"], frame.loc[::7, "b"] = "rare", np.nan
    Path(folder).mkdir()
    frame[:300].assign(thin=None).to_parquet(f"{folder}/part-0.parquet", index=False)
    frame[300:370].iloc[:, ::-1].to_parquet(f"{folder}/part-1.parquet", index=False)
    frame[370:].to_csv(f"{folder}/part-2.csv", index=False)
    frame[:0].to_parquet(f"{folder}/part-3.parquet", index=False)
    for name in ("_SUCCESS", ".hidden", "part-0.crc"):
        Path(folder, name).write_text("no data")
    return frame


def write_others():
    rng = np.random.default_rng(0)
    for name in ("sparse", "single", "differing", "damaged"):
        Path(name).mkdir()
    for number, (rows, width) in enumerate([(150, 3), (70, 6)]):
        lines = [
            f"{row.sum() + rng.normal()} " + " ".join(f"{i}:{x}" for i, x in enumerate(row, 1) if x > 0)
            for row in rng.normal(1, 1, (rows, width))
        ]
        Path(f"sparse/part-{number}").write_text("\n".join(lines))
    frame = pd.DataFrame(rng.normal(size=(20, 3)), columns=["a", "b", "y"])
    for name in ("single", "differing", "damaged"):
        frame.to_parquet(f"{name}/part-0.parquet")
    frame.drop(columns="b").to_parquet("differing/part-1.parquet")
    Path("damaged/part-1.parquet").write_bytes(frame.to_parquet()[:-40])


def train(line):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        return [main(["train", *line.split()]), out.getvalue(), err.getvalue()]


def job(rank):
    store = Path("store").resolve().as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(seconds=60))
    for bound in BOUNDS:
        setattr(*bound)
    opened, read = [], parts.read_table
    parts.read_table = lambda path, options: opened.append(str(path)) or read(path, options)
    results = {name: train(f"{line} --out two-{name} --json") for name, line in RUNS.items()}
    results |= {"opened": list(opened)} | {line: train(line) for line in REFUSED}
    if rank == 0:
        results["alone"] = train("table")
    Path(f"{rank}.json").write_text(json.dumps(results))
    os._exit(0)


if __name__ == "__main__":
    job(int(sys.argv[1]))
