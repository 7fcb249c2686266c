"""Training on interval bounds: the loss beside one written by hand, the warm-up, and what is refused."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO, certify, fit, projections

RADIUS, BOX = 0.1, projections.Box(0, 1)
CROSS_ENTROPY = nn.CrossEntropyLoss(reduction="none")


def objective(model, data, loss=CROSS_ENTROPY, **options):
    options = {"order": math.inf, "norm": math.inf, "support": BOX, "certified": 1.0, **options}
    return WassersteinDRO(model, loss, data, RADIUS, **options)


def bounded_loss(model, batch, loss=CROSS_ENTROPY, **options):
    """Each sample's loss on the bound alone, at the whole radius."""
    return objective(model, None, loss, warmup_steps=0, **options)(batch, reduction="none")


def mlp(*middle, outputs=3):
    return nn.Sequential(nn.Linear(4, 6), *(middle or [nn.ReLU()]), nn.Linear(6, outputs)).double()


def samples(count=12):
    inputs = torch.rand(count, 4, dtype=torch.float64)
    return inputs, inputs[:, :3].argmax(1)


def ends_after(layers, inputs, radius=RADIUS):
    """Interval bounds in the textbook's form, with a lower and an upper end."""
    lower, upper = (inputs - radius).clamp(0, 1), (inputs + radius).clamp(0, 1)
    for layer in layers:
        if isinstance(layer, nn.Linear | nn.Conv2d):
            rising = {"weight": layer.weight.relu(), "bias": layer.bias}
            falling = {"weight": -(-layer.weight).relu(), "bias": 0 * layer.bias}
            lower, upper = (
                torch.func.functional_call(layer, rising, same)
                + torch.func.functional_call(layer, falling, other)
                for same, other in ((lower, upper), (upper, lower))
            )
        else:
            lower, upper = layer(lower), layer(upper)
    return lower, upper


def worst_margins(last, lower, upper, labels):
    rows, offsets = last.weight - last.weight[labels, None], last.bias - last.bias[labels, None]
    return torch.maximum(rows * lower[:, None], rows * upper[:, None]).sum(2) + offsets


def by_hand(model, inputs, labels, radius=RADIUS):
    margins = worst_margins(model[-1], *ends_after(model[:-1], inputs, radius), labels)
    return CROSS_ENTROPY(margins, labels)


def assert_same_with_gradients(found, expected, model):
    torch.testing.assert_close(found, expected)
    gradients = (torch.autograd.grad(losses.sum(), list(model.parameters())) for losses in (found, expected))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("classes", [3, 40])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_the_loss_mixes_the_stored_perturbations_margins_with_their_bound(share, classes):
    convolutions = nn.Conv2d(2, 3, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(3, 4, 2), nn.ReLU()
    model = nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(16, 5), nn.Tanh(), nn.Linear(5, classes))
    inputs, labels = torch.rand(12, 2, 6, 6, dtype=torch.float64), torch.randint(classes, (12,))
    dro = objective(model.double(), TensorDataset(inputs, labels), certified=share, warmup_steps=0)
    batch = next(iter(dro.loader(8)))
    dro(batch).backward()
    points = dro.worst_case().points[:8]
    assert float((points - inputs[:8]).abs().max()) == pytest.approx(RADIUS)
    found = dro(batch, reduction="none")
    found.sum().backward(retain_graph=True)
    points, inputs, labels = dro.worst_case().points[:8], inputs[:8], labels[:8]
    bound = worst_margins(model[-1], *ends_after(model[:-1], inputs), labels)
    expected = CROSS_ENTROPY(share * bound + (1 - share) * model(points), labels)
    assert_same_with_gradients(found, expected, model)


def test_batch_norm_lends_the_bound_its_batchs_statistics_and_counts_each_batch_once():
    model, (inputs, labels) = mlp(norm := nn.BatchNorm1d(6), nn.ReLU()), samples()
    nn.init.normal_(norm.weight)
    seen = []
    model.register_forward_pre_hook(lambda _, given: seen.append(given[0].detach()))
    found = bounded_loss(model, (inputs, labels))
    hidden = model[0](seen[-1])
    assert norm.num_batches_tracked == 1
    torch.testing.assert_close(norm.running_mean, norm.momentum * hidden.mean(0))

    def expected(mean, variance):
        ends = torch.stack(ends_after(model[:1], inputs))
        ends = ((ends - mean) / (variance + norm.eps).sqrt() * norm.weight + norm.bias).relu()
        return CROSS_ENTROPY(worst_margins(model[-1], ends.amin(0), ends.amax(0), labels), labels)

    assert_same_with_gradients(found, expected(hidden.mean(0), hidden.var(0, correction=0)), model)
    found = bounded_loss(model.eval(), (inputs, labels))
    assert_same_with_gradients(found, expected(norm.running_mean, norm.running_var), model)
    assert norm.num_batches_tracked == 1


