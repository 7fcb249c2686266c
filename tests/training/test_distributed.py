"""Two ranks over gloo, with an odd number of samples."""

import pytest
import torch

from drotorch import projections
from tests.support.distributed_job import PROBLEM, by_hand, certified, full_batch
from tests.support.paths import ROOT
from tests.support.processes import ModuleProcess

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ranks")]


def run_ranks(folder, *job, module="distributed_job"):
    processes = [ModuleProcess(f"tests.support.{module}", folder, rank, *job, cwd=ROOT) for rank in range(2)]
    try:
        return [process.wait(240) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    assert run_ranks(folder, "everything") == [0, 0]
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize(("name", "options"), [("full", {}), ("support", {"support": projections.Box(0, 1)})])
def test_two_ranks_match_one_process(ranks, name, options):
    alone, shared = full_batch(**options), ranks[0][name]
    assert shared["counts"] == alone["counts"] and shared["gap"] == pytest.approx(alone["gap"], abs=1e-8)
    assert all(torch.allclose(shared[part], alone[part], atol=1e-8, rtol=0) for part in ("x", "points"))


@pytest.mark.parametrize("name", ["full", "page", "minibatch"])
def test_ranks_share_every_decision_and_one_budget(ranks, name):
    first, second = (rank[name] for rank in ranks)
    assert first["counts"] == second["counts"] and torch.equal(first["x"], second["x"])
    assert 0.29 < (first["points"] - PROBLEM.samples).square().sum(1).mean().sqrt() <= 0.3 + 1e-12


def test_page_reaches_the_optimum_with_each_rank_holding_its_shard_and_only_one_logging(ranks, folder):
    assert ranks[0]["page"]["counts"][-1] and [rank["page"]["rows"] for rank in ranks] == [21, 20]
    assert PROBLEM.worst_case_loss(ranks[0]["page"]["x"]) == pytest.approx(PROBLEM.optimum(), abs=1e-8)
    assert len(list((folder / "page").iterdir())) == 1


@pytest.mark.parametrize("estimator", ["page", "minibatch"])
def test_a_signal_to_one_rank_saves_all_and_they_resume_bit_for_bit(ranks, estimator):
    straight, resumed = ranks[1][f"resumed {estimator}"]
    assert torch.equal(straight, resumed)


@pytest.mark.parametrize("name", ["by hand", "around"])
def test_a_hand_written_ddp_loop_matches_one_process(ranks, name):
    assert torch.allclose(ranks[1][name], by_hand(lambda model: model), atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["certified sharded", "certified in DDP"])
def test_certified_training_matches_one_process_and_warms_up_in_step(ranks, name):
    (full, sampled), (_, other) = (rank[name] for rank in ranks)
    weights, reached = certified()
    assert torch.allclose(full[0], weights, atol=1e-8, rtol=0) and full[1] == reached
    assert torch.equal(sampled[0], other[0]) and 0 < sampled[1] == other[1] < 1


def test_a_partly_wrapped_model_stays_in_step_and_ascent_adds_no_exchange(ranks):
    (without, with_ascent), others = ranks[0]["in part"], ranks[1]["in part"]
    assert torch.equal(without[0], others[0][0]) and torch.equal(with_ascent[0], others[1][0])
    assert with_ascent[1] == without[1] == 5 and with_ascent[2] <= without[2]


def test_wrappings_that_would_go_wrong_are_named(ranks):
    own, tensors, items, outer, sharded = ranks[0]["messages"]
    assert "datasets differ" in tensors and "datasets differ" in items
    assert "DDP" in own and "variables of different samples" in outer and "FSDP" in sharded


def test_a_full_pass_is_exact_despite_the_distributed_samplers_padding(ranks):
    assert torch.allclose(ranks[0]["mean"], PROBLEM.samples.mean(0), atol=1e-14, rtol=0)


def test_if_a_rank_dies_the_other_fails(tmp_path):
    assert run_ranks(tmp_path, "dying") == [1, -9]


def test_the_ranks_own_values_average_to_the_weighted_risk(ranks):
    (first, risk), (second, _) = (results["weighted"] for results in ranks)
    assert (first + second) / 2 == pytest.approx(risk)
