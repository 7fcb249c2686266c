"""drotorch predict and drotorch evaluate, and the format that they read."""

import csv
import io
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from drotorch import load
from drotorch.tabular.models import archive
from drotorch.tabular.readers import read_table
from drotorch.tabular.table import ReadOptions
from tests.support.customers import customers
from tests.support.paths import FIXTURES
from tests.support.processes import ModuleProcess

OWN_CODE = """
from torch import nn

def network(features, outputs):
    print("chatter")
    return nn.Sequential(nn.Linear(features, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, outputs))

def absolute(outputs, targets):
    return (outputs - targets).abs()

def mean(outputs, targets):
    return (outputs - targets).abs().mean()
"""


def table(outcome):
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))


@pytest.fixture
def trained(drotorch):
    customers().to_csv("data.csv", index=False)
    return drotorch("train data.csv --test data.csv --out run --json").json


@pytest.mark.parametrize("model", ["logistic --target city", "svm", "lad --target age", "mlp --passes 9"])
@pytest.mark.slow
def test_a_new_process_predicts_what_the_trained_model_did(drotorch, monkeypatch, model):
    frame, kept, save = customers(), [], archive.save
    frame.to_csv("data.csv", index=False)
    monkeypatch.setattr(archive, "save", lambda *arguments: (kept.extend(arguments), save(*arguments)))
    assert drotorch(f"train data.csv --out run --model {model}").status == 0
    _, live, preparation = kept[-3:]  # A run saves again if it replaces the default radius.
    assert ModuleProcess("drotorch", "predict", "run", "data.csv", "--out", "out.csv").wait() == 0
    values, probabilities = live.predict(preparation.labelled(read_table(Path("data.csv"), ReadOptions()))[0])
    found, classes = pd.read_csv("out.csv", dtype=str), preparation.target.classes
    assert found.prediction.tolist() == [
        classes[value] if classes else str(value) for value in values.tolist()
    ]
    assert probabilities is None or np.array_equal(found.iloc[:, 1:].map(float), probabilities)


@pytest.mark.parametrize(
    ("name", "data"),
    [("linear", "rows.csv"), ("mlp", "rows.csv"), ("regression", "rows.csv"), ("sparse", "rows.svm")],
)
def test_a_version_1_model_opens_whole(drotorch, name, data):
    files = f"'{FIXTURES}/model-v1-{name}.npz' '{FIXTURES / data}'"
    expected = json.loads((FIXTURES / "model-v1-expected.json").read_text())[name]
    found = table(drotorch(f"predict {files}"))
    assert found.iloc[:, -1].tolist() == pytest.approx(expected["last_column"], rel=1e-5)
    for rows in (FIXTURES / data, *([] if name == "sparse" else [pd.read_csv(FIXTURES / data)])):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The notes.
            predictions = load(FIXTURES / f"model-v1-{name}.npz").predict(rows)
        assert predictions.tolist() == pytest.approx(found.prediction.tolist())
    loss = drotorch(f"evaluate {files} --json").json["worst_case_loss"]
    assert loss == pytest.approx(expected["worst_case_loss"], rel=1e-3)


def test_columns_are_matched_by_name_and_the_target_may_be_absent(drotorch, trained):
    other = (
        customers().assign(extra="x")[["extra", "city", "score", "income", "age"]].rename(columns=str.upper)
    )
    other.to_csv("other.csv", index=False, sep=";", decimal=",")
    other[:1].to_csv("one.csv", index=False)
    other.drop(columns="AGE").to_csv("lacking.csv", index=False)
    expected = table(drotorch("predict run data.csv"))
    pd.testing.assert_frame_equal(table(drotorch("predict run other.csv")), expected)
    pd.testing.assert_frame_equal(table(drotorch("predict run one.csv")), expected[:1])
    assert "lacks the model's column 'age'" in drotorch("predict run lacking.csv").error
    assert "'churn', which is the target" in drotorch("evaluate run other.csv").error


def test_an_unseen_category_counts_as_none_and_a_gap_as_the_median(drotorch, trained):
    Path("new.csv").write_text("age,income,score,city\n?,20000.5,1.5,Oslo\n")
    outcome, weights = drotorch("predict run new.csv"), pd.read_csv("run/coefficients.csv").iloc[:, 1]
    logit = weights @ np.array([customers().age.median(), 20000.5, 1.5, 0, 0, 0, 1])
    assert table(outcome)["probability yes"][0] == pytest.approx(1 / (1 + np.exp(-logit)))
    assert "'oslo'" in outcome.err and "Filled 1 missing value" in outcome.err


def test_user_text_cannot_become_a_formula(drotorch):
    frame = customers().replace({"yes": "=1+1", "no": "@SUM(A1)", "Zürich": "+cmd;=2"})
    frame.rename(columns={"age": "-age"}).to_csv("data.csv", index=False)
    assert drotorch("train data.csv --out run").status == 0
    for text in (
        drotorch("predict run data.csv --keep city,1").out,
        Path("run/coefficients.csv").read_text(),
    ):
        cells = [
            cell for mark in ",;" for row in csv.reader(io.StringIO(text), delimiter=mark) for cell in row
        ]
        risky = [cell for cell in cells if cell.startswith(tuple("=+-@"))]
        assert "'-age" in cells and not pd.to_numeric(pd.Series(risky), errors="coerce").isna().any()


