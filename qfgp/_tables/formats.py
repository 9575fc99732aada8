"""What kind of file this is, by its first bytes, and its content if it is compressed."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from qfgp._base.errors import InputError
from qfgp._tables import sheet

_PACKED: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHERS = {
    rb"\x93NUMPY": "a NumPy array (.npy)",
    rb"\x89HDF": "an HDF5 or NetCDF file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"MATLAB \d": "a MATLAB file (.mat)",
    rb"RD[XAB]\d\n|X\n\0\0": "an R data file",
    rb"SQLite format 3": "an SQLite database, such as a study's storage",
    rb"ARROW1": "an Arrow or Feather file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"(?s).{257}ustar": "a tar archive",
    rb'\s*\[?\s*\{\s*"': "JSON",
}


@contextmanager
def opened(path: Path, source: str) -> Iterator[BinaryIO]:
    """The file, or standard input for "-", unpacked and seekable, and within the size limit."""
    with ExitStack() as stack:
        piped = str(path) == "-"
        file = sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
        if piped or not file.seekable():
            file = _copy(file, stack)
        head = _head(file)
        for unpack in (unpack for mark, unpack in _PACKED.items() if re.match(mark, head)):
            try:
                file = _copy(stack.enter_context(unpack(file)), stack)
            except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                raise InputError(
                    f"{source} is compressed, and cannot be unpacked ({error}). Copy it again."
                ) from error
        if (size := file.seek(0, io.SEEK_END)) > sheet.MAX_BYTES:
            raise InputError(
                f"{source} holds at least {size:,} bytes; the limit is {sheet.MAX_BYTES:,}. "
                "Keep only the rows and columns needed."
            )
        yield file


def _copy(file: BinaryIO, stack: ExitStack) -> BinaryIO:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while copy.tell() <= sheet.MAX_BYTES and (chunk := file.read(2**20)):
        copy.write(chunk)
    return copy


def _head(file: BinaryIO) -> bytes:
    file.seek(0)
    head = file.read(512)
    file.seek(0)
    return head


def _members(file: BinaryIO) -> list[str]:
    try:
        with zipfile.ZipFile(file) as archive:
            return archive.namelist()
    except zipfile.BadZipFile:
        return []


def kind_of(file: BinaryIO, source: str) -> str:
    """One of "parquet", "workbook" and "text"; another known format is named and refused."""
    head = _head(file)
    other = next((name for mark, name in _OTHERS.items() if re.match(mark, head)), None)
    if head.startswith(b"PK\x03\x04") and (names := _members(file)):
        if all(name.endswith(".npy") for name in names):
            other = "a NumPy archive (.npz)"
        elif not {"[Content_Types].xml", "content.xml", "xl/workbook.xml"} & set(names):
            other = "a zip archive"
    file.seek(0)
    if other:
        raise InputError(
            f"{source} is {other}, not a table: expected CSV, TSV, xlsx or Parquet. Save the table "
            "as one of those, or load it in Python and give the arrays to QuantileEmulator.fit."
        )
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    return "parquet" if head.startswith(b"PAR1") else "text"
