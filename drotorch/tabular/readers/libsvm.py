"""LIBSVM files, through scikit-learn's reader. They stay sparse."""

import io
import re

import numpy as np
from sklearn.datasets import load_svmlight_file

from drotorch.tabular import limits
from drotorch.tabular.cells import shown
from drotorch.tabular.table import ReadOptions, Table

_PAIRS = r"(?:[ \t]+(?:qid|-?\d+):[^\s:,;]+)+"
_LINE = re.compile(rf"[ \t]*[^\s:;]*{_PAIRS}\s*")
_HUGE_INDEX = re.compile(rf"\s([1-9]\d{{{len(str(limits.HIGHEST_INDEX))},}}):")


def recognises(text: str) -> bool:
    lines = [_data(line) for line in text[:1_000_000].split("\n")[:50]]
    lines = [line[:2000].rsplit(maxsplit=1)[0] if len(line) > 2000 else line for line in lines if line]
    with_pairs = sum(_LINE.fullmatch(f" {line}") is not None for line in lines)
    labels_alone = sum(re.fullmatch(r"[-+\d.]+", line) is not None for line in lines)
    return with_pairs > 0 and 2 * (with_pairs + labels_alone) > len(lines)


def read(text: str, options: ReadOptions) -> Table:
    if huge := _HUGE_INDEX.search(text):
        line = text.count("\n", 0, huge.end()) + 1
        raise ValueError(
            f"line {line} has the index {huge[1][:30]}, past the limit of {limits.HIGHEST_INDEX:,}"
        )
    numbers, labels, rows = [], [], []
    for number, line_text in enumerate(map(_data, text.split("\n")), 1):
        if line_text and number > options.skip_rows:
            # Labels are read apart, so that they may be words, or absent from rows to predict.
            first, *rest = line_text.split(maxsplit=1)
            label, pairs = ("", line_text) if ":" in first else (first, "".join(rest))
            if "," in label:
                raise ValueError(f"line {number} has several labels, {shown(label)}; a row may have only one")
            numbers.append(number)
            labels.append(label)
            rows.append(f"0 {pairs}\n".encode())
    content = b"".join(rows)
    file = io.BytesIO(content)
    try:
        # Indices stay as written. A guess at where they start could differ from one file to the next.
        matrix, _ = load_svmlight_file(file, zero_based=True)
    except ValueError as error:
        # The reader names no line, but it stops at the end of the faulty one.
        line = numbers[content.count(b"\n", 0, file.tell()) - 1]
        raise ValueError(f"line {line} is not valid LIBSVM data ({error})") from error
    if not (finite := np.isfinite(matrix.data)).all():
        row = np.searchsorted(matrix.indptr, finite.argmin(), "right") - 1
        raise ValueError(f"line {numbers[row]} holds NaN or infinity")
    return Table({"label": np.array(labels, object)}, np.array(numbers), options, sparse=matrix)


def _data(line: str) -> str:
    return line.partition("#")[0].strip()
