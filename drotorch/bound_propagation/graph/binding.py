"""A call's arguments by name: from a Python function's signature, or from an operator's schema."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from torch import Tensor
from torch.nn import functional

from drotorch.common.torch_internals import operator_schemas

# One name for what torch spells in several ways.
SYNONYMS = {"self": "input", "tensor": "input", "train": "training", "axis": "dim", "keepdims": "keepdim"}
# Python's operators and properties have neither a signature nor a schema.
OPERATORS = {
    "getitem": ("input", "index"),
    **dict.fromkeys(("T", "mT"), ("input",)),
    **dict.fromkeys(("radd", "rmul", "truediv"), ("input", "other")),
}


@dataclass(frozen=True)
class Call:
    """Calls `function` on arguments by name, each passed as the traced code passed it.

    Attributes:
        positional: The names of the arguments that go by position.
        keywords: The name of each argument that goes by a keyword.
    """

    function: Callable[..., Any]
    positional: tuple[str, ...]
    keywords: tuple[tuple[str, str], ...] = ()

    def __call__(self, **arguments: Any) -> Any:
        by_keyword = {keyword: arguments[name] for keyword, name in self.keywords}
        return self.function(*(arguments[name] for name in self.positional), **by_keyword)


@dataclass(frozen=True)
class Binding:
    call: Call
    given: dict[str, Any]
    defaults: dict[str, Any]


@dataclass(frozen=True)
class _Parameter:
    """`kind` is the type in a schema, and empty in a signature."""

    name: str
    kind: str = ""
    default: Any = inspect.Parameter.empty
    keyword_only: bool = False


def plain_name(func: Any) -> tuple[str, bool]:
    """The operation's plain name, and whether it works in place."""
    name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
    if name in ("__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__"):
        return name[3:-2], True
    if name.startswith("__"):
        return name.strip("_"), False
    return name.strip("_"), name.endswith("_")


def bind(name: str, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Binding | None:
    """The binding by the first overload that takes these arguments, or None if there is none."""
    keywords = tuple((keyword, SYNONYMS.get(keyword, keyword)) for keyword in kwargs)
    for parameters in _overloads(name, function if inspect.isfunction(function) else None):
        positional = [parameter for parameter in parameters if not parameter.keyword_only]
        values = args
        if len(positional) == 2 < len(args) and positional[1].kind == "List[int]":
            values = (args[0], args[1:])  # As in x.permute(0, 2, 1).
        names = tuple(parameter.name for parameter in positional[: len(values)])
        given = dict(zip(names, values, strict=False)) | {new: kwargs[old] for old, new in keywords}
        defaults = {p.name: p.default for p in parameters if p.default is not inspect.Parameter.empty}
        all_taken = len(given) == len(values) + len(kwargs)
        complete = (defaults | given).keys() == {parameter.name for parameter in parameters}
        if all_taken and complete and all(_fits(p, given[p.name]) for p in parameters if p.name in given):
            return Binding(Call(function, names, keywords), given, defaults)
    return None


def _fits(parameter: _Parameter, value: Any) -> bool:
    """Tells apart overloads such as max(x, dim) and max(x, other). Torch has checked the rest."""
    if not parameter.kind or value is None or parameter.name == "input":
        return True
    if isinstance(value, Tensor):
        return "Tensor" in parameter.kind or "number" in parameter.kind
    return "Tensor" not in parameter.kind or parameter.kind == "List[Tensor]"


@cache
def _overloads(name: str, python_function: Any) -> list[list[_Parameter]]:
    if name in OPERATORS:
        return [[_Parameter(item) for item in OPERATORS[name]]]
    if python_function is not None:
        # A max pooling hides its signature, which is that of its form with indices.
        python_function = getattr(functional, f"{name}_with_indices", python_function)
        with suppress(ValueError):  # It only wraps a built-in function.
            items = inspect.signature(python_function).parameters.values()
            return [[_Parameter(SYNONYMS.get(item.name, item.name), "", item.default) for item in items]]
    return list(_schemas(name))


def _schemas(name: str) -> Iterator[list[_Parameter]]:
    for schema in operator_schemas(f"aten::{name}"):
        items = schema.arguments
        if items and "Tensor" in str(items[0].type) and not any(item.is_out for item in items):
            yield [
                _Parameter(
                    SYNONYMS.get(item.name, item.name),
                    str(item.type),
                    item.default_value if item.has_default_value() else inspect.Parameter.empty,
                    item.kwarg_only,
                )
                for item in items
            ]