def test_the_bound_gets_the_dropout_mask_that_the_perturbed_input_got():
    model, batch, masks = mlp(nn.Sigmoid(), nn.Dropout(0.5)), samples(), []
    model[2].register_forward_hook(lambda _, given, result: masks.append(2.0 * (result > 0)))
    found = bounded_loss(model, batch)
    assert 0 < masks[-1].count_nonzero() < masks[-1].numel()
    expected = by_hand([*model[:2], lambda end: end * masks[-1], model[3]], *batch)
    assert_same_with_gradients(found, expected, model)
    assert_same_with_gradients(bounded_loss(model.eval(), batch), by_hand(model, *batch), model)


class Residual(nn.Module):
    def __init__(self, start):
        super().__init__()
        self.start, self.branch, self.last = start, nn.Linear(4, 4), nn.Linear(4, 3)

    def forward(self, inputs):
        total = torch.ones_like(inputs) if self.start == "constant" else 1 + inputs
        if self.start == "constant":
            total += inputs
        total += self.branch(inputs)
        return self.last(F.relu(total, inplace=True).view(len(inputs), -1))


@pytest.mark.parametrize("start", ["constant", "input"])
def test_residual_sums_and_relus_may_work_in_place(start):
    model, (inputs, labels) = Residual(start).double(), samples()
    nn.init.constant_(model.branch.bias, -1.5)
    ends = zip(ends_after([], inputs), ends_after([model.branch], inputs), strict=True)
    margins = worst_margins(model.last, *((1 + skip + branch).relu() for skip, branch in ends), labels)
    assert_same_with_gradients(bounded_loss(model, (inputs, labels)), CROSS_ENTROPY(margins, labels), model)


def test_logits_are_mixed_before_a_final_log_softmax():
    model, batch = mlp(), samples()
    found = bounded_loss(nn.Sequential(model, nn.LogSoftmax(1)), batch, nn.NLLLoss(reduction="none"))
    assert_same_with_gradients(found, by_hand(model, *batch), model)


@pytest.mark.parametrize(
    ("loss", "final"),
    [
        (nn.BCEWithLogitsLoss, nn.Identity()),
        (nn.BCELoss, nn.Sigmoid()),
        (nn.MSELoss, nn.Identity()),
        (nn.L1Loss, nn.Flatten(0)),
    ],
)
def test_a_single_output_is_scored_at_the_worse_end_of_its_interval(loss, final):
    model, (inputs, labels), loss = nn.Sequential(*mlp(outputs=1), final), samples(), loss(reduction="none")
    targets = (labels > 0).double().view_as(model(inputs))
    expected = torch.maximum(*(loss(end, targets) for end in ends_after(model, inputs))).flatten()
    assert_same_with_gradients(bounded_loss(model, (inputs, targets), loss), expected, model)


@pytest.mark.parametrize("stored", [True, False])
def test_feature_costs_narrow_the_bound(stored):
    model, batch, cost = mlp(), samples(), torch.tensor([1, 2, 0.5, math.inf], dtype=torch.float64)
    dro = objective(model, TensorDataset(*batch) if stored else None, feature_cost=cost, warmup_steps=0)
    found = dro(next(iter(dro.loader(None))) if stored else batch, reduction="none")
    assert_same_with_gradients(found, by_hand(model, *batch, RADIUS / cost), model)


class Keyed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = mlp()

    def forward(self, pixels, offset):
        return {"logits": self.layers(pixels + 0 * offset)}


