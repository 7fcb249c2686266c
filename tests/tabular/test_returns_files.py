"""Returns files as published give the portfolio of the clean returns, or name the cause and a flag."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from drotorch.cli.arguments import build_parser
from drotorch.cli.inputs import read_inputs
from drotorch.linear import WassersteinPortfolio

ASSETS = ["Food", "Oil", "Tech"]
VALUES = np.random.default_rng(0).normal(0.005, [0.02, 0.03, 0.06], (60, 3)).round(4)
MONTHS = pd.date_range("1997-01-01", periods=60, freq="MS", name="Date")
DAYS = pd.bdate_range("2019-12-02", periods=61, name="Date")
RETURNS = pd.DataFrame(VALUES, MONTHS, ASSETS)
PRICES = pd.DataFrame([20, 50, 300] * np.cumprod(np.vstack([np.ones(3), 1 + VALUES]), 0), DAYS, ASSETS)


@pytest.fixture
def read(tmp_path):
    """The returns that training gets, and the notes."""

    def run(content, flags=""):
        (path := tmp_path / "data").write_text(content if isinstance(content, str) else content.to_csv())
        line = ["train", str(path), "--model", "portfolio", "--test-fraction", "0", *flags.split()]
        inputs = read_inputs(build_parser().parse_args(line))
        return inputs.train[0], " ".join(inputs.notes)

    return run


SPELLINGS = "%Y%m|%Y%m%d|%y%m%d|%d%m%Y|%m%d%Y|%Y-%m|%m/%Y|%Y.%m|%YM%m|%Y:%m|%d/%m/%Y|%m/%d/%y|%d.%m.%Y|%b-%y"
STAMPS = {spelling: MONTHS.strftime(spelling) for spelling in SPELLINGS.split("|")} | {
    "words": MONTHS.strftime("%a, %B %d, %Y"),
    "zone": MONTHS.strftime("%Y-%m-%dT09:30:00-05:00"),
    "years": range(1950, 2010),
    "quarters": pd.period_range("1990Q1", periods=60, freq="Q").astype(str),
    "day numbers": (MONTHS - pd.Timestamp("1899-12-30")).days,
    "Unix": (MONTHS - pd.Timestamp("1970-01-01")).days.astype("int64") * 86_400_000,
}


@pytest.mark.parametrize("name", [None, "Date", "Stichtag"])
@pytest.mark.parametrize("spelling", STAMPS)
def test_dates_are_left_out_and_put_the_rows_in_order(read, spelling, name):
    found, notes = read(RETURNS.set_axis(pd.Index(STAMPS[spelling]).rename(name))[::-1])
    assert found == pytest.approx(VALUES) and "holds dates" in notes and "newest first" in notes


def library(mark=","):
    def table(title, stamps, values):
        rows = [
            mark.join([str(s), *(f"{100 * v:8.2f}" for v in row)])
            for s, row in zip(stamps, values, strict=True)
        ]
        return "\n".join([f"  {title}", mark.join(["", *ASSETS]), *rows, "", ""])

    return (
        "This file was created using the 202401 database, with care.\nMissing data are -99.99 or -999.\n\n"
        + table("Value Weighted Returns -- Monthly", MONTHS.strftime("%Y%m"), VALUES)
        + table("Equal Weighted Returns -- Monthly", MONTHS.strftime("%Y%m"), VALUES[::-1])
        + table("Value Weighted Returns -- Annual", range(1970, 2000), 3 * VALUES[:30])
        + "Copyright 2024 A. Library, and others\n"
    )


QUOTES = pd.concat({"Close": PRICES + 1, "Adj Close": PRICES, "Volume": PRICES.round() * 1000}, axis=1)
LONG = PRICES.rename_axis(columns="Ticker").stack().rename("Close").to_frame().assign(Volume=7)
UNEVEN = pd.Timestamp("2000") + pd.to_timedelta(np.arange(60) ** 2, "D")
FORMS = {
    "library": (library(), "3 tables"),
    "library with spaces": (library(" "), "3 tables"),
    "percent": ((100 * RETURNS).round(2), "percentages"),
    "percent signs": (RETURNS.map("{:.2%}".format), "percent sign"),
    "gross": (1 + RETURNS, "gross"),
    "prices": (PRICES, "prices"),
    "levels from 1": (PRICES / PRICES.iloc[0], "prices"),
    "prices, newest first": (PRICES[::-1], "newest first"),
    "shuffled prices": (PRICES.sample(frac=1, random_state=0), "out of order"),
    "a holiday": (PRICES.to_csv() + "2019-12-07,.,.,.\n", "without values"),
    "quotes": (QUOTES.rename_axis(columns=["Price", "Ticker"]), "closing price"),
    "a row for each asset": (LONG, "'Ticker'"),
    "year and month": (
        RETURNS.set_index([MONTHS.year.rename("Year"), MONTHS.month.rename("Month")])[::-1],
        "newest",
    ),
    "small prices": (PRICES / 3000, "prices"),
    "uneven dates": (RETURNS.set_axis(pd.Index(UNEVEN.strftime("%Y%m%d"), name="Stichtag")), "holds dates"),
    "month names": (
        RETURNS.set_index([MONTHS.year.rename("Year"), MONTHS.month_name().rename("Month")])[::-1],
        "newest",
    ),
    "a summary": (RETURNS.to_csv() + "Std,0.5,0.5,0.5\n", "word for a date"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_published_form_gives_the_returns_with_a_note(read, form):
    found, notes = read(FORMS[form][0])
    assert found == pytest.approx(VALUES) and FORMS[form][1] in notes


def test_flags_overrule_the_guesses(read):
    assert read(library(), "--table 2")[0] == pytest.approx(VALUES[::-1])
    assert read(library(), "--table annual")[0] == pytest.approx(3 * VALUES[:30])
    assert read(100 * RETURNS, "--values returns")[0] == pytest.approx(100 * VALUES)
    assert read(RETURNS.map("{:.2%}".format), "--values percent")[0] == pytest.approx(VALUES)


def test_a_riskless_rate_and_whole_prices_are_assets(read):
    assert read((100 * RETURNS).assign(RF=np.linspace(0.3, 0.5, 60)))[0].shape == (60, 4)
    assert read((PRICES / PRICES.iloc[0] * [1900, 40000, 2000]).round().to_csv(index=False))[0].shape == (
        60,
        3,
    )


@pytest.mark.parametrize("mark", [np.nan, -99.99, -999])
@pytest.mark.parametrize("frame", [RETURNS, 100 * RETURNS, PRICES], ids=["returns", "percent", "prices"])
def test_short_histories_leave_the_shared_periods(read, frame, mark):
    short = frame.copy()
    short.iloc[:15, 2] = short.iloc[-5:, 0] = mark
    found, notes = read(short)
    assert found == pytest.approx(VALUES[15:-5]) and "'Tech', 'Food' had no value" in notes


UNORDERED = RETURNS.set_axis(MONTHS.strftime("%d/%m/%Y").where(MONTHS.month > 6, MONTHS.strftime("09/%m/%Y")))


@pytest.mark.parametrize(
    ("frame", "message", "flags"),
    [
        (RETURNS.assign(Tech=RETURNS.Tech[-5:]), "history of 'Tech' is short", "--drop Tech"),
        (RETURNS.assign(Level=PRICES.Tech.to_numpy()[1:]), "mix prices", "--drop Level"),
        (RETURNS.assign(Tech=100 * RETURNS.Tech), "'Tech' seems to be in percent", "--drop Tech"),
        (RETURNS.assign(Fee=["$1", "€2"] * 30), "mixes", "--drop Fee"),
        (100 * RETURNS.abs() + 0.1, "--values", "--values percent"),
        (UNORDERED.sample(frac=1, random_state=0), "--date-order", "--date-order dmy"),
        (PRICES.set_axis(["Open", "High", "Close"], axis=1), "one asset", "--numeric Open,High"),
    ],
)
def test_a_doubtful_file_names_the_cause_and_the_flag(read, frame, message, flags):
    with pytest.raises(ValueError, match=message):
        read(frame)
    assert len(read(frame, flags)[0]) == 60


def test_padding_and_splits_are_pointed_out(read):
    assert "stands still" in read(RETURNS.assign(Tech=RETURNS.Tech[20:]).fillna(0))[1]
    assert "split" in read(PRICES.assign(Oil=PRICES.Oil / np.where(np.arange(61) > 30, 4, 1)))[1]


def test_a_model_from_prices_has_the_right_weights_and_reads_further_files(drotorch):
    PRICES[::-1].to_csv("prices.csv")
    PRICES[:3].to_csv("few.csv")
    RETURNS.to_csv("returns.csv")
    LONG.to_csv("long.csv")
    assert drotorch("train prices.csv --model portfolio --tol 1e-8 --out run").status == 0
    weights = WassersteinPortfolio(tol=1e-8).fit(VALUES[:48]).weights_
    assert pd.read_csv(Path("run/coefficients.csv")).weight.tolist() == pytest.approx(weights, abs=1e-4)
    gains = [np.nan, *(VALUES @ weights)]
    for name, expected in {
        "prices": gains[::-1],
        "few": gains[:3],
        "returns": gains[1:],
        "long": gains,
    }.items():
        found = pd.read_csv(io.StringIO(drotorch(f"predict run {name}.csv --keep Date").out)).prediction
        assert found.tolist() == pytest.approx(expected, abs=1e-5, nan_ok=True)
    assert drotorch("evaluate run prices.csv --json").json["mean_return"] == pytest.approx(
        np.mean(gains[1:]), abs=1e-5
    )
