"""The checkpoint format: one file of tensors and plain values, with a part for each rank."""

import hashlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from drotorch._files import replacing
from drotorch.optim import HalpernOptimizer
from drotorch.wasserstein import WassersteinDRO

FORMAT = "drotorch checkpoint"
FORMAT_VERSION = 1


class Checkpoint:
    """Saves and restores a run. It refuses a file from other data or settings."""

    def __init__(self, path: Path, dro: WassersteinDRO, settings: dict[str, Any]) -> None:
        self.path, self.dro = path, dro
        transport = dro._ball.transport
        self.identity = {
            **settings,
            "radius": dro.radius,
            "order": dro.order,
            "norm": dro.norm,
            "ranks": dro._ranks.size,
            "data": dro._data.fingerprint(),
            "model": _digest([(tuple(value.shape), str(value.dtype)) for value in dro.model.parameters()]),
            "loss": _described(dro.loss),
            "support": _described(transport.support),
            "constraint": _described(dro.constraint),
            "feature_cost": _digest(
                [None if part is None else part.tolist() for part in (transport.cost, transport.movable)]
            ),
        }

    def save(self, optimizer: HalpernOptimizer, loop: dict[str, Any]) -> None:
        device = _accelerator(self.dro)
        part = {
            "dro": self.dro.state_dict(),
            "optimizer": optimizer.state_dict(),
            "loop": loop,
            "random": torch.get_rng_state(),
            "device_random": None
            if device is None
            else torch.get_device_module(device).get_rng_state(device),
        }
        parts = self.dro._ranks.gather_on_first(part)
        if self.dro._ranks.rank == 0:
            with replacing(self.path) as file:
                torch.save(
                    {"format": FORMAT, "version": FORMAT_VERSION, "identity": self.identity, "ranks": parts},
                    file,
                )
        # No rank may leave, and so have the launcher kill the others, before the file is whole.
        self.dro._ranks.sum(0.0)

    def load(self, optimizer: HalpernOptimizer) -> dict[str, Any]:
        """Restore everything, and return the loop's own state."""
        part = self._read()["ranks"][self.dro._ranks.rank]
        if part["dro"].keys() != self.dro.state_dict().keys():
            raise ValueError(f"{self.path} was saved with a different model: its parameters have other names")
        self.dro.load_state_dict(part["dro"])
        optimizer.load_state_dict(part["optimizer"])
        torch.set_rng_state(part["random"])
        if (device := _accelerator(self.dro)) is not None and part["device_random"] is not None:
            torch.get_device_module(device).set_rng_state(part["device_random"], device)
        return part["loop"]

    def _read(self) -> dict[str, Any]:
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(f"{self.path} is damaged, or is not a drotorch checkpoint") from error
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise ValueError(f"{self.path} is not a drotorch checkpoint")
        if saved["version"] > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {saved['version']}: upgrade drotorch to load it"
            )
        differences = [
            name if name in _HASHED else f"{name} ({then} then, {self.identity[name]} now)"
            for name, then in saved["identity"].items()
            if then != self.identity[name]
        ]
        if differences:
            raise ValueError(f"{self.path} was saved with different {', '.join(differences)}")
        return saved


_HASHED = ("data", "model", "loss", "support", "constraint", "feature_cost")


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _described(item: Any) -> str:
    """A hash of a loss or a set: its names, buffers and numeric settings. Code is not compared."""
    if not isinstance(item, nn.Module):
        return _digest(getattr(item, "__name__", type(item).__name__))
    kept = ("radius", "norm", "total", "b", "slope", "label_smoothing", "delta", "beta")
    return _digest(
        [
            (
                type(module).__name__,
                [
                    (name, value)
                    for name in kept
                    if isinstance(value := getattr(module, name, None), int | float)
                ],
                [buffer.tolist() for buffer in module.buffers(recurse=False) if isinstance(buffer, Tensor)],
            )
            for module in item.modules()
        ]
    )


def _accelerator(dro: WassersteinDRO) -> torch.device | None:
    return next((parameter.device for parameter in dro.parameters() if parameter.device.type != "cpu"), None)
