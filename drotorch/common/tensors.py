"""Casts, reshapes and random states that suit any device. Some devices lack double precision, or autocast."""

import math
from collections.abc import Iterable
from functools import cache

import torch
from torch import Tensor


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def precise(tensor: Tensor) -> Tensor:
    """`tensor` in float64: where it is, or on the host if its device has none."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def widest(tensor: Tensor) -> Tensor:
    """`tensor` in the best precision of its own device."""
    return tensor.double() if has_float64(tensor.device) else tensor.float()


def cast_like(tensor: Tensor, like: Tensor) -> Tensor:
    """Two casts, in the order that never asks a device for a precision that it lacks."""
    if tensor.dtype == like.dtype and tensor.device == like.device:
        return tensor
    if tensor.dtype == torch.float64:
        return tensor.to(like.dtype).to(like.device)
    return tensor.to(like.device).to(like.dtype)


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if active else None


def as_rows(points: Tensor) -> Tensor:
    """A batch of points of any shape as a matrix."""
    return points.reshape(len(points), points.shape[1:].numel())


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


def row_norms(rows: Tensor, norm: float, dims: int | tuple[int, int] = 1) -> Tensor:
    """Each row's norm, as a column. With both `dims` it is the norm of all entries."""
    if norm == math.inf:
        return rows.abs().amax(dims, keepdim=True)  # Several times faster than vector_norm.
    return torch.linalg.vector_norm(rows, norm, dims, keepdim=True)
