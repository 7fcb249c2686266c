"""What `fit` proves, what it declines to prove, and what it can checkpoint."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO, fit, projections
from scripts.checks import fit_proofs


def saddle(radius=0.3, dtype=torch.float64, offset=0.0, inner=None):
    x = (torch.randn(64, 3, generator=torch.Generator().manual_seed(0)) + 1 + offset).to(dtype)
    model = fit_proofs.Saddle(torch.zeros(3, dtype=dtype), 1.0, 2.0, offset, inner)
    dro = WassersteinDRO(model, None, x, radius, convex_concave=True, constraint=projections.Ball(5))
    return dro, 2 - (float((x.double() - offset).mean(0).norm()) - radius) ** 2 / 2


@pytest.mark.slow
def test_a_slice_of_the_long_check():
    assert not [fault for seed in range(42) for fault in fit_proofs.check(seed).faults]


@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_a_float32_run_is_judged_in_float64(offset):
    dro, best = saddle(dtype=torch.float32, offset=offset)
    result = fit(dro, passes=200, tol=1e-2 if offset else 1e-5)
    assert result.converged and result.lower_bound <= best <= result.upper_bound


def test_a_model_that_rounding_leaves_outside_its_set_still_bounds_the_optimum():
    class Rising(nn.Linear):
        def forward(self, x):
            return x[:, 0] + 1e5 - self.weight[0]

    box = projections.Box(1e5, 1e5 + 0.1)
    result = fit(
        WassersteinDRO(
            Rising(1, 1, False), None, torch.zeros(4, 1), 0.025, constraint=box, convex_concave=True
        )
    )
    assert result.lower_bound <= -0.075 <= result.upper_bound and not result.converged


def test_low_precision_and_a_frozen_adversary_prove_nothing():
    with torch.autocast("cpu", torch.bfloat16):
        results = [fit(saddle(dtype=torch.float32)[0], passes=30)]
    results.append(fit(saddle(inner=torch.bfloat16)[0], passes=30))
    frozen = saddle()[0].requires_grad_(False)
    frozen.model.requires_grad_(True)
    results.append(fit(frozen, passes=30))
    for result, cause in zip(results, ["float32", "float32", "frozen"], strict=True):
        assert (result.lower_bound, result.upper_bound, result.converged) == (None, None, False)
        assert cause in result.message


def test_moves_from_a_wider_ball_are_projected_before_they_count():
    (wide, _), (dro, best) = saddle(1.5), saddle()
    fit(wide)
    dro.load_state_dict(wide.state_dict())
    result = fit(dro, passes=3)
    assert result.lower_bound <= best <= result.upper_bound and dro.worst_case().distance <= 0.3 + 1e-9


def test_a_support_function_that_is_too_low_is_a_contradiction():
    class Wrong(projections.Ball):
        def support(self, direction, near=None):
            return -super().support(direction)

    dro = saddle()[0]
    dro.constraint = Wrong(0.5)
    result = fit(dro)
    assert not result.converged and result.lower_bound is None and "contradict" in result.message


def test_any_strides_and_numeric_types_resume_and_another_thread_count_is_noted(tmp_path):
    table = torch.tensor(np.asfortranarray(np.random.default_rng(0).random((50, 3), np.float32)))
    data, path = TensorDataset(table[:, :2], table[:, 2:]), tmp_path / "run.pt"

    def run(passes):
        dro = WassersteinDRO(
            nn.Linear(2, 1), nn.MSELoss(reduction="none"), data, np.float32(0.1), np.int64(2)
        )
        settings = {
            "lr": np.float64(0.1),
            "weight_decay": torch.tensor(0.25),
            "estimator": np.str_("minibatch"),
        }
        return fit(
            dro, passes=np.int32(passes), batch_size=np.int64(8), checkpoint=path, resume=True, **settings
        )

    first = run(4)
    saved = torch.load(path, weights_only=True)
    assert saved["threads"] == torch.get_num_threads()
    torch.save({**saved, "threads": 64}, path)
    with pytest.warns(UserWarning, match="64 threads"):
        assert run(8).steps > first.steps
