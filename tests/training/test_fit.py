"""fit: its result, its logs and its checkpoints."""

import shutil
import signal
import subprocess
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from drotorch import HalpernOptimizer, Monitor, Status, WassersteinDRO, fit, robustness_curve
from drotorch.objectives.saving import unpacked
from examples.paper.problems import Quadratic
from tests.support.paths import FIXTURES, ROOT
from tests.support.training_job import fine_tune, problem, signal_at_call, train


def same_state(a, b):
    pairs = zip(a.state_dict().values(), b.state_dict().values(), strict=True)
    return all(torch.equal(x, y) for x, y in pairs if isinstance(x, torch.Tensor))


def test_an_unconverged_run_says_so_quietly_and_leaves_a_feasible_model(capsys):
    quadratic = Quadratic.draw(5, 8, samples=20)
    quadratic.start += 3
    dro, random = quadratic.dro(), torch.get_rng_state()
    result = fit(dro, passes=6)
    assert result.status is Status.OUT_OF_PASSES and "Not converged" in result.message and result.passes <= 6
    assert dro.model.x.sum().item() == pytest.approx(1) and (dro.model.x <= quadratic.upper).all()
    assert capsys.readouterr() == ("", "") and torch.equal(random, torch.get_rng_state())


def test_tensorboard_events_read_back(tmp_path):
    result = fit(Quadratic.draw(5, 8, samples=20).dro(convex_concave=True), passes=500, log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert last["progress/objective"] == pytest.approx(result.objective)
    assert last["progress/gap"] == pytest.approx(result.gap, rel=1e-5)
    assert last["adversary/budget_used"] == pytest.approx(1, abs=1e-4)
    assert (last["effort/passes"], last["effort/restarts"]) == (result.passes, result.restarts)
    assert {"progress/residual", "step_size/0_min", "step_size/1_max", "effort/projection_iterations"} <= set(
        last
    )
    assert events.Histograms("adversary/perturbation_norm")[-1].histogram_value.num == 20
    assert b"| radius | 0.01 |" in events.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]


def test_a_hand_written_loop_logs_too_with_the_curve_and_the_images(tmp_path):
    model, images = nn.Sequential(nn.Flatten(), nn.Linear(16, 1)), torch.rand(10, 1, 4, 4)
    dro = WassersteinDRO(model, None, images, 0.1)
    optimizer, curve = (
        HalpernOptimizer(dro.param_groups(), lr=0.1),
        robustness_curve(model, None, images, [0, 0.5]),
    )
    with Monitor(tmp_path, optimizer=optimizer, dro=dro) as monitor:
        for batch in dro.loader(5):
            monitor.log(optimizer.step(lambda batch=batch: dro(batch).backward()))
        monitor.log_curve(curve)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [(event.step, event.value) for event in events.Scalars("effort/passes")] == [(1, 1), (2, 2)]
    logged = events.Scalars("robustness/loss_lower_bound_by_radius_x1000")
    assert [event.value for event in logged] == pytest.approx(curve.losses) and logged[1].step == 500
    assert events.Tags()["images"] == ["robustness/samples_beside_worst_cases"]


def test_importing_drotorch_loads_no_heavy_library():
    code = "import sys, drotorch; assert not {'sklearn', 'pandas', 'tensorboard'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("estimator", "name", "call", "status"),
    [
        ("minibatch", "SIGTERM", 27, 143),
        ("page", "SIGINT", 41, -signal.SIGINT),
        ("page", "SIGKILL", 3, -signal.SIGKILL),
    ],
)
@pytest.mark.slow
def test_resuming_another_process_mid_epoch_is_bit_for_bit_the_straight_run(
    tmp_path, estimator, name, call, status
):
    command = [sys.executable, "-m", "tests.support.training_job", tmp_path, estimator, name, str(call)]
    assert subprocess.run(command, capture_output=True, cwd=ROOT).returncode == status
    saved = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["ranks"][0]["loop"]["evaluations"]
    assert 31 < saved < 19 * 31 and (saved % 31 or name == "SIGKILL")
    straight, resumed = problem(), problem()
    expected, result = train(straight, tmp_path / "straight", estimator), train(resumed, tmp_path, estimator)
    assert same_state(straight, resumed) and (result.steps, result.passes) == (
        expected.steps,
        expected.passes,
    )


