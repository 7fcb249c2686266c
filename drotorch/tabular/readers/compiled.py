"""Turns checked rows of delimited text into columns, through the C parser of pandas."""

import io
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from drotorch.tabular import cells
from drotorch.tabular.readers.plain import plain_numbers
from drotorch.tabular.readers.short_cells import MOST_BYTES, code_short_cells
from drotorch.tabular.storage import Coded, Parsed
from drotorch.tabular.table import ReadOptions

# With fewer distinct values in the sample, it is as quick to convert each of them once.
FEWEST_DISTINCT_SHARE = 0.3
_NUMBER = {
    mark: re.compile(rf"[-+]?\d*[{mark}]?\d+(e[-+]?\d+)? *", re.ASCII | re.IGNORECASE) for mark in ".,"
}


@cache
def _exact_floats() -> dict[str, Any]:
    """Older releases of pandas round correctly only on request, and newer ones deprecate the request."""
    texts = [repr(count / 7 * 1e-4) for count in range(1, 100)]
    found = pd.read_csv(io.StringIO("\n".join(texts)), header=None)[0].tolist()
    return {} if found == list(map(float, texts)) else {"float_precision": "round_trip"}


@dataclass(frozen=True)
class Body:
    """Rows that all have `width` cells, or blank ones beyond, in blocks of UTF-8."""

    blocks: list[bytes]
    delimiter: str
    width: int

    def parse(self, block: bytes, kinds: dict[int, str | None], **settings: Any) -> pd.DataFrame:
        """The columns at the places in `kinds`, as "object", "category" or whatever they turn out to be."""
        # A first row of our own fixes the width, and keeps pandas from looking for a byte-order mark
        # and from making numbers of categories.
        first = self.delimiter.join('"x"' if kinds.get(place) else '"0"' for place in range(self.width))
        frame = pd.read_csv(
            io.BytesIO(b"\n".join([first.encode(), block, b""])),
            sep=self.delimiter,
            engine="c",
            header=None,
            names=range(self.width),
            usecols=list(kinds),
            dtype={place: kind for place, kind in kinds.items() if kind},
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            low_memory=False,
            **_exact_floats(),
            **settings,
        )
        return frame.iloc[1:]


@dataclass
class _Measurement:
    """A column of numbers. `mark` is the decimal mark if the sample proves one, and `gaps` grows as found."""

    mark: str | None
    gaps: set[str]
    parts: list[np.ndarray] = field(default_factory=list)


def read_columns(body: Body, sample: bytes, options: ReadOptions) -> list[np.ndarray | Coded | Parsed]:
    """The `sample` only chooses how each column is tried first. Every cell is checked all the same."""
    seen = body.parse(sample, dict.fromkeys(range(body.width), "object"), na_filter=False)
    distinct = {place: seen[place].unique().tolist() for place in seen}
    varied = {place for place, texts in distinct.items() if len(texts) > FEWEST_DISTINCT_SHARE * len(seen)}
    found = {place: tried for place in varied if (tried := _measurement(distinct[place], options))}
    marks = [measurement.mark for measurement in found.values()]
    decimal = "," if marks.count(",") > marks.count(".") else "."
    numbers = {place: each for place, each in found.items() if each.mark in (None, decimal)}
    texts: dict[int, list[Coded]] = {place: [] for place in seen if place not in numbers}
    kinds = {place: "object" if place in varied else "category" for place in texts}
    short = [place for place in texts if place not in varied and max(map(len, distinct[place])) <= MOST_BYTES]
    for block in body.blocks:
        # This is a pass of its own over the block, which a few columns do not repay.
        coded = code_short_cells(block, body.delimiter, short) if 3 * len(short) >= body.width else {}
        others = {place: kind for place, kind in kinds.items() if place not in coded}
        frame = _parse_block(body, block, others, numbers, decimal, options)
        for place, parts in texts.items():
            parts.append(coded[place] if place in coded else _coded(frame[place]))
    columns: dict[int, np.ndarray | Coded | Parsed] = {}
    if late := [place for place in seen if place not in numbers and place not in texts]:
        columns.update(zip(late, _as_written(body, late, options), strict=True))
    for place in list(texts):
        columns[place] = _joined(texts.pop(place), options)
    for place in list(numbers):
        columns[place] = _parsed(body, place, numbers.pop(place), options)
    return [columns[place] for place in range(body.width)]


