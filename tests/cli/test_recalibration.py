"""--validate recalibrates the saved model and its rival."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, logit
from sklearn.metrics import log_loss

from drotorch import load
from drotorch.tabular.models import archive
from drotorch.tabular.models.recalibration import for_classes, for_numbers
from tests.support.paths import FIXTURES


def table(rows, seed, shift=0.0, classes=2):
    """After a shift, the level of the target has risen. With `classes=0` it is a number."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 2)), columns=["a", "b"])
    y = 2 * frame.a + random.logistic(size=rows) + shift
    return frame.assign(y=np.digitize(y, [0, 2][: classes - 1]) if classes else y)


def write_files(classes=2):
    table(200, 0, 0, classes).to_csv("old.csv", index=False)
    table(100, 1, 2, classes).to_csv("new.csv", index=False)
    table(200, 2, 2, classes).to_csv("test.csv", index=False)
    return "train old.csv --validate new.csv --test test.csv --radius 0.05"


@pytest.mark.parametrize("classes", [2, 3])
def test_the_fit_is_the_mode_under_a_prior_of_precision_2(classes):
    random = np.random.default_rng(0)
    scores, y = random.normal(size=(40, classes)), random.integers(classes, size=40)

    def objective(point):
        return point @ point - log_softmax(np.exp(point[0]) * scores + point[1:], 1)[np.arange(40), y].sum()

    best, found = minimize(objective, np.zeros(classes + 1)).x, for_classes(scores, y)
    assert [np.log(found.scale), *found.biases] == pytest.approx(best, abs=1e-3)


def test_a_level_is_shrunk_by_two_rows_in_any_units():
    for unit in (1e-6, 1.0, 1e6):
        found = for_numbers(np.zeros(8), unit * np.arange(8.0))
        assert (found.scale, found.biases[0] / unit) == pytest.approx((1, 3.5 * 8 / 10), rel=1e-4)
    assert for_numbers(np.ones(3), np.ones(3)).biases == [0]


@pytest.mark.parametrize(
    ("model", "classes"),
    [("logistic", 3), ("multinomial", 3), ("svm", 2), ("least-squares", 0), ("quantile", 0), ("huber", 0)],
)
def test_the_saved_model_and_its_rival_follow_a_shift_in_level(drotorch, model, classes):
    command = f"{write_files(classes)} --model {model} --json"
    after, before = drotorch(f"{command} --out run").json, drotorch(f"{command} --no-recalibrate").json
    assert after["objective"] == before["objective"] and before["recalibration"] is None
    assert after["loss"] < 0.9 * before["loss"] and after["tuned"]["loss"] < 0.9 * before["tuned"]["loss"]
    assert after["ordinary"]["loss"] == before["ordinary"]["loss"]
    again = drotorch("evaluate run test.csv --radii 0.05 --json").json
    assert again["loss"] == pytest.approx(after["loss"]) and again["recalibration"] == after["recalibration"]
    assert again["worst_case_loss"] == pytest.approx(after["worst_case_loss"])


@pytest.mark.parametrize("classes", [2, 0])
def test_a_network_is_saved_and_certified_as_recalibrated(drotorch, classes):
    write_files(classes)
    flags = "--model mlp --hidden 4 --passes 5 --radius 0 --test-fraction 0"
    assert drotorch(f"train old.csv --validate new.csv {flags} --out run").status == 0
    model, rows = archive.load("run", scoring=True)[0], table(20, 2, 2, classes)
    X, y = rows[["a", "b"]].to_numpy(copy=True), rows.y.to_numpy()
    trained = archive.build_model(model.spec)
    trained.restore(model.arrays())
    assert model.mean_loss(X, y) < 0.9 * trained.mean_loss(X, y)
    (point,) = model.curve(X, y, [0.01])
    assert model.mean_loss(X, y) < point.loss <= point.proven_loss < 1.1 * model.mean_loss(X, y)


def test_predictions_coefficients_and_the_worst_case_are_of_the_recalibrated_model(drotorch):
    text = drotorch(f"{write_files()} --no-standardize --out run").out
    assert "of the model before that" in text and "recalibrated there too" in text
    rows, weights = pd.read_csv("test.csv"), pd.read_csv("run/coefficients.csv").iloc[:, 1].to_numpy()
    probabilities = load("run").predict_proba(rows)[:, 1]
    assert logit(probabilities) == pytest.approx(rows[["a", "b"]].to_numpy() @ weights[:2] + weights[2])
    worst = log_loss(rows.y, probabilities) + 0.05 * np.linalg.norm(weights[:2])
    assert drotorch("evaluate run test.csv --json").json["worst_case_loss"] == pytest.approx(worst)
    assert "All figures are of the recalibrated model" in drotorch("evaluate run test.csv").out


def test_a_hinge_model_gets_the_best_bias_for_its_own_loss(drotorch):
    found = drotorch(f"{write_files()} --model svm --no-standardize --out run --json").json["recalibration"]
    rows, (trained,) = pd.read_csv("new.csv"), archive.load("run")[0].arrays()["coefficients"]
    scores, bias = found["scale"] * (rows[["a", "b"]].to_numpy() @ trained[:2] + trained[2]), cp.Variable()
    objective = cp.sum(cp.pos(1 - cp.multiply(2 * rows.y.to_numpy() - 1, scores + bias))) + bias**2 / 2
    best = cp.Problem(cp.Minimize(objective)).solve()
    bias.value = found["biases"][0]
    assert objective.value == pytest.approx(best, rel=1e-3)


def test_no_reweighting_is_undone(drotorch):
    command = write_files()
    report = drotorch(f"{command} --reweight cvar:0.8 --json").json
    assert report["recalibration"] is report["tuned"]["recalibration"] is None
    assert any("would undo --reweight" in note for note in report["notes"])
    # Only the classes' shares differ in these rows, and balanced classes ignore that.
    rows = table(2000, 3)
    rows[(rows.y == 1) | (rows.index % 8 == 0)].to_csv("new.csv", index=False)
    assert drotorch(f"{command} --json").json["recalibration"]["biases"][0] > 1.5
    assert abs(drotorch(f"{command} --class-weight balanced --json").json["recalibration"]["biases"][0]) < 0.5
    assert "only with --validate" in drotorch("train old.csv --no-recalibrate").error


@pytest.mark.parametrize("name", ["linear", "mlp"])
def test_a_version_3_model_keeps_its_recalibration_and_groups(drotorch, name):
    path = FIXTURES / f"model-v3-{name}.npz"
    expected = json.loads((FIXTURES / "model-v3-expected.json").read_text())
    pd.DataFrame(expected["rows"]).to_csv("rows.csv", index=False)
    assert load(path).predict_proba("rows.csv")[:, 1] == pytest.approx(expected[name], rel=1e-5)
    assert [group["group"] for group in drotorch(f"evaluate '{path}' rows.csv --json").json["groups"]] == [
        "p",
        "q",
    ]


@pytest.mark.parametrize(
    "damage", [{"scale": 1.0}, {"scale": -1.0, "biases": [0]}, {"scale": 1, "biases": []}]
)
def test_a_damaged_recalibration_is_refused(tmp_path, damage):
    arrays = dict(np.load(FIXTURES / "model-v3-linear.npz"))
    description = json.loads(arrays["description"].tobytes()) | {"recalibration": damage}
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(ValueError, match="damaged: its recalibration"):
        load(tmp_path)
