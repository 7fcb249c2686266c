"""`ReweightedObjective` against autograd, the libraries' own objectives, and ordinary training's risk."""

import copy
import pickle
import subprocess
import sys

import lightgbm
import numpy as np
import pandas as pd
import pytest
import torch
import xgboost
from scipy.optimize import minimize
from sklearn.base import clone
from torch.nn import functional

from drotorch.integrations.boosting import ReweightedObjective
from drotorch.reweighting import KL, ChiSquare, CVaR, Spectral, TotalVariation, WorstGroup
from tests.support.paths import ROOT

RANDOM = np.random.default_rng(0)
X, WEIGHTS = RANDOM.normal(size=(600, 3)).astype(np.float32), RANDOM.integers(0, 4, 600).astype(float)
GROUPS = np.where(X[:, 2] > 1.2, "rare", "common")
# The rare group follows another rule and is noisier, so that ordinary training does neglect it.
NOISE = np.where(GROUPS == "rare", 1.5, 0.5) * (RANDOM.exponential(size=600) - 1)
SIGNAL = np.where(GROUPS == "rare", -X[:, 0], X[:, 0]) * 2 + X[:, 1] + NOISE
LABELS = {"logistic": (SIGNAL > 1) * 1, "softmax": np.digitize(SIGNAL, [-1, 2]), "squared": SIGNAL}
BUILT_IN = {
    lightgbm: {"logistic": "binary", "softmax": "multiclass", "squared": "l2"},
    xgboost: {"logistic": "binary:logistic", "softmax": "multi:softprob", "squared": "reg:squarederror"},
}
RISKS = [WorstGroup(), CVaR(0.2), ChiSquare(1), KL(0.5), TotalVariation(0.1), Spectral([1] * 9 + [30])]
QUIET = {"verbose": -1, "n_jobs": 1}
EACH_LIBRARY = pytest.mark.parametrize("library", BUILT_IN, ids=lambda library: library.__name__)
EACH_LOSS = pytest.mark.parametrize("loss", LABELS)


def losses_of(loss, scores, labels):
    scores, labels = torch.as_tensor(scores).double(), torch.tensor(labels)
    if loss == "softmax":
        return functional.cross_entropy(scores, labels, reduction="none")
    if loss == "logistic":
        return functional.binary_cross_entropy_with_logits(scores, labels.double(), reduction="none")
    return (scores - labels).square() / 2


def scores_of(library, loss, objective=None, labels=None, weights=None, rounds=50, **params):
    """The raw scores of the training rows, by default under the library's own objective."""
    labels = LABELS[loss] if labels is None else labels
    params |= {"max_depth": 3, "n_jobs": 1, "learning_rate": 0.2} | (
        {"num_class": 3} if loss == "softmax" else {}
    )
    if library is lightgbm:
        params |= {"objective": objective or BUILT_IN[library][loss], "verbose": -1, "min_data_in_leaf": 5}
        model = lightgbm.train(params, lightgbm.Dataset(X, labels, weight=weights), rounds)
        return model.predict(X, raw_score=True)
    data = xgboost.DMatrix(X, labels, weight=weights)
    model = xgboost.train({**params, "objective": BUILT_IN[library][loss]}, data, rounds, obj=objective)
    return model.predict(data, output_margin=True)


@EACH_LOSS
def test_derivatives_are_those_of_autograd(loss):
    scores = np.random.default_rng(1).normal(size=(600, 3) if loss == "softmax" else 600)
    objective = ReweightedObjective(WorstGroup(), GROUPS, loss=loss)
    gradient, hessian = (part.reshape(600, -1) for part in objective(LABELS[loss], scores, WEIGHTS))
    point = torch.tensor(scores, requires_grad=True)
    (first,) = torch.autograd.grad(losses_of(loss, point, LABELS[loss]).sum(), point, create_graph=True)
    first = first.reshape(600, -1)
    weights = gradient[:, 0] / first[:, 0].detach().numpy()
    assert weights.sum() == pytest.approx(WEIGHTS.sum()) and not weights[WEIGHTS == 0].any()
    for name in ("rare", "common"):
        rows = (name == GROUPS) & (WEIGHTS > 0)
        assert np.ptp(weights[rows] / WEIGHTS[rows]) < 1e-9
    for column in range(first.shape[1]):
        (second,) = torch.autograd.grad(first[:, column].sum(), point, retain_graph=True)
        curvature = second.reshape(600, -1)[:, column].numpy() * (1.5 if loss == "softmax" else 1)
        assert gradient[:, column] == pytest.approx(weights * first[:, column].detach().numpy())
        assert hessian[:, column] == pytest.approx(weights * curvature)


