"""Validation in fit: scores, the best model, early stopping, and resuming."""

import datetime
import random
import signal

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from drotorch import ReweightedDRO, Status, WassersteinDRO, fit, projections, reweighting
from tests.support.training_job import ADAM, held_out, problem, signal_at_call
from tests.training.test_fit import same_state

LOSS = nn.CrossEntropyLoss(reduction="none")


def regression(collate_fn=None):
    torch.manual_seed(0)
    inputs = torch.randn(24, 3, dtype=torch.float64)
    data = TensorDataset(inputs, inputs.sum(1, keepdim=True))
    options = {"constraint": projections.Box(-2, 2), "convex_concave": True, "collate_fn": collate_fn}
    model, loss = nn.Linear(3, 1).double(), nn.MSELoss(reduction="none")
    return ReweightedDRO(model, loss, data, reweighting.CVaR(0.5), **options), inputs


@pytest.mark.parametrize("named", [False, True])
def test_scores_are_those_of_the_returned_model_and_reach_tensorboard(tmp_path, named):
    dro, data = problem(), held_out()
    inputs, targets = data.tensors
    groups = [datetime.date(2020, 1, 1 + row % 3) for row in range(len(data))] if named else None
    options = {"validation_groups": groups, "log_dir": tmp_path, "checkpoint": tmp_path / "run.pt"}
    for _ in range(2):
        result = fit(dro, epochs=2.5, validation=data, resume=True, **options, **ADAM)
    assert [scores.epoch for scores in result.history] == [1, 2, 2.5] and dro.model.training
    outputs, best = dro.model.eval()(inputs).detach(), result.best_scores
    losses, correct = LOSS(outputs, targets), (outputs.argmax(1) == targets).double()
    assert (best.loss, best.accuracy) == pytest.approx((losses.mean().item(), correct.mean().item()))
    labels = groups or targets.tolist()
    rows = {name: [label == name for label in labels] for name in labels}
    assert best.group_losses == pytest.approx({name: losses[own].mean().item() for name, own in rows.items()})
    assert best.worst_group_accuracy == pytest.approx(min(correct[own].mean() for own in rows.values()))
    assert best == max(result.history, key=lambda scores: scores.worst_group_accuracy)
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = {event.step: event.value for event in events.Scalars(f"validation_loss_by_group/{labels[0]}")}
    assert logged == pytest.approx({s.step: s.group_losses[labels[0]] for s in result.history})


def test_validation_leaves_the_training_and_its_random_numbers_alone():
    class Noisy(TensorDataset):
        def __getitem__(self, index):
            inputs, target = super().__getitem__(index)
            return inputs + 0.01 * (torch.rand(4) + random.random() + np.random.rand()), target

    plain, validated = problem(), problem()
    before = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    fit(plain, epochs=3, **ADAM)
    result = fit(validated, epochs=3, validation=Noisy(*held_out().tensors), select=None, **ADAM)
    assert same_state(plain, validated) and result.best_epoch == 3
    assert before == (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2])


def test_patience_stops_and_the_objective_is_that_of_the_best_epoch(tmp_path):
    dro = problem()
    options = {"validation": held_out(flipped=True), "select": "loss", "patience": 2, **ADAM}
    result = fit(dro, epochs=30, **options)
    assert result.status is Status.STOPPED_EARLY and "Stopped early" in result.message
    assert result.history[-1].epoch == result.best_epoch + 2 < 30
    stopped = problem()
    signal_at_call(stopped, signal.SIGTERM, result.best_scores.step)
    with pytest.raises(SystemExit):
        fit(stopped, epochs=30, checkpoint=tmp_path / "run.pt", **ADAM)
    assert same_state(dro.model, stopped.model)
    assert result.objective == pytest.approx(stopped.attained_loss()) == dro.worst_case().loss


