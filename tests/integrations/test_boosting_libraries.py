"""With a neutral risk, `ReweightedObjective` gives each library's own model, or refuses by name."""

import pickle

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import special

from drotorch.integrations.boosting import ReweightedObjective, boosters
from drotorch.reweighting import KL, ChiSquare, CVaR, WorstGroup
from tests.integrations.test_boosting import (
    BUILT_IN,
    EACH_LIBRARY,
    EACH_LOSS,
    GROUPS,
    LABELS,
    QUIET,
    WEIGHTS,
    X,
)

TARGETS = LABELS | {"squared": LABELS["squared"] + 50}


def dataset(library, loss, rows=slice(None), weights=None, offset=None):
    if library is lightgbm:
        return lightgbm.Dataset(X[rows], TARGETS[loss][rows], weight=weights, init_score=offset)
    return xgboost.DMatrix(X[rows], TARGETS[loss][rows], weight=weights, base_margin=offset)


def train(library, loss, objective, data, params=(), rounds=8, run="train", **options):
    """Under the library's own objective if `objective` is None."""
    params = {"objective": BUILT_IN[library][loss], "n_jobs": 1, "max_depth": 2, **dict(params)}
    params |= {"num_class": 3} if loss == "softmax" else {}
    if library is lightgbm:
        params |= {"objective": objective or params["objective"], "verbose": -1}
        return getattr(lightgbm, run)(params, data, rounds, **options)
    params = {name: value for name, value in params.items() if value is not None} | {"verbosity": 0}
    return getattr(xgboost, run)(params, data, rounds, obj=objective, verbose_eval=False, **options)


def raw(library, model, offset=None):
    if library is lightgbm:
        return model.predict(X, raw_score=True) + (0 if offset is None else offset)
    return model.predict(xgboost.DMatrix(X, base_margin=offset), output_margin=True)


def outputs(objective, model, rows=X, **options):
    predict = objective.predict if objective.loss == "squared" else objective.predict_proba
    return predict(model, rows, **options)


def linked(loss, scores):
    if loss == "logistic":
        return special.expit(np.column_stack([-scores, scores]))
    return special.softmax(scores, axis=1) if loss == "softmax" else scores


@EACH_LOSS
@pytest.mark.parametrize("weights", [None, WEIGHTS + 0.5], ids=["even", "weighted"])
@pytest.mark.parametrize(
    ("library", "params"),
    [
        (lightgbm, {}),
        (lightgbm, {"lambda_l2": 5, "lambda_l1": 1, "max_delta_step": 0.7}),
        (lightgbm, {"bagging_fraction": 0.6, "bagging_freq": 1}),
        (lightgbm, {"boosting": "dart", "drop_rate": 0.5}),
        (lightgbm, {"linear_tree": True}),
        (lightgbm, {"min_data_in_leaf": 400, "feature_pre_filter": False}),
        (lightgbm, {"min_data_in_leaf": 400, "feature_pre_filter": False, "boosting": "dart"}),
        (xgboost, {}),
        (xgboost, {"max_delta_step": 0.7, "subsample": 0.7, "colsample_bytree": 0.7}),
        (xgboost, {"booster": "dart", "rate_drop": 0.3}),
        (xgboost, {"booster": "gblinear"}),
        (xgboost, {"num_parallel_tree": 3, "subsample": 0.7}),
    ],
    ids=lambda value: getattr(value, "__name__", None) or "-".join(value),
)
def test_the_mean_gives_the_librarys_own_model_with_its_intercept(library, params, weights, loss):
    objective = ReweightedObjective(CVaR(1), loss=loss)
    own, ours = (
        train(library, loss, used, dataset(library, loss, weights=weights), params)
        for used in (None, objective)
    )
    assert raw(library, ours) == pytest.approx(raw(library, own), abs=1e-3)
    assert outputs(objective, pickle.loads(pickle.dumps(ours))) == pytest.approx(
        linked(loss, raw(library, own)), abs=1e-3
    )


