"""Every private name of torch that the package uses, so that a new release is checked in one place."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules import loss
from torch.nn.parallel import DistributedDataParallel
from torch.utils import _python_dispatch, _pytree

pytree = _pytree
_Loss = loss._Loss
TorchDispatchMode = _python_dispatch.TorchDispatchMode
DisableTorchFunction = torch._C.DisableTorchFunction
is_forward_grad_enabled = torch._C._is_fwd_grad_enabled
operator_schemas = torch._C._jit_get_schemas_for_operator
FUNCTION_MODULES = {"torch.nn.functional", "torch.functional", "torch._tensor", "torch._jit_internal"}


def version_of(tensor: Tensor) -> int:
    """The count of changes in place. Inference tensors keep none."""
    return 0 if tensor.is_inference() else tensor._version


def belongs_to_torch(function: Any) -> bool:
    """Another library's operator may bear the name of one of torch's."""
    if isinstance(function, torch._ops.OpOverloadPacket):
        return function._qualified_op_name.startswith("aten::")
    return not inspect.isfunction(function) or function.__module__ in FUNCTION_MODULES


def active_ddp() -> Any:
    """The DDP wrapper whose forward pass is running, if any."""
    return DistributedDataParallel._get_active_ddp_module()


def inside_checkpoint() -> bool:
    """Only an activation checkpoint that is not reentrant shows."""
    top_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    hooks = top_hooks and top_hooks(False)
    return hooks is not None and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"


@contextmanager
def hooks_set_aside(optimizer: torch.optim.Optimizer, kind: str) -> Iterator[list[Any]]:
    """The optimizer's hooks of one kind, such as "state_dict_post", which torch does not run meanwhile."""
    hooks = getattr(optimizer, f"_optimizer_{kind}_hooks")
    kept = dict(hooks)
    hooks.clear()
    try:
        yield list(kept.values())
    finally:
        hooks.update(kept)
