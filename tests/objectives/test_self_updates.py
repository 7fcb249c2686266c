"""The adversary updates itself, so any optimizer can train the model."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.utils import _pytree as pytree
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, ReweightedDRO, WassersteinDRO, fit, projections, reweighting
from drotorch.objectives import saving

LOSS = nn.CrossEntropyLoss(reduction="none")


def problem(kind, **options):
    torch.manual_seed(0)
    inputs = torch.rand(64, 5)
    data = TensorDataset(inputs, (inputs[:, 0] > 0.5).long())
    model = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 2))
    if kind in ("order 2", "order infinity"):
        order = 2 if kind == "order 2" else math.inf
        return WassersteinDRO(model, LOSS, data, 0.1, order, order, projections.Box(0, 1), **options)
    risk = reweighting.WorstGroup() if kind == "groups" else reweighting.CVaR(0.3)
    return ReweightedDRO(model, LOSS, data, risk, (inputs[:, 1] > 0.8).long(), **options)


def train(dro, optimizers, batch_size=8, epochs=4):
    for batch in list(dro.loader(batch_size)) * epochs:
        dro(batch).backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()


def tensors(dro):
    leaves = pytree.tree_leaves([saving.unpacked(value)[0] for value in dro.state_dict().values()])
    return [leaf.to(torch.float32, copy=True) for leaf in leaves if isinstance(leaf, torch.Tensor)]


def same(first, second):
    return len(first) == len(second) and all(map(torch.equal, first, second))


each_kind = pytest.mark.parametrize("kind", ["order 2", "order infinity", "groups", "CVaR"])


@each_kind
@pytest.mark.parametrize("everything", [False, True], ids=["model.parameters()", "dro.parameters()"])
def test_adam_alone_equals_adam_beside_a_max_group(kind, everything):
    alone, beside = problem(kind), problem(kind)
    train(alone, [torch.optim.Adam((alone if everything else alone.model).parameters(), 0.01)])
    adversary = HalpernOptimizer(beside.param_groups(model=False))
    train(beside, [torch.optim.Adam(beside.model.parameters(), 0.01), adversary])
    assert same(tensors(alone), tensors(beside))


@pytest.mark.parametrize(("ascent_steps", "batch_size"), [(0, 4), (0, None), (1, None)])
def test_one_pass_and_full_batches_reach_the_worst_case_of_a_linear_loss(ascent_steps, batch_size):
    model, inputs = nn.Linear(3, 1), torch.randn(16, 3)
    dro = WassersteinDRO(model, None, inputs, 0.3, ascent_steps=ascent_steps)
    train(dro, [torch.optim.SGD(dro.parameters(), 0.0)], batch_size)
    assert dro.worst_case().loss == pytest.approx((model(inputs).mean() + 0.3 * model.weight.norm()).item())


@pytest.mark.parametrize("kind", ["groups", "CVaR"])
def test_a_full_batch_without_a_max_group_gives_the_exact_risk(kind):
    dro = problem(kind)
    assert dro(next(iter(dro.loader(None, shuffle=True)))).item() == pytest.approx(dro.worst_case().loss)


@each_kind
@pytest.mark.parametrize("batch_size", [8, None])
def test_evaluation_mode_and_no_grad_leave_the_adversary_alone(kind, batch_size):
    dro = problem(kind)
    train(dro, [], batch_size, epochs=1)
    before = tensors(dro)
    with torch.no_grad():
        for batch in dro.loader(batch_size):
            dro(batch)
    train(dro.eval(), [], batch_size)
    assert same(before, tensors(dro))


@pytest.mark.parametrize(
    ("kind", "options"), [("order 2", {}), ("order 2", {"ascent_steps": 0}), ("groups", {}), ("CVaR", {})]
)
@pytest.mark.parametrize("overflow", ["forward", "backward"])
def test_skipped_scaler_steps_leave_everything_finite(kind, options, overflow):
    dro, scaler = problem(kind, **options), torch.amp.GradScaler("cpu", init_scale=2.0**40)
    optimizer = torch.optim.Adam(dro.model.parameters())
    if overflow == "forward":
        dro.model.register_forward_hook(lambda _, __, outputs: outputs * 1e9)
    for batch in list(dro.loader(8))[:7]:
        with torch.autocast("cpu", torch.float16):
            loss = dro(batch)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
    assert scaler.get_scale() < 2.0**40 and all(part.isfinite().all() for part in tensors(dro))


@each_kind
def test_a_copy_with_its_optimizer_is_not_updated_twice(kind):
    dro = problem(kind)
    optimizer = HalpernOptimizer(dro.param_groups())
    twin, twin_optimizer = copy.deepcopy((dro, optimizer))
    train(dro, [optimizer])
    train(twin, [twin_optimizer])
    assert same(tensors(dro), tensors(twin))


@each_kind
@pytest.mark.parametrize("batch_size", [8, None])
def test_the_adversary_takes_over_after_fit_and_from_an_optimizer_that_is_gone_or_idle(kind, batch_size):
    dro = problem(kind)
    fit(dro, passes=2, batch_size=8)
    HalpernOptimizer(dro.param_groups())
    before = tensors(dro)
    train(dro, [], batch_size, epochs=1)
    assert not same(before, tensors(dro))
    _idle, adam = HalpernOptimizer(dro.param_groups()), torch.optim.Adam(dro.model.parameters(), fused=True)
    train(dro, [adam], batch_size, epochs=33 if batch_size is None else 1)
    dro.adversary_groups()[0]["params"][0].data.zero_()
    before = tensors(dro)
    train(dro, [], batch_size, epochs=1)
    assert not same(before, tensors(dro))


@each_kind
@pytest.mark.parametrize("ascent_steps", [0, 1])
def test_a_step_that_fails_leaves_the_adversary_as_it_was(kind, ascent_steps):
    dro = problem(kind, **({"ascent_steps": ascent_steps} if "order" in kind else {}))
    train(dro, [optimizer := HalpernOptimizer(dro.param_groups())], epochs=1)
    before = tensors(dro)
    for batch in dro.loader(32):
        with pytest.raises(FloatingPointError):
            optimizer.step(lambda batch=batch: (math.nan * dro(batch)).backward())
    assert same(before, tensors(dro))
    for batch in dro.loader(32):
        optimizer.step(lambda batch=batch: dro(batch).backward())
    assert not same(before, tensors(dro))


def test_an_idle_optimizer_enforces_no_constraint_but_a_long_accumulation_goes_on():
    dro = problem("order 2", constraint=projections.Box(-0.1, 0.1))
    optimizer = HalpernOptimizer(dro.param_groups())
    train(dro, [optimizer], epochs=1)
    train(dro, [], batch_size=1, epochs=1)
    optimizer.zero_grad()
    with pytest.raises(ValueError, match="enforces the constraint"):
        train(dro, [torch.optim.Adam(dro.model.parameters(), 0.1)], batch_size=1, epochs=1)


@each_kind
def test_a_constraint_that_nothing_enforces_is_refused(kind):
    dro = problem(kind, constraint=projections.Box(-0.1, 0.1))
    with pytest.raises(ValueError, match="enforces the constraint"):
        train(dro, [torch.optim.SGD(dro.model.parameters(), 0.1)], epochs=1)
    with pytest.raises(ValueError, match="enforces the constraint"):
        train(dro, [HalpernOptimizer([{"params": dro.model.parameters()}, dro.param_groups()[1]])], epochs=1)
    assert dro.eval()(next(iter(dro.loader(8)))) > 0
    train(dro.train(), [HalpernOptimizer(dro.param_groups())], epochs=1)
    assert all(part.abs().max() <= 0.1 + 1e-7 for part in dro.model.parameters())