@EACH_LIBRARY
@pytest.mark.parametrize("risk", [KL(0), ChiSquare(0), WorstGroup()], ids=repr)
def test_one_round_of_any_neutral_risk_has_the_intercept_and_raw_scores(library, risk):
    objective = ReweightedObjective(risk, ["all"] * 600)
    own = train(library, "logistic", None, dataset(library, "logistic"), rounds=1)
    ours = train(library, "logistic", objective, dataset(library, "logistic"), {"objective": None}, rounds=1)
    scores = ours.predict(X if library is lightgbm else xgboost.DMatrix(X))
    assert scores == pytest.approx(raw(library, own), abs=1e-5)


@pytest.mark.parametrize("weights", [None, WEIGHTS + 0.5], ids=["even", "weighted"])
def test_a_dataset_keeps_its_own_weights(weights):
    used, fresh = (dataset(lightgbm, "logistic", weights=weights) for _ in range(2))
    train(lightgbm, "logistic", ReweightedObjective(WorstGroup()), used)
    first, second = (raw(lightgbm, train(lightgbm, "logistic", None, data)) for data in (used, fresh))
    assert first == pytest.approx(second)


@EACH_LIBRARY
@EACH_LOSS
@pytest.mark.parametrize("varies", [False, True])
def test_offsets_reach_the_predictions_of_a_saved_model(library, loss, varies, tmp_path):
    offset = np.array([-1.5, 0.25, 1]) + varies * X
    offset = offset if loss == "softmax" else offset[:, 0].copy()
    objective, path = ReweightedObjective(CVaR(1), loss=loss), tmp_path / "model.json"
    own, ours = (
        train(library, loss, used, dataset(library, loss, offset=offset)) for used in (None, objective)
    )
    expected = pytest.approx(linked(loss, raw(library, own, offset)), abs=1e-4)
    ours.save_model(path)
    for model in (ours, library.Booster(model_file=path)):
        assert outputs(objective, model, offset=offset) == expected
        if varies:
            with pytest.raises(ValueError, match="offset="):
                outputs(objective, model)
        else:
            assert outputs(objective, model) == expected
    if library is xgboost:
        assert outputs(objective, ours, xgboost.DMatrix(X, base_margin=offset)) == expected
        bare = xgboost.DMatrix(X)
        assert outputs(objective, ours, bare, offset=offset) == expected and not bare.get_base_margin().size
    with pytest.raises(ValueError, match="offset must be"):
        outputs(objective, ours, offset=offset[:7])


@EACH_LIBRARY
@pytest.mark.parametrize("offset", [None, np.full(600, -1.0)], ids=["intercept", "offset"])
def test_wrappers_give_their_own_probabilities(library, offset):
    objective, labels = ReweightedObjective(CVaR(1)), LABELS["logistic"]
    if library is lightgbm:
        own, ours = (
            lightgbm.LGBMClassifier(objective=used, n_estimators=5, **QUIET).fit(X, labels, init_score=offset)
            for used in (None, objective)
        )
        scores = raw(library, own.booster_, offset)
    else:
        own, ours = (
            xgboost.XGBClassifier(objective=used, n_estimators=5, n_jobs=1).fit(X, labels, base_margin=offset)
            for used in ("binary:logistic", objective)
        )
        scores = raw(library, own.get_booster(), offset)
    assert objective.predict_proba(ours, X) == pytest.approx(linked("logistic", scores), abs=1e-4)


@pytest.mark.parametrize(
    ("library", "loss", "metric"),
    [(lightgbm, "squared", "l2"), (lightgbm, "logistic", "auc"), *((xgboost, loss, None) for loss in LABELS)],
)
def test_early_stopping_and_cv_are_the_librarys_own(library, loss, metric):
    found = []
    for objective in (None, ReweightedObjective(CVaR(1), loss=loss)):
        data, valid = dataset(library, loss, slice(200)), dataset(library, loss, slice(200, None))
        params = {"learning_rate": 0.5}
        if library is lightgbm:
            params["metric"] = metric
            stopping = {"valid_sets": [valid], "callbacks": [lightgbm.early_stopping(3, verbose=False)]}
            folds = {"nfold": 2, "stratified": False}
        else:
            stopping, folds = {"evals": [(valid, "valid")], "early_stopping_rounds": 3}, {"as_pandas": False}
        best = train(library, loss, objective, data, params, 100, **stopping).best_iteration
        table = train(library, loss, objective, dataset(library, loss), params, 3, "cv", **folds)
        found.append([best, *np.concatenate(list(table.values()))])
    assert found[1] == pytest.approx(found[0], abs=1e-4) and 0 < found[0][0] < 90