@pytest.mark.parametrize("patience", [None, 2])
@pytest.mark.parametrize("estimator", ["minibatch", "page"])
def test_a_resumed_run_equals_a_straight_one_also_once_it_has_ended(tmp_path, patience, estimator):
    options = {"validation": held_out(flipped=True), "select": "loss", "patience": patience, **ADAM}
    options |= {"epochs": 6.5, "estimator": estimator}
    straight, interrupted = problem(), problem()
    expected = fit(straight, **options)
    options |= {"checkpoint": tmp_path / "run.pt", "resume": True}
    signal_at_call(interrupted, signal.SIGTERM, 9)
    with pytest.raises(SystemExit):
        fit(interrupted, **options)
    for _ in range(2):
        result = fit(resumed := problem(), **options)
        assert same_state(straight, resumed) and result.history == expected.history
        assert (result.message, result.objective) == (expected.message, expected.objective)
    for change, name in [({"validation": held_out()}, "validation"), ({"select": "accuracy"}, "select")]:
        with pytest.raises(ValueError, match=f"different {name}"):
            fit(problem(), **options | change)


def test_bounds_belong_to_the_returned_model_also_after_a_resume(tmp_path):
    results = []
    for _ in range(2):
        dro, inputs = regression()
        data = TensorDataset(inputs, -inputs.sum(1, keepdim=True))
        options = {"checkpoint": tmp_path / "run.pt", "resume": True, "tol": 1e-3, "passes": 500}
        with pytest.warns(UserWarning, match="no accuracy: fit uses select='loss'"):
            results.append(result := fit(dro, validation=data, **options))
        assert result.converged and "earlier model" in result.message and result.best_scores.accuracy is None
        assert result.upper_bound == pytest.approx(dro.worst_case().loss) == result.objective
        assert result.lower_bound <= 0 < 0.1 < result.objective
    assert results[0].history == results[1].history and results[0].passes == results[1].passes


def test_a_regression_with_groups_goes_by_the_worst_groups_loss_and_uses_the_collate_fn():
    def doubled(items):
        inputs, targets = torch.utils.data.default_collate(items)
        return 2 * inputs, targets

    dro, inputs = regression(doubled)
    targets, groups = inputs[:, :1], inputs[:, 0] > 0
    with pytest.warns(UserWarning, match="worst_group_loss"):
        result = fit(dro, epochs=9, validation=TensorDataset(inputs, targets), validation_groups=groups)
    losses = (dro.model(2 * inputs) - targets).square().detach()
    expected = max(losses[groups].mean(), losses[~groups].mean()).item()
    assert result.best_scores.worst_group_loss == pytest.approx(expected) and "no accuracy" in result.message


def test_rows_with_the_ignored_label_count_nowhere():
    inputs, targets = held_out().tensors
    padded = TensorDataset(inputs.repeat(2, 1), torch.cat([targets, torch.full_like(targets, -100)]))
    with_them, without = (fit(problem(), epochs=1, validation=d, **ADAM) for d in (padded, held_out()))
    assert with_them.best_scores.group_accuracies == without.best_scores.group_accuracies
    assert with_them.best_scores.loss == pytest.approx(without.best_scores.loss)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": DataLoader(held_out())}, "pass its dataset"),
        ({"validation": []}, "validation: the dataset is empty"),
        ({"validation": TensorDataset(torch.zeros(3, 5), torch.zeros(3).long())}, "validation: .*shapes"),
        ({"validation": TensorDataset(torch.zeros(9, 4), torch.arange(9) // 4)}, "validation: Target 2"),
        ({"validation": TensorDataset(torch.full((3, 4), torch.nan), torch.zeros(3).long())}, "not finite"),
        ({"validation_groups": [0, 1]}, "validation_groups: .*2 labels"),
        ({"select": "f1"}, "select must be"),
        ({"patience": 0}, "patience must be"),
        ({"patience": 1, "select": None}, "select is None"),
        ({"patience": 1, "validation": None}, "patience needs a dataset"),
    ],
)
def test_bad_input_is_refused_before_any_training(options, message):
    dro = problem()
    with pytest.raises((TypeError, ValueError), match=message):
        fit(dro, epochs=1, **{"validation": held_out(), **ADAM, **options})
    assert same_state(dro, problem())


def test_accuracy_is_refused_where_it_has_no_meaning():
    dro = WassersteinDRO(nn.Linear(4, 1), torch.square, torch.randn(8, 4), 0.1)
    with pytest.raises(ValueError, match="no accuracy"):
        fit(dro, validation=torch.randn(3, 4), select="accuracy")
