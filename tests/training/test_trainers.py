"""Two ranks in accelerate and in Lightning, against a plain loop in one process."""

import pytest
import torch

from tests.examples.test_examples import figures
from tests.support.trainers_job import CASES, SAMPLES, alone, objective
from tests.training.test_distributed import run_ranks

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("trainers")]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trainers")
    assert run_ranks(folder, module="trainers_job") == [0, 0]
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def assert_all_give(ranks, name, expected):
    for rank in ranks:
        torch.testing.assert_close(rank[name], expected, atol=1e-7, rtol=0)


def inputs_and_points(outcome, samples=SAMPLES):
    inputs = objective("order 2", samples).worst_case().points
    return inputs, outcome[-inputs.numel() :].view_as(inputs)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_two_processes_give_the_model_and_the_worst_case_of_one(ranks, case):
    expected = alone(*case)
    for trainer in ("accelerate", "lightning"):
        assert_all_give(ranks, (trainer, case), expected)


def test_accelerate_may_prepare_the_objective_itself_or_a_sharded_one(ranks):
    assert_all_give(ranks, "whole", alone("order 2", "adamw", 8))
    assert_all_give(ranks, "sharded", alone("groups", "adamw", 8))


def test_lightnings_own_sampler_reaches_every_sample_within_one_budget(ranks):
    assert torch.equal(ranks[0]["own sampler"], ranks[1]["own sampler"])
    inputs, points = inputs_and_points(ranks[0]["own sampler"], SAMPLES + 1)
    lengths = (points - inputs).norm(dim=1)
    assert lengths.all() and 0.15 < lengths.square().mean().sqrt() <= 0.2 + 1e-9


def test_a_prepared_loader_covers_the_dataset_once_in_each_epoch(ranks):
    first, second = (own + other for own, other in zip(ranks[0]["epochs"], ranks[1]["epochs"], strict=True))
    assert first != second and sorted(first) == sorted(second) == list(range(SAMPLES + 1))


@pytest.mark.parametrize(
    ("name", "remedy"),
    [("no DDP", "model="), ("bypassed", "model="), ("built early", "model="), ("around", "replicated")],
)
def test_what_would_bypass_ddp_is_named_once_with_its_remedy(ranks, name, remedy):
    (message,) = ranks[1]["messages"][name]
    assert remedy in message


def test_a_replicated_objective_resumes_from_the_first_ranks_file(ranks):
    saved, loaded, said, _ = ranks[1]["resumed", "replicated"]
    assert torch.equal(saved, loaded) and not said


def test_a_shard_never_takes_the_perturbations_of_another(ranks):
    saved, loaded, said, distance = ranks[1]["resumed", True]
    (inputs, before), (_, after) = inputs_and_points(saved), inputs_and_points(loaded)
    assert torch.equal(after[::2], before[::2]) and torch.equal(after[1::2], inputs[1::2])
    assert "rank 0" in said[0] and not ranks[0]["resumed", True][2] and 0.15 < distance <= 0.2 + 1e-9


def test_the_examples_learn_on_two_processes(ranks):
    assert figures(ranks[0]["lightning example"])[-1] > 0.9
    # An exact fit has four weights of 1, so the worst case is (radius · 2)².
    assert figures(ranks[0]["accelerate example"]) == [pytest.approx(0.16, abs=0.01)]
