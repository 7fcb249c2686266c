"""drotorch train: its models, its preprocessing and its folder."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from drotorch.linear import WassersteinPortfolio, WassersteinRegressor
from drotorch.tabular.models import archive
from tests.support.customers import customers
from tests.support.paths import ROOT, SHARED, TORCHRUN
from tests.support.processes import ModuleProcess

SCRIPT = ROOT / "scripts" / "train_wdro.py"
PUBLIC = SHARED / "data"
needs_public_data = pytest.mark.skipif(not PUBLIC.exists(), reason=f"the public data is not in {PUBLIC}")


@pytest.mark.slow
def test_the_script_without_arguments_proves_a_gap_and_ends_with_its_table(tmp_path):
    out = subprocess.run(
        [sys.executable, SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert "certified relative gap" in out
    assert out.endswith("tensorboard --logdir runs/breast-cancer-logistic\n")
    robust, ordinary = (
        line.split() for line in out.splitlines() if line.split()[:1] in (["robust"], ["ordinary"])
    )
    assert float(robust[1]) > 0.93 and float(robust[4]) < float(ordinary[4])


def test_the_tuned_path_logs_to_tensorboard(drotorch):
    report = drotorch("train --label-cost 1 --out run --json").json
    events = EventAccumulator("run/robust").Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert last["progress/lower_bound"] == pytest.approx(report["lower_bound"])
    assert last["adversary/budget_used"] == pytest.approx(1, abs=1e-3)
    assert events.Tags()["histograms"] == ["adversary/perturbation_norm"]
    assert json.loads(Path("run/report.json").read_text()) == report


@pytest.mark.slow
def test_digits_train_as_a_network(drotorch):
    report = drotorch("train digits --model mlp --passes 15 --hidden 32 --out run --json").json
    assert report["accuracy"] > 0.9 and report["lower_bound"] is None and not report["converged"]
    assert report["worst_case_loss"] > report["loss"]
    assert EventAccumulator("run/robust").Reload().Tags()["images"]


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", {"loss": "squared"}),
        ("--model lad --norm 1", {"loss": "absolute", "norm": 1}),
        ("--model huber --delta 9 --ridge 1e-4", {"loss": "huber", "delta": 9, "ridge": 1e-4}),
        ("--model quantile --quantile 0.8 --norm inf", {"loss": "quantile", "quantile": 0.8, "norm": np.inf}),
        ("--immovable bmi,1", {"loss": "squared", "feature_cost": [np.inf, 1, np.inf, *[1] * 7]}),
    ],
)
def test_flags_reach_the_estimator(drotorch, flags, settings):
    report = drotorch(f"train diabetes --radius 0.002 --no-standardize --test-fraction 0 --json {flags}").json
    expected = WassersteinRegressor(radius=0.002, **settings).fit(*load_diabetes(return_X_y=True))
    assert report["converged"] and report["objective"] == pytest.approx(expected.objective_, rel=2e-4)


def test_a_portfolio_holds_out_the_last_periods_and_writes_its_weights(drotorch):
    returns = np.random.default_rng(0).normal(0.01, [0.02, 0.05, 0.03], (100, 3))
    days = pd.date_range("2024-01-01", periods=100, name="day")
    pd.DataFrame(returns, days, ["a", "b", "c"]).to_csv("returns.csv")
    report = drotorch("train returns.csv --model portfolio --max-weight 0.5 --tol 1e-8 --out run --json").json
    expected = WassersteinPortfolio(upper=0.5, tol=1e-8).fit(returns[:80])
    assert pd.read_csv("run/coefficients.csv").weight.tolist() == pytest.approx(expected.weights_, abs=1e-4)
    assert report["mean_return"] == pytest.approx((returns[80:] @ expected.weights_).mean(), abs=1e-6)


def test_coefficients_are_in_the_files_own_units(drotorch):
    frame = customers()[["age", "income", "score"]]
    frame.assign(y=3 * frame.age - frame.income / 1000 + 7).to_csv("data.csv", index=False)
    assert drotorch("train data.csv --radius 0 --out run").status == 0
    assert pd.read_csv("run/coefficients.csv").coefficient.tolist() == pytest.approx(
        [3, -1e-3, 0, 7], abs=1e-3
    )


def test_preprocessing_sees_the_training_rows_only_and_reports_what_it_did(drotorch):
    frame, other = customers().astype({"age": object}), customers(seed=1).assign(age=1000, city="Oslo")
    frame.loc[:2, "age"], frame.loc[9, "churn"] = ["?", "NA", ""], ""
    frame.to_csv("train.csv", index=False)
    other.to_csv("test.csv", index=False)
    outcome = drotorch("train train.csv --test test.csv --drop income --out run --json")
    preparation = archive.load(Path("run"), None)[1]
    assert preparation.columns[0].fill == np.median(frame.age.drop([0, 1, 2, 9]))
    assert preparation.feature_names == [
        "age",
        "score",
        "city = new york",
        "city = são paulo",
        "city = zürich",
    ]
    assert (outcome.json["samples"], outcome.json["test_samples"]) == (59, 60)
    for note in ("Filled 3 missing values in 'age'", "1 row with no target (line 11)", "new values ('oslo')"):
        assert note in outcome.err


@pytest.mark.slow
def test_held_out_rows_do_not_touch_the_model(drotorch):
    frame = customers()
    objectives, flags = set(), "--test-fraction 0.5 --model least-squares --target score --drop churn"
    for row in range(12):
        frame.assign(age=frame.age.mask(frame.index == row, 1e6)).to_csv("data.csv", index=False)
        objectives.add(drotorch(f"train data.csv {flags} --json").json["objective"])
    assert 1 < len(objectives) < 11


@pytest.mark.parametrize("model", ["logistic", "mlp --passes 20 --hidden 4"])
def test_the_automatic_radius_has_the_least_cross_validated_loss(drotorch, model):
    customers().to_csv("data.csv", index=False)
    report = drotorch(f"train data.csv --radius auto --json --model {model}").json
    assert report["radius"] == min(report["radius_search"], key=lambda entry: entry["loss"])["radius"]


def test_an_unconverged_run_says_so(drotorch):
    outcome = drotorch("train --max-iter 2 --json")
    assert not outcome.json["converged"] and "Not converged" in outcome.err


def test_an_earlier_run_is_never_overwritten_silently(drotorch):
    folders = [drotorch("train diabetes --json").json["out"] for _ in range(2)]
    model = Path(folders[0], "model.npz")
    before, events = model.read_bytes(), set(Path(folders[0], "robust").iterdir())
    assert folders[0] != folders[1] and "--overwrite" in drotorch(f"train --out {folders[0]}").error
    assert "not a column" in drotorch(f"train --out {folders[0]} --overwrite --target none").error
    assert model.read_bytes() == before
    assert drotorch(f"train diabetes --out {folders[0]} --overwrite --radius 1").status == 0
    assert model.read_bytes() != before and not any(file.exists() for file in events)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--radius -1", "--radius"),
        ("--radius nan", "--radius"),
        ("--test-fraction 1", "--test-fraction"),
        ("absent.csv", "no such file"),
        ("--model tree", "--model must be one of"),
        ("--model lad --label-cost 1", "--label-cost does not apply"),
        ("--model lad", "where a number is due"),
        ("--drop target --target target", "names the target"),
        ("--resume", "--resume needs --out"),
        ("--model absent:network", "cannot import absent:network"),
    ],
)
def test_a_slip_is_one_line_and_leaves_nothing_behind(drotorch, line, message):
    assert message in drotorch(f"train {line}").error and not os.listdir()


@pytest.mark.slow
def test_sigterm_saves_and_resume_ends_as_the_straight_run(drotorch):
    line = (
        "train --model mlp --hidden 8 --passes 60 --batch-size 32 --radius 0.1 --test-fraction 0 --json --out"
    )
    process = ModuleProcess("drotorch", *line.split(), "cut")
    while not Path("cut/robust-checkpoint.pt").exists() and process.poll() is None:
        time.sleep(0.005)
    process.terminate()
    assert process.wait() == 128 + signal.SIGTERM and not Path("cut/model.npz").exists()
    assert "different radius" in drotorch(f"{line} cut --resume --radius 0.3").error
    assert drotorch(f"{line} cut --resume").json["objective"] == drotorch(f"{line} whole").json["objective"]


@pytest.mark.slow
def test_torchrun_gives_one_report(tmp_path):
    flags = ["--nproc-per-node=2", SCRIPT, "--model", "mlp", "--passes", "6", "--batch-size", "16", "--json"]
    out = subprocess.run(
        [*TORCHRUN, *flags], cwd=tmp_path, capture_output=True, check=True, timeout=240
    ).stdout
    assert json.loads(out)["accuracy"] > 0.9 and len(list((tmp_path / "runs").iterdir())) == 1


@needs_public_data
@pytest.mark.parametrize(
    "name", ["a1a", "a9a", "a9a.t", "adult-test.csv", "ionosphere.csv", "winequality-red.csv"]
)
def test_public_files_train_as_they_are(drotorch, name):
    assert drotorch(f"train '{PUBLIC / name}' --json").json["converged"]


@needs_public_data
def test_adult_with_an_automatic_radius(drotorch):
    assert drotorch(f"train '{PUBLIC}/adult-train.csv' --radius auto --out run").status == 0
    report = drotorch(f"evaluate run '{PUBLIC}/adult-test.csv' --json").json
    assert report["samples"] == 16_281 and report["accuracy"] >= 0.84


@needs_public_data
def test_libsvm_files_may_differ_in_their_highest_index(drotorch):
    assert drotorch(f"train '{PUBLIC}/a1a' --out run").status == 0
    predictions = [
        line.split(",")[0] for line in drotorch(f"predict run '{PUBLIC}/a9a.t'").out.splitlines()[1:]
    ]
    labels = [line.split()[0] for line in (PUBLIC / "a9a.t").read_text().splitlines()]
    assert np.mean(np.array(predictions, int) == np.array(labels, int)) > 0.8
