"""A simulated second device. Its tensors refuse to mix with the host's, and count their reads."""

import contextlib
from dataclasses import dataclass
from functools import cache

import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
READING = {
    aten._local_scalar_dense.default,
    aten.is_nonzero.default,
    aten.nonzero.default,
    aten._unique2.default,
}
MIXING = {aten.copy_.default, aten.index.Tensor, aten.index_put_.default}


@dataclass
class Rules:
    float64: bool = True
    reads: int = 0


RULES = Rules()


class Backend(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return torch.empty(0, dtype=torch.uint8)

    def set_rng_state(self, state, device=None):
        """Its random numbers are the host's."""


@cache
def device():
    backend_registration._setup_privateuseone_for_python_backend("far", Backend())
    return torch.device("far", 0)


class Far(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not RULES.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=device(), **layout)
        tensor.held = values
        return tensor

    def tolist(self):
        RULES.reads += 1
        return self.held.tolist()

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, args, kwargs or {})


def run(operation, args, kwargs):
    tensors = [leaf for leaf in pytree.tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    far = {id(tensor.held): tensor for tensor in tensors if isinstance(tensor, Far)}
    ends_far = bool(far) if kwargs.get("device") is None else torch.device(kwargs["device"]).type == "far"
    if far and operation not in MIXING and any(type(t) is not Far and t.ndim for t in tensors):
        raise RuntimeError(f"{operation} mixes two devices")
    RULES.reads += bool(far) and (operation in READING or not ends_far)
    args, kwargs = pytree.tree_map_only(Far, lambda tensor: tensor.held, (args, kwargs))
    result = operation(*args, **({**kwargs, "device": "cpu"} if ends_far and "device" in kwargs else kwargs))
    if operation._schema.is_mutable:
        return far.get(id(result), result)
    return pytree.tree_map_only(torch.Tensor, Far, result) if ends_far else result


class Mode(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return run(operation, args, kwargs or {})


@contextlib.contextmanager
def simulated(float64):
    RULES.float64, far = float64, device()
    with torch.autograd.set_multithreading_enabled(False), Mode():
        yield far


def moved(model):
    for module in model.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            setattr(module, name, torch.nn.Parameter(parameter.detach().to(device())))
    return model
