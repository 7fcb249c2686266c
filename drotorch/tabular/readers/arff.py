"""Weka's ARFF files. SciPy's reader takes neither sparse rows nor strings, and names no lines."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from drotorch.tabular import limits
from drotorch.tabular.cells import shown
from drotorch.tabular.readers.grid import text_column
from drotorch.tabular.table import ReadOptions, Table, unique_names

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_BEFORE_COMMENT = re.compile(rf"""(?:{_QUOTED}|[^%])*""")
_VALUE = re.compile(rf"\s*({_QUOTED}|[^,\t]*?)\s*(?:[,\t]|$)")
_WORD = re.compile(rf"{_QUOTED}|[^\s,]+")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_WEIGHT = re.compile(r"(?<=\S)\s*,?\s*\{\s*[\d.]+\s*\}$")
_START = re.compile(r"(?:[ \t]*(?:%.*)?\n)*[ \t]*@(?:relation|attribute)\s", re.IGNORECASE)
_KINDS = dict.fromkeys(("numeric", "real", "integer"), "numeric") | {"string": "string", "date": "date"}


class _Attribute(NamedTuple):
    name: str
    kind: str
    labels: list[str]

    @property
    def omitted(self) -> str:
        """What a sparse row means by leaving it out."""
        return self.labels[0] if self.labels else "0" if self.kind == "numeric" else ""


def recognises(text: str) -> bool:
    return _START.match(text) is not None


def read(text: str, options: ReadOptions) -> Table:
    lines = _content_lines(text)
    attributes = _attributes(lines)
    rows: list[list[str]] = []
    numbers, weighted = [], False
    for number, line in lines:
        if line.endswith("}") and (weight := _WEIGHT.search(line)):
            line, weighted = line[: weight.start()], True
        limits.check_shape(len(rows) + 1, len(attributes))
        rows.append(_row(number, line, attributes))
        numbers.append(number)
    table = Table({}, np.array(numbers), options, fixed_decimal=".")
    names = unique_names([attribute.name for attribute in attributes])
    for name, attribute, texts in zip(names, attributes, zip(*rows, strict=True), strict=False):
        if attribute.kind == "numeric":
            table.add(name, text_column(pa.chunked_array([texts], pa.string()), options))
        else:
            table.columns[name], table.declared[name] = np.array(texts, object), attribute.kind
        if attribute.labels and (strange := set(texts) - {*attribute.labels, ""}):
            cell = table.cell(name, min(map(texts.index, strange)))
            table.note(f"In {cell}, which its @attribute does not declare. It counts as a value of its own.")
    if weighted:
        table.note("Ignored the rows' weights.")
    return table


def _content_lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if "%" in line and (content := _BEFORE_COMMENT.match(line)):
            line = content[0]
        if line.strip():
            yield number, line.strip()


def _attributes(lines: Iterator[tuple[int, str]]) -> list[_Attribute]:
    attributes: list[_Attribute] = []
    for number, line in lines:
        if line.lower() == "@data" and attributes:
            return attributes
        if line.lower().startswith("@relation"):
            continue
        if (match := _ATTRIBUTE.fullmatch(line)) is None:
            raise ValueError(f"line {number} is not an ARFF declaration: {shown(line)}")
        name, kind = _unquoted(match[1]), match[2]
        if kind.startswith("{"):
            while not kind.endswith("}") and (more := next(lines, None)):
                kind += more[1]
            attributes.append(_Attribute(name, "nominal", list(map(_unquoted, _split(kind[1:-1])))))
        elif (word := re.split(r"\W", kind.lower())[0]) in _KINDS:
            attributes.append(_Attribute(name, _KINDS[word], []))
        else:
            raise ValueError(
                f"line {number} has the ARFF type {shown(kind)}, which is not read: save it as CSV"
            )
    raise ValueError("it is an ARFF file without a @data line")


def _row(number: int, line: str, attributes: list[_Attribute]) -> list[str]:
    if line.startswith("{"):
        row = [attribute.omitted for attribute in attributes]
        words = _WORD.findall(line[1:].removesuffix("}"))
        places = [int(word) if word.isdecimal() else len(row) for word in words[::2]]
        if len(words) % 2 or max(places, default=0) >= len(row) or not line.endswith("}"):
            raise ValueError(
                f"line {number} is no sparse ARFF row of values at indices from 0 to {len(row) - 1}"
            )
        for place, word in zip(places, words[1::2], strict=True):
            row[place] = _unquoted(word)
        return row
    values = _split(line)
    if len(values) != len(attributes) and len(words := _WORD.findall(line)) == len(attributes):
        values = words  # Weka takes spaces for commas.
    if len(values) != len(attributes):
        raise ValueError(
            f"line {number} has {len(values)} values, but {len(attributes)} attributes are declared"
        )
    return list(map(_unquoted, values))


def _split(text: str) -> list[str]:
    if "'" in text or '"' in text:
        return _VALUE.findall(text)[:-1]
    return [value.strip() for value in text.split(",")]


def _unquoted(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return re.sub(r"\\(.)", lambda match: " " if match[1] in "nrt" else match[1], text[1:-1])
    return "" if text == "?" else text
