"""What both libraries need: the refusal of a setting, and the note that a model keeps of its offset."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# A model's note of its training offset: this prefix, and either the values or PER_ROW, joined by "_".
OFFSET_NOTE, PER_ROW = "drotorch_offset", "rows"


def check_unread(name: str, value: float, default: float) -> None:
    if value != default:
        raise ValueError(
            f"only the library's own objectives read {name}: remove it. To favour a class, weigh its rows"
        )


def missing_internal(name: str) -> RuntimeError:
    return RuntimeError(
        f"drotorch needs the library's {name}, and cannot find it in this version or this kind of call: "
        "train with LightGBM 4.6 or 4.7, or with XGBoost 3.2"
    )


def internal(values: Mapping[str, Any], name: str) -> Any:
    """A value that the library does not promise to keep."""
    if name not in values:
        raise missing_internal(name)
    return values[name]


def other_objective(objective: str, loss: str) -> ValueError:
    return ValueError(f"the booster's objective {objective!r} does not give the scores of loss={loss!r}")


def offset_note(offset: Any, count: int) -> str:
    offset = np.reshape(offset, (count, -1), order="F")
    values = map(repr, offset[0].tolist()) if (offset == offset[0]).all() else [PER_ROW]
    return "_".join([OFFSET_NOTE, *values])


def noted_offset(note: Any) -> np.ndarray | None:
    if not (found := re.fullmatch(f"{OFFSET_NOTE}_(.+)", str(note))):
        return None
    if found[1] == PER_ROW:
        raise ValueError(
            "each training row had its own init_score or base_margin, which a model does not keep: "
            "pass those of these rows as offset=, or offset=0 for the trees alone"
        )
    return np.array(found[1].split("_"), np.float64)


def offsets(offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    offset = np.asarray(offset, np.float64)
    if offset.shape not in ((), (1,), shape, shape[1:]) or not np.isfinite(offset).all():
        raise ValueError(
            f"offset must be finite, and one row's or of shape {shape}, got shape {offset.shape}"
        )
    return np.broadcast_to(offset, shape).copy()