@EACH_LIBRARY
def test_further_training_is_the_librarys_own_and_forgets_the_best_round(library):
    objective, models = ReweightedObjective(CVaR(1), loss="squared"), []
    for used in (None, objective):
        first = train(library, "squared", used, dataset(library, "squared", slice(100)))
        first.best_iteration = 0 if library is lightgbm else 2
        start = {"init_model" if library is lightgbm else "xgb_model": first}
        models.append(train(library, "squared", used, dataset(library, "squared"), **start))
    assert objective.predict(models[1], X) == pytest.approx(raw(library, models[0]), abs=1e-4)


def test_xgboost_keeps_the_weights_when_it_goes_on_with_the_same_data():
    objective, data = ReweightedObjective(WorstGroup(), GROUPS), dataset(xgboost, "logistic")
    whole, half = (train(xgboost, "logistic", objective, data, rounds=rounds) for rounds in (8, 4))
    rest = train(xgboost, "logistic", objective, data, rounds=4, xgb_model=half)
    assert raw(xgboost, rest) == pytest.approx(raw(xgboost, whole), abs=1e-4)


@EACH_LIBRARY
@EACH_LOSS
def test_the_metric_scores_a_baseline_with_the_librarys_own_objective(library, loss):
    objective, data, log = ReweightedObjective(CVaR(1), loss=loss), dataset(library, loss), {}
    metric = objective.metric(GROUPS, score="loss")
    if library is lightgbm:
        options = {"valid_sets": [data], "feval": metric, "callbacks": [lightgbm.record_evaluation(log)]}
    else:
        options = {"evals": [(data, "valid")], "custom_metric": metric, "evals_result": log}
    predicted = linked(loss, raw(library, train(library, loss, None, data, **options)))
    labels = TARGETS[loss]
    losses = (
        (predicted - labels) ** 2 / 2 if loss == "squared" else -np.log(predicted[np.arange(600), labels])
    )
    (scores,) = log.values()
    assert scores["worst_group_loss"][-1] == pytest.approx(
        pd.Series(losses).groupby(GROUPS).mean().max(), 1e-4
    )


@EACH_LIBRARY
def test_the_metric_scores_a_baseline_in_a_wrapper(library):
    metric, labels = ReweightedObjective(WorstGroup()).metric(), LABELS["logistic"]
    if library is lightgbm:
        model = lightgbm.LGBMClassifier(n_estimators=9, **QUIET)
        model.fit(X, labels, eval_set=[(X, labels)], eval_metric=metric)
    else:
        model = xgboost.XGBClassifier(n_estimators=3, eval_metric=metric, n_jobs=1)
        model.fit(X, labels, eval_set=[(X, labels)], verbose=False)
    (scores,) = model.evals_result_.values()
    worst = pd.Series(model.predict(X) != labels).groupby(labels).mean().max()
    assert scores["worst_group_error"][-1] == pytest.approx(worst, abs=1e-5)


@pytest.mark.parametrize(
    ("library", "params", "name"),
    [
        (lightgbm, {"scale_pos_weight": 3}, "scale_pos_weight"),
        (lightgbm, {"unbalance": "true"}, "is_unbalance"),
        (lightgbm, {"metric": "auc,binary_logloss"}, "binary_logloss"),
        (lightgbm, {"boosting": "rf", "bagging_fraction": 0.5, "bagging_freq": 1}, "RF mode"),
        (xgboost, {"scale_pos_weight": 3}, "scale_pos_weight"),
        (xgboost, {"objective": None, "scale_pos_weight": 3}, "scale_pos_weight"),
        (xgboost, {"objective": "count:poisson"}, "count:poisson"),
        (xgboost, {"objective": None}, "rmse"),
        (xgboost, {"objective": None, "eval_metric": "logloss"}, "logloss"),
        (xgboost, {"num_parallel_tree": 5}, "random forest"),
    ],
)
def test_what_would_go_wrong_is_refused_by_name(library, params, name):
    data, valid = dataset(library, "logistic"), dataset(library, "logistic")
    options = {"evals": [(valid, "valid")], "early_stopping_rounds": 2}
    options = {"valid_sets": [valid]} if library is lightgbm else options
    with pytest.raises((ValueError, lightgbm.basic.LightGBMError), match=name):
        train(library, "logistic", ReweightedObjective(CVaR(0.5)), data, params, 1, **options)


