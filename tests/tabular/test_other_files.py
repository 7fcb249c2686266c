"""Labels that look like missing values, dates that look like numbers, ARFF, xls and formulas."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from drotorch.tabular.models import archive
from drotorch.tabular.readers import read_table
from drotorch.tabular.table import ReadOptions
from tests.support.customers import customers

ARFF = r"""% Sizes, in cm
@RELATION 'a toy'
@attribute 'the size' REAL % a comment
@attribute kind {1, 2, 3}
@attribute seen date "yyyy-MM-dd"
@attribute class {NA, 'it\'s, 5%'}

@data
1.234, 2, 2024-01-01, NA
% between rows
?,3,?,'it\'s, 5%' % after a row
{0 250, 3 "it's, 5%"}
{1 2}, {3}
"""


def trained(drotorch, line):
    notes = drotorch(f"train {line} --out run --overwrite --json --max-iter 5").json["notes"]
    return archive.load("run")[1], " ".join(notes)


@pytest.mark.parametrize(
    ("labels", "flags", "count"),
    [
        ("EU NA APAC", "", 3),
        ("EU NA APAC", "--missing NA", 2),
        ("null alternative null", "", 2),
        ("None mild severe", "", 3),
        ("YES NO NA", "", 2),
        ("cat dog null", "--not-missing null", 3),
    ],
)
def test_a_label_may_look_like_a_missing_value(drotorch, labels, flags, count):
    customers().assign(churn=labels.split() * 20).to_csv("data.csv", index=False)
    preparation, notes = trained(drotorch, f"data.csv {flags}")
    dropped = count < len(set(labels.split()))
    assert len(preparation.target.classes) == count and ("--not-missing" in notes) == (dropped and not flags)
    assert drotorch("evaluate run data.csv --json").json["samples"] == (40 if dropped else 60)


@pytest.mark.parametrize(
    ("name", "days"),
    [
        ("joined", 45000 + np.arange(60) * 37 % 500),
        ("OrderDate", 45000.5 + np.arange(60) * 37 % 500),
        ("x", 45000 + 7 * np.arange(60)),
        ("x", ["2024-01-31", *range(45000, 45059)]),
    ],
)
def test_day_numbers_are_dates(drotorch, name, days):
    customers().assign(**{name: days}).to_csv("data.csv", index=False)
    assert f"'{name}': it holds dates" in trained(drotorch, "data.csv --target churn")[1]


def test_arff_has_quotes_comments_sparse_rows_and_declared_labels(drotorch):
    Path("data").write_text(ARFF)
    table = read_table(Path("data"), ReadOptions())
    assert table.numbers("the size") == pytest.approx([1.234, np.nan, 250, 0], nan_ok=True)
    assert table.columns["kind"].tolist() == ["2", "3", "1", "2"]
    assert table.columns["class"].tolist() == ["NA", "it's, 5%", "it's, 5%", "NA"]
    preparation = trained(drotorch, "data --test-fraction 0")[0]
    assert preparation.feature_names == ["the size", "kind = 1", "kind = 2", "kind = 3"]
    assert preparation.target.classes == ["it's, 5%", "NA"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ARFF + "1,2\n", "line 14 has 2 values"),
        (ARFF + "{4 1}\n", "line 14 is no sparse ARFF row"),
        (ARFF.replace("REAL", "relational"), "ARFF type 'relational'"),
        ("<html><table></table></html>", "web page"),
    ],
)
def test_a_faulty_file_names_its_format(drotorch, content, message):
    Path("data").write_text(content)
    assert message in drotorch("train data").error


def test_xls_gives_what_csv_does(drotorch):
    frame, book = customers(), xlwt.Workbook()
    sheet = book.add_sheet("customers")
    for line, row in enumerate([list(frame), *frame.to_numpy().tolist()]):
        sheet.write(line, 0, 30000 + line**2 if line else "x", xlwt.easyxf(num_format_str="D-MMM-YY"))
        for place, value in enumerate(row, 1):
            sheet.write(line, place, value)
    book.save("data.xls")
    frame.to_csv("data.csv", index=False)
    found, expected = (drotorch(f"train data.{kind} --json").json["objective"] for kind in ("xls", "csv"))
    assert found == expected


def test_a_formula_without_a_saved_value_is_named(drotorch):
    customers().to_excel("data.xlsx", index=False)
    book = openpyxl.load_workbook("data.xlsx")
    book.active["F1"] = "double"
    for line in range(2, 62):
        book.active[f"F{line}"] = f"=2*A{line}"
    book.save("data.xlsx")
    cause = "60 formulas (cell 'F2', 'F3', 'F4' and 57 more) had no saved value"
    assert cause in drotorch("train data.xlsx").error
    assert cause in trained(drotorch, "data.xlsx --target churn")[1]


def test_each_note_is_given_once(drotorch):
    frame = customers()
    frame.assign(age=frame.age.mask(frame.index % 2 == 0)).to_csv(
        "data.csv", index=False, sep=";", decimal=","
    )
    for flags in ("", "--test data.csv"):
        notes = drotorch(f"train data.csv {flags}").err
        assert (
            notes.count("Filled")
            == notes.count("Filled 30 missing values")
            == notes.count("decimal comma")
            == 1
        )


def test_a_number_that_may_stand_for_a_missing_value_is_pointed_out(drotorch):
    pd.concat([customers(), customers()[:9].assign(score=-999)]).to_csv("data.csv", index=False)
    assert "--missing=-999" in trained(drotorch, "data.csv")[1]
    assert "Filled 9 missing values" in trained(drotorch, "data.csv --missing=-999")[1]