@EACH_LIBRARY
@EACH_LOSS
def test_the_mean_gives_the_librarys_own_model(library, loss):
    start = {"boost_from_average": False} if library is lightgbm else {"base_score": 0.5}
    own, ours = (
        scores_of(library, loss, objective, weights=WEIGHTS + 0.5, rounds=8, **start)
        for objective in (None, ReweightedObjective(CVaR(1), loss=loss))
    )
    assert ours == pytest.approx(own, abs=1e-4)


@EACH_LIBRARY
@EACH_LOSS
@pytest.mark.parametrize("risk", RISKS, ids=lambda risk: type(risk).__name__)
def test_the_risk_falls_below_that_of_ordinary_training(library, loss, risk):
    plain, ours = (
        risk(losses_of(loss, scores_of(library, loss, objective), LABELS[loss]), GROUPS)
        for objective in (None, ReweightedObjective(risk, GROUPS, loss=loss))
    )
    assert ours < 0.95 * plain


@EACH_LIBRARY
@pytest.mark.parametrize("risk", RISKS[:2], ids=repr)
@pytest.mark.parametrize(("unit", "offset"), [(0.01, 0), (1e6, 0), (1, -1e5), (1e3, 1e7)])
def test_targets_may_have_any_units_and_mean(library, risk, unit, offset):
    labels = SIGNAL * unit + offset
    plain, ours = (
        risk(losses_of("squared", scores_of(library, "squared", objective, labels), labels), GROUPS)
        for objective in (None, ReweightedObjective(risk, GROUPS, loss="squared"))
    )
    assert ours < 0.9 * plain


@EACH_LIBRARY
@pytest.mark.parametrize("params", [{"reg_lambda": 1}, {"max_delta_step": 5}], ids=str)
def test_a_penalty_on_the_leaves_does_not_hold_back_the_intercept(library, params):
    objective = ReweightedObjective(CVaR(0.5), loss="squared")
    near, far = (scores_of(library, "squared", objective, SIGNAL + by, rounds=3, **params) for by in (0, 1e3))
    assert np.abs(far - 1e3 - near).mean() < 0.01


@pytest.mark.parametrize(
    "groups",
    [
        pd.Series(GROUPS, index=np.arange(600)[::-1], dtype="category"),
        torch.tensor(GROUPS == "rare"),
        [(None, np.nan, pd.NA, pd.NaT)[row % 4] if name == "rare" else 1 for row, name in enumerate(GROUPS)],
        [2 if name == "rare" else (1, 1.0, np.int8(1))[row % 3] for row, name in enumerate(GROUPS)],
    ],
    ids=["series", "tensor", "missing", "numbers"],
)
def test_groups_are_compared_by_value_and_missing_ones_are_a_group(groups):
    labels, found = LABELS["logistic"], []
    for given in (GROUPS, groups):
        objective = ReweightedObjective(WorstGroup(), given)
        found.append([*objective(labels, X[:, 0])[0], objective.metric(given)(labels, X[:, 0])])
    assert found[1] == pytest.approx(found[0])


def test_pickles_find_their_classes_where_the_first_release_had_them():
    objective = ReweightedObjective(WorstGroup(), GROUPS)
    stored = pickle.dumps((objective, objective.metric(GROUPS)), 0).replace(
        b"boosting.objective", b"boosting"
    )
    for ours, loaded in zip((objective, objective.metric(GROUPS)), pickle.loads(stored), strict=True):
        assert np.array_equal(*(call(LABELS["logistic"], X[:, 0]) for call in (ours, loaded)))


