"""A folder of parts, in one process and shared by two ranks."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from drotorch.common.ranks import ONE_RANK
from drotorch.tabular.models import archive
from drotorch.tabular.pooling import median
from tests.support import parts
from tests.support.processes import ModuleProcess


@pytest.fixture
def folders(drotorch, monkeypatch):
    for bound in parts.BOUNDS:
        monkeypatch.setattr(*bound)
    parts.write_others()
    return parts.write_table()


def assert_same_preparation(first, second):
    first, second = (archive.load(run)[1] for run in (first, second))
    assert (first.target, first.feature_names) == (second.target, second.feature_names)
    assert [column.fill for column in first.columns] == pytest.approx([c.fill for c in second.columns])
    assert first.center == pytest.approx(second.center) and first.scale == pytest.approx(second.scale)


@pytest.mark.parametrize("values", [[3.0], [-1.0, 2.0], [-0.0, 0.0, -5e300, 1e-300], [7, 7, -2.5, 9, 7.1]])
def test_the_median_from_counts_is_exact(values):
    assert median(np.array(values), ONE_RANK) == np.median(values)


def test_a_folder_trains_predicts_and_evaluates_as_its_rows_in_one_file(drotorch, folders):
    folders.to_parquet("whole.parquet", index=False)
    Path("joined").write_text("\n".join(path.read_text() for path in sorted(Path("sparse").iterdir())))
    for folder, file in (("sparse", "joined"), ("table", "whole.parquet")):
        line = "--radius 0.05 --test-fraction 0 --overwrite --json --out"
        first, second = (drotorch(f"train {data} {line} {data}-run").json for data in (folder, file))
        assert_same_preparation(f"{folder}-run", f"{file}-run")
        assert first["objective"] == pytest.approx(second["objective"], rel=2e-4)
        assert (first["samples"], first["features"]) == (second["samples"], second["features"])
        first, second = (drotorch(f"evaluate {folder}-run {data} --json").json for data in (folder, file))
        assert first["worst_case_loss"] == pytest.approx(second["worst_case_loss"])
    outputs = (drotorch(f"predict table-run {data} --keep row,city").out for data in (folder, file))
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(output)) for output in outputs))


@pytest.mark.parametrize(
    "grouping", ["year", "year --text year --test-fraction 0", "year,site --test whole.csv"]
)
def test_a_folder_has_the_groups_of_its_rows_in_one_file(drotorch, grouping):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": rng.integers(2001, 2010, 150), "x": rng.normal(size=150)})
    frame = frame.assign(site=rng.choice(["a", "b"], 150), y=frame.x + rng.normal(size=150))
    frame.to_csv("whole.csv", index=False)
    Path("dated").mkdir()
    for number in range(3):
        frame[50 * number : 50 * number + 50].to_csv(f"dated/{number}.csv", index=False)
    folder, file = (
        drotorch(f"train {data} --group {grouping} --json").json for data in ("dated", "whole.csv")
    )
    assert (folder["samples"], folder["radius"]) == (file["samples"], file["radius"])
    assert folder["objective"] == pytest.approx(file["objective"], rel=1e-6)
    found, expected = ([(g["group"], g["rows"]) for g in run["groups"] or []] for run in (folder, file))
    assert found == expected


def test_parts_of_one_row_are_held_out_too(drotorch):
    Path("tiny").mkdir()
    for number in range(20):
        pd.DataFrame({"x": [number / 3], "y": [number**0.5]}).to_parquet(f"tiny/{number}.parquet")
    report = drotorch("train tiny --json").json
    assert (report["samples"], report["test_samples"]) == (16, 4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("differing", parts.REFUSED["differing"]),
        ("damaged", parts.REFUSED["damaged"]),
        ("sparse --group 1", "--group applies neither"),
        ("table --model portfolio", "--model portfolio needs"),
        ("table --numeric city", "of part-0.parquet, column 'city'"),
        (".", "the parts must lie directly in it"),
    ],
)
def test_an_unusable_folder_is_refused_by_name(drotorch, folders, line, message):
    assert message in drotorch(f"train {line}").error


@pytest.mark.slow
@pytest.mark.tunes
def test_two_ranks_match_one_process_and_fail_together(drotorch, folders):
    ranks = [ModuleProcess("tests.support.parts", rank) for rank in range(2)]
    alone = {
        name: drotorch(f"train {line} --out one-{name} --json").json for name, line in parts.RUNS.items()
    }
    assert [rank.wait(120) for rank in ranks] == [0, 0]
    first, second = (json.loads(Path(f"{rank}.json").read_text()) for rank in "01")
    assert first["opened"] and second["opened"] and not set(first["opened"]) & set(second["opened"])
    for name, expected in alone.items():
        assert first[name][0] == 0 and second[name][:2] == [0, ""], first[name]
        # On a busy machine a search lasts long enough to report its progress.
        assert all(line.startswith("Searching: ") for line in second[name][2].splitlines())
        report = json.loads(first[name][1])
        assert_same_preparation(f"one-{name}", f"two-{name}")
        assert report.keys() == expected.keys() and "held-out rows. The other" in first[name][2]
        for key in ("objective", "radius", "samples", "test_samples", "features"):
            assert report[key] == pytest.approx(expected[key], rel=2e-4), key
        for key in {"loss", "worst_case_loss", "accuracy", "balanced_accuracy", "rmse"} & report.keys():
            assert report[key] == pytest.approx(expected[key], rel=5e-3), key
            assert report["tuned"][key] == pytest.approx(expected["tuned"][key], rel=5e-3), key
    for line, message in parts.REFUSED.items():
        assert all(found[line][0] == 1 and message in found[line][2] for found in (first, second)), line
    assert "another rank died" in first["alone"][2]
