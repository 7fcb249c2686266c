"""What fit does for a large pretrained model: its batches, its memory, its checkpoint and its mode."""

import gc
import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, ReweightedDRO, WassersteinDRO, fit, projections, reweighting
from drotorch.training import frozen
from tests.support.training_job import held_out
from tests.training.test_fit import same_state

LOSS = nn.CrossEntropyLoss(reduction="none")
TOKENS = TensorDataset(torch.arange(24), torch.arange(24) % 2)


class Adapted(nn.Module):
    """Frozen and tied embeddings, a large constant, and an adapter of low rank."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.embedding = nn.Embedding(500, 512).requires_grad_(False)
        self.head = nn.Linear(512, 500, bias=False)
        self.head.weight = self.embedding.weight
        self.register_buffer("positions", torch.randn(200, 512))
        self.adapter = nn.Sequential(nn.Linear(512, 8), nn.Tanh(), nn.Linear(8, 512))

    def forward(self, tokens):
        hidden = self.embedding(tokens) + self.positions[0]
        return self.head(hidden + self.adapter(hidden))[:, :2] / 100


def tuned(model, file, **options):
    dro = ReweightedDRO(model, LOSS, TOKENS, reweighting.CVaR(0.5))
    fit(dro, **{"epochs": 3, "batch_size": 8, "checkpoint": file, "resume": True, **options})
    return model


def test_a_checkpoint_grows_with_the_adapter_and_hashes_each_frozen_tensor_once(tmp_path, monkeypatch):
    hashed, real = [], frozen._hash
    monkeypatch.setattr(frozen, "_hash", lambda tensor: hashed.append(tensor) or real(tensor))
    model = tuned(Adapted(), file := tmp_path / "run.pt", validation=TOKENS)
    assert file.stat().st_size < 10 * sum(4 * part.numel() for part in model.adapter.parameters())
    assert len(hashed) == 2 and same_state(model, tuned(Adapted(), file, validation=TOKENS))


@pytest.mark.parametrize("name", ["embedding.weight", "positions"])
def test_other_frozen_weights_are_refused_by_name(tmp_path, name):
    tuned(Adapted(), tmp_path / "run.pt")
    other = Adapted()
    other.state_dict()[name][100, 7] += 1e-3
    with pytest.raises(ValueError, match=f"different frozen weights: model.{name}"):
        tuned(other, tmp_path / "run.pt")


def test_frozen_weights_that_change_in_training_are_saved(tmp_path):
    def update(module, _inputs):
        if module.training:
            module.embedding.weight.data.mul_(0.99)
            module.positions[100, 7] += 1

    model = Adapted()
    model.register_forward_pre_hook(update)
    tuned(model, tmp_path / "run.pt")
    for _ in range(2):
        assert same_state(model, tuned(Adapted(), tmp_path / "run.pt"))


@pytest.mark.parametrize("estimator", ["minibatch", "page"])
@pytest.mark.parametrize("kind", ["reweighted", "stored", "layer", "bounds"])
def test_no_batch_is_larger_than_batch_size(kind, estimator):
    data, sizes, size = held_out(), [], 3
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2))
    if kind == "reweighted":
        dro = ReweightedDRO(model, LOSS, data, reweighting.CVaR(0.5))
    elif kind == "bounds":
        model, size, convex = (
            nn.Linear(4, 2),
            1,
            {"constraint": projections.Box(-1, 1), "convex_concave": True},
        )
        dro = ReweightedDRO(model, LOSS, data, reweighting.CVaR(0.5), **convex)
    else:
        dro = WassersteinDRO(model, LOSS, data, 0.1, layer=model[0] if kind == "layer" else None)
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    fit(dro, epochs=2, batch_size=size, estimator=estimator, validation=data)
    assert max(sizes) == size


@pytest.mark.parametrize("options", [{"batch_size": 6}, {"batch_size": 6, "estimator": "page"}, {}])
def test_nothing_of_a_run_waits_for_the_garbage_collector(tmp_path, options, request):
    options = {"passes": 9, "validation": held_out(), **options}
    model = nn.Sequential(nn.Linear(4, 100), nn.Tanh(), nn.Linear(100, 2))
    dro = WassersteinDRO(model, LOSS, held_out(), 0.1)
    fit(dro, **options)  # Imports leave garbage of their own.
    gc.collect()
    request.addfinalizer(lambda: (gc.set_debug(0), gc.garbage.clear()))
    gc.set_debug(gc.DEBUG_SAVEALL)
    fit(dro, checkpoint=tmp_path / "run.pt", **options)
    gc.collect()
    assert HalpernOptimizer not in map(type, gc.garbage)
    assert not [item.shape for item in gc.garbage if type(item) is torch.Tensor and item.numel() >= 100]


@pytest.mark.parametrize(
    ("layer", "warns"), [(nn.Dropout(), True), (nn.BatchNorm1d(4), True), (nn.Dropout(0.0), False)]
)
def test_a_model_in_evaluation_mode_gets_a_warning_and_keeps_its_mode(layer, warns):
    model = nn.Sequential(nn.Sequential(layer, nn.Linear(4, 2)).eval())
    dro = ReweightedDRO(model, LOSS, held_out(), reweighting.CVaR(0.5))
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        fit(dro, passes=2)
        assert not layer.training
        model[0][1].train()
        fit(dro, passes=2)
    assert sum("model.train()" in str(item.message) for item in warned) == warns


def test_new_adapters_do_not_hide_a_base_model_in_evaluation_mode():
    class AsPeft(nn.Sequential):
        def get_base_model(self):
            return self[0]

    base = nn.Sequential(nn.Dropout(), nn.Linear(4, 2)).eval().append(nn.Linear(2, 2))
    with pytest.warns(UserWarning, match=r"model\.train\(\)"):
        fit(ReweightedDRO(AsPeft(base), LOSS, held_out(), reweighting.CVaR(0.5)), passes=2)