def test_evaluate_prints_and_plots_the_curve(drotorch, trained):
    report = drotorch("evaluate run data.csv --radii 0,0.1,1 --plot curve.png --json").json
    losses = [point["worst_case_loss"] for point in report["curve"]]
    assert losses == sorted(losses) and losses[1] == pytest.approx(trained["objective"])
    assert report["accuracy"] == trained["accuracy"] and Path("curve.png").read_bytes()[1:4] == b"PNG"
    assert "standard deviations" in drotorch("evaluate run data.csv").out


@pytest.mark.parametrize(
    "flags",
    ["--model orthogonal", "--model mlp --norm 1", "--model mlp --norm inf --order inf --certified 0.3"],
)
@pytest.mark.attacks
def test_a_networks_report_and_dashboard_show_the_band(drotorch, flags):
    customers().to_csv("data.csv", index=False)
    trained = drotorch(f"train data.csv {flags} --hidden 8 --passes 30 --out run --json").json
    for point in (
        trained,
        *drotorch("evaluate run data.csv --radii 0.1,1 --plot band.svg --json").json["curve"],
    ):
        assert point["worst_case_loss"] <= point["proven_loss"] < 2 * point["worst_case_loss"]
        assert point["proven_accuracy"] <= point["worst_case_accuracy"]
    tags = EventAccumulator("run/robust").Reload().Tags()
    assert (
        "robustness/loss_upper_bound_by_radius_x1000" in tags["scalars"]
        and "certified" in Path("band.svg").read_text()
    )


@pytest.mark.parametrize(
    ("flags", "cause"), [("--model orthogonal", "does not apply"), ("--model mlp --radius 0", "above 0")]
)
def test_certified_is_refused_where_it_cannot_act(drotorch, flags, cause):
    customers().to_csv("data.csv", index=False)
    assert cause in drotorch(f"train data.csv {flags} --norm inf --order inf --certified 0.3").error


def test_earlier_output_and_inputs_are_kept(drotorch, trained):
    Path("kept.png").write_text("mine")
    assert "--overwrite" in drotorch("predict run data.csv --out kept.png").error
    assert "--overwrite" in drotorch("evaluate run data.csv --plot kept.png").error
    assert "an input" in drotorch("predict run data.csv --out data.csv --overwrite").error
    assert Path("kept.png").read_text() == "mine"


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_other_files_are_refused_and_no_pickle_runs(drotorch, trained):
    arrays = dict(np.load("run/model.npz"))
    newer = json.loads(arrays["description"].tobytes()) | {"version": archive.FORMAT_VERSION + 1}
    np.savez("newer.npz", **arrays | {"description": np.frombuffer(json.dumps(newer).encode(), np.uint8)})
    np.savez("pickled.npz", **arrays | {"scale": np.array([Trap()])})
    Path("plain.npz").write_bytes(pickle.dumps(Trap()))
    Path("cut.npz").write_bytes(Path("run/model.npz").read_bytes()[:900])
    assert "upgrade drotorch" in drotorch("predict newer.npz data.csv").error
    for name in ("pickled", "plain", "cut"):
        assert "not a drotorch model" in drotorch(f"predict {name}.npz data.csv").error
    assert not Path("sprung").exists()


def test_ones_own_network_and_loss_run_only_when_named(drotorch):
    Path("own_code.py").write_text(OWN_CODE)
    customers().to_csv("data.csv", index=False)
    line = "train data.csv --target income --test data.csv --model own_code:network --passes 9 --json"
    assert 'reduction="none"' in drotorch(f"{line} --loss own_code:mean").err
    report = drotorch(f"{line} --loss own_code:absolute --out run").json
    assert report["loss"] == pytest.approx(report["mae"])
    assert "if you trust it, pass --model own_code:network" in drotorch("predict run data.csv").error
    predictions = table(drotorch("predict run data.csv --model own_code:network")).prediction
    assert (predictions - customers().income).abs().mean() == pytest.approx(report["mae"])
    again = drotorch("evaluate run data.csv --model own_code:network --loss own_code:absolute --json").json
    assert again["loss"] == pytest.approx(report["loss"])


@pytest.mark.parametrize("flags", ["multinomial", "svm", "logistic --label-cost 2", "quantile", "portfolio"])
def test_the_curve_has_the_estimators_worst_case_at_every_radius(drotorch, flags):
    rng = np.random.default_rng(0)
    X, y = rng.normal(0, 0.05, (60, 2)), np.arange(60) % 3
    frame = pd.DataFrame(X + 0.02 * y[:, None], columns=["a", "b"])
    (frame if flags == "portfolio" else frame.assign(y=y)).to_csv("small.csv", index=False)
    drotorch(f"train small.csv --model {flags} --radius 0.01 --test-fraction 0 --max-iter 50 --out small")
    model, radii = archive.load("small")[0], [0.0, 0.02, 0.3, 5.0]
    targets = None if flags == "portfolio" else y
    expected = [model.estimator.worst_case_loss(X, targets, radius=radius) for radius in radii]
    assert [point.loss for point in model.curve(X, targets, radii)] == pytest.approx(expected, rel=1e-9)