@pytest.mark.parametrize("stored", [True, False])
def test_batches_and_outputs_may_be_dicts(stored):
    model, (inputs, labels) = Keyed(), samples()
    batch = {"pixels": inputs, "offset": inputs.flip(1), "labels": labels}
    items = [{key: part[row] for key, part in batch.items()} for row in range(len(labels))]
    dro = objective(model, items if stored else None, input_key="pixels", warmup_steps=0)
    found = dro(next(iter(dro.loader(None))) if stored else batch, reduction="none")
    assert_same_with_gradients(found, by_hand(model.layers, inputs, labels), model)


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_without_ascent_steps_the_models_own_backward_pass_moves_the_perturbations(share):
    model, (inputs, labels) = mlp(), samples()
    dro = objective(model, TensorDataset(inputs, labels), certified=share, ascent_steps=0, warmup_steps=0)
    dro(next(iter(dro.loader(8)))).backward()
    gain = dro.worst_case().loss - CROSS_ENTROPY(model(inputs), labels).mean().item()
    # The bound alone does not depend on them.
    assert gain > 1e-3 if share < 1 else gain == pytest.approx(0)


def test_autocast_only_rounds_the_loss():
    layers = nn.Conv2d(1, 2, 2), nn.BatchNorm2d(2), nn.ReLU(), nn.Flatten(), nn.Linear(18, 3)
    model, batch = nn.Sequential(*layers), (torch.rand(12, 1, 4, 4), torch.randint(3, (12,)))
    results = []
    for enabled in (False, True):
        torch.manual_seed(0)
        with torch.autocast("cpu", torch.bfloat16, enabled):
            loss = bounded_loss(model, batch).mean()
        results.append((loss.float(), *torch.autograd.grad(loss, model[-1].weight)))
    torch.testing.assert_close(*results, atol=0.05, rtol=0.05)


def radii_of_each_call(dro):
    radii = []
    dro.register_forward_hook(lambda *_: radii.append(dro.warmup.reached))
    return radii


@pytest.mark.parametrize("batch_size", [4, 12])
def test_fit_raises_the_radius_over_a_share_of_the_run_and_selects_no_model_before(batch_size):
    data = TensorDataset(*samples())
    radii = radii_of_each_call(dro := objective(mlp(), data, certified=0.3))
    result = fit(dro, epochs=10, batch_size=batch_size, validation=data, select="loss")
    assert radii == sorted(radii) and radii[0] == 0 and radii.index(1) == round(0.4 * len(radii))
    assert [scores.epoch for scores in result.history] == [5, 6, 7, 8, 9, 10]


def test_a_run_that_ends_within_the_warm_up_says_so():
    dro = objective(mlp(), TensorDataset(*samples()), warmup_steps=100)
    assert "lower warmup_steps" in fit(dro, epochs=1, batch_size=4).message
    assert dro.warmup.reached == pytest.approx(0.03**2)


@pytest.mark.parametrize(
    ("size", "steps", "expected"), [(12, 5, 5), (12, None, 100), (400, None, 300), (None, None, 500)]
)
def test_a_plain_loop_raises_the_radius_with_each_training_batch(size, steps, expected):
    model, (inputs, labels) = mlp(), samples(size or 4)
    dro = objective(model, size and TensorDataset(inputs, labels), warmup_steps=steps)
    batch = next(iter(dro.loader(4))) if size else (inputs, labels)
    with torch.no_grad():
        dro(batch)
    whole = dro.eval()(batch, reduction="none")
    torch.testing.assert_close(whole, by_hand(model, inputs[:4], labels[:4]))
    for count in (1, 2):
        found = dro.train()(batch, reduction="none")
        torch.testing.assert_close(
            found, by_hand(model, inputs[:4], labels[:4], RADIUS * (count / expected) ** 2)
        )


@pytest.mark.parametrize("stored", [True, False])
def test_the_perturbation_that_the_model_trains_on_warms_up_with_the_bound(stored):
    model, (inputs, labels), seen = mlp(), samples(), []
    dro = objective(model, TensorDataset(inputs, labels) if stored else None, certified=0.3, warmup_steps=2)
    model.register_forward_pre_hook(lambda _, given: seen.append(given[0].detach()))
    for share in (0.25, 1, 1):
        dro(next(iter(dro.loader(8))) if stored else (inputs[:8], labels[:8])).backward()
        assert float((seen[-1] - inputs[:8]).abs().max()) == pytest.approx(share * RADIUS)


def noisy_problem(**options):
    torch.manual_seed(0)
    model = mlp(nn.BatchNorm1d(6), nn.ReLU(), nn.Dropout(0.2))
    return objective(model, TensorDataset(*samples()), **{"certified": 0.3, **options})