@EACH_LIBRARY
@EACH_LOSS
@pytest.mark.parametrize("rate", [0.3, 1.0])
@pytest.mark.parametrize("risk", RISKS, ids=lambda risk: type(risk).__name__)
def test_long_steps_end_at_the_least_risk(library, loss, rate, risk):
    """Trees on one binary feature are two free scores, so a direct search finds the least risk."""
    side, noise = X[:, 0] > 0, X[:, 1] + 0.5 * (X[:, 0] > 0)
    groups = np.digitize(noise, [-0.8, 1.2]) if loss == "softmax" else (noise > 0.9) * 1
    labels, width = (1e3 * noise + 5e4 if loss == "squared" else groups), (3 if loss == "softmax" else 1)
    objective = ReweightedObjective(risk, groups, loss=loss)
    params = {"learning_rate": rate, "n_jobs": 1} | ({"num_class": 3} if loss == "softmax" else {})
    if library is lightgbm:
        data = lightgbm.Dataset(side[:, None] * 1.0, labels)
        last = lightgbm.train({**params, "objective": objective, "verbose": -1}, data, 40).predict([[0], [1]])
    else:
        model = xgboost.train(params, xgboost.DMatrix(side[:, None] * 1.0, labels), 40, obj=objective)
        last = model.inplace_predict(np.array([[0.0], [1.0]]), predict_type="margin")

    def risk_of(scores):
        return float(risk(losses_of(loss, scores.reshape(2, width)[side * 1].squeeze(), labels), groups))

    start = np.full(2 * width, labels.mean() if loss == "squared" else 0.0)
    starts = (start, last.ravel().astype(float))
    least = min(minimize(risk_of, at, method="Nelder-Mead", options={"maxfev": 60}).fun for at in starts)
    assert risk_of(last) < 1.02 * least


@pytest.mark.parametrize("risk", RISKS[:2], ids=repr)
def test_full_newton_steps_on_rare_classes_do_not_diverge(risk):
    labels = np.digitize(X[:, 0] + NOISE, [-2, -1, 0, 1, 2.5])
    params = {
        "objective": ReweightedObjective(risk, loss="softmax"),
        "num_class": 6,
        "eta": 1,
        "max_depth": 3,
    }
    model = lightgbm.train(params | QUIET, lightgbm.Dataset(X, labels), 25)
    assert risk(losses_of("softmax", model.predict(X), labels), labels) < np.log(6)  # A constant's.


def test_a_size_adjustment_moves_weight_to_the_small_group():
    groups, labels = np.repeat([0, 1], [400, 100]), np.arange(500) % 2
    _, hessian = ReweightedObjective(WorstGroup(size_adjustment=1), groups)(labels, np.zeros(500))
    small, large = hessian[400:].sum(), hessian[:400].sum()
    assert np.log(small / large) == pytest.approx(11 * (1 / 10 - 1 / 20))  # One step, and ten ahead.


@EACH_LOSS
@pytest.mark.parametrize("risk", RISKS[:2], ids=repr)
def test_wrappers_and_later_runs_give_the_same_model(loss, risk):
    objective, labels = ReweightedObjective(risk, GROUPS, loss=loss), LABELS[loss]
    kind = "Regressor" if loss == "squared" else "Classifier"
    settings = {"objective": objective, "n_estimators": 6, "max_depth": 3, "learning_rate": 0.2, "n_jobs": 1}
    models = {
        xgboost: getattr(xgboost, f"XGB{kind}")(**settings),
        lightgbm: getattr(lightgbm, f"LGBM{kind}")(**settings, verbose=-1, min_child_samples=5),
    }
    for library, model in models.items():
        expected = scores_of(library, loss, copy.deepcopy(objective), weights=WEIGHTS, rounds=6)
        raw = {"raw_score": True} if library is lightgbm else {"output_margin": True}
        for again in (model, model, clone(model)):
            again.fit(X, labels, sample_weight=WEIGHTS)
            assert pickle.loads(pickle.dumps(again)).predict(X, **raw) == pytest.approx(expected, abs=1e-5)


