"""Returns files that invite a misreading give the right returns, or name the column and a flag."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.tabular.test_returns_files import ASSETS, MONTHS, RETURNS, VALUES, read  # noqa: F401

# ruff: noqa: F811
LEVELS = [20, 50, 300] * (1 + RETURNS).cumprod()
GAINS = VALUES[1:]
RANDOM = np.random.default_rng(1)
WEEKS, DAYS = pd.date_range("2005-01-03", periods=60, freq="7D"), pd.bdate_range("2019-12-02", periods=60)


def named(months):
    return [f"{months.split()[day.month - 1]} {day.year}" for day in MONTHS]


STAMPS = {
    "decimal years": (MONTHS.year + (MONTHS.month - 1) / 12).to_numpy().round(3),
    "mid-month years": (MONTHS.year + (MONTHS.month - 0.5) / 12).to_numpy().round(2),
    "year.quarter": [f"{1980 + i // 4}.{i % 4 + 1}" for i in range(60)],
    "year.month": [f"{day.year}.{day.month}" for day in MONTHS],
    "year.week": [f"{day.year}.{day.week}" for day in WEEKS],
    **{form: MONTHS.strftime(form) for form in ("%m/%y", "%y/%m", "%y%m", "%m%y")},
    "yymm like years": (MONTHS + pd.DateOffset(years=20)).strftime("%y%m"),
    "weeks": WEEKS.strftime("%G%V"),
    "days of the year": DAYS.strftime("%Y%j"),
    "MATLAB": [day.toordinal() + 366 for day in DAYS],
    "French": named("janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc."),
    "Spanish": named("ene feb mar abr may jun jul ago sep oct nov dic"),
    "Italian": named("gen feb mar apr mag giu lug ago set ott nov dic"),
    "a counter": range(60),
}


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("name", [None, "Date"])
@pytest.mark.parametrize("spelling", STAMPS)
def test_rarer_dates_put_prices_in_order(read, spelling, name, step):
    found, notes = read(LEVELS.set_axis(pd.Index(STAMPS[spelling]).rename(name))[::step])
    assert found == pytest.approx(GAINS)
    assert ("be newest first" in notes or "are newest first" in notes) == (step < 0)
    assert "no dates" not in notes and "repeated" not in notes


def test_dates_that_give_no_order_name_the_flag(read):
    frame = LEVELS.set_axis(pd.Index([f"term {chr(200 + i)}" for i in range(60)], name="Date"))[::-1]
    assert "'Date' could not be put in order" in (notes := read(frame)[1]) and "--row-order newest" in notes
    assert read(frame, "--row-order newest-first")[0] == pytest.approx(GAINS)


def test_a_first_price_near_2000_is_no_date(read):
    frame = LEVELS.assign(Food=2000 + LEVELS.Food, Oil=LEVELS.Oil)
    assert read(frame.to_csv(index=False))[0].shape == (59, 3)


def test_mixed_units_are_refused_or_named(read):
    with pytest.raises(ValueError, match=r"'RF' seems to be in percent.*--drop"):
        read(RETURNS.assign(RF=RANDOM.uniform(0.2, 0.45, 60)))
    assert "'RF' is large" in read(RETURNS.assign(RF=RANDOM.uniform(0.03, 0.1, 60)))[1]
    assert "'Bond' is large" in read(RETURNS.assign(Bond=np.tile([0.5, -0.6, 0.1], 20)))[1]
    assert "'Tech' is small" in read((100 * RETURNS).assign(Tech=RETURNS.Tech))[1]
    assert "'RF' is small" in read((100 * RETURNS).assign(RF=RANDOM.uniform(0.001, 0.004, 60)))[1]
    assert "'RF' does not stay" in read(LEVELS.assign(RF=RANDOM.uniform(0.001, 0.004, 60)))[1]


@pytest.mark.parametrize("unit", [1, 100])
def test_a_riskless_rate_in_the_same_unit_raises_no_doubt(read, unit):
    assert "'RF'" not in read(unit * RETURNS.assign(RF=np.linspace(0.001, 0.004, 60)))[1]


@pytest.mark.parametrize("mark", [-99.9, -0.9999, 9999, -999.999, -66, -9.99])
@pytest.mark.parametrize("unit", [1, 100])
def test_further_sentinels_are_missing_values(read, mark, unit):
    frame = unit * RETURNS
    frame.iloc[:12, 2] = mark
    found, notes = read(frame)
    assert found == pytest.approx(VALUES[12:]) and f"Took '{mark}' for a missing value" in notes
    assert len(read(frame, f"--not-missing={mark} --values percent")[0]) == 60


def test_a_price_may_rest_at_nines_and_an_unknown_mark_is_noted(read):
    assert len(read(LEVELS.assign(Oil=np.r_[[9.99] * 6, np.linspace(10, 12, 54)]))[0]) == 59
    assert (
        "--missing=1234" in read(RETURNS.assign(Oil=np.r_[[1234] * 3, VALUES[3:, 1]]), "--values returns")[1]
    )


def test_assets_with_their_own_dates_are_matched_by_date(read):
    parts = [LEVELS.Food[:50], LEVELS.Oil[6:][::-1], LEVELS.Tech]
    text = pd.concat([part.reset_index() for part in parts], axis=1).to_csv(index=False)
    found, notes = read(text)
    assert found == pytest.approx(VALUES[7:50]) and "by date" in notes


def test_a_long_file_survives_a_repeated_row_and_numbered_assets(read):
    long = RETURNS.rename_axis(columns="Ticker").stack().rename("Return")
    found, notes = read(pd.concat([long, long.iloc[[5]]]))
    assert found == pytest.approx(VALUES) and "line 182" in notes
    with pytest.raises(ValueError, match=r"line 182.*line 7 has another value"):
        read(pd.concat([long, 2 * long.iloc[[5]]]))
    assert read(long.to_csv() + "2001-12-01,,0.5\n")[0] == pytest.approx(VALUES)
    numbered = long.rename(dict(zip(ASSETS, (10001, 10002, 14593), strict=True)))
    assert read(numbered.rename_axis(["date", "PERMNO"]))[0] == pytest.approx(VALUES)


@pytest.mark.parametrize("name", ["Volume", "Oil volume", "Vol."])
def test_a_lone_volume_is_no_asset(read, name):
    found, notes = read(LEVELS.assign(**{name: RANDOM.integers(1e5, 1e6, 60)}))
    assert found == pytest.approx(GAINS) and "volumes" in notes
    assert read(RETURNS.rename(columns={"Oil": name}))[0] == pytest.approx(VALUES)


def test_cumulative_returns_need_their_flag(read):
    with pytest.raises(ValueError, match="--values cumulative"):
        read(since := LEVELS / LEVELS.iloc[0] - 1)
    assert "--values cumulative" in read((1 + RETURNS).cumprod() - 1)[1]
    assert read(since, "--values cumulative")[0] == pytest.approx(GAINS)
    assert read(100 * since, "--values cumulative-percent")[0] == pytest.approx(GAINS)


def test_predict_keeps_the_unit_and_the_order_of_training(drotorch):
    def predicted(frame):
        frame.to_csv("new.csv", index=False)
        return pd.read_csv(io.StringIO(drotorch("predict run new.csv").out)).prediction.to_numpy()

    (100 * RETURNS).to_csv("percent.csv")
    drotorch("train percent.csv --model portfolio --out run")
    gains = predicted(100 * RETURNS)
    assert predicted(5 * RETURNS[:25]) == pytest.approx(gains[:25] / 20)
    LEVELS[::-1].to_csv("prices.csv", index=False)
    drotorch("train prices.csv --model portfolio --row-order newest-first --out run --overwrite")
    assert predicted(LEVELS[::-1])[-2::-1] == pytest.approx(predicted(RETURNS)[1:])


def test_a_quantity_named_after_a_date_is_a_feature(drotorch):
    names = ["salary_to_date", "DaysSinceStartDate", "balance at due date", "hire_date", "valid_to_date"]
    frame = pd.DataFrame(RANDOM.integers(30000, 45000, (40, 5)), columns=names)
    frame.assign(y=RANDOM.normal(size=40)).to_csv("pay.csv", index=False)
    assert drotorch("train pay.csv --json").json["features"] == 3
