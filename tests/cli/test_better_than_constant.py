"""No default and no search ends with a constant where a model can beat one, and the report says why if so."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from drotorch import load
from drotorch.tabular.models.catalogue import RISKS

SETS = ["cvar:0.3", "chi2:1", "kl:0.5", "tv:0.25", "spectral:0,1,4", "group"]
NETWORK = "mlp --hidden 8 --passes 40 --batch-size 32"


def table(seed, rows=120, columns=12, noise=0.3, level=0.4):
    """The first two columns decide. The others let a model of few rows be confidently wrong."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, columns))).add_prefix("x")
    return frame.assign(y=(frame.x0 + frame.x1 + noise * random.normal(size=rows) > level).astype(int))


def train(drotorch, flags, seed=0, **settings):
    """The report, and the commonest class's share of the held-out rows."""
    table(seed, **settings).to_csv("rows.csv", index=False)
    (test := table(seed + 100, **settings | {"rows": 300})).to_csv("test.csv", index=False)
    report = drotorch(f"train rows.csv --test test.csv --out run --overwrite --json {flags}").json
    assert report["accuracy"] == pytest.approx(np.mean(load("run").predict(test) == test.y))
    return report, test.y.value_counts(normalize=True).max()


def test_the_sets_cover_every_risk():
    assert {name.partition(":")[0] for name in SETS} == set(RISKS)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["logistic", "svm", NETWORK])
@pytest.mark.parametrize(("seed", "risk"), list(enumerate(SETS)))
def test_no_risk_ends_below_the_commonest_class_unless_the_report_says_why(drotorch, model, seed, risk):
    random = np.random.default_rng([seed, len(model)])
    noise, level = 10 ** random.uniform(-1, 0.5), random.uniform(-1.5, 1.5)
    report, commonest = train(drotorch, f"--model {model} --reweight {risk}", seed, noise=noise, level=level)
    reasons = [note for note in report["notes"] if "below the commonest class" in note]
    assert len(reasons) == (report["accuracy"] < commonest)
    if noise < 0.5:
        assert report["accuracy"] > commonest


@pytest.mark.parametrize("risk", SETS[:5])
def test_a_constant_with_less_held_out_risk_loses_to_an_accurate_model(drotorch, risk):
    report, commonest = train(drotorch, f"--reweight {risk}", rows=80, columns=16)
    assert report["accuracy"] > commonest + 0.1


def test_the_text_says_that_a_constant_was_passed_over(drotorch):
    table(0, rows=80, columns=16).to_csv("rows.csv", index=False)
    assert "among those that beat a constant" in drotorch("train rows.csv --reweight cvar:0.2").out


def test_where_every_setting_gives_a_constant_the_report_says_so_and_why(drotorch):
    report, commonest = train(drotorch, "--reweight cvar:0.05", columns=2, noise=2.0, level=-1.0)
    assert report["objective"] == pytest.approx(np.log(2), rel=1e-3)
    assert any("Every setting gives a constant" in note and "larger tail" in note for note in report["notes"])
    assert any("commonest" in note for note in report["notes"]) == (report["accuracy"] < commonest)


def test_balanced_classes_are_named_as_the_cause_of_a_low_accuracy(drotorch):
    report, commonest = train(drotorch, "--class-weight balanced --radius 0.01", noise=2.0, level=3.0)
    assert report["accuracy"] < commonest and "--class-weight gives up" in report["notes"][-1]


def test_the_radii_go_on_down_where_the_signal_has_small_units(drotorch):
    frame = table(0, columns=5)
    frame[["x0", "x1"]] *= 1e-4
    frame.to_csv("rows.csv", index=False)
    report = drotorch("train rows.csv --no-standardize --reweight cvar:0.5 --json").json
    assert report["radius"] < 1e-4 and report["accuracy"] > 0.8


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_regression_under_a_harsh_risk_uses_its_features_in_any_units(drotorch, scale):
    frame = table(0).assign(
        y=lambda rows: scale * (50 + rows.x0 + np.random.default_rng(1).standard_t(2, 120) / 3)
    )
    frame.to_csv("rows.csv", index=False)
    assert drotorch("train rows.csv --model lad --reweight cvar:0.1 --out run").status == 0
    assert np.polyfit(frame.x0, load("run").predict(frame), 1)[0] > 0.3 * scale


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["raised", "lowered"])
def test_a_networks_default_radius_is_checked_whatever_the_losss_offset(drotorch, loss):
    Path("offset_losses.py").write_text(
        "from torch.nn.functional import cross_entropy\n"
        "def raised(scores, y): return cross_entropy(scores, y, reduction='none') + 1000\n"
        "def lowered(scores, y): return cross_entropy(scores, y, reduction='none') - 1000\n"
    )
    frame = table(0, columns=2)
    (frame * [0.03, 0.03, 1]).to_csv("rows.csv", index=False)
    flags = f"--model {NETWORK} --lr 0.1 --no-standardize --loss offset_losses:{loss}"
    report = drotorch(f"train rows.csv {flags} --json").json
    assert report["radius"] < 0.1 and report["accuracy"] > 0.8
