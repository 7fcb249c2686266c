"""The checkpoint format: one file of tensors and plain values, with a part for each rank."""

import copy
import hashlib
import warnings
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor, nn

from drotorch.common.agreement import digests, settings_in
from drotorch.common.files import replacing
from drotorch.common.randomness import library_states, set_library_states
from drotorch.objectives.base import Objective
from drotorch.training.frozen import FrozenWeights
from drotorch.training.run import LoopState, Run
from drotorch.training.selection import Selection

FORMAT = "drotorch checkpoint"
FORMAT_VERSION = 4
MSDOS_FOLDER = 0x10
# Settings that older files lack, with the values that their runs had.
LATER_SETTINGS = {"weight_decay": 0.0, "decoupled_weight_decay": False, "certified": None}


class Checkpoint:
    """Saves and restores a run. It refuses a file from other data or settings."""

    def __init__(
        self, path: Path, frozen: FrozenWeights, settings: dict[str, Any], selection: Selection | None
    ) -> None:
        dro = frozen.dro
        self.path, self.dro, self.frozen, self.selection = path, dro, frozen, selection
        plain, hashed = dro.describe_adversary()
        hashed = {"loss": dro.loss, "constraint": dro.constraint, **hashed}
        self.hashes = {
            "data": dro.shard.samples.fingerprint(),
            "model": _digest([(tuple(value.shape), str(value.dtype)) for value in dro.model.parameters()]),
            **{name: _described(item) for name, item in hashed.items()},
        }
        self._callables = {name: item for name, item in hashed.items() if callable(item)}
        self._first_attributes = self._attributes()
        self.of_validation = {}
        if selection is not None:
            self.hashes["validation"] = _digest(selection.data.identity())
            self.of_validation = {"select": selection.select, "validation": self.hashes["validation"]}
        self.identity = {
            **settings,
            **plain,
            "ranks": dro.shard.ranks.size,
            **self.hashes,
            **self.of_validation,
        }

    def _attributes(self) -> dict[str, str]:
        """Each setting of the loss and the sets has its own hash, as another release may have others."""
        found = (pair for name, item in self._callables.items() for pair in settings_in(item, name))
        # Parameters are state, and `hashes` covers the buffers.
        state = {id(part) for part in (*self.dro.parameters(), *self.dro.buffers())}
        return digests({place: value for place, value in found if id(value) not in state})

    def save(self, run: Run) -> None:
        device = _accelerator(self.dro)
        part = {
            "dro": self.frozen.other_state(),
            "frozen": self.frozen.hashes(),
            "optimizer": run.optimizer.state_dict(),
            "loop": asdict(run.state),
            "selection": None if self.selection is None else self.selection.state_dict(),
            "random": torch.get_rng_state(),
            "library_random": library_states(),
            # One that has changed during the run, as a counter does, is no setting.
            "attributes": dict(sorted(self._first_attributes.items() & self._attributes().items())),
            "device_random": device and torch.get_device_module(device).get_rng_state(device),
        }
        parts = self.dro.shard.ranks.gather_on_first(part)
        # No rank may leave, and so have the launcher kill the others, before the file is whole.
        with self.dro.shard.ranks.agreeing():
            if self.dro.shard.ranks.rank == 0:
                parts[1:] = [_sharing(other, parts[0]) for other in parts[1:]]
                saved = {
                    "format": FORMAT,
                    "version": FORMAT_VERSION,
                    "identity": self.identity,
                    "ranks": parts,
                }
                saved.update(threads=torch.get_num_threads())
                _write(_plain(saved), self.path)

    def open(self, saved: dict[str, Any]) -> dict[str, Any]:
        """This rank's part of the file."""
        differences = [
            name
            if name in (*self.hashes, "validation")
            else f"{name} ({then} then, {self.identity.get(name)} now)"
            for name, then in {**LATER_SETTINGS, **saved["identity"]}.items()
            if then != self.identity.get(name)
        ]
        ranks = self.dro.shard.ranks
        with ranks.agreeing():
            if not differences:
                part, now = saved["ranks"][ranks.rank], self._first_attributes
                differences = [
                    name for name, then in part.get("attributes", {}).items() if now.get(name, then) != then
                ]
            if differences:
                raise ValueError(f"{self.path} was saved with different {', '.join(differences)}")
        hashes = part.get("frozen", {})
        if {*part["dro"], *hashes} != set(self.dro.state_dict()):
            raise ValueError(f"{self.path} was saved with a different model: its parameters have other names")
        if names := next(filter(None, ranks.gather(self.frozen.differing(hashes))), None):
            others = f" and {len(names) - 3} more" if len(names) > 3 else ""
            raise ValueError(
                f"{self.path} was saved with different frozen weights: {', '.join(names[:3])}{others}. "
                "It holds only their hashes: load the same pretrained weights, or seed the random ones"
            )
        if saved["version"] < 3:
            self.frozen.drop_copies(part["dro"])
        if (threads := saved.get("threads")) not in (None, torch.get_num_threads()):
            warnings.warn(
                f"{self.path} was saved with {threads} threads, and resumes with {torch.get_num_threads()}. "
                "Rounding differs, so the run will not match an uninterrupted one bit for bit",
                stacklevel=3,
            )
        self.identity = {**saved["identity"], **self.of_validation}
        return part

    def load(self, part: dict[str, Any], run: Run) -> None:
        self.frozen.load(part["dro"])
        run.optimizer.load_state_dict(part["optimizer"])
        run.resume(LoopState(**part["loop"]))
        if self.selection is not None and part.get("selection") is not None:
            self.selection.load_state_dict(part["selection"])
        torch.set_rng_state(part["random"])
        if "library_random" in part:
            set_library_states(part["library_random"])
        if (device := _accelerator(self.dro)) is not None and part["device_random"] is not None:
            torch.get_device_module(device).set_rng_state(part["device_random"], device)


