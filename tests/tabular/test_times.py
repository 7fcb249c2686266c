"""A column of times is recognised in any row order, and what is no time gets a note."""

import numpy as np
import pandas as pd
import pytest

from drotorch.tabular.readers import read_table
from drotorch.tabular.table import ReadOptions
from drotorch.tabular.times import read_times

MONTHS = pd.date_range("2018-01-01", periods=30, freq="MS")
DAYS = pd.date_range("2019-12-20", periods=30, freq="3D")
FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%b %d, %Y", "%d-%b-%y", "%G-W%V-%u"]
FORMATS += [
    "%Y-%m-%dT%H:%M:%SZ",
    "%a %b %d %H:%M:%S %Y",
    "%A, %d %B %Y",
    "%m/%d/%Y %I:%M %p",
    "%Y%m%dT%H%M%SZ",
]
MONTH_FORMATS = ["%Y-%m", "%Y%m", "%b %Y", "%B %Y", "%b-%y", "%Y-%b", "%m/%Y", "%YM%m", "%Y.%m", "%G-W%V"]
QUARTERS = [(year, quarter) for year in (1999, 2000, 2001) for quarter in (1, 2, 3, 4)]
RISING = [("x", days.strftime(form)) for form in FORMATS for days in (MONTHS, DAYS)]
RISING += [("x", MONTHS.strftime(form)) for form in MONTH_FORMATS]
RISING += [("x", [form.format(*each) for each in QUARTERS]) for form in ("{}Q{}", "{}-Q{}", "Q{1} {0}")]
RISING += [("date", MONTHS.strftime(form)) for form in ("%d%m%Y", "%m%Y", "%m.%Y")]
HOURS = pd.date_range("2019-12-30", periods=30, freq="5h")
CLOCKS = ["T%H", " %I %p", " %H.%M", " %Hh%M", "_%H-%M-%S", " %H%M%S", "T%H%M%S+0100", " %H:%M:%S,250"]
RISING += [("x", HOURS.strftime(day + clock)) for day in ("%Y%m%d", "%d/%m/%Y") for clock in CLOCKS]
RISING += [
    ("x", 2000 + np.arange(30) / 12),
    ("x", 1_600_000_000 + 3600 * np.arange(30)),
    ("ts", 1_600_000_000_000 + np.arange(30) ** 3),
    ("month", np.arange(1, 31)),
    ("year_id", np.arange(2001, 2020)),
    ("month_id", MONTHS.strftime("%Y%m")),
    ("x", [f"week {number}" for number in range(1, 13)]),
    ("x", ["1998-99", "1999-00", "2000-01"]),
    ("x", ["2020-01-02T01:00+09:00", "2020-01-01T20:00Z", "2020-01-01T18:00-0500"]),
]


def reading(path, name, values, **options):
    """Of each value three times, shuffled. Also gives each row's place among the values."""
    places = np.random.default_rng(0).permutation(np.tile(np.arange(len(values)), 3))
    frame = pd.DataFrame({"a": places / 7, name: pd.Series(values).take(places).array})
    write = {".csv": frame.to_csv, ".parquet": frame.to_parquet, ".xlsx": frame.to_excel}[path.suffix]
    write(path, index=False)
    return read_times(read_table(path, ReadOptions(**options)), name, np.arange(len(frame))), places


def ranked(times):
    return np.unique(times, return_inverse=True)[1].tolist()


@pytest.mark.parametrize(("name", "values"), RISING, ids=[str(values[-1]) for _, values in RISING])
def test_times_are_ordered_in_any_spelling(tmp_path, name, values):
    found, places = reading(tmp_path / "rows.csv", name, values)
    assert ranked(found.times) == places.tolist(), found.note


@pytest.mark.parametrize(
    ("suffix", "values"),
    [
        ("xlsx", DAYS),
        ("parquet", DAYS.date),
        ("parquet", MONTHS.tz_localize("Europe/Berlin")),
        ("parquet", MONTHS.to_period("W")),
    ],
)
def test_typed_dates_are_times(tmp_path, suffix, values):
    pytest.importorskip("openpyxl" if suffix == "xlsx" else "pyarrow")
    found, places = reading(tmp_path / f"rows.{suffix}", "x", values)
    assert ranked(found.times) == places.tolist(), found.note


@pytest.mark.parametrize(
    ("name", "values", "text"),
    [
        ("x", ["Market 12", "Junction 13", "Decatur 14"], "is not read as a time"),
        ("store", range(40001, 40020), "is not read as a time"),
        ("site", range(2001, 2020), "is not read as a time"),
        ("month", range(1, 13), "was not recognised"),
        ("x", ["Jan", "Feb", "Mar"], "was not recognised"),
        ("x", DAYS.strftime("%b %d"), "was not recognised"),
        ("x", ["2020-01-01", "2020-01-02", "soon"], "it holds 'soon'"),
    ],
)
def test_other_values_get_a_note(tmp_path, name, values, text):
    found, _ = reading(tmp_path / "rows.csv", name, values)
    assert found.times is None and text in found.note


def test_an_ambiguous_date_order_is_noted_and_can_be_set(tmp_path):
    values = ["01/02/2020", "02/01/2020", "03/01/2020"]
    assert "--date-order" in reading(tmp_path / "rows.csv", "x", values)[0].note
    for order, expected in (("mdy", [0, 1, 2]), ("dmy", [2, 0, 1])):
        found, places = reading(tmp_path / "rows.csv", "x", values, date_order=order)
        assert ranked(found.times) == [expected[place] for place in places] and found.note is None
