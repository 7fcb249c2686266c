"""Checkpoints that are damaged, cannot be written, or belong to another loss; and resuming with workers."""

import errno
import logging
import multiprocessing
import os
import random
import resource
import shutil
import signal
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from drotorch import ReweightedDRO, WassersteinDRO, fit, projections, reweighting
from drotorch.training.checkpoint import read_checkpoint
from tests.support.paths import FIXTURES
from tests.support.training_job import fine_tune, held_out, problem, signal_at_call, train
from tests.training.test_fit import lost, same_state


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    train(problem(), tmp_path, "minibatch", passes=2)
    file, refused = tmp_path / "checkpoint.pt", 0
    whole, content = read_checkpoint(file), file.read_bytes()
    last_entry = content.rindex(b"PK\x01\x02", 0, content.rindex(b"/data/0"))
    for place in (*range(0, len(content), len(content) // 60), *range(last_entry, last_entry + 46)):
        file.write_bytes(content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :])
        try:
            assert lost(whole, read_checkpoint(file)) == [], place
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > 40


def test_a_program_that_turns_checksums_off_still_gets_them_and_opens_files_without(tmp_path, request):
    request.addfinalizer(partial(torch.serialization.set_crc32_options, True))
    torch.serialization.set_crc32_options(False)
    train(dro := problem(), tmp_path, "minibatch", passes=2)
    file, weight = tmp_path / "checkpoint.pt", dro.model[0].weight.detach().numpy().tobytes()
    torch.save(saved := read_checkpoint(file), tmp_path / "unchecked.pt")
    assert lost(saved, read_checkpoint(tmp_path / "unchecked.pt")) == []
    file.write_bytes(file.read_bytes().replace(weight, bytes(len(weight))))
    with pytest.raises(ValueError, match="damaged"):
        train(problem(), tmp_path, "minibatch")


@pytest.mark.parametrize("room", [100, 9000, 20000])
def test_a_failed_write_names_the_file_and_its_cause_and_keeps_the_last_one(tmp_path, room):
    train(problem(), tmp_path, "minibatch", passes=2)
    file, limits = tmp_path / "checkpoint.pt", resource.getrlimit(resource.RLIMIT_FSIZE)
    before, dro = file.read_bytes(), problem()
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            train(dro, tmp_path, "minibatch", passes=4)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(file))
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


class Focal(nn.Module):
    def __init__(self, gamma):
        super().__init__()
        self.options, self.calls, self.log = {"gamma": gamma}, 0, logging.getLogger(str(id(self)))

    def forward(self, logits, labels):
        self.calls += 1
        losses = cross_entropy(logits, labels, reduction="none")
        return losses * (1 - (-losses).exp()) ** self.options["gamma"]


def scaled(factor):
    return lambda logits, labels: factor * cross_entropy(logits, labels, reduction="none")


def doubled(inner):
    return lambda logits, labels: 2 * inner(logits, labels)


def by_class(weights):
    return lambda logits, labels: cross_entropy(logits, labels, logits.new_tensor(weights), reduction="none")


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda n: {"loss": nn.CrossEntropyLoss(reduction="none", ignore_index=-n)}, "loss.ignore_index"),
        (lambda n: {"loss": nn.MultiMarginLoss(reduction="none", margin=n)}, "loss.margin"),
        (lambda n: {"loss": nn.MultiMarginLoss(reduction="none", p=n)}, "loss.p"),
        (lambda n: {"loss": partial(cross_entropy, reduction="none", label_smoothing=n / 9)}, "smoothing"),
        (lambda n: {"loss": Focal(n)}, "loss.options.gamma"),
        (lambda n: {"loss": scaled(n)}, "factor"),
        (lambda n: {"loss": doubled(scaled(n))}, "inner.closure.factor"),
        (lambda n: {"loss": by_class([1.0, n])}, "weights"),
        (lambda n: {"constraint": lambda point, _: point.clamp(-n, n)}, "constraint"),
        (lambda n: {"support": projections.Box(-n, n)}, "support"),
    ],
)
def test_any_other_setting_of_the_loss_or_a_set_is_refused_by_name(tmp_path, build, name):
    def run(setting, passes):
        dro = WassersteinDRO(
            nn.Linear(4, 2), dataset=held_out(), radius=0.1, **{"loss": scaled(1), **build(setting)}
        )
        return train(dro, tmp_path, "minibatch", passes=passes)

    assert run(1, 2).steps < run(1, 4).steps
    with pytest.raises(ValueError, match=f"different .*{name}"):
        run(2, 6)


