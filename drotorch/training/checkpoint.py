"""The checkpoint format: one file of tensors and plain values, with a part for each rank."""

import copy
import hashlib
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from drotorch.common.files import replacing
from drotorch.objectives.base import Objective, Scheme
from drotorch.optim import HalpernOptimizer

FORMAT = "drotorch checkpoint"
FORMAT_VERSION = 2
# What every run of version 1 did.
VERSION_1_SCHEME = Scheme(one_pass=True, trains_loss=False)
# Settings that older files lack, with the values that their runs had.
LATER_SETTINGS = {"weight_decay": 0.0, "decoupled_weight_decay": False}


class Checkpoint:
    """Saves and restores a run. It refuses a file from other data or settings."""

    def __init__(self, path: Path, dro: Objective, settings: dict[str, Any]) -> None:
        self.path, self.dro = path, dro
        plain, hashed = dro.describe_adversary()
        hashed = {"loss": dro.loss, "constraint": dro.constraint, **hashed}
        self.hashes = {
            "data": dro.shard.samples.fingerprint(),
            "model": _digest([(tuple(value.shape), str(value.dtype)) for value in dro.model.parameters()]),
            **{name: _described(item) for name, item in hashed.items()},
        }
        self.identity = {**settings, **plain, "ranks": dro.shard.ranks.size, **self.hashes}

    def save(self, optimizer: HalpernOptimizer, loop: dict[str, Any]) -> None:
        device = _accelerator(self.dro)
        part = {
            "dro": self.dro.state_dict(),
            "optimizer": optimizer.state_dict(),
            "loop": loop,
            "random": torch.get_rng_state(),
            "device_random": device and torch.get_device_module(device).get_rng_state(device),
        }
        parts = self.dro.shard.ranks.gather_on_first(part)
        if self.dro.shard.ranks.rank == 0:
            saved = {"format": FORMAT, "version": FORMAT_VERSION, "identity": self.identity, "ranks": parts}
            saved.update(scheme=asdict(self.dro.scheme), threads=torch.get_num_threads())
            with replacing(self.path) as file:
                torch.save(_plain(saved), file)
        # No rank may leave, and so have the launcher kill the others, before the file is whole.
        self.dro.shard.ranks.sum(0.0)

    def open(self, saved: dict[str, Any]) -> dict[str, Any]:
        """This rank's part of the file. The objective takes on the scheme that the run began with."""
        differences = [
            name if name in self.hashes else f"{name} ({then} then, {self.identity.get(name)} now)"
            for name, then in {**LATER_SETTINGS, **saved["identity"]}.items()
            if then != self.identity.get(name)
        ]
        if differences:
            raise ValueError(f"{self.path} was saved with different {', '.join(differences)}")
        part = saved["ranks"][self.dro.shard.ranks.rank]
        if part["dro"].keys() != self.dro.state_dict().keys():
            raise ValueError(f"{self.path} was saved with a different model: its parameters have other names")
        if (threads := saved.get("threads")) not in (None, torch.get_num_threads()):
            warnings.warn(
                f"{self.path} was saved with {threads} threads, and resumes with {torch.get_num_threads()}. "
                "Rounding differs, so the run will not match an uninterrupted one bit for bit",
                stacklevel=3,
            )
        self.identity = saved["identity"]
        self.dro.scheme = VERSION_1_SCHEME if saved["version"] == 1 else Scheme(**saved["scheme"])
        return part

    def load(self, part: dict[str, Any], optimizer: HalpernOptimizer) -> dict[str, Any]:
        """Restore everything, and return the loop's own state."""
        self.dro.load_state_dict(part["dro"])
        optimizer.load_state_dict(part["optimizer"])
        torch.set_rng_state(part["random"])
        if (device := _accelerator(self.dro)) is not None and part["device_random"] is not None:
            torch.get_device_module(device).set_rng_state(part["device_random"], device)
        return part["loop"]


def identity_in(path: Path) -> dict[str, Any]:
    return read_checkpoint(path)["identity"]


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a drotorch checkpoint") from error
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise ValueError(f"{path} is not a drotorch checkpoint")
    if saved["version"] > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {saved['version']}: upgrade drotorch to load it")
    return saved


def _plain(value: Any) -> Any:
    """Torch's safe loader refuses NumPy's scalars."""
    if isinstance(value, dict):
        plain = copy.copy(value)  # A module's state has attributes, which a new dict would lose.
        plain.update({key: _plain(item) for key, item in value.items()})
        return plain
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _described(item: Any) -> str:
    """A hash of a list, or of a loss's or a set's names, buffers and numeric settings, but not its code."""
    if isinstance(item, list | tuple | Tensor):
        return _digest(item.tolist() if isinstance(item, Tensor) else item)
    if not isinstance(item, nn.Module):
        return _digest(getattr(item, "__name__", type(item).__name__))
    return _digest([_settings_of(module) for module in item.modules()])


def _settings_of(module: nn.Module) -> tuple[Any, ...]:
    kept = ("radius", "norm", "total", "b", "slope", "label_smoothing", "delta", "beta")
    numbers = [(key, value) for key in kept if isinstance(value := getattr(module, key, None), int | float)]
    return type(module).__name__, numbers, [buffer.tolist() for buffer in module.buffers(recurse=False)]


def _accelerator(dro: Objective) -> torch.device | None:
    return next((parameter.device for parameter in dro.parameters() if parameter.device.type != "cpu"), None)


@contextmanager
def deferred_signals(enabled: bool) -> Iterator[list[int]]:
    """Collect the signals in a list. A second Ctrl-C interrupts at once."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    possible = enabled and threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM) if possible}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def stop_as(number: int) -> NoReturn:
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(128 + number)
