"""From a file's bytes to lines of UTF-8."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949")
# What other code pages look like when read as Western: runs of accents, and symbols within words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}|[^\x00-\x7f]{4}|[a-zA-ZÀ-ÿ][ƒ†‡ˆ‰‹›˜¡-¬¯±-³¶¸¹¼-¿][a-zA-ZÀ-ÿ]|[ƒˆ˜¤¦¨¬¯¸\ufffd]"
)
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


class Lines:
    """UTF-8 text in which each line ends in a line feed. A line becomes a string only when it is read."""

    def __init__(self, content: bytes) -> None:
        self.content = content if content.endswith(b"\n") else content + b"\n"
        data, step = np.frombuffer(self.content, np.uint8), 2**18
        # In pieces that stay in the processor's cache.
        ends = [at + 1 + np.flatnonzero(data[at : at + step] == 10) for at in range(0, len(data), step)]
        self.starts = np.concatenate([[0], *ends], dtype=np.int64)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, index: int) -> str:
        return self.content[self.starts[index] : self.starts[index + 1] - 1].decode()

    def between(self, start: int = 0, stop: int | None = None) -> Iterator[str]:
        return map(self.__getitem__, range(len(self))[start:stop])

    def matching(self, pattern: str, first: bytes | None = None) -> np.ndarray:
        """Marks the lines, with their line feeds, in which pyarrow finds the regular expression.

        It is quicker to try only those whose `first` byte is among the given ones.
        """
        buffers = pa.py_buffer(self.starts), pa.py_buffer(self.content)
        texts = pa.LargeStringArray.from_buffers(len(self), *buffers)
        found = np.ones(len(self), bool)
        if first is not None:
            found = np.isin(np.frombuffer(self.content, np.uint8)[self.starts[:-1]], list(first))
            texts = texts.filter(pa.array(found))
        found[found] = pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)
        return found

    def joined(self, chosen: np.ndarray) -> bytes | memoryview:
        """The marked lines, without a copy if they are adjacent."""
        bounds = self.starts[np.flatnonzero(np.diff(chosen, prepend=False, append=False))]
        runs = [memoryview(self.content)[start:stop] for start, stop in bounds.reshape(-1, 2)]
        return runs[0] if len(runs) == 1 else b"".join(runs)

    def only(self, start: int, stop: int | None = None, above: str = "") -> "Lines":
        """The lines from `start` to `stop` under their old numbers, and the text `above` them."""
        start, stop = min(start, len(self)), len(self) if stop is None else stop
        if start == 0 and stop == len(self):
            return self
        head = "\n" * (start - 1) + f"{above}\n" if start else ""
        return Lines(head.encode() + self.content[self.starts[start] : self.starts[stop]])

    def single_spaced(self) -> "Lines":
        content = self.content
        while b"  " in content:
            content = content.replace(b"  ", b" ")
        return Lines(content.replace(b" \n", b"\n").replace(b"\n ", b"\n"))


def as_utf8(content: bytes, encoding: str | None, usual: str | None = None) -> tuple[bytes, list[str]]:
    """UTF-8 with plain line ends, and notes on any guess. `usual` serves where UTF-8 fails."""
    declared = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    name, notes = declared or _unmarked_utf16(content) or "utf-8", []
    try:
        if name != "utf-8":
            content = content.decode(name).encode()
        elif not content.isascii():
            content.decode()  # Only to check it.
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if usual and not declared:
            with suppress(ValueError):
                return as_utf8(content, usual)[0], [f"Read the file as in training, with --encoding {usual}."]
        text = content.decode("cp1252", "replace")
        _refuse_binary(text)
        if declared or error.encoding != "utf-8" or not _is_western(content, text):
            raise ValueError(_undecodable(content, error)) from None
        notes.append("The file is not UTF-8. Read it as Western European (cp1252); --encoding names another.")
        content = text.encode()
    _refuse_binary(content[:20_000].decode(errors="ignore"))
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    content = content.rstrip(b"\x1a").replace(b"\0", b"")
    return re.sub(rb"\r(?:\r?\n)?", b"\n", content) if b"\r" in content else content, notes


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) < min(len(content), 4096) / 8 or min(even, odd) > max(even, odd) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _refuse_binary(text: str) -> None:
    if len(_CONTROLS.findall(text[:4096])) > 4 + len(text[:4096]) / 50:
        raise ValueError("it is not a CSV, TSV, Excel, Parquet, ARFF, LIBSVM or npz file")


def _is_western(content: bytes, text: str) -> bool:
    as_utf8 = content.decode("utf-8", "replace")
    partly_utf8 = re.search(r"[^\x00-\x7f\ufffd]", as_utf8) is not None
    has_foreign_words = re.search(r"(?<![^\W\d])[À-ÿ]{2}(?![^\W\d])", text) is not None
    return not (partly_utf8 or has_foreign_words or _NOT_WESTERN.search(text))


def _undecodable(content: bytes, error: UnicodeDecodeError) -> str:
    before = content[: error.start].decode(error.encoding.replace("charmap", "latin-1"), "replace")
    line = 1 + len(re.findall(r"\r\n|\r|\n", before))
    word = re.split(rb"[,;\t\r\n]", content[error.start : error.start + 12])[0]
    readings = [
        f"{name} ({word.decode(name, 'ignore')!r})"
        for name in _CODE_PAGES
        if "\ufffd" not in content[:100_000].decode(name, "replace")[:-1]
    ]
    advice = f", such as {', '.join(readings)}" if readings else ""
    return f"line {line} is not valid text in this encoding: name the right one with --encoding{advice}"
