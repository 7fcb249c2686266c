"""Make several evaluations of a closure look like one to the model."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn


class RandomState:
    """A snapshot of the global generators, so that a paired evaluation draws the same dropout masks."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self.host = torch.get_rng_state()
        accelerators = {device for device in devices if device.type != "cpu"}
        self.devices = {
            device: torch.get_device_module(device).get_rng_state(device) for device in accelerators
        }

    def restore(self) -> None:
        torch.set_rng_state(self.host)
        for device, state in self.devices.items():
            torch.get_device_module(device).set_rng_state(state, device)


Snapshot = list[tuple[Tensor, Tensor]]


def snapshot(modules: Iterable[nn.Module]) -> Snapshot:
    return [
        (buffer, buffer.clone())
        for module in modules
        for buffer in module.buffers(recurse=False)
        if not nn.parameter.is_lazy(buffer)
    ]


def restore(saved: Snapshot) -> None:
    for buffer, value in saved:
        buffer.copy_(value)


def call_and_find_statistics(call: Callable[[], Any], modules: list[nn.Module], before: Snapshot) -> Any:
    """Run `call`, adding the modules with running statistics that it uses, and their values beforehand.

    An optimizer is given parameters and no modules, so it has to watch one call to find them.
    """

    def watch(module: nn.Module, _inputs: Any) -> None:
        if getattr(module, "track_running_stats", False) and module not in modules:
            modules.append(module)
            before.extend(snapshot([module]))

    with (
        warnings.catch_warnings(),
        torch.compiler.set_stance("force_eager"),
        nn.modules.module.register_module_forward_pre_hook(watch),
    ):
        warnings.filterwarnings("ignore", message=".*global hooks on modules")
        return call()
