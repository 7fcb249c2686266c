"""From bytes to text."""

import codecs
import re
from contextlib import suppress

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


def decode(content: bytes, encoding: str | None, usual: str | None = None) -> tuple[str, list[str]]:
    """The text with plain line ends, and notes on any guess. `usual` serves where UTF-8 fails."""
    declared = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    notes = []
    try:
        text = content.decode(declared or _unmarked_utf16(content) or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if usual and not declared:
            with suppress(ValueError):
                return decode(content, usual)[0], [f"Read the file as in training, with --encoding {usual}."]
        text = content.decode("cp1252", "replace")
        _refuse_binary(text)
        if declared or error.encoding != "utf-8" or not _is_western(content, text):
            raise ValueError(_undecodable(content, error)) from None
        notes.append("The file is not UTF-8. Read it as Western European (cp1252); --encoding names another.")
    _refuse_binary(text)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    if "\r" not in text:
        return text, notes
    if "\r\r" in text:
        return re.sub(r"\r\r?\n|\r", "\n", text), notes
    return text.replace("\r\n", "\n").replace("\r", "\n"), notes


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