@EACH_LIBRARY
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_early_stopping_keeps_the_round_with_the_best_worst_group(library, wrapped, loss):
    objective, labels = ReweightedObjective(WorstGroup(), GROUPS[:300], loss=loss), LABELS[loss]
    train, held_out = (X[:300], labels[:300]), (X[300:], labels[300:])
    metric, log = objective.metric(GROUPS[300:]), {}
    classes = {"num_class": 3} if loss == "softmax" else {}
    callbacks = [lightgbm.early_stopping(3, verbose=False), lightgbm.record_evaluation(log)]
    if library is lightgbm and wrapped:
        model = lightgbm.LGBMClassifier(objective=objective, metric="None", **QUIET)
        model.fit(*train, eval_set=[held_out], eval_metric=metric, callbacks=callbacks)
    elif library is lightgbm:
        data, valid = lightgbm.Dataset(*train), [lightgbm.Dataset(*held_out)]
        params = {"objective": objective, **classes, **QUIET}
        model = lightgbm.train(params, data, 100, valid, feval=metric, callbacks=callbacks)
    elif wrapped:
        model = xgboost.XGBClassifier(
            objective=objective, eval_metric=metric, early_stopping_rounds=3, n_jobs=1
        )
        log = model.fit(*train, eval_set=[held_out], verbose=False).evals_result()
    else:
        data, valid = xgboost.DMatrix(*train), [(xgboost.DMatrix(*held_out), "valid")]
        stopping = {"custom_metric": metric, "early_stopping_rounds": 3, "evals_result": log}
        model = xgboost.train({"n_jobs": 1, **classes}, data, 100, evals=valid, obj=objective, **stopping)
    (history,) = (scores["worst_group_error"] for scores in log.values())
    wrong = objective.predict(model, X[300:]) != labels[300:]
    worst = max(wrong[GROUPS[300:] == name].mean() for name in ("rare", "common"))
    assert len(history) < 100 and worst == pytest.approx(min(history), abs=1e-5)
    probabilities = objective.predict_proba(model, X)
    assert (
        probabilities.sum(1) == pytest.approx(1)
        and (probabilities.argmax(1) == objective.predict(model, X)).all()
    )


def test_the_metric_weighs_each_groups_losses():
    metric = ReweightedObjective(CVaR(0.5), loss="squared").metric(["a", "a", "b", "c"])
    found = metric(np.zeros(4), np.array([2.0, 4, 1, 9]), np.array([3.0, 1, 1, 0]))
    assert found == ("worst_group_loss", (3 * 2 + 8) / 4, False)


def test_each_fold_has_weights_of_its_own_and_groups_belong_to_one_dataset():
    data, folds = lightgbm.Dataset(X, LABELS["logistic"]), [(np.arange(300), np.arange(300, 600))]
    folds.append(folds[0][::-1])
    params = {"objective": ReweightedObjective(WorstGroup()), "min_data_in_leaf": 5, **QUIET}
    together, alone = (
        lightgbm.cv(params, data, 5, used, return_cvbooster=True)["cvbooster"].boosters[0].predict(X)
        for used in (folds, folds[:1])
    )
    assert together == pytest.approx(alone)
    with pytest.raises(ValueError, match="600 labels, but the training data has 300 rows"):
        lightgbm.cv({**params, "objective": ReweightedObjective(WorstGroup(), GROUPS)}, data, 5, folds)


@pytest.mark.parametrize(
    ("loss", "labels", "shape", "message"),
    [
        ("hinge", [0, 1], 2, "loss must be one of"),
        ("logistic", [1, -1], 2, "row 1 has -1"),
        ("logistic", [0, 1], (2, 3), 'use "softmax"'),
        ("softmax", [0, 1], 2, "set num_class"),
        ("softmax", [0, 3], (2, 3), "from 0 to 2"),
        ("squared", [0, np.nan], 2, "finite labels"),
        ("squared", [[0, 1], [0, 1]], (2, 2), "needs one label"),
    ],
)
def test_bad_labels_and_losses_are_refused(loss, labels, shape, message):
    with pytest.raises(ValueError, match=message):
        ReweightedObjective(CVaR(0.5), loss=loss)(np.array(labels), np.zeros(shape))


@pytest.mark.slow
def test_neither_library_is_imported():
    code = "import sys, drotorch.integrations.boosting; assert not {'lightgbm', 'xgboost'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
