"""Opening a user's file, whatever its compression or encoding, and reporting a broken one in a line."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from galdens.errors import InputError
from galdens.runtime.recording import recorded_warnings

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZIP = b"PK\x03\x04"
_ZSTD_AND_COMPRESS = (b"\x28\xb5\x2f\xfd", b"\x1f\x9d")
_TEXT_SAMPLE = 2**16  # bytes by which the encoding is told
_CONTROL_SHARE = 0.01  # a file with more control characters is no text


def existing_file(path: str | os.PathLike[str]) -> Path:
    """`path`, if it is a file with something in it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the input is a {type(path).__name__}: give a file name.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        raise InputError(f"{path} does not exist: check the name.")
    if not file.is_file():
        raise InputError(f"{path} is a folder, a pipe or a device: give a file.")
    if file.stat().st_size == 0:
        raise InputError(f"{path} is empty: export or download it again.")
    return file


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read: check its permissions.") from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory: use a lower --nside or a smaller file.") from error
    except Exception as error:  # parsers have no common type of error
        cause = "".join(c for c in " ".join(str(error).split())[:120] if c.isprintable())
        raise corrupt(path, cause or type(error).__name__) from error


def corrupt(path: Path | str, cause: str) -> InputError:
    """The error for a damaged file."""
    return InputError(f"{path} is truncated or corrupt ({cause}): export or download it again.")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence a parser's remarks on style. What matters is checked, and reported, by its caller."""
    with recorded_warnings(Warning):  # which, unlike catch_warnings, silences no other thread
        yield


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The content of a file, decompressed if its first bytes say gzip, bzip2, xz or zip."""
    with reading(path), ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        magic = peek(stream, 8)
        if magic.startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) != 1:
                raise InputError(
                    f"{path} is a workbook or an archive: save or unpack the table as one CSV file."
                )
            stream = stack.enter_context(archive.open(names[0]))
        if magic.startswith(_ZSTD_AND_COMPRESS):
            raise InputError(f"{path} is compressed with zstd or compress: decompress it first.")
        for start, decompress in _DECOMPRESSORS.items():
            if magic.startswith(start):
                stream = stack.enter_context(decompress(stream))
        yield stream


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """A text file, with any line ends. Digits are alike in all 8-bit code pages, so none is asked for."""
    with open_bytes(path) as stream:
        start = peek(stream, _TEXT_SAMPLE)
        encoding = _encoding(start)
        controls = re.findall("[\0-\x08]", start.decode(encoding, "replace"))
        if len(controls) > _CONTROL_SHARE * len(start):
            raise InputError(
                f"{path} is of an unknown kind, or corrupt: give FITS, HDF5, Parquet, .npy, VOTable or text."
            )
        yield io.TextIOWrapper(stream, encoding, errors="replace")


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 3:  # in UTF-16, every other byte of a digit or a Latin letter is 0
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    as_utf8 = start.decode("utf-8", "replace")[:-1]  # the sample may end within a character
    return "cp1252" if "\ufffd" in as_utf8 else "utf-8"


def peek(stream: IO[bytes], size: int) -> bytes:
    """The first bytes of a stream, which is left at its start."""
    start = stream.read(size)
    stream.seek(0)
    return start
