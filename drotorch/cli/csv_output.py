"""CSV that is safe to open in a spreadsheet."""

import codecs
import csv
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from drotorch.common.files import replacing

# A spreadsheet set to another delimiter starts a new cell behind that delimiter.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])")
_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Writes UTF-8, to standard output if there is no path."""

    def write(stream: Any) -> None:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(_defused, header))
        writer.writerows(map(_defused, row) for row in rows)

    if path is None:
        write(codecs.getwriter("utf-8")(sys.stdout.buffer) if hasattr(sys.stdout, "buffer") else sys.stdout)
        sys.stdout.flush()
    else:
        with replacing(path) as file:
            write(codecs.getwriter("utf-8")(file))


def _defused(value: Any) -> Any:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA.sub(r"\1'", value)
