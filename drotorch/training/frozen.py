"""An objective's state without the weights that training leaves alone."""

import hashlib
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from drotorch.common.torch_internals import version_of
from drotorch.objectives.base import Objective

# Smaller buffers, such as running statistics, are always saved.
LARGEST_SAVED_BUFFER = 2**14
WATCHED_ENTRIES = 256
HASHED_BYTES_AT_ONCE = 2**24
SUMMED_ENTRIES_AT_ONCE = 2**20
INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32}


class _Watched(NamedTuple):
    """Enough to notice a write without a new hash. The version misses writes through `data`."""

    tensor: Tensor
    version: int
    entries: Tensor
    checksums: Tensor

    @staticmethod
    def of(tensor: Tensor) -> "_Watched":
        spread = tensor.detach().reshape(-1)[:: max(1, tensor.numel() // WATCHED_ENTRIES)]
        return _Watched(tensor, version_of(tensor), _bytes(spread).clone(), _checksums(tensor))

    def is_still(self, tensor: Tensor) -> bool:
        now = _Watched.of(tensor)
        same = now.entries.equal(self.entries) and now.checksums.equal(self.checksums)
        return tensor is self.tensor and now.version == self.version and same


class FrozenWeights:
    """The frozen parameters and large buffers of the model and the loss, for as long as they do not change.

    One that does, as a moving average or a queue of features, is ordinary state from then on.
    """

    def __init__(self, dro: Objective) -> None:
        self.dro = dro
        modules = [part for part in (dro.model, dro.loss) if isinstance(part, nn.Module)]
        frozen = {id(part) for module in modules for part in module.parameters() if not part.requires_grad}
        buffers = (part for module in modules for part in module.buffers() if _is_plain(part))
        frozen |= {id(part) for part in buffers if part.numel() > LARGEST_SAVED_BUFFER}
        state = dro.state_dict(keep_vars=True).items()
        self._watched = {
            name: _Watched.of(part) for name, part in state if id(part) in frozen and _is_plain(part)
        }
        self._hashes: dict[int, str] = {}

    def other_state(self, *, copy: bool = False) -> dict[str, Any]:
        """The objective's state without the frozen weights. A copy is on the host, and keeps weights tied."""
        state, copies = self.dro.state_dict(keep_vars=True), {}
        self._watched = {name: seen for name, seen in self._watched.items() if seen.is_still(state[name])}
        for name, part in list(state.items()):
            if name in self._watched:
                del state[name]
            elif isinstance(part, Tensor) and copy:
                if id(part) not in copies:
                    copies[id(part)] = part, part.detach().to("cpu", copy=True)
                state[name] = copies[id(part)][1]
            elif isinstance(part, Tensor):
                state[name] = part.detach()
            elif copy:
                state[name] = deepcopy(part)
        return state

    def hashes(self) -> dict[str, str]:
        """Each tensor is hashed once, under however many names it has."""
        for seen in self._watched.values():
            if id(seen.tensor) not in self._hashes:
                self._hashes[id(seen.tensor)] = _hash(seen.tensor)
        return {name: self._hashes[id(seen.tensor)] for name, seen in self._watched.items()}

    def differing(self, hashes: Mapping[str, str]) -> list[str]:
        """The names of the tensors that do not have these hashes."""
        own, state = self.hashes(), self.dro.state_dict()
        return [name for name, then in hashes.items() if then != (own.get(name) or _hash(state[name]))]

    def drop_copies(self, state: dict[str, Any]) -> None:
        """Remove the frozen weights from a state that holds them just as they are here."""
        for name, now in self.hashes().items():
            if name in state and _hash(state[name]) == now:
                del state[name]

    def load(self, state: dict[str, Any]) -> None:
        """Whatever `state` holds is ordinary state from now on."""
        self.dro.load_state_dict(state, strict=False)
        self._watched = {name: seen for name, seen in self._watched.items() if name not in state}


def _is_plain(tensor: Tensor) -> bool:
    """Whether its bytes can be read. Subclasses, as of quantized weights, may hold their values elsewhere."""
    dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return dense and not (tensor.is_meta or tensor.is_quantized)


def _viewed(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    flat = tensor.detach().reshape(-1)
    flat = flat if flat.stride() == (1,) else flat.clone(memory_format=torch.contiguous_format)
    return flat.view(dtype)


def _bytes(tensor: Tensor) -> Tensor:
    return _viewed(tensor.cpu(), torch.uint8)


def _checksums(tensor: Tensor) -> Tensor:
    """Exact sums of the bits. They are taken on the tensor's device, and far faster than a hash."""
    parts = tensor.detach().reshape(-1).split(SUMMED_ENTRIES_AT_ONCE)
    kind = INTEGERS[min(tensor.element_size(), 4)]
    return torch.stack([_viewed(part, kind).sum() for part in parts]).cpu()


def _hash(tensor: Tensor) -> str:
    digest = hashlib.sha256(repr((tuple(tensor.shape), tensor.dtype)).encode())
    for part in tensor.detach().reshape(-1).split(HASHED_BYTES_AT_ONCE // tensor.element_size()):
        digest.update(_bytes(part).numpy().data)
    return digest.hexdigest()[:16]
