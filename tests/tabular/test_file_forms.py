"""Files as people save them give the clean file's model, or a message that names the cause."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from drotorch.linear import WassersteinClassifier
from drotorch.tabular import limits
from tests.support.customers import customers

FRAME = customers()
NUMBERS = FRAME[["age", "income", "score"]].to_numpy()
SIGNS = np.where(FRAME.churn == "yes", 1, -1)
EXACTLY = "--json --tol 1e-9 --test-fraction 0"


def text(frame=FRAME, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def with_line(number, line):
    lines = text().split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :]])


def workbook(**sheets):
    def write(buffer):
        with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
            for name, frame in sheets.items():
                frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
                writer.sheets[name]["A1"] = "Export"

    return written(write)


def train(drotorch, content, flags=""):
    Path("data").write_bytes(content.encode() if isinstance(content, str) else content)
    return drotorch(f"train data {EXACTLY} {flags}")


def optimum(features, standardize=NUMBERS.shape[1]):
    """The expected objective, from features that no reader has touched."""
    features = features.astype(float)
    features[:, :standardize] /= features[:, :standardize].std(0)
    return WassersteinClassifier(tol=1e-9).fit(features, SIGNS).objective_


@pytest.fixture(scope="module")
def clean():
    return optimum(np.column_stack([NUMBERS, pd.get_dummies(FRAME.city)]))


GROUPED = FRAME.income.map("{:,.2f}".format)
RUSSIAN = text(FRAME.replace({"Zürich": "Москва", "São Paulo": "Казань"})).encode("cp1251")
FORMS = {
    "clean": text,
    "tabs": lambda: text(sep="\t"),
    "bars": lambda: text(sep="|"),
    "gzip": lambda: gzip.compress(text().encode()),
    "byte-order mark": lambda: text().encode("utf-8-sig"),
    "UTF-16": lambda: text(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda: text().encode("utf-16-be"),
    "Windows code page": lambda: text().encode("cp1252"),
    "decimal commas": lambda: text(sep=";", decimal=","),
    "quoted decimal commas": lambda: text(decimal=","),
    "declared delimiter": lambda: "sep=;\n" + text(sep=";"),
    "thousands commas": lambda: text(FRAME.assign(income=GROUPED)),
    "thousands points": lambda: text(
        FRAME.assign(income=GROUPED.str.translate(str.maketrans(",.", ".,"))), sep=";", decimal=","
    ),
    "thousands spaces": lambda: text(FRAME.assign(income=GROUPED.str.replace(",", "\u202f"))),
    "currency": lambda: text(FRAME.assign(income="$" + GROUPED)),
    "no header": lambda: text(header=False),
    "title": lambda: "Customers, by city\nExported 2024-03-01\n\n" + text(),
    "padded title": lambda: "Customers,,,,\n,,,,\n" + text(),
    "units": lambda: with_line(2, "years,EUR,points,,"),
    "dashes for units": lambda: with_line(2, "-,-,-,,"),
    "repeated header": lambda: with_line(30, "age,income,score,city,churn"),
    "total": lambda: text() + "Total,1800000,0.4,,\n",
    "empty rows": lambda: with_line(9, ",,,,\n\n  ") + "\n\n",
    "trailing delimiters": lambda: text().replace("\n", ",\n"),
    "stray spaces": lambda: text().replace(",", " ,  ").replace("\n", " \n"),
    "letter case": lambda: text().replace("yes", "YES", 5).replace("New York", "new york", 4),
    "Windows line ends": lambda: text().replace("\n", "\r\n"),
    "old Mac line ends": lambda: text().replace("\n", "\r"),
    "row numbers": lambda: FRAME.to_csv(),
    "identifiers and dates": lambda: text(
        pd.DataFrame(
            {
                "customer_id": range(9000, 9060),
                "code": [f"C-{number}" for number in range(60)],
                "joined": pd.date_range("2024-01-01", periods=60).strftime("%d/%m/%Y"),
            }
        ).join(FRAME)
    ),
    "zip": lambda: zipped("data.csv"),
    "xlsx": lambda: workbook(data=FRAME),
    "Parquet": lambda: FRAME.to_parquet(),
    "npz of columns": lambda: written(
        lambda file: np.savez(file, **{name: np.array(list(FRAME[name])) for name in FRAME})
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_result(drotorch, clean, form):
    report = train(drotorch, FORMS[form]()).json
    assert (report["samples"], report["features"]) == (60, 6)
    assert report["objective"] == pytest.approx(clean, rel=1e-8)


@pytest.mark.parametrize(
    "content",
    [
        written(lambda file: dump_svmlight_file(NUMBERS, SIGNS, file, zero_based=False)),
        gzip.compress(written(lambda file: dump_svmlight_file(NUMBERS, SIGNS, file, comment="from 0"))),
        written(lambda file: np.savez(file, X=NUMBERS, y=SIGNS)),
        written(lambda file: np.savetxt(file, np.column_stack([NUMBERS, SIGNS]))),
    ],
    ids=["LIBSVM", "gzipped LIBSVM", "npz", "spaces"],
)
def test_forms_that_hold_numbers_only(drotorch, content):
    report = train(drotorch, content).json
    assert report["features"] == 3 and report["objective"] == pytest.approx(optimum(NUMBERS), rel=1e-8)


@pytest.mark.parametrize(
    ("content", "message", "flags"),
    [
        (RUSSIAN, "--encoding, such as", "--encoding cp1251"),
        (
            text(FRAME.assign(age=FRAME.age.map("{}.000".format), income=0, score=0), sep=";"),
            "line 2, column 'age' holds '48.000', which can be read two ways: pass --decimal",
            "--decimal point",
        ),
        (workbook(a=FRAME, b=FRAME), "pass --sheet with one of its sheets: 'a', 'b'", "--sheet B"),
        (
            with_line(5, "unknown,1.5,2.5,Zürich,no"),
            "line 5, column 'age' holds 'unknown'",
            "--missing unknown",
        ),
        ("x,1.5\n" + text(FRAME[["age", "score"]], header=False), "line 1 may be the header", "--header"),
    ],
    ids=["code page", "decimal mark", "sheet", "word", "header"],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(drotorch, content, message, flags):
    assert message in train(drotorch, content).error and not Path("runs").exists()
    assert train(drotorch, content, flags).json["samples"] >= 60


def zipped(*names):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            for name in names:
                archive.writestr(name, text())

    return written(write)


REFUSED = {
    "it is empty": "",
    "no rows of data": "a,b,c\n",
    "line 7 has 6 cells": with_line(7, "1,2,3,Zürich,4,no"),
    "line 7 has 3 cells": with_line(7, "1,2,3"),
    "line 7 has a quotation mark that is never closed": with_line(7, '1,2,3,"Zürich,no'),
    "line 7, column 'score' holds 'inf'": with_line(7, "1,2,inf,Zürich,no"),
    "only the label 'no'": text(FRAME.assign(churn="no")),
    "line 2 has the index 1000000000000, past the limit": "1 1:1\n-1 1000000000000:1\n",
    "line 3 is not valid LIBSVM": "1 1:1\n-1 2:1\n1 2:x\n",
    "line 2 holds NaN": "1 1:1\n-1 2:nan\n",
    "gzip data is damaged": gzip.compress(text().encode())[:-30],
    "cannot be read as npz": written(lambda file: np.savez(file, X=np.array([{}, {}]))),
    "neither xlsx nor npz": zipped("a.csv", "b.csv"),
    "old or encrypted Excel": b"\xd0\xcf\x11\xe0" + bytes(500),
    "it is not a CSV": np.random.default_rng(0).bytes(2000),
    "past the limit of 100,000": ("1," * 100_001 + "0\n") * 2,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_file_is_refused_in_one_line(drotorch, message):
    assert message in train(drotorch, REFUSED[message]).error and not Path("runs").exists()


def test_the_size_limit_applies_after_unpacking(drotorch, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)
    assert "unpacked" in train(drotorch, gzip.compress(b"1,2\n" * 10_000)).error


def test_a_huge_but_allowed_libsvm_index_stays_sparse(drotorch):
    report = train(drotorch, "1 1:1 900000000:2\n-1 2:1\n1 2:2\n-1 1:1\n").json
    assert report["converged"] and report["features"] == 900_000_000


def test_a_missing_reader_names_the_install_command(drotorch, monkeypatch):
    content = FORMS["xlsx"]()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    error = train(drotorch, content).error
    assert "pip install" in error and "excel" in error
