"""Sparse counts keep their common unit, and frequent categories get an indicator."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from drotorch.cli.arguments import build_parser
from drotorch.cli.inputs import read_inputs
from drotorch.tabular.models import archive

COUNTS = np.random.default_rng(0).poisson(3 / (1 + np.arange(60)), (300, 60))
LABELS = np.arange(300) % 2


def prepared(path, *words):
    return read_inputs(build_parser().parse_args(["train", str(path), "--test-fraction", "0", *words]))


def scales(tmp_path, X, *words):
    dump_svmlight_file(X, LABELS, str(tmp_path / "rows.svm"))
    return prepared(tmp_path / "rows.svm", *words).preparation.scale


def test_sparse_columns_keep_a_unit_only_if_they_share_one(tmp_path):
    assert set(scales(tmp_path, COUNTS)) == {1}
    assert set(scales(tmp_path, (COUNTS > 0) * 0.037)) == {0.037}
    assert scales(tmp_path, COUNTS, "--standardize") == pytest.approx(COUNTS.std(0))
    mixed = COUNTS * np.logspace(-3, 3, 60)
    assert scales(tmp_path, mixed) == pytest.approx(mixed.std(0))


def test_counts_in_a_csv_keep_their_unit_beside_other_numbers(drotorch):
    others = pd.DataFrame({"price": 1000 + np.arange(300) % 7 * 50, "share": np.sin(np.arange(300))})
    pd.DataFrame(COUNTS).add_prefix("word").join(others).assign(y=LABELS).to_csv("rows.csv", index=False)
    assert (
        "A unit is 1 in a sparse column"
        in drotorch("train rows.csv --radius 0.1 --test-fraction 0 --out run").out
    )
    saved = archive.load("run")[1]
    assert saved.common_unit == 1 and saved.scale == pytest.approx([1] * 60 + others.std(ddof=0).tolist())


@pytest.mark.parametrize("parts", [1, 2])
def test_frequent_categories_are_kept_up_to_a_limit(tmp_path, parts):
    towns = [f"town {number}" for number in range(140)]
    frame = pd.DataFrame({"town": towns * 4 + ["rare", "rarer"], "y": np.sin(np.arange(562))})
    for part in range(parts):
        frame[part::parts].to_csv(tmp_path / f"{part}.csv", index=False)
    source = Path(tmp_path, "0.csv" if parts == 1 else "")
    assert prepared(source).preparation.columns[0].categories == sorted(towns)
    assert prepared(source, "--max-categories", "500").features == 142
    limited = prepared(source, "--max-categories", "20")
    assert limited.features == 20 and any("though 140 have" in note for note in limited.notes)
