"""The command line aims at the shift, compares fairly, and leaves no useless model."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score, log_loss
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from drotorch import load

pytestmark = pytest.mark.slow


def table(rows=300, seed=0, noise=0.5, level=0.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc"))
    return frame.assign(
        site=rng.choice(list("xyz"), rows), y=(frame.a + noise * rng.normal(size=rows) > level).astype(int)
    )


@pytest.mark.tunes
def test_validation_rows_choose_the_radius_and_the_flip_cost(drotorch):
    table().to_csv("old.csv", index=False)
    (later := table(150, 1, noise=3)).to_csv("new.csv", index=False)
    report = drotorch("train old.csv --validate new.csv --label-cost auto --out run --json").json
    best = min(report["radius_search"], key=lambda trial: trial["loss"])
    assert (report["radius"], report["label_cost"]) == (best["radius"], best["label_cost"])
    assert log_loss(later.y, load("run").predict_proba(later)) == pytest.approx(best["loss"], rel=2e-2)
    assert report["tuned"]["ridge"] >= 0.1


@pytest.mark.tunes
def test_the_tuned_row_is_a_ridge_model_and_uneven_classes_get_balanced_accuracy(drotorch):
    (train := table(level=0.8).drop(columns="site")).to_csv("train.csv", index=False)
    (test := table(seed=1, level=0.8).drop(columns="site")).to_csv("test.csv", index=False)
    report = drotorch("train train.csv --test test.csv --radius 0.01 --no-standardize --out run --json").json
    peer = LogisticRegression(C=1 / (300 * report["tuned"]["ridge"])).fit(train[list("abc")], train.y)
    assert report["tuned"]["loss"] == pytest.approx(
        log_loss(test.y, peer.predict_proba(test[list("abc")])), rel=1e-2
    )
    assert report["balanced_accuracy"] == pytest.approx(
        balanced_accuracy_score(test.y, load("run").predict(test))
    )
    assert report["verdict"].startswith("Against the tuned model, robustness cost")
    assert next(iter(report["worst_case"]["columns"])) == "a"
    assert "worst_case/columns/text_summary" in EventAccumulator("run/robust").Reload().Tags()["tensors"]


def test_groups_are_left_out_in_turn_and_a_time_column_trains_on_the_past(drotorch):
    frame = table().assign(day=pd.date_range("2020-01-01", periods=300)[::-1].strftime("%Y-%m-%d"))
    frame.to_csv("rows.csv", index=False)
    text = drotorch("train rows.csv --target y --group site").out
    assert "groups that were left out in turn" in text and all(f"  {site}  " in text for site in "xyz")
    report = drotorch("train rows.csv --target y --group day --json").json
    assert [group["group"] for group in report["groups"]] == ["from 2020-07-19", "from 2020-09-07"]


def test_the_report_says_when_a_search_ended_early(drotorch):
    table(1500, noise=0.05).drop(columns="site").to_csv("rows.csv", index=False)
    text = drotorch("train rows.csv --radius auto --out run").out
    trials = json.loads(Path("run/report.json").read_text())["radius_search"]
    folds = max(trial["folds"] for trial in trials)
    assert folds < 5 and f"least loss in {folds} of 5 cross-validation folds." in text
    assert f"radii from {trials[0]['radius']:g} to 1," in text and trials[-1]["radius"] == 1


def test_odd_groups_neither_decide_nor_stop_a_search(drotorch):
    frame = table(200)[["a", "b", "y", "site"]]
    frame.loc[:3, ["a", "y", "site"]] = [3.0, 0, "Odd"]
    frame.to_csv("tiny.csv", index=False)
    report = drotorch("train tiny.csv --group site --json").json
    assert report["accuracy"] > 0.75 and "'y'" in report["notes"][0]
    frame.assign(site=frame.y.map({0: "P", 1: "Q"})).to_csv("apart.csv", index=False)
    report = drotorch("train apart.csv --group site --radius 0.1 --json").json
    assert "random folds" in report["notes"][-1] and [group["group"] for group in report["groups"]] == [
        "P",
        "Q",
    ]


def test_a_stated_ridge_does_not_cost_the_default_radius(drotorch):
    table(100).to_csv("rows.csv", index=False)
    assert drotorch("train rows.csv --ridge 1 --json").json["radius"] >= 0.01


@pytest.mark.parametrize("model", ["logistic", "mlp --passes 4"])
def test_the_worst_group_is_trained_and_reported(drotorch, model):
    table().to_csv("rows.csv", index=False)
    report = drotorch(f"train rows.csv --model {model} --group site,y --reweight group --json").json
    assert len(report["groups"]) == 6 and (report["radius"] > 0) == (model == "logistic")
    assert report["risk"] == pytest.approx(max(group["robust"]["loss"] for group in report["groups"]))
    assert sum(part["weight"] for part in report["worst_case"]["groups"].values()) == pytest.approx(1)


def test_a_constant_model_gets_a_note_and_the_default_radius_avoids_one(drotorch, monkeypatch):
    monkeypatch.setattr("drotorch.tabular.models.linear.RIDGES", (0.001,))
    table(1000, noise=0.2, level=1.9).to_csv("rare.csv", index=False)
    assert "model is constant" in drotorch("train rare.csv --radius 0.1").err
    assert "larger tail" in drotorch("train rare.csv --reweight cvar:0.01").err
    report = drotorch("train rare.csv --json").json
    assert (
        report["radius"] < 0.1
        and "default radius" in report["notes"][-1]
        and report["balanced_accuracy"] > 0.55
    )
    table().to_csv("even.csv", index=False)
    assert drotorch("train even.csv --json").json["radius"] == 0.1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--reweight cvar:2", "tail"), ("diabetes --reweight group", "--group"), ("--reweight x", "chi2:R")],
)
def test_bad_sets_are_refused(drotorch, flags, cause):
    assert cause in drotorch(f"train {flags}").error


@pytest.mark.parametrize("flags", ["--target site --model multinomial", "--target a", "--model svm"])
def test_load_predicts_what_the_command_does(drotorch, flags):
    (frame := table()).to_csv("rows.csv", index=False)
    assert drotorch(f"train rows.csv {flags} --radius 0.001 --test-fraction 0 --out run").status == 0
    printed, saved = pd.read_csv(io.StringIO(drotorch("predict run rows.csv").out)), load("run")
    for data in (frame[frame.columns[::-1]], "rows.csv"):
        assert saved.predict(data).tolist() == pytest.approx(printed.prediction.tolist())
    if "multinomial" in flags:
        assert saved.predict_proba(frame) == pytest.approx(printed.iloc[:, 1:].to_numpy())
