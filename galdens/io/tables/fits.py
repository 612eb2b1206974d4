"""FITS tables, which astropy parses a block of rows at a time: no header decides how much is allocated."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt, open_bytes, quietly
from galdens.io.tables.table import Table, as_cards, numbered
from galdens.sphere.pixels import CHUNK

_RECORD = 2880
_BLOCK_BYTES = 2**24
_FORMATS = {8: "B", 16: "I", 32: "J", 64: "K", -32: "E", -64: "D"}


def fits_tables(path: Path) -> dict[int, Table]:
    """The table of each extension that has one. A one-dimensional image is a table of one column."""
    tables, headers = {}, list[fits.Header]()
    with open_bytes(path) as stream, quietly():
        offset, end = 0, stream.seek(0, io.SEEK_END)  # this also checks a compressed file's CRC
        while stream.seek(offset) < end and (not headers or stream.read(8) == b"XTENSION"):
            stream.seek(offset)  # and stray bytes after the last table are common, and harmless
            headers.append(header := fits.Header.fromfile(stream))
            if not (0 <= header["NAXIS"] <= 999 and 0 <= header.get("TFIELDS", 0) <= 999):
                raise corrupt(path, "its header claims an absurd number of axes or columns")
            start, size = stream.tell(), header.data_size
            if min([size, *header["NAXIS*"].values()]) < 0 or (header.get("NAXIS2") and not header["NAXIS1"]):
                raise corrupt(path, "its header claims an impossible size")
            if start + size > end:
                raise InputError(
                    f"{path} is truncated or corrupt (its header claims {size:,} bytes of data, and "
                    f"{end - start:,} follow): export or download it again. No --nside can read it."
                )
            offset = start + header.data_size_padded
            if "TFIELDS" in header or header["NAXIS"] == 1:
                tables[len(headers) - 1] = _table(path, header, headers[0], start)
    return tables


def _table(path: Path, header: fits.Header, primary: fits.Header, offset: int) -> Table:
    header.add_comment("")  # so that there is one
    comments = "\n".join(map(str, header["COMMENT"])).replace("\\\n", "")
    yaml = re.search("(?s)--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)\n--END-ASTROPY", comments)
    for card in (*primary.cards, *header.cards):
        card.verify("silentfix+ignore")
    cards = as_cards(primary) | as_cards(header) | as_cards({"comments": comments.partition("--BEGIN-")[0]})
    header = header if "TFIELDS" in header else _image_as_table(header)
    names = [str(header.setdefault(f"TTYPE{n + 1}", f"col{n + 1}")) for n in range(header["TFIELDS"])]
    width, total = header["NAXIS1"], header["NAXIS2"]

    def batches(columns: Sequence[int]) -> Iterator[list[NDArray]]:
        if any(re.match(r"\s*\d*[PQ]", header[f"TFORM{column + 1}"]) for column in columns):
            raise InputError(
                f"{path} is tile-compressed, or has ragged vectors: unpack it into plain columns."
            )
        step = max(1, min(CHUNK, _BLOCK_BYTES // max(width, 1)))
        with open_bytes(path) as stream:
            stream.seek(offset)
            for start in range(0, total, step):
                with quietly():
                    table = _parse(header, stream.read((rows := min(step, total - start)) * width), rows)
                    if isinstance(table, fits.BinTableHDU) and table.columns.dtype.itemsize != width:
                        raise corrupt(path, "its columns do not add up to its row length")
                    block = [_values(table, column) for column in columns]
                yield block

    def stated(key: str) -> dict[str, str]:
        return {name: str(header.get(f"{key}{n + 1}") or "") for n, name in enumerate(names)}

    formats = [re.match(r"\s*(\d*)([BIJKEDL]?)", form) for form in stated("TFORM").values()]
    sizes = [total * int(form[1] if form and form[1] and form[2] else 1) for form in formats]
    table = Table(str(path), "FITS table", names, numbered(batches), stated("TUNIT"), cards, stated("TCOMM"))
    return replace(table, sizes=sizes).with_yaml(yaml[1].splitlines() if yaml else [])


def _parse(header: fits.Header, data: bytes, rows: int) -> fits.BinTableHDU | fits.TableHDU:
    header = header.copy()
    header["NAXIS2"], header["PCOUNT"] = rows, 0
    for key in ("THEAP", "CHECKSUM", "DATASUM"):
        header.remove(key, ignore_missing=True)
    kind = fits.TableHDU if header["XTENSION"] == "TABLE" else fits.BinTableHDU
    return kind.fromstring(header.tostring().encode() + data + bytes(-len(data) % _RECORD), uint=True)


def _image_as_table(image: fits.Header) -> fits.Header:
    header = fits.BinTableHDU.from_columns([fits.Column("IMAGE", _FORMATS[image["BITPIX"]])]).header
    keys = {"NAXIS1": "NAXIS2", "BSCALE": "TSCAL1", "BZERO": "TZERO1", "BLANK": "TNULL1"}
    header.update({target: image[source] for source, target in keys.items() if source in image})
    return header


def _values(table: fits.BinTableHDU | fits.TableHDU, index: int) -> NDArray:
    values, null = np.array(table.data.field(index)), table.columns[index].null
    if values.dtype.kind not in "iuf":
        return values
    stored = np.asarray(table.data)[table.data.dtype.names[index]].reshape(values.shape)
    if isinstance(table, fits.TableHDU):  # astropy reads a blank field as zero
        return np.where(np.isin(np.char.strip(stored), [b"", str(null).strip().encode()]), np.nan, values)
    if null in (None, ""):
        return values
    # The standard gives TNULL as it is stored. For unsigned integers, astropy gives it as it is read.
    return np.where(
        (stored == null) | (values == null) & (values.dtype.kind == "u" and null != 0), np.nan, values
    )