def test_the_folds_of_cv_predict_one_by_one():
    objective, data = ReweightedObjective(CVaR(0.5)), dataset(lightgbm, "logistic")
    folds = train(lightgbm, "logistic", objective, data, run="cv", return_cvbooster=True)["cvbooster"]
    with pytest.raises(TypeError, match="one of its `boosters`"):
        objective.predict(folds, X)
    assert (objective.predict(folds.boosters[0], X) == (folds.predict(X)[0] > 0)).all()


@pytest.mark.parametrize("is_listed", [False, True])
def test_lightgbm_does_not_report_a_log_loss_of_raw_scores_on_its_training_rows(is_listed):
    data, objective = dataset(lightgbm, "logistic"), ReweightedObjective(CVaR(1))
    valid_sets, params = [data] if is_listed else data, {"metric": "binary_logloss"}
    with pytest.raises(ValueError, match="binary_logloss"):
        train(lightgbm, "logistic", objective, data, params, valid_sets=valid_sets)


def test_the_settings_of_a_model_with_an_offset_do_not_carry_it_to_another():
    objective = ReweightedObjective(CVaR(1), loss="squared")
    first = train(lightgbm, "squared", objective, dataset(lightgbm, "squared", offset=np.full(len(X), 40.0)))
    second = train(lightgbm, "squared", objective, dataset(lightgbm, "squared"), first.params)
    own = train(lightgbm, "squared", None, dataset(lightgbm, "squared"))
    for model in second, lightgbm.Booster(model_str=second.model_to_string()):
        np.testing.assert_allclose(objective.predict(model, X), own.predict(X), rtol=1e-6)


def test_xgboost_on_several_workers_is_refused(monkeypatch):
    monkeypatch.setattr(xgboost.collective, "get_world_size", lambda: 2)
    with pytest.raises(ValueError, match="one worker"):
        train(xgboost, "logistic", ReweightedObjective(CVaR(0.5)), dataset(xgboost, "logistic"))


@EACH_LIBRARY
def test_a_booster_that_cannot_be_found_is_refused(library, monkeypatch):
    monkeypatch.setattr(boosters, "TRAINING_MODULES", ())
    objective, data = ReweightedObjective(CVaR(1)), dataset(library, "logistic")
    with pytest.raises(RuntimeError, match="the library's booster"):
        train(library, "logistic", lambda scores, rows: objective(scores, rows), data)
    options = {"valid_sets": [data], "feval": objective.metric()}
    if library is xgboost:
        options = {"evals": [(data, "training")], "custom_metric": objective.metric()}
    with pytest.raises(RuntimeError, match="the library's booster"):
        train(library, "logistic", None, data, **options)


def test_a_callback_may_call_the_metric_itself():
    objective, data, errors = ReweightedObjective(WorstGroup()), dataset(lightgbm, "logistic"), []
    labels = TARGETS["logistic"]

    def record(env):
        errors.append(objective.metric()(labels, env.model.predict(X, raw_score=True))[1])

    wrong = objective.predict(train(lightgbm, "logistic", objective, data, callbacks=[record]), X) != labels
    assert errors[-1] == pytest.approx(max(wrong[labels == label].mean() for label in (0, 1)))


def test_an_objective_and_its_metric_open_by_their_public_module():
    objective = ReweightedObjective(WorstGroup(), GROUPS)
    stored = pickle.dumps((objective, objective.metric(GROUPS)), 0)
    opened, metric = pickle.loads(stored.replace(b"boosting.objective\n", b"boosting\n"))
    models = [train(lightgbm, "logistic", one, dataset(lightgbm, "logistic")) for one in (objective, opened)]
    np.testing.assert_array_equal(*(raw(lightgbm, model) for model in models))
    scored = TARGETS["logistic"], raw(lightgbm, models[0])
    assert metric(*scored) == objective.metric(GROUPS)(*scored)
