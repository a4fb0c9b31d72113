"""Compressed tables. Each is unpacked into a temporary file, which the readers can seek in and read twice."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from typing import IO, BinaryIO

from jaxepi.errors import InputError
from jaxepi.files.text import listing

MAX_UNPACKED_BYTES = 2**31
_BLOCK = 2**20
_UNREADABLE = {b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z", b"Rar!\x1a": "rar"}
_PARTS_OF_A_WORKBOOK = re.compile(r"\[Content_Types\]\.xml|mimetype|xl/.*|Index/.*")
_TAR_MARK = re.compile(rb".{257}ustar(\x0000|  \x00)", re.DOTALL)
# A zip file with a password gives a RuntimeError, and so does one that was packed by an unusual method.
_FAULTS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def unpacked(file: BinaryIO) -> Iterator[BinaryIO]:
    """What a gzip, bzip2, xz or zip file holds. Any other file is given as it is, and so is a workbook."""
    try:
        stream = _stream(file)
    except _FAULTS as error:
        raise _cannot_unpack(error) from None
    if stream is None:
        yield file
        return
    with stream, tempfile.TemporaryFile() as plain:
        while block := _next_block(stream):
            if not plain.tell() and _TAR_MARK.match(block):
                raise InputError("this is a tar archive. Unpack it, and name the table that you want.")
            plain.write(block)
            if plain.tell() > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"unpacked, the file is over {MAX_UNPACKED_BYTES >> 30} GiB. Save the table as Parquet."
                )
        plain.seek(0)
        yield plain


def _stream(file: BinaryIO) -> IO[bytes] | BufferedIOBase | None:
    start = file.peek(10)[:10]  # type: ignore[attr-defined]
    for name in (name for mark, name in _UNREADABLE.items() if start.startswith(mark)):
        raise InputError(f"the file is compressed with {name}. Unpack it, or compress it with gzip.")
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh[1-9]1AY&SY", start):
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(file)
    return _only_member(file) if start.startswith(b"PK\x03\x04") else None


def _only_member(file: BinaryIO) -> IO[bytes] | None:
    """None for a workbook, which is a zip file too, and for what may be a damaged one."""
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        names = []
    else:
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX/|\.[^./])", name)]
    if not names or any(map(_PARTS_OF_A_WORKBOOK.fullmatch, names)):
        file.seek(0)
        return None
    if len(names) > 1:
        raise InputError(f"this archive holds {listing(names)}. Unpack it, and name the table that you want.")
    return archive.open(names[0])


def _next_block(stream: IO[bytes] | BufferedIOBase) -> bytes:
    try:
        return stream.read(_BLOCK)
    except _FAULTS as error:
        raise _cannot_unpack(error) from None


def _cannot_unpack(error: Exception) -> InputError:
    return InputError(f"the file cannot be unpacked ({error!s:.80}). Fetch it again, or unpack it yourself.")
