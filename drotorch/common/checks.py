"""Argument checks whose messages name the argument."""

import importlib
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any


def number(
    name: str, value: Any, *, minimum: float = 0.0, strict: bool = False, finite: bool = True
) -> float:
    """Return `value` as a float of at least `minimum`, or above it if `strict`."""
    try:
        result = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not (result > minimum if strict else result >= minimum) or (finite and math.isinf(result)):
        kind = "a finite number" if finite else "a number"
        limit = "" if minimum == -math.inf else f" {'above' if strict else 'of at least'} {minimum:g}"
        raise ValueError(f"{name} must be {kind}{limit}, got {value!r}")
    return result


def count(name: str, value: Any, *, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    result = number(name, value, strict=True)
    if result >= 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}")
    return result


def listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a list of numbers, got {values!r}")
    return list(values)


def radii(values: Iterable[Any]) -> list[float]:
    if not (result := [number("radius", value) for value in listed("radii", values)]):
        raise ValueError("radii is empty")
    return result


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    if value not in list(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def ground_norm(value: Any) -> float:
    norm = math.inf if isinstance(value, str) and value == "inf" else value
    choice("norm", norm, (1, 2, math.inf))
    return float(norm)


def dual_exponent(exponent: float) -> float:
    """The q with 1/p + 1/q = 1."""
    if exponent == 1:
        return math.inf
    return 1.0 if math.isinf(exponent) else exponent / (exponent - 1)


def labels_of(value: Any) -> list[Any] | None:
    """The keys of a mapping, the index of a Series or the columns of a DataFrame."""
    return list(value.keys()) if isinstance(value, Mapping) or hasattr(value, "iloc") else None


def is_named(value: Any) -> bool:
    """Pandas's default labels 0, 1, 2, … are positions, and no names."""
    labels = labels_of(value)
    return labels is not None and (isinstance(value, Mapping) or labels != list(range(len(labels))))


def positional(name: str, value: Any) -> Any:
    """`value` as an array, for places that have no names to match."""
    if is_named(value):
        raise ValueError(
            f"{name} has names, but tensors have none to match them with: pass an array in the right order"
        )
    return value.to_numpy(copy=True) if hasattr(value, "iloc") else value


def matched(name: str, value: Any, labels: Sequence[Any], kind: str, default: Any = None) -> list[Any]:
    """The entry of `value` for each label. `kind` says what labels are. No `default` means all are needed."""
    keys, known = list(value.keys()), set(labels)
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        raise ValueError(f"{name} names {repeated[0]!r} twice")
    if unknown := [key for key in keys if key not in known]:
        raise ValueError(f"{name} names {unknown[0]!r}, which is not {kind}")
    entries = dict(value.items())
    if default is None and (absent := [label for label in labels if label not in entries]):
        raise ValueError(f"{name} has no entry for {absent[0]!r}")
    return [entries.get(label, default) for label in labels]


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package} (the {extra} extra): run pip install {package}"
        ) from error
