"""What an optimizer is told, and what it remembers, besides its groups."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from drotorch.halpern import Halpern, Tolerance
from drotorch.page import Tracker


class Settings(NamedTuple):
    method: str | None
    tracker: Tracker | None
    tolerance: Tolerance | None


@dataclass
class Progress:
    halpern: Halpern
    anchored: tuple[int, ...] = ()
    residual: float = math.inf
    residual_is_exact: bool = False
    gradient_norm: float = 0.0
    last_move: float | None = None
    next_balance: int = 0
