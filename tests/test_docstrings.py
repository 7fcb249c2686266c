"""Each public docstring describes its callable's signature: every argument, no other, and any result."""

import dataclasses
import enum
import inspect
import re

import pytest

from scripts.manual import public


def entries(docstring, title):
    """The described names in a Google-style section, as `title` matches it."""
    sections = re.findall(rf"^(?:{title}):\n((?: {{4}}.*\n|\n)*)", docstring + "\n", re.M)
    return re.findall(r"^ {4}\**(\S[^:(\n]*?)(?: \(.*?\))?:(?: +|\n {8})\S", "".join(sections), re.M)


def faults(item):
    is_class = inspect.isclass(item)
    # A class without a docstring would inherit one, and a dataclass makes one up from its signature.
    docstring = inspect.cleandoc(item.__doc__ or "") if is_class else inspect.getdoc(item)
    if not docstring or (is_class and docstring.startswith(f"{item.__name__}(")):
        return ["no docstring"]
    if isinstance(item, property) or (is_class and issubclass(item, enum.Enum)):
        return []
    described = entries(docstring, "Args")
    if is_class and not described and (dataclasses.is_dataclass(item) or issubclass(item, tuple)):
        described = [name for name in entries(docstring, "Attributes") if not _is_property(item, name)]
    arguments = _arguments(item)
    found = [f"{name} is not described" for name in arguments if name not in described]
    found += [f"{name} is no argument" for name in described if name not in arguments]
    if not is_class:
        returns = inspect.signature(item).return_annotation not in (None, "None")
        if returns != bool(re.search(r"^(Returns|Yields):\n {4}\S", docstring, re.M)):
            found.append("the result is not described" if returns else "there is no result")
    return found


def _is_property(cls, name):
    return isinstance(getattr(cls, name, None), property)


def _arguments(item):
    if inspect.isclass(item):
        constructor = next(base for base in item.__mro__ if {"__init__", "__new__"} & set(vars(base)))
        if constructor.__module__.startswith(("torch", "builtins")):
            return []
        item = item.__init__ if "__init__" in vars(constructor) else item
    return [name for name in inspect.signature(item).parameters if name not in ("self", "cls")]


@pytest.mark.parametrize("name", public.exported())
def test_docstring_matches_signature(name):
    item = public.exported()[name]
    parts = {name: item} | (public.members(item) if inspect.isclass(item) else {})
    found = [f"{part}: {fault}" for part, value in parts.items() for fault in faults(value)]
    assert not found, "\n".join(found)


def test_the_trainer_describes_its_arguments():
    from drotorch.integrations.transformers import RobustTrainer

    assert not faults(RobustTrainer)


def test_each_kind_of_fault_is_found():
    def scale(values, factor, *, offset) -> float:
        """Scale.

        Args:
            values: Numbers, whose description has a second line,
                offset: which is no entry.
            factor:
            shift: An argument that was renamed.
        """

    assert set(faults(scale)) == {
        "factor is not described",
        "offset is not described",
        "shift is no argument",
        "the result is not described",
    }
    assert faults(lambda: None) == ["no docstring"]