def test_a_losss_counter_is_no_setting(tmp_path):
    dro = WassersteinDRO(nn.Linear(4, 2), Focal(2), held_out(), 0.1)
    assert train(dro, tmp_path, "minibatch", passes=2).steps < train(dro, tmp_path, "minibatch").steps


@pytest.mark.parametrize(
    ("kind", "options"), [("full-batch", {}), ("sgd", {"batch_size": 6, "lr": 0.05})], ids=["full", "sgd"]
)
def test_a_network_resumes_under_the_defaults_that_it_began_with(tmp_path, kind, options):
    file = shutil.copy(FIXTURES / f"checkpoint-v3-{kind}.pt", tmp_path / "run.pt")
    then = read_checkpoint(file)["ranks"][0]
    steps = fit(problem(), passes=1, checkpoint=file, resume=True, **options).steps
    assert lost(then, read_checkpoint(file)["ranks"][0]) == []
    result = fit(problem(), passes=20, checkpoint=file, resume=True, **options)
    group = read_checkpoint(file)["ranks"][0]["optimizer"]["param_groups"][0]
    assert result.steps > steps and group["preconditioner"] is None
    assert ("Minibatch" in result.message) == (kind == "sgd")


def test_a_checkpoint_of_version_4_opens_whole(tmp_path):
    file = shutil.copy(FIXTURES / "checkpoint-v4-minibatch.pt", tmp_path / "checkpoint.pt")
    then = read_checkpoint(file)["ranks"][0]
    assert fine_tune(tmp_path)[1].steps == 18
    del then["attributes"]  # Another torch may give its losses others.
    assert lost(then, read_checkpoint(file)["ranks"][0]) == []


class Augmented(TensorDataset):
    def __getitem__(self, index):
        inputs, label = super().__getitem__(index)
        return inputs + 0.1 * (torch.randn(4) + random.random() + np.random.rand()), label


def augmented():
    for seed in (random.seed, np.random.seed, torch.manual_seed):
        seed(0)
    model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))
    return ReweightedDRO(model, scaled(1), Augmented(*held_out().tensors), reweighting.CVaR(0.5))


@pytest.mark.parametrize(
    ("estimator", "workers", "later_workers"), [("minibatch", 0, 0), ("minibatch", 2, 1), ("page", 1, 1)]
)
def test_random_transforms_of_any_library_resume_bit_for_bit(tmp_path, estimator, workers, later_workers):
    options = {"passes": 3, "batch_size": 4}
    train(straight := augmented(), tmp_path / "straight", estimator, num_workers=workers, **options)
    signal_at_call(stopped := augmented(), signal.SIGTERM, 7)
    with pytest.raises(SystemExit):
        train(stopped, tmp_path, estimator, num_workers=workers, **options)
    resumed = augmented()
    random.random(), np.random.rand()
    train(resumed, tmp_path, estimator, num_workers=later_workers, **options)
    assert same_state(straight, resumed) and not same_state(straight, stopped)


def signal_workers(pids, number):
    for pid in pids:
        os.kill(pid, number)


@pytest.mark.skipif(not hasattr(signal, "sigtimedwait"), reason="workers cannot tell who signals them")
@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_to_the_workers_too_leaves_a_checkpoint(tmp_path, number, error):
    dro, others, workers = problem(), set(multiprocessing.active_children()), []

    def from_outside(*_):
        if dro.passes > 0.3 and not workers:
            workers.extend(set(multiprocessing.active_children()) - others)
            pids = [os.getpid(), *(worker.pid for worker in workers)]
            sender = multiprocessing.get_context("fork").Process(target=signal_workers, args=(pids, number))
            sender.start()
            sender.join()
            workers[0].join(0.3)
            assert [worker.is_alive() for worker in workers] == [True, True]

    dro.register_forward_hook(from_outside)
    with pytest.raises(error):
        train(dro, tmp_path, "minibatch", num_workers=2)
    assert read_checkpoint(tmp_path / "checkpoint.pt")["ranks"][0]["loop"]["evaluations"] == round(
        dro.passes * 31
    )
    for worker in workers:  # Their own parent can still stop them, as it does on exit.
        worker.terminate()
        worker.join(30)
        assert worker.exitcode == 0


def test_a_write_to_one_entry_of_a_frozen_weight_is_saved(tmp_path):
    def build():
        dro = problem()
        dro.model.register_buffer("queue", torch.zeros(20000))
        return dro

    def write(*_):
        first.model.queue.data[1] += 1

    (first := build()).register_forward_hook(write)
    train(first, tmp_path, None, passes=4)
    train(second := build(), tmp_path, None, passes=4)
    assert second.model.queue[1] == first.model.queue[1] == 12