def identity_in(path: Path) -> dict[str, Any]:
    return read_checkpoint(path)["identity"]


def read_checkpoint(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            _verify(file)
            saved = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a drotorch checkpoint") from error
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise ValueError(f"{path} is not a drotorch checkpoint")
    if saved["version"] > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {saved['version']}: upgrade drotorch to load it")
    for part in saved["ranks"] if saved["version"] < 4 else ():
        # The settings do not say whether a batch that held all the data was taken for a minibatch.
        part["loop"]["by_batches"] = any(group.get("sampled") for group in part["optimizer"]["param_groups"])
    return saved


def _verify(file: BinaryIO) -> None:
    """Torch writes a checksum for each entry, unless a program turns that off, but reads none."""
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        # Torch would leave the tensor of an entry that is marked as a folder unfilled.
        if any(entry.external_attr & MSDOS_FOLDER for entry in entries if not entry.is_dir()):
            raise zipfile.BadZipFile("a file is marked as a folder")
        if any(entry.CRC for entry in entries) and (name := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{name} does not match its checksum")
    file.seek(0)


def _write(saved: dict[str, Any], path: Path) -> None:
    checksums = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        with replacing(path) as file:
            torch.save(saved, file)
    finally:
        torch.serialization.set_crc32_options(checksums)


def _plain(value: Any) -> Any:
    """Torch's safe loader refuses NumPy's scalars."""
    if isinstance(value, dict):
        plain = copy.copy(value)  # A module's state has attributes, which a new dict would lose.
        plain.update({key: _plain(item) for key, item in value.items()})
        return plain
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _sharing(value: Any, first: Any) -> Any:
    """Another rank's state, with rank 0's tensors wherever they are equal, so that each is saved once."""
    if isinstance(value, dict) and isinstance(first, dict):
        value.update({key: _sharing(item, first.get(key)) for key, item in value.items()})
    elif type(value) in (list, tuple) and type(first) is type(value) and len(first) == len(value):
        return type(value)(map(_sharing, value, first))
    elif isinstance(value, Tensor) and isinstance(first, Tensor) and value.layout == torch.strided:
        return first if value.dtype == first.dtype and value.to(first.device).equal(first) else value
    return value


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
    """What every version has hashed. `Checkpoint._attributes` has the other settings."""
    kept = ("radius", "norm", "total", "b", "slope", "label_smoothing", "delta", "beta")
    numbers = [(key, value) for key in kept if isinstance(value := getattr(module, key, None), int | float)]
    return type(module).__name__, numbers, [buffer.tolist() for buffer in module.buffers(recurse=False)]


def _accelerator(dro: Objective) -> torch.device | None:
    return next((parameter.device for parameter in dro.parameters() if parameter.device.type != "cpu"), None)
