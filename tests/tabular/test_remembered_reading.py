"""A saved model reads further files as its own was read, unless they are written otherwise."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

from drotorch.tabular.models import archive
from tests.support.customers import customers
from tests.support.paths import FIXTURES

FRAME = customers().replace({"Zürich": "Москва", "São Paulo": "Казань"})


def text(frame=FRAME, **options):
    return frame.to_csv(index=False, **options).encode()


def workbook():
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
        FRAME[::-1].to_excel(writer, sheet_name="old", index=False)
        FRAME.to_excel(writer, sheet_name="new", index=False)
    return buffer.getvalue()


FILES = {
    "--encoding cp1251": lambda: text().decode().encode("cp1251"),
    "--delimiter '~'": lambda: text(sep="~"),
    "--skip-rows 2": lambda: b"1,2,3,4,5\n6,7,8,9,10\n" + text(),
    "--skip-rows 1 --no-header": lambda: b"a,b,c,d,e\n" + text(header=False),
    "--sheet new": workbook,
    "--decimal comma --delimiter ';'": lambda: text(sep=";", decimal=","),
}


@pytest.mark.parametrize("flags", FILES)
def test_predict_needs_no_flag_again_and_still_reads_plain_files(drotorch, flags):
    Path("data").write_bytes(FILES[flags]())
    Path("plain").write_bytes(text())
    Path("bare").write_bytes(text(header=False))
    assert drotorch(f"train data {flags} --out run").status == 0
    expected = drotorch(f"predict run data {flags}").out
    assert len(expected.splitlines()) == 61
    for name in ("data", "plain", "bare"):
        assert drotorch(f"predict run {name}").out == expected


def test_version_1_gains_empty_memory_and_is_saved_again_whole(tmp_path):
    model, preparation = archive.load(FIXTURES / "model-v1-linear.npz")
    assert preparation.flags == {} and preparation.values is None
    archive.save(tmp_path / "again.npz", model, preparation)
    assert archive.load(tmp_path / "again.npz")[1].columns == preparation.columns


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_portfolio_reads_its_file_as_when_it_was_trained(drotorch, version):
    """Version 1 took percentages as they were written."""
    expected = json.loads((FIXTURES / "model-portfolio-expected.json").read_text())[str(version)]
    flags = "--delimiter '~'" if version == 1 else ""
    files = f"'{FIXTURES}/model-v{version}-portfolio.npz' '{FIXTURES}/percent.txt'"
    assert drotorch(f"evaluate {files} {flags} --json").json["mean_return"] == pytest.approx(expected)
