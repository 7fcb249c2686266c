"""Codes columns of short cells by their bytes, which is quicker than making a string of each cell."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from drotorch.tabular.storage import Coded

MOST_BYTES = 24
_MASKS = np.array([256**length - 1 for length in range(9)], "<u8")


def code_short_cells(block: bytes, delimiter: str, places: Iterable[int]) -> dict[int, Coded]:
    """Of the columns at `places`, those whose cells each fit in a few integers."""
    if b'"' in block or delimiter == " ":
        return {}
    content = b"\n".join([b"", block, bytes(MOST_BYTES + 8)])
    data = np.frombuffer(content, np.uint8)
    # The eight bytes after each place, as one integer.
    following = np.ndarray(len(data) - 8, "<u8", content, offset=1, strides=1)
    edges = np.flatnonzero((data == ord(delimiter)) | (data == ord("\n")))
    firsts = np.flatnonzero(data.take(edges) == ord("\n"))[:-1]
    columns = {}
    for place in places:
        starts = edges[place:].take(firsts)
        lengths = edges[place + 1 :].take(firsts) - starts - 1
        if (longest := lengths.max()) > MOST_BYTES:
            continue
        codes = pd.factorize(following[starts] & _MASKS.take(lengths, mode="clip"))[0]
        for offset in range(8, longest, 8):
            more, keys = pd.factorize(following[starts + offset] & _MASKS.take(lengths - offset, mode="clip"))
            codes = pd.factorize(codes * len(keys) + more)[0]
        rows = np.searchsorted(np.maximum.accumulate(codes), np.arange(codes.max() + 1))
        spans = zip((starts[rows] + 1).tolist(), lengths[rows].tolist(), strict=True)
        texts = [content[start : start + length].decode().lstrip(" ") for start, length in spans]
        columns[place] = Coded(codes.astype(np.int32), np.array(texts, object))
    return columns