def _measurement(texts: list[str], options: ReadOptions) -> _Measurement | None:
    gaps = _gaps(texts, options)
    values = [text for text in texts if text not in gaps]
    for mark in options.decimal or ".,":
        if values and all(map(_NUMBER[mark].fullmatch, values)):
            marked = (cells.read_number(text) for text in values if mark in text)
            proven = any(np.isnan(number.comma if mark == "." else number.point) for number in marked)
            # Numbers that --missing names are matched under a decimal point.
            if mark == "," and any(cells.read_number(word).exists for word in options.missing):
                return None
            return _Measurement(mark if proven else None, gaps)
    return None


def _gaps(texts: Sequence[str], options: ReadOptions) -> set[str]:
    words = options.number_gaps
    return {text for text in texts if cells.folded(text) in words and not cells.read_number(text).exists}


def _parse_block(
    body: Body,
    block: bytes,
    kinds: dict[int, str],
    numbers: dict[int, _Measurement],
    decimal: str,
    options: ReadOptions,
) -> pd.DataFrame:
    """Extends the `numbers`, and removes those that turn out to hold anything else."""

    def parse(places: Collection[int]) -> pd.DataFrame:
        gaps = {place: list(numbers[place].gaps) for place in places if place in numbers}
        chosen = {place: kinds.get(place) for place in places}
        # Whole numbers stay integers beside a gap, so that a late 1.000 shows.
        whole = {} if all(each.mark for each in numbers.values()) else {"dtype_backend": "numpy_nullable"}
        return body.parse(block, chosen, na_values=gaps, decimal=decimal, **whole)

    if not (kinds or numbers):
        return pd.DataFrame()
    frame = parse([*kinds, *numbers])
    if worded := [place for place in numbers if frame[place].dtype.kind not in "iuf"]:
        for place in worded:
            numbers[place].gaps |= _gaps(list(map(str, frame[place].dropna().unique())), options)
        for place, series in parse(worded).items():
            frame[place] = series
    for place, measurement in list(numbers.items()):
        if frame[place].dtype.kind in ("iuf" if measurement.mark else "iu"):
            measurement.parts.append(frame[place].to_numpy(np.float64, na_value=np.nan, copy=True))
        else:
            del numbers[place]
    return frame


def _parsed(body: Body, place: int, measurement: _Measurement, options: ReadOptions) -> Parsed:
    values = np.concatenate(measurement.parts)
    if options.missing:
        values[np.isin(values, [cells.read_number(word).point for word in options.missing])] = np.nan
    plain = measurement.mark == "." and measurement.gaps <= {""} and not options.missing
    return Parsed(values, None if plain else measurement.mark, partial(_one_as_written, body, place, options))


def _one_as_written(body: Body, place: int, options: ReadOptions) -> np.ndarray | Coded:
    return _as_written(body, [place], options)[0]


def _as_written(body: Body, places: list[int], options: ReadOptions) -> list[np.ndarray | Coded]:
    parts: dict[int, list[Coded]] = {place: [] for place in places}
    for block in body.blocks:
        for place, series in body.parse(block, dict.fromkeys(places, "object"), na_filter=False).items():
            parts[place].append(_coded(series))
    return [_joined(parts.pop(place), options) for place in places]


def _coded(series: pd.Series) -> Coded:
    """Texts may still repeat here, as `_joined` merges them."""
    if series.dtype == object:
        return Coded(np.arange(len(series), dtype=np.int32), series.to_numpy())
    codes, order = pd.factorize(series.array.codes)
    return Coded(codes.astype(np.int32), series.array.categories.to_numpy(object)[order])


def _joined(parts: list[Coded], options: ReadOptions) -> np.ndarray | Coded:
    merged, texts = pd.factorize(np.concatenate([part.texts for part in parts]))
    places = np.split(merged.astype(np.int32), np.cumsum([len(part.texts) for part in parts])[:-1])
    codes = np.concatenate([each.take(part.codes) for each, part in zip(places, parts, strict=True)])
    values = plain_numbers(texts.tolist(), options)
    return Coded(codes, texts) if values is None else values.take(codes)
