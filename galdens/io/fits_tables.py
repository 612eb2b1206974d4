"""FITS tables read a block of rows at a time, so that no header decides how much is allocated."""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt, open_bytes, quietly, reading
from galdens.io.pixels import CHUNK

_RECORD = 2880
_BLOCK_BYTES = 2**24
_FORMATS = {8: "B", 16: "I", 32: "J", 64: "K", -32: "E", -64: "D"}


@dataclass(frozen=True)
class FitsTable:
    """One table of a FITS file. A one-dimensional image counts as a table of one column."""

    path: Path
    number: int
    header: fits.Header
    primary: fits.Header
    offset: int

    def card(self, key: str) -> str:
        """A keyword's value, here or in the primary header, as upper-case text; empty if absent."""
        with quietly(), reading(self.path):
            value = self.header.get(key, self.primary.get(key))
        return "" if value is None else str(value).strip().upper()

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [str(self.header[f"TTYPE{index + 1}"]) for index in range(self.header["TFIELDS"])]

    def length(self, column: int) -> int:
        """The number of values in a column, which may have several in each row."""
        with quietly(), reading(self.path):
            return self.header["NAXIS2"] * math.prod(self._parse(b"", 0).columns.dtype[column].shape)

    def blocks(self, columns: Sequence[int]) -> Iterator[list[NDArray]]:
        """The columns, flattened, with NaN for nulls."""
        width, total = self.header["NAXIS1"], self.header["NAXIS2"]
        step = max(1, min(CHUNK, _BLOCK_BYTES // max(width, 1)))
        with open_bytes(self.path) as stream:
            stream.seek(self.offset)
            for start in range(0, total, step):
                rows = min(step, total - start)
                with quietly():
                    table = self._parse(stream.read(rows * width), rows)
                    block = [_values(table, column) for column in columns]
                yield block

    def _parse(self, data: bytes, rows: int) -> fits.BinTableHDU | fits.TableHDU:
        header = self.header.copy()
        header["NAXIS2"], header["PCOUNT"] = rows, 0
        for key in ("THEAP", "CHECKSUM", "DATASUM"):
            header.remove(key, ignore_missing=True)
        kind = fits.TableHDU if header["XTENSION"] == "TABLE" else fits.BinTableHDU
        table = kind.fromstring(header.tostring().encode() + data + bytes(-len(data) % _RECORD), uint=True)
        if kind is fits.BinTableHDU and table.columns.dtype.itemsize != header["NAXIS1"]:
            raise corrupt(self.path, "its columns do not add up to its row length")
        return table


def fits_tables(path: Path) -> list[FitsTable]:
    """Every table of a file, after checking that the file holds the data that its headers claim."""
    tables: list[FitsTable] = []
    headers: list[fits.Header] = []
    with open_bytes(path) as stream, quietly():
        offset, end = 0, stream.seek(0, io.SEEK_END)  # this also checks a compressed file's CRC
        while offset < end:
            stream.seek(offset)
            if headers and stream.read(8) != b"XTENSION":
                break  # stray bytes after the last table are common, and harmless
            stream.seek(offset)
            header = fits.Header.fromfile(stream)
            headers.append(header)
            start, size = stream.tell(), _data_size(path, header)
            if start + size > end:
                raise InputError(
                    f"{path} is truncated or corrupt (its header claims {size:,} bytes of data, and "
                    f"{end - start:,} follow): export or download it again. No --nside can read it."
                )
            offset = start + size + -size % _RECORD
            if header.get("XTENSION") not in ("BINTABLE", "TABLE"):
                if header["NAXIS"] != 1:
                    continue
                header = _image_as_table(header)
            for index in range(1, header["TFIELDS"] + 1):
                header.setdefault(f"TTYPE{index}", f"col{index}")
            tables.append(FitsTable(path, len(headers) - 1, header, headers[0], start))
    return tables


def _data_size(path: Path, header: fits.Header) -> int:
    if not (0 <= header["NAXIS"] <= 999 and 0 <= header.get("TFIELDS", 0) <= 999):
        raise corrupt(path, "its header claims an absurd number of axes or columns")
    axes = [int(header[f"NAXIS{axis + 1}"]) for axis in range(header["NAXIS"])]
    heap = int(header.get("PCOUNT", 0))
    if min([*axes, heap]) < 0 or (len(axes) == 2 and axes[0] == 0 and axes[1] > 0):
        raise corrupt(path, "its header claims an impossible size")
    return abs(header["BITPIX"]) // 8 * (math.prod(axes) + heap) if axes else 0


def _image_as_table(image: fits.Header) -> fits.Header:
    header = fits.BinTableHDU.from_columns([fits.Column("IMAGE", _FORMATS[image["BITPIX"]])]).header
    header["NAXIS2"] = image["NAXIS1"]
    for source, target in (("BSCALE", "TSCAL1"), ("BZERO", "TZERO1"), ("BLANK", "TNULL1")):
        if source in image:
            header[target] = image[source]
    header.extend(image, unique=True)
    return header


def _values(table: fits.BinTableHDU | fits.TableHDU, index: int) -> NDArray:
    values = np.array(table.data.field(index)).ravel()
    null = table.columns[index].null
    if values.dtype.kind not in "iuf":
        return values
    stored = np.asarray(table.data)[table.data.dtype.names[index]].ravel()
    if isinstance(table, fits.TableHDU):  # astropy reads a blank field as zero
        return np.where(np.isin(np.char.strip(stored), [b"", str(null).strip().encode()]), np.nan, values)
    return values if null in (None, "") else np.where(stored == null, np.nan, values)