@pytest.mark.parametrize("batch_size", [None, 6])
def test_resuming_a_finished_run_changes_nothing(tmp_path, batch_size):
    first, second = problem(), problem()
    results = [train(dro, tmp_path, "page", batch_size=batch_size) for dro in (first, second)]
    assert same_state(first, second) and results[0].objective == results[1].objective


def test_a_checkpoint_from_other_data_or_settings_is_refused_by_name(tmp_path):
    train(problem(), tmp_path, "page", passes=3)
    before = (tmp_path / "checkpoint.pt").read_bytes()
    for dro, options, message in [
        (problem(radius=0.3), {}, r"radius \(0.2 then, 0.3 now\)"),
        (problem(shift=0.01), {}, "different data"),
        (problem(), {"batch_size": 5}, "batch_size"),
        (problem(), {"resume": False}, "exists"),
    ]:
        with pytest.raises((ValueError, FileExistsError), match=message):
            train(dro, tmp_path, "page", **options)
    assert (tmp_path / "checkpoint.pt").read_bytes() == before
    (tmp_path / "checkpoint.pt").write_bytes(before[:500])
    with pytest.raises(ValueError, match="damaged"):
        train(problem(), tmp_path, "page")


def lost(then, now, path=""):
    """The places in nested state that `now` lacks or has changed. A later format may add entries."""
    if isinstance(then, dict):
        now = unpacked(now)[0]
        keys = then.keys() - {"version", "next_balance"}  # The latter timed a rule that is gone.
        found = (lost(then[key], now.get(key, "absent"), f"{path}/{key}") for key in keys)
        return [place for places in found for place in places]
    if isinstance(then, list | tuple):
        return lost(dict(enumerate(then)), dict(enumerate(now)), path)
    return [] if (torch.equal(then, now) if torch.is_tensor(then) else then == now) else [path]


@pytest.mark.parametrize("estimator", ["minibatch", "page"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_version_opens_whole(tmp_path, estimator, version):
    file = shutil.copy(FIXTURES / f"checkpoint-v{version}-{estimator}.pt", tmp_path / "checkpoint.pt")
    then, resumed = torch.load(file, weights_only=True)["ranks"][0], problem()
    # The budget is spent, so the run takes no step and saves what it has loaded.
    result = train(resumed, tmp_path, estimator, passes=1)
    assert result.steps == then["optimizer"]["halpern"]["progress"]["halpern"]["steps"] > 0
    assert lost(then["dro"], resumed.state_dict()) == []
    assert lost(then, torch.load(file, weights_only=True)["ranks"][0]) == []
    for passes in (20, 24):  # The file that this run left must open too.
        resumed, before = problem(), result
        result = train(resumed, tmp_path, estimator, passes=passes)
        assert result.steps > before.steps and before.passes < result.passes <= passes


def test_a_checkpoint_of_version_3_opens_with_its_best_model_and_goes_on(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-v3-minibatch.pt", tmp_path / "checkpoint.pt")
    saved = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["ranks"][0]
    dro, result = fine_tune(tmp_path)
    assert list(saved["frozen"]) == ["model.1.weight"] and result.best_epoch < len(result.history) == 3
    assert torch.equal(dro.model[-1].weight, saved["selection"]["best_state"]["model.4.weight"])
    _, longer = fine_tune(tmp_path, epochs=4)
    assert longer.history[:3] == result.history and longer.steps == 24


def test_frozen_weights_that_only_an_older_checkpoint_holds_stay_in_it(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-v2-minibatch.pt", tmp_path / "checkpoint.pt")
    saved = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["ranks"][0]["dro"]["model.1.weight"]
    for _ in range(2):
        dro = problem()
        dro.model[1].weight.requires_grad_(False)
        train(dro, tmp_path, None)
        assert torch.equal(dro.model[1].weight, saved)


def test_ctrl_c_without_a_checkpoint_interrupts_at_once(request):
    # A suite started in the background inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    dro = problem()
    signal_at_call(dro, signal.SIGINT, 5)
    with pytest.raises(KeyboardInterrupt):
        fit(dro, batch_size=6)
    assert dro.passes < 2
