"""A network takes Adam's steps on minibatches, and a resumed run keeps what it began with."""

from pathlib import Path

import numpy as np
import pytest

from drotorch.training.checkpoint import identity_in

LINE = "train rows.npz --model mlp --hidden 4 --passes 6 --batch-size 16 --json"


@pytest.fixture(autouse=True)
def rows(drotorch, monkeypatch):
    X = np.random.default_rng(0).normal(size=(60, 2))
    np.savez("rows.npz", X=X, y=X[:, 0] > 0)
    # The held-out worst case would take most of the time.
    monkeypatch.setattr("drotorch.tabular.comparison.CURVE_MULTIPLES", (0, 1))


@pytest.mark.slow
def test_a_usual_rate_for_adam_learns_the_digits_in_a_few_passes(drotorch):
    # Plain gradient steps of this size leave the accuracy near 0.1.
    run = drotorch("train digits --model mlp --lr 0.001 --passes 6 --radius 0 --json")
    assert run.json["accuracy"] > 0.75 and "preconditioner" not in run.err


def test_minibatches_are_the_default(drotorch):
    default, minibatch, page = (
        drotorch(f"{LINE} --radius 0.1 --test-fraction 0 {flags}").json["objective"]
        for flags in ("", "--estimator minibatch", "--estimator page")
    )
    assert default == minibatch != page


@pytest.mark.slow
def test_a_run_that_began_with_page_resumes_without_the_flag(drotorch):
    first = drotorch(f"{LINE} --estimator page --out run").json
    again = drotorch(f"{LINE} --resume --out run").json
    assert again["tuned"] and again["ordinary"] and again["notes"] == first["notes"]
    assert identity_in(Path("run/robust-checkpoint.pt"))["estimator"] == "page"


@pytest.mark.slow
def test_a_resumed_run_keeps_its_settings_where_a_search_would_now_choose_others(drotorch, monkeypatch):
    monkeypatch.setattr("drotorch.tabular.models.network.NetworkModel.radius_grid", [0.2])
    first = drotorch(f"{LINE} --radius auto --out run").json
    monkeypatch.setattr("drotorch.tabular.models.network.NetworkModel.radius_grid", [0.05])
    monkeypatch.setattr("drotorch.tabular.models.network.WEIGHT_DECAYS", (0.5,))
    again = drotorch(f"{LINE} --radius auto --resume --out run").json
    assert (again["radius"], again["tuned"]["weight_decay"]) == (0.2, first["tuned"]["weight_decay"])
