"""ReweightedDRO reaches the whole dataset's optimum, in every kind of loop."""

import signal

import cvxpy as cp
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, ReweightedDRO, fit, projections, reweighting
from scripts.checks.risk_reference import ReferenceRisk
from tests.support.references import solve
from tests.support.training_job import signal_at_call

RANDOM = np.random.default_rng(0)
X, GROUPS = RANDOM.normal(size=(96, 3)), RANDOM.choice(["big", "small"], 96, p=[0.9, 0.1])
Y = X @ [1, -1, 0.5] + (1 + (GROUPS == "small")) * RANDOM.exponential(size=96)
SETS = [("CVaR", 0.2), ("ChiSquare", 1.0), ("KL", 0.4), ("WorstGroup", None)]


def problem(kind, setting, model=None, **options):
    torch.manual_seed(0)
    risk = getattr(reweighting, kind)(*([] if setting is None else [setting]))
    data = TensorDataset(torch.tensor(X), torch.tensor(Y)[:, None])
    return ReweightedDRO(
        (model or nn.Linear)(3, 1).double(), nn.MSELoss(reduction="none"), data, risk, GROUPS, **options
    )


def optimum(kind, setting, weights=None):
    weights = np.ones(len(Y)) if weights is None else weights
    reference = ReferenceRisk(kind, setting, weights / weights.sum(), GROUPS)
    objective, conditions = reference.expression(cp.square(X @ cp.Variable(3) + cp.Variable() - Y))
    return solve(cp.Minimize(objective), conditions)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "setting"), SETS)
@pytest.mark.parametrize(("estimator", "tol"), [("page", 1e-3), ("minibatch", 2e-2)])
def test_small_batches_reach_the_optimum_of_the_whole_dataset(kind, setting, estimator, tol):
    weights = np.linspace(0.2, 2, len(Y)) if kind == "ChiSquare" else None
    result = fit(
        problem(kind, setting, sample_weight=weights), passes=200, batch_size=16, estimator=estimator
    )
    assert result.objective == pytest.approx(optimum(kind, setting, weights), rel=tol)


@pytest.mark.parametrize(("kind", "setting"), SETS[1::2])
def test_a_convex_declaration_proves_a_gap(kind, setting):
    result = fit(
        problem(kind, setting, constraint=projections.Ball(10), convex_concave=True), passes=600, tol=1e-4
    )
    assert (
        result.converged and result.lower_bound - 1e-7 <= optimum(kind, setting) <= result.upper_bound + 1e-7
    )


def test_a_plain_loop_with_batches_that_miss_a_group():
    dro = problem("WorstGroup", None)
    optimizer = HalpernOptimizer(dro.param_groups())
    for _ in range(40):
        for batch in dro.loader(8, shuffle=True):
            optimizer.zero_grad()
            dro(batch).backward()
            optimizer.step()
    worst = dro.worst_case()
    assert worst.loss == pytest.approx(max(worst.group_losses.values())) and dro.passes == 40
    assert worst.loss < 1.15 * optimum("WorstGroup", None)


def test_the_weights_keep_up_with_falling_losses():
    x = torch.randn(2048, 2)
    data, model = TensorDataset(x, 6 + x.sum(1, keepdim=True)), nn.Linear(2, 1)
    dro = ReweightedDRO(model, nn.MSELoss(reduction="none"), data, reweighting.CVaR(0.1))
    optimizers, idle = (
        (torch.optim.Adam(model.parameters(), 0.01), HalpernOptimizer(dro.param_groups(model=False))),
        [],
    )
    for batch in (batch for _ in range(6) for batch in dro.loader(32, shuffle=True)):
        (loss := dro(batch)).backward()
        idle.append(loss.item() == 0)
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    assert np.mean(idle) < 0.2


def network(features, outputs):
    return nn.Sequential(nn.Linear(features, 8), nn.Dropout(0.1), nn.Tanh(), nn.Linear(8, outputs))


@pytest.mark.parametrize(("kind", "setting"), SETS[::3])
@pytest.mark.parametrize("model", [nn.Linear, network])
def test_a_resumed_run_equals_a_straight_one(tmp_path, request, kind, setting, model):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    straight = fit(problem(kind, setting, model), passes=10, batch_size=16)
    options = {"passes": 10, "batch_size": 16, "checkpoint": tmp_path / "run.pt", "resume": True}
    signal_at_call(stopped := problem(kind, setting, model), signal.SIGINT, 27)
    with pytest.raises(KeyboardInterrupt):
        fit(stopped, **options)
    assert fit(problem(kind, setting, model), **options).objective == straight.objective
    with pytest.raises(ValueError, match="risk"):
        fit(problem("KL", 0.1, model), **options)


def test_ragged_tokens_train_and_groups_reach_tensorboard(tmp_path):
    items = [(torch.full((1 + place % 4,), 1 + place % 2), place % 2) for place in range(40)]

    def padded(batch):
        tokens, labels = zip(*batch, strict=True)
        return nn.utils.rnn.pad_sequence(tokens, batch_first=True), torch.tensor(labels)

    model = nn.Sequential(nn.EmbeddingBag(3, 4, padding_idx=0), nn.Tanh(), nn.Linear(4, 2))
    groups = [("short" if len(tokens) < 3 else "long") for tokens, _ in items]
    dro = ReweightedDRO(
        model,
        nn.CrossEntropyLoss(reduction="none"),
        items,
        reweighting.WorstGroup(),
        groups,
        collate_fn=padded,
    )
    assert fit(dro, passes=20, batch_size=8, log_dir=tmp_path).objective < 0.1
    events = EventAccumulator(str(tmp_path)).Reload()
    assert sum(
        events.Scalars(f"group_weight/{name}")[-1].value for name in ("short", "long")
    ) == pytest.approx(1)
    assert (
        events.Scalars("group_loss/long")
        and 1 <= events.Scalars("adversary/effective_samples")[-1].value <= 40.01
    )


@pytest.mark.parametrize(("kind", "setting"), SETS)
@pytest.mark.parametrize("batch_size", [0, 16, None])
def test_a_call_gives_the_risk_at_any_batch_size_after_any_training(kind, setting, batch_size):
    dro = problem(kind, setting, sample_weight=np.linspace(0.2, 2, len(Y)))
    optimizer = HalpernOptimizer(dro.param_groups(), lr=0.01)
    for batch in () if batch_size == 0 else dro.loader(batch_size):
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()
    risk = pytest.approx(dro.worst_case().loss)
    with torch.no_grad():
        for size in (1, 48, 96):
            assert np.mean([dro(batch).item() for batch in dro.loader(size)]) == risk
    (whole,) = dro.loader(None)
    assert dro(whole).item() == risk
    dro.release_optimizer(optimizer)
    assert dro(whole).item() == risk and dro.eval()(whole).item() == risk
    assert np.mean([dro(batch).item() for batch in dro.loader(8)]) == risk


def test_a_training_minibatch_counts_its_sample_weights():
    weights = np.linspace(0.2, 2, len(Y))
    dro = problem("CVaR", 1.0, sample_weight=weights)
    expected = dro.worst_case().losses.numpy() * weights / weights.mean()
    terms = torch.cat([dro(batch, reduction="none") for batch in dro.loader(16)])
    assert terms.detach().numpy() == pytest.approx(expected)
