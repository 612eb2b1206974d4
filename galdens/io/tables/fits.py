"""FITS tables, which astropy parses a block of rows at a time: no header decides how much is allocated."""

import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt, open_bytes, quietly
from galdens.io.tables.table import Table, as_cards, numbered
from galdens.sphere.pixels import CHUNK

_RECORD = 2880  # bytes, to a multiple of which FITS pads its data
_MOST_FIELDS = 999  # axes or columns, by the standard
_BLOCK_BYTES = 2**24
_FORMAT_OF_BITPIX = {8: "B", 16: "I", 32: "J", 64: "K", -32: "E", -64: "D"}
_VECTOR_OF_NUMBERS = re.compile(r"\s*(\d+)[BIJKEDL]")  # a TFORM such as 1024E
_VARIABLE_LENGTH = re.compile(r"\s*\d*[PQ]")
_ASTROPY_HEADER = re.compile("(?s)--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)\n--END-ASTROPY")


def fits_tables(path: Path) -> dict[int, Table]:
    """The table of each extension that has one. A one-dimensional image is a table of one column."""
    with quietly():
        extensions = list(_headers(path))
        primary = extensions[0][0]
        return {
            number: _table(path, header, primary, offset)
            for number, (header, offset) in enumerate(extensions)
            if "TFIELDS" in header or header["NAXIS"] == 1
        }


def _headers(path: Path) -> Iterator[tuple[fits.Header, int]]:
    """Each header, checked against the file's length, and the offset of its data."""
    with open_bytes(path) as stream:
        end = stream.seek(0, io.SEEK_END)  # this also checks a compressed file's CRC
        offset = 0
        while offset < end:
            stream.seek(offset)
            if offset and stream.read(8) != b"XTENSION":
                return  # stray bytes after the last table are common, and harmless
            stream.seek(offset)
            header = fits.Header.fromfile(stream)
            start = stream.tell()
            _check_claims(path, header, end - start)
            offset = start + header.data_size_padded
            yield header, start


def _check_claims(path: Path, header: fits.Header, available: int) -> None:
    if not (0 <= header["NAXIS"] <= _MOST_FIELDS and 0 <= header.get("TFIELDS", 0) <= _MOST_FIELDS):
        raise corrupt(path, "its header claims an absurd number of axes or columns")
    size = header.data_size
    if min([size, *header["NAXIS*"].values()]) < 0 or (header.get("NAXIS2") and not header["NAXIS1"]):
        raise corrupt(path, "its header claims an impossible size")
    if size > available:
        raise InputError(
            f"{path} is truncated or corrupt (its header claims {size:,} bytes of data, and "
            f"{available:,} follow): export or download it again. No --nside can read it."
        )


def _table(path: Path, header: fits.Header, primary: fits.Header, offset: int) -> Table:
    header.add_comment("")  # so that there is one
    comments = "\n".join(map(str, header["COMMENT"])).replace("\\\n", "")
    for card in (*primary.cards, *header.cards):
        card.verify("silentfix+ignore")
    cards = as_cards(primary) | as_cards(header) | as_cards({"comments": comments.partition("--BEGIN-")[0]})
    if "TFIELDS" not in header:
        header = _image_as_table(header)
    names = [str(header.setdefault(f"TTYPE{n + 1}", f"col{n + 1}")) for n in range(header["TFIELDS"])]

    def of_each_column(key: str) -> list[str]:
        return [str(header.get(f"{key}{n + 1}") or "") for n in range(len(names))]

    vectors = [_VECTOR_OF_NUMBERS.match(form) for form in of_each_column("TFORM")]
    table = Table(
        str(path),
        "FITS table",
        names,
        numbered(lambda columns: _batches(path, header, offset, columns)),
        units=dict(zip(names, of_each_column("TUNIT"), strict=True)),
        cards=cards,
        systems=dict(zip(names, of_each_column("TCOMM"), strict=True)),
        sizes=[header["NAXIS2"] * (int(vector[1]) if vector else 1) for vector in vectors],
    )
    yaml = _ASTROPY_HEADER.search(comments)
    return table.with_yaml(yaml[1].splitlines() if yaml else [])


def _batches(path: Path, header: fits.Header, offset: int, columns: Sequence[int]) -> Iterator[list[NDArray]]:
    if any(_VARIABLE_LENGTH.match(header[f"TFORM{column + 1}"]) for column in columns):
        raise InputError(f"{path} is tile-compressed, or has ragged vectors: unpack it into plain columns.")
    width = header["NAXIS1"]
    total = header["NAXIS2"]
    step = max(1, min(CHUNK, _BLOCK_BYTES // max(width, 1)))
    with open_bytes(path) as stream:
        stream.seek(offset)
        for start in range(0, total, step):
            rows = min(step, total - start)
            with quietly():
                part = _parse(header, stream.read(rows * width), rows)
                if isinstance(part, fits.BinTableHDU) and part.columns.dtype.itemsize != width:
                    raise corrupt(path, "its columns do not add up to its row length")
                block = [_values(part, column) for column in columns]
            yield block


def _parse(header: fits.Header, data: bytes, rows: int) -> fits.BinTableHDU | fits.TableHDU:
    """Some rows of a table, as a table of their own."""
    header = header.copy()
    header["NAXIS2"] = rows
    header["PCOUNT"] = 0
    for key in ("THEAP", "CHECKSUM", "DATASUM"):
        header.remove(key, ignore_missing=True)
    kind = fits.TableHDU if header["XTENSION"] == "TABLE" else fits.BinTableHDU
    padding = bytes(-len(data) % _RECORD)
    return kind.fromstring(header.tostring().encode() + data + padding, uint=True)


def _image_as_table(image: fits.Header) -> fits.Header:
    header = fits.BinTableHDU.from_columns([fits.Column("IMAGE", _FORMAT_OF_BITPIX[image["BITPIX"]])]).header
    keys = {"NAXIS1": "NAXIS2", "BSCALE": "TSCAL1", "BZERO": "TZERO1", "BLANK": "TNULL1"}
    header.update({target: image[source] for source, target in keys.items() if source in image})
    return header


def _values(table: fits.BinTableHDU | fits.TableHDU, index: int) -> NDArray:
    """A column, with NaN for its nulls."""
    values = np.array(table.data.field(index))
    if values.dtype.kind not in "iuf":
        return values
    null = table.columns[index].null
    stored = np.asarray(table.data)[table.data.dtype.names[index]].reshape(values.shape)
    if isinstance(table, fits.TableHDU):  # astropy reads a blank field as zero
        return np.where(np.isin(np.char.strip(stored), [b"", str(null).strip().encode()]), np.nan, values)
    if null in (None, ""):
        return values
    # The standard gives TNULL as it is stored. For unsigned integers, astropy gives it as it is read.
    blank = stored == null
    if values.dtype.kind == "u" and null != 0:
        blank |= values == null
    return np.where(blank, np.nan, values)