@pytest.mark.parametrize("steps", [None, 6])
def test_a_checkpoint_from_the_warm_up_resumes_bit_for_bit(tmp_path, steps):
    def interrupt(*_):
        if len(radii) == 5:
            raise InterruptedError

    straight, stopped, resumed = (noisy_problem(warmup_steps=steps) for _ in range(3))
    options = {"epochs": 5, "batch_size": 4, "checkpoint": tmp_path / "run.pt", "resume": True}
    fit(straight, epochs=5, batch_size=4)
    radii = radii_of_each_call(stopped)
    stopped.register_forward_hook(interrupt)
    with pytest.raises(InterruptedError):
        fit(stopped, **options)
    later = radii_of_each_call(resumed)
    fit(resumed, **options)
    assert 0 < later[0] == radii[3] < 1
    torch.testing.assert_close(resumed.model.state_dict(), straight.model.state_dict(), atol=0, rtol=0)
    with pytest.raises(ValueError, match=r"certified \(0.3 then, 0.5 now\)"):
        fit(noisy_problem(certified=0.5, warmup_steps=steps), **options)


def test_a_state_dict_and_a_pickle_keep_the_warm_ups_place():
    def losses(dro):
        torch.manual_seed(1)
        found = [dro(batch) for batch in dro.loader(4)]
        sum(found).backward()
        return torch.stack(found)

    dro, loaded = noisy_problem(warmup_steps=10), noisy_problem(warmup_steps=10)
    losses(dro)
    loaded.load_state_dict(copy.deepcopy(dro.state_dict()))
    unpickled, expected = pickle.loads(pickle.dumps(dro)), losses(dro)
    assert torch.equal(losses(loaded), expected) and torch.equal(losses(unpickled), expected)


def test_training_on_the_bound_tightens_the_certificate():
    data, proven = TensorDataset(*samples(64)), []
    for share in (0.0, 0.5):
        torch.manual_seed(0)
        model = mlp(nn.ReLU(), nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, 6), nn.ReLU())
        fit(objective(model, data, certified=share), epochs=15, batch_size=16)
        proof = certify(model, CROSS_ENTROPY, data, [RADIUS], order=math.inf, norm=math.inf, method="ibp")
        proven.append(proof.losses[0])
    assert proven[1] < min(0.9 * proven[0], math.log(3))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"certified": 1.5}, "at most 1"),
        ({"certified": -0.1}, "certified"),
        ({"certified": True}, "such as 0.3"),
        ({"order": 2}, "order=2"),
        ({"norm": 2}, "norm=2"),
        ({"loss": None}, "needs a loss"),
        ({"convex_concave": True}, "convex_concave"),
        ({"certified": 0, "warmup_steps": 5}, "needs certified"),
        ({"warmup_steps": -1}, "warmup_steps"),
    ],
)
def test_settings_that_do_not_go_with_a_bound_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        objective(mlp(), TensorDataset(*samples()), **options)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_torchscript_module_is_refused():
    with pytest.raises(ValueError, match="TorchScript module 1"):
        objective(mlp(torch.jit.script(nn.ReLU())), TensorDataset(*samples()))


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("loss", [CROSS_ENTROPY, nn.MSELoss(reduction="none"), nn.BCELoss(reduction="none")])
def test_a_loss_without_class_numbers_is_the_same_in_inference_mode(loss, stored):
    inputs, labels = samples()
    batch = inputs, F.one_hot(labels, 3).double()
    dro = objective(mlp().append(nn.Sigmoid()), TensorDataset(*batch) if stored else None, loss).eval()
    batch = next(iter(dro.loader(12))) if stored else batch
    with torch.no_grad():
        expected = dro(batch)
    with torch.inference_mode():
        torch.testing.assert_close(dro(batch), expected)


def test_a_layer_is_refused():
    with pytest.raises(ValueError, match="no layer"):
        objective(model := mlp(), None, layer=model[0])


@pytest.mark.parametrize(
    ("layer", "name"), [(nn.LayerNorm(6), "layer_norm"), (nn.GELU(), "gelu"), (nn.Softmax(1), "softmax")]
)
def test_an_operation_without_a_bound_is_refused_by_name(layer, name):
    with pytest.raises(ValueError, match=f"cannot bound the operation {name}"):
        objective(mlp(layer), TensorDataset(*samples()))
    with pytest.raises(ValueError, match=f"cannot bound the operation {name}"):
        bounded_loss(mlp(layer), samples())
