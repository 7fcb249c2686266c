"""Where fit stops, and which epoch it keeps, whatever the loss's offset and scale and the data's types."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import ReweightedDRO, Status, WassersteinDRO, fit, projections, reweighting
from tests.support.training_job import ADAM, held_out, problem

UNITS = [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6), (1, -1e6)]


def regression(scale, offset, center=0.0, dtype=torch.float64, **options):
    """Returns the problem and its least-squares solution."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(40, 3, generator=generator, dtype=torch.float64)
    targets = inputs[:, :1] + torch.randn(40, 1, generator=generator, dtype=torch.float64) + center
    model, data = nn.Linear(3, 1, dtype=dtype), TensorDataset(inputs.to(dtype), targets.to(dtype))
    nn.utils.vector_to_parameters(torch.zeros(4, dtype=dtype), model.parameters())
    dro = ReweightedDRO(
        model, lambda a, b: scale * (a - b) ** 2 + offset, data, reweighting.CVaR(1.0), **options
    )
    return dro, torch.linalg.lstsq(nn.functional.pad(inputs, (0, 1), value=1), targets).solution.flatten()


@pytest.mark.parametrize(
    ("scale", "offset", "center", "dtype"),
    [(*units, center, torch.float64) for units in UNITS for center in (0, 2e5)]
    + [(scale, 0, 0, torch.float32) for scale in (1, 1e-9, 1e9)],
)
def test_a_run_converges_at_the_solution(scale, offset, center, dtype):
    dro, solution = regression(scale, offset, center, dtype)
    assert fit(dro, passes=600, tol=1e-4).converged
    found = nn.utils.parameters_to_vector(dro.model.parameters())
    assert found.tolist() == pytest.approx(solution.tolist(), abs=1e-3)


@pytest.mark.parametrize(("scale", "offset"), UNITS)
def test_a_gap_is_small_against_the_losses_spread_and_not_their_size(scale, offset):
    dro, _ = regression(scale, offset, constraint=projections.Ball(5), convex_concave=True)
    dro.model.bias.data += 3
    result = fit(dro, passes=600)
    assert result.converged and result.gap < 3e-6 * scale


def test_the_best_epoch_and_patience_ignore_the_losss_offset_and_scale():
    def run(scale, offset):
        given = problem()
        inputs, labels = given.shard.samples.tensors
        dro = WassersteinDRO(
            given.model.double(),
            lambda *pair: scale * given.loss(*pair) + offset,
            TensorDataset(inputs.double(), labels),
            0.0,
        )
        inputs, labels = held_out(flipped=True).tensors
        validation = TensorDataset(inputs.double(), labels)
        result = fit(dro, epochs=20, validation=validation, select="loss", patience=2, **ADAM)
        return result.status, result.best_epoch, result.steps

    expected = run(1, 0)
    assert expected[0] is Status.STOPPED_EARLY
    assert [run(1e-4, 0), run(1e6, 0), run(1, 1e6), run(1, -1e6)] == [expected] * 4


LABELS = [2, None, 1] * 5 + [1, None]


@pytest.mark.parametrize(
    "groups",
    [
        LABELS,
        np.array(LABELS, float),
        torch.tensor(np.array(LABELS, np.float32)),
        pd.Series(LABELS, index=range(17, 0, -1), dtype="Int64"),
        pd.Categorical(LABELS, categories=[3, 2, 1]),
    ],
    ids=lambda groups: type(groups).__name__,
)
def test_validation_groups_go_by_value_and_the_missing_are_one(groups):
    dro, data = problem(), held_out()
    scores = fit(dro, epochs=1, validation=data, validation_groups=groups).best_scores
    losses = dro.loss(dro.model.eval()(data.tensors[0]), data.tensors[1]).detach()
    expected = {name: float(losses[[label == name for label in LABELS]].mean()) for name in (1, 2, None)}
    assert scores.group_losses == pytest.approx(expected, rel=1e-5)


def test_a_group_that_is_never_right_leaves_the_choice_to_the_overall_accuracy():
    torch.manual_seed(0)
    inputs, model = torch.randn(200, 2), nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 3))
    model[2].bias.data = torch.tensor([2.0, 0, -9])
    labels, loss = (inputs[:, 0] > 0).long(), nn.CrossEntropyLoss(reduction="none")
    dro = WassersteinDRO(model, loss, TensorDataset(inputs, labels), 0.01)
    validation = TensorDataset(inputs, labels.index_fill(0, torch.tensor([0]), 2))
    result = fit(dro, epochs=15, lr=0.01, validation=validation)
    assert result.history[0].accuracy < 0.6 and result.best_scores.worst_group_accuracy == 0
    assert result.best_scores.accuracy == max(scores.accuracy for scores in result.history) > 0.9
