"""Rows whose --group cell is empty are one group of their own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

from drotorch import load

ABSENT = np.arange(120) % 8 == 3


def table(groups):
    random = np.random.default_rng(0)
    x = random.normal(size=120)
    return pd.DataFrame(
        {"x": x, "g": pd.Series(groups).mask(ABSENT), "y": (x + random.normal(size=120) > 0) * 1}
    )


@pytest.mark.parametrize("groups", [["f", "m"] * 60, [1, 2] * 60])
def test_they_train_and_score_as_if_they_had_a_name(drotorch, groups):
    (frame := table(groups)).to_csv("empty.csv", index=False)
    frame.assign(g=frame.g.astype(object).fillna("other")).to_csv("named.csv", index=False)
    flags = "--group g --reweight group --radius 0.01 --json"
    empty, named = (drotorch(f"train {name}.csv {flags} --out {name}").json for name in ("empty", "named"))
    assert (empty["objective"], empty["risk"]) == pytest.approx((named["objective"], named["risk"]), rel=1e-3)
    scored = drotorch("evaluate empty empty.csv --json").json
    (group,) = (group for group in scored["groups"] if group["group"] == "(missing)")
    expected = log_loss(frame.y[ABSENT], load("empty").predict_proba(frame[ABSENT]))
    assert group["rows"] == 15 and group["robust"]["loss"] == pytest.approx(expected)
    assert all(any("'g' has no value in 15 rows" in note for note in run["notes"]) for run in (empty, scored))


def test_a_folder_counts_them_over_its_parts_and_combines_them_with_other_columns(drotorch):
    Path("parts").mkdir()
    for start in (0, 60):
        table(["f", "m"] * 60)[start : start + 60].to_csv(f"parts/{start}.csv", index=False)
    report = drotorch("train parts --target y --group g,y --reweight group --radius 0.01 --json").json
    assert {"(missing), 0", "(missing), 1"} < set(report["worst_case"]["groups"])
    assert any("'g' has no value in 15 rows" in note for note in report["notes"])


def test_the_other_rows_of_a_time_column_keep_their_order(drotorch):
    table(pd.date_range("2020-01-01", periods=120).strftime("%Y-%m-%d")).to_csv("rows.csv", index=False)
    report = drotorch("train rows.csv --group g --json").json
    assert report["test_samples"] == 24 and all(group["group"] > "from 2020-03" for group in report["groups"])
    assert {trial["folds"] for trial in report["radius_search"]} == {4}
