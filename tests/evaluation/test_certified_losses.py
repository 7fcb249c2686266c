"""Certified losses against closed forms, and the refusal of whatever a bound would not account for."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from drotorch import certify
from tests.evaluation.test_certify import Applied

INF = math.inf
ABSOLUTE = nn.L1Loss(reduction="none")
WEIGHTS = torch.tensor([0.5, 4.0, 2.0])
SLOPES = torch.tensor([1.0, -2.0, 0.5])
LINE = Applied(lambda x: x * SLOPES)
POINTS = torch.tensor([[-1.0], [0.2], [0.5], [2.0]])
LABELS = torch.tensor([0, 1, 0, 2])


def proven(model, loss, inputs, targets, radius, order=INF, **options):
    return certify(model, loss, TensorDataset(inputs, targets), [radius], order=order, **options).losses[0]


def by_sample(loss, inputs, targets):
    return loss(LINE(inputs), targets).reshape(len(inputs), -1).mean(1)


# Targets for which the loss of every entry rises with the input, so that the bound is attained.
BELOW, AGAINST = -9 * SLOPES.sign().expand(4, 3), (SLOPES < 0).float().expand(4, 3)
ATTAINED = {
    "class weights": (nn.CrossEntropyLoss(WEIGHTS, reduction="none"), torch.ones(4).long()),
    "shifted labels": (
        lambda t, y: F.nll_loss(t.log_softmax(1), y - 1, WEIGHTS, reduce=False),
        torch.full((4,), 2),
    ),
    "ignore_index": (nn.CrossEntropyLoss(WEIGHTS, ignore_index=0, reduction="none"), LABELS % 2),
    "pos_weight": (nn.BCEWithLogitsLoss(WEIGHTS, reduction="none", pos_weight=WEIGHTS + 1), AGAINST),
    "by position": (
        lambda t, y: torch.binary_cross_entropy_with_logits(t, y, WEIGHTS, WEIGHTS + 1, 0),
        AGAINST,
    ),
    "probabilities": (
        lambda t, y: F.binary_cross_entropy(t.sigmoid(), y, WEIGHTS, reduction="none"),
        AGAINST,
    ),
    "a float32 threshold": (
        lambda t, y: F.binary_cross_entropy_with_logits(t, (y > 0.3).float(), reduction="none"),
        torch.where(AGAINST > 0, 0.4, 0.3),
    ),
    "weighted entries": (lambda t, y: ABSOLUTE(y, t) @ WEIGHTS + 2, BELOW),
    "delta": (lambda t, y: torch.ops.aten.huber_loss(t, y, 0, 3.0), BELOW),
    "beta": (nn.SmoothL1Loss(reduction="none", beta=3.0), BELOW),
    "a sum by number": (lambda t, y: torch.stack([torch.ops.aten.l1_loss(t[0], y[0], 2)]), BELOW[:1]),
    "a mean by number": (lambda t, y: torch.stack([torch.ops.aten.l1_loss(t[0], y[0], 1)]), BELOW[:1]),
    "squares": (lambda t, y: (t - y).square() @ WEIGHTS + 1, -9 * SLOPES.expand(4, 3)),
}


@pytest.mark.filterwarnings("ignore:size_average")
@pytest.mark.parametrize("name", ATTAINED)
def test_a_loss_that_rises_along_a_line_is_certified_exactly(name):
    loss, targets = ATTAINED[name]
    points = POINTS[: len(targets)]
    worst = float(by_sample(loss, points + 0.7, targets).mean())
    assert worst <= proven(LINE, loss, points, targets, 0.7) <= 1.0001 * worst
    if name != "squares":
        # At order 1, a little mass goes far, from the sample whose loss ends up steepest.
        far, farther = (by_sample(loss, points + distance, targets) for distance in (6, 7))
        worst = by_sample(loss, points, targets).mean() + 0.7 * (farther - far).max()
        assert proven(LINE, loss, points, targets, 0.7, order=1) == pytest.approx(float(worst), rel=1e-2)


@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_cross_entropy_at_order_one_rises_by_the_steepest_samples_slope(smoothing):
    loss = nn.CrossEntropyLoss(WEIGHTS, reduction="none", label_smoothing=smoothing)
    steepest_rivals = torch.tensor([3.0, 3.0, 2.5])
    slope = (((1 - smoothing) * torch.eye(3) + smoothing / 3) * WEIGHTS @ steepest_rivals).max()
    expected = float(by_sample(loss, POINTS, LABELS).mean() + 0.5 * slope)
    assert proven(LINE, loss, POINTS, LABELS, 0.5, order=1) == pytest.approx(expected, rel=1e-5)


def test_binary_cross_entropy_at_order_one_rises_by_the_steepest_samples_slope():
    loss = nn.BCEWithLogitsLoss(reduction="none", pos_weight=torch.tensor([9.0]))
    labels = (LABELS == 1).float()[:, None]
    expected = float(loss(POINTS, labels).mean() + 0.5 * 9)
    assert proven(nn.Identity(), loss, POINTS, labels, 0.5, order=1) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("activation", [nn.Identity(), nn.ReLU()])
@pytest.mark.parametrize("order", [1, 2, 3, INF])
def test_the_cheapest_feature_sets_the_bound(activation, order):
    model, cost = nn.Sequential(activation, Applied(lambda x: x[:, 1])), torch.tensor([2.0, 0.25, INF])
    found = proven(model, ABSOLUTE, torch.ones(4, 3), torch.zeros(4), 0.5, order, feature_cost=cost)
    assert 3 <= found <= 3.001


def test_the_branches_of_a_last_sum_add_up():
    model, ones = Applied(lambda x: (x + x.relu()) * torch.tensor([1.0, 0.0])), torch.ones(4, 1)
    for loss, targets in [
        (ABSOLUTE, torch.zeros(4, 2)),
        (nn.MSELoss(reduction="none"), torch.zeros(4, 2)),
        (nn.CrossEntropyLoss(reduction="none"), torch.ones(4).long()),
    ]:
        worst = float(loss(model(ones + 0.5), targets).mean())
        assert worst <= proven(model, loss, ones, targets, 0.5) <= 1.0001 * worst


def test_the_bound_covers_a_loss_that_rounding_has_raised():
    loss, logits, labels = (
        nn.BCELoss(reduction="none"),
        torch.tensor([[20.0], [0.0], [1.0]]),
        torch.zeros(3, 1),
    )
    assert proven(nn.Sigmoid(), loss, logits, labels, 0.0) >= loss(logits.sigmoid(), labels).mean() > 33


def through_a_constants_view(x):
    buffer = torch.zeros_like(x)
    view = buffer[:, :1]
    buffer.add_((x - 1e6).relu())
    return x + view


def in_half_precision(x):
    with torch.autocast("cpu", torch.bfloat16):
        return F.linear(x, torch.eye(3)).float()


class Subclass(torch.Tensor):
    pass


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.div(2, rounding_mode="floor"), "rounding_mode"),
        (lambda x: torch.addmm(x, x, torch.eye(3), alpha=5), "addmm"),
        (lambda x: torch.add(x, x, out=torch.empty_like(x)), "argument out"),
        (lambda x: F.elu_(x.clone(), 1.0, 1.0, -1.0), "input_scale"),
        (lambda x: F.celu(x, -1.0), "alpha"),
        (lambda x: F.softplus(x, 1.0, 2.0), "threshold"),
        (lambda x: torch.dropout(x, 1e-9, True), "dropout"),
        (lambda x: F.prelu(x, x[0]), "weight"),
        (lambda x: x.half().float(), "float16"),
        (lambda x: x.softmax(1, torch.bfloat16).float(), "bfloat16"),
        (in_half_precision, "bfloat16"),
        (lambda x: (x / 0).tanh(), "not finite"),
        (lambda x: x * torch.ones(3).as_subclass(Subclass), "Subclass"),
        (lambda x: 9 * x if len((x > 1e6).nonzero()) else x, "nonzero"),
        (lambda x: x[:, (x > 1e6).sum() :], "slice"),
        (lambda x: x + torch.vmap(torch.relu)(x - 1e6), "vmap"),
        (through_a_constants_view, "in-place"),
        (lambda x: x + 1e-5 * x.sum(0), "sum, whose result"),
        (lambda x: x + (x - 50).relu().flip(0), "rest of its batch"),
        (lambda x: x + (x - 50).relu() if len(x) > 1 else x, "rest of its batch"),
    ],
)
def test_what_a_bound_does_not_account_for_is_refused(function, message):
    with pytest.raises(ValueError, match=f"certify cannot bound .*{message}"):
        proven(Applied(function), ABSOLUTE, torch.ones(5, 3), torch.zeros(5, 3), 0.1)


def test_hooks_and_overridden_forwards_are_followed():
    class Tripled(nn.ReLU):
        def forward(self, x):
            return 3 * super().forward(x)

    model, logged = Tripled(), []
    model.register_forward_pre_hook(lambda _, args: 2 * args[0])
    model.register_forward_hook(lambda _, args, out: logged.append(out.exp()))
    assert proven(model, ABSOLUTE, torch.ones(4, 1), torch.zeros(4, 1), 1.0) == pytest.approx(12, rel=1e-5)


def test_one_row_that_differs_from_its_replay_is_refused():
    inputs, targets, one_row = torch.ones(9, 1), torch.zeros(9, 1), (torch.arange(9) == 2)[:, None]

    def shifted(values):
        return values + one_row if len(values) == 9 else values

    with pytest.raises(ValueError, match=r"a model .* row 2"):
        proven(Applied(shifted), ABSOLUTE, inputs, targets, 0.1)
    with pytest.raises(ValueError, match=r"a loss .* row 2"):
        proven(nn.Identity(), lambda t, y: shifted(ABSOLUTE(t, y)), inputs, targets, 0.1)
    with pytest.raises(ValueError, match=r"a loss .* row 2"):  # The error is 1 either way, at the data.
        proven(nn.Identity(), lambda t, y: ABSOLUTE(t, 2 * shifted(y)), inputs, targets, 0.1)


def test_a_models_own_loss_is_compared_past_the_first_samples():
    class Weighted(nn.Module):
        def forward(self, x, labels):
            losses = F.cross_entropy(x, labels, torch.tensor([1.0, 9.0]), reduction="none")
            return {"loss": losses, "logits": x}

    items = [{"x": torch.tensor([1.0, 0.0]), "labels": int(row == 20)} for row in range(30)]
    with pytest.raises(ValueError, match="row 20"):
        certify(Weighted(), None, items, [0.1])


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda t, y: F.binary_cross_entropy_with_logits(t, t.sigmoid(), reduction="none"), "target"),
        (lambda t, y: F.binary_cross_entropy_with_logits(t, y, y + 1, reduction="none"), "weight"),
        (nn.BCEWithLogitsLoss(-WEIGHTS, reduction="none"), "negative weights"),
        (lambda t, y: F.binary_cross_entropy_with_logits(t, y + 2, reduction="none"), "outside"),
        (nn.CrossEntropyLoss(-WEIGHTS, reduction="none"), "negative weights"),
        (nn.CrossEntropyLoss(WEIGHTS), "mean"),
    ],
)
def test_losses_with_arguments_that_no_formula_covers_are_refused(loss, message):
    with pytest.raises(ValueError, match=message):
        proven(LINE, loss, POINTS, AGAINST, 0.1)
