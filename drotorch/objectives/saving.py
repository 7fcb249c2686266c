"""The extra state of an objective's modules as byte tensors, since safetensors holds nothing else.

Version 1 was the modules' own dicts. Version 2 is JSON, which also names the rank that saved it.
"""

import base64
import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drotorch.common.ranks import Ranks

FORMAT_VERSION = 2
HEADER = b"drotorch state\n"


def packed(state: Any, ranks: Ranks) -> Any:
    """A user's own projection may save objects that JSON cannot hold. Its state stays as it is."""
    try:
        saved = {"version": FORMAT_VERSION, "ranks": [ranks.rank, ranks.size], "state": _encoded(state)}
        text = json.dumps(saved)
    except TypeError:
        return state
    return torch.frombuffer(bytearray(HEADER + text.encode()), dtype=torch.uint8).clone()


def unpacked(value: Any) -> tuple[Any, Ranks | None]:
    """The state, and the rank that saved it, where the format tells."""
    is_bytes = isinstance(value, Tensor) and value.dtype == torch.uint8
    content = value.cpu().numpy().tobytes() if is_bytes else b""
    if not content.startswith(HEADER):
        return value, None
    saved = json.loads(content.removeprefix(HEADER))
    if saved["version"] > FORMAT_VERSION:
        raise ValueError(f"the state has format version {saved['version']}: upgrade drotorch to load it")
    return _decoded(saved["state"]), Ranks(*saved["ranks"])


def _encoded(value: Any) -> Any:
    if isinstance(value, Tensor):
        flat = torch.empty(value.numel(), dtype=value.dtype, device="cpu")
        flat.copy_(value.detach().cpu().reshape(-1))
        content = base64.b64encode(flat.view(torch.uint8).numpy().tobytes()).decode()
        return {"tensor": [str(value.dtype).removeprefix("torch."), list(value.shape), content]}
    if isinstance(value, dict):
        return {"dict": [[_encoded(key), _encoded(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        items = [_encoded(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return dict(_decoded(value["dict"]))
    if "tuple" in value:
        return tuple(_decoded(value["tuple"]))
    dtype, shape, content = value["tensor"]
    tensor = torch.empty(shape, dtype=getattr(torch, dtype), device="cpu")
    tensor.view(-1).view(torch.uint8).numpy()[:] = np.frombuffer(base64.b64decode(content), np.uint8)
    return tensor
