"""Recognises a file's format by its content, and reads it into a `Table`."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path

from drotorch.tables import limits
from drotorch.tables.readers import binary, libsvm
from drotorch.tables.readers.decoding import decode
from drotorch.tables.readers.delimited import read_delimited
from drotorch.tables.table import ReadOptions, Table


def read_table(path: Path, options: ReadOptions) -> Table:
    content = _content(path)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        table = binary.read_parquet(content, options)
    elif content.startswith(b"PK\x03\x04"):
        table = _read_archive(content, options)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel file: save it as plain xlsx or CSV")
    else:
        text, notes = decode(content, options.encoding)
        del content
        table = libsvm.read(text, options) if libsvm.recognises(text) else read_delimited(text, options)
        table.notes[:0] = notes
    if len(table) == 0:
        raise ValueError("it has no rows of data")
    return table


def _content(path: Path) -> bytes:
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
    with binary.refusing_damage("zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    limits.check_bytes(sum(member.file_size for member in members))
    if any(member.filename.startswith("xl/") for member in members):
        return binary.read_workbook(content, options)
    if all(member.filename.endswith(".npy") for member in members):
        return binary.read_arrays(content, options)
    raise ValueError("it is a zip archive, but neither xlsx nor npz: unpack it, or save it as CSV")
