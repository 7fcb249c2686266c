"""Recognises a file's format by its content, and reads it into a `Table`."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path

from drotorch.tabular import limits
from drotorch.tabular.readers import arff, binary, libsvm
from drotorch.tabular.readers.decoding import as_utf8
from drotorch.tabular.readers.delimited import read_delimited
from drotorch.tabular.table import ReadOptions, Table


class NoRows(ValueError):
    """The file is sound but empty, which a part of a folder may be."""


def read_table(path: Path, options: ReadOptions) -> Table:
    return parse_table(file_content(path), options)


def parse_table(content: bytes, options: ReadOptions) -> Table:
    # A Parquet file that was cut short lacks its closing mark, but unlike text it has zero bytes.
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:1000]):
        table = binary.read_parquet(content, options)
    elif content.startswith(b"PK\x03\x04"):
        table = _read_archive(content, options)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        table = binary.read_xls(content, options)
    else:
        content, notes = as_utf8(content, options.encoding, options.usual_encoding)
        table = _read_text(content, options)
        table.notes[:0] = notes
    if len(table) == 0:
        raise NoRows("it has no rows of data")
    return table


def _read_text(content: bytes, options: ReadOptions) -> Table:
    start = content[:4_000_000].decode(errors="ignore")
    if start[:100].lstrip().lower().startswith(("<!doctype html", "<html", "<table", "<?xml")):
        raise ValueError("it is a web page or XML, whatever its name: save it as xlsx or CSV")
    for reader in (arff, libsvm):
        if reader.recognises(start):
            return reader.read(content.decode(), options)
    return read_delimited(content, options)


def file_content(path: Path) -> bytes:
    limits.check_bytes(path.stat().st_size)
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            # Measured first, so that an oversized file never fills the memory.
            while file.read(2**24):
                limits.check_bytes(file.tell())
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip data is damaged ({error})") from error


def _read_archive(content: bytes, options: ReadOptions) -> Table:
    with binary.refusing_damage("zip"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    limits.check_bytes(sum(member.file_size for member in members))
    if any(member.filename.startswith("xl/") for member in members):
        return binary.read_xlsx(content, options)
    if all(member.filename.endswith(".npy") for member in members):
        return binary.read_arrays(content, options)
    files = [member for member in members if not (member.is_dir() or member.filename.startswith("__MACOSX/"))]
    if len(files) == 1:
        with binary.refusing_damage("zip"):
            inner = archive.read(files[0])
        if not inner.startswith(b"PK"):
            return parse_table(inner, options)
    raise ValueError(
        "it is a zip archive, but neither xlsx nor npz nor one table: unpack it, or save it as CSV"
    )
