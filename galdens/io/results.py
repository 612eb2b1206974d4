"""The result file: HEALPix FITS with extensions. `docs/results.md` describes the format."""

import gzip
import json
import math
import os
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from galdens._version import __version__
from galdens.errors import InputError
from galdens.io.atomic import atomic_path
from galdens.io.files import corrupt, existing_file, open_bytes, peek, quietly
from galdens.result import Reconstruction

__all__ = ["read_result", "write_result"]

FORMAT_VERSION = 1
_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
_PLAIN_FIELDS = ("method", "mean_count", "frame", "name", "mock", "parameters")


def write_result(result: Reconstruction, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a reconstruction, atomically. A name that ends in ".gz" is compressed."""
    maps = {"MEAN": result.mean} | ({} if result.std is None else {"STD": result.std})
    images = {"CL": result.cl, "CL_DRAWS": result.cl_draws}
    images |= {f"DIAG{number}": values for number, values in enumerate(result.diagnostics.values())}
    arrays = {key: np.asarray(values) for key, values in (maps | images | {"DRAWS": result.draws}).items()}
    metadata = {field: getattr(result, field) for field in _PLAIN_FIELDS} | {
        "diagnostics": {name: f"DIAG{number}" for number, name in enumerate(result.diagnostics)},
        "arrays": {
            key: {"dtype": values.dtype.name, "shape": values.shape, "crc32": _checksum(values)}
            for key, values in arrays.items()
        },
    }
    text = json.dumps(metadata, default=_plain).encode("ascii")
    metadata_hdu = fits.ImageHDU(np.frombuffer(text, np.uint8), name="METADATA")
    metadata_hdu.header["CRC32"] = zlib.crc32(text)
    table = fits.BinTableHDU.from_columns(
        [fits.Column(key, "D", array=arrays[key]) for key in maps], name="MAP"
    )
    table.header.extend(_healpix_cards(result) + _provenance_cards(result))
    hdus = [fits.PrimaryHDU(header=fits.Header(_provenance_cards(result))), table, metadata_hdu]
    hdus += [fits.ImageHDU(_as_image(arrays[key]), name=key) for key in images]

    with atomic_path(path, overwrite=overwrite) as temporary, quietly():
        plain = temporary.with_name("a" if temporary.name != "a" else "b")
        fits.HDUList(hdus).writeto(plain)
        _append_draws(plain, arrays["DRAWS"])
        if temporary.suffix == ".gz":
            with plain.open("rb") as source, gzip.open(temporary, "wb", compresslevel=1) as target:
                shutil.copyfileobj(source, target)
        else:
            plain.rename(temporary)


def read_result(path: str | os.PathLike[str]) -> Reconstruction:
    """Read a file that `Reconstruction.write` or `galdens reconstruct` wrote.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or in a newer format.
    """
    file = existing_file(path)
    foreign = InputError(f"{path} is not a galdens result: give a file that `galdens reconstruct` wrote.")
    with open_bytes(file) as stream, quietly():
        if peek(stream, 6) != b"SIMPLE":
            raise foreign
        with fits.open(stream, memmap=False) as hdus:
            version = hdus[0].header.get("GDFORMAT")
            if version is None:
                raise foreign
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and galdens {__version__} reads up to "
                    f"{FORMAT_VERSION}: upgrade galdens."
                )
            text = hdus["METADATA"].data.tobytes()
            if zlib.crc32(text) != hdus["METADATA"].header["CRC32"]:
                raise corrupt(file, "METADATA fails its checksum")
            metadata = json.loads(text)
            arrays = {key: _read_array(file, hdus, key, entry) for key, entry in metadata["arrays"].items()}
        return Reconstruction(
            mean=arrays["MEAN"],
            std=arrays.get("STD"),
            draws=arrays["DRAWS"],
            cl=arrays["CL"],
            cl_draws=arrays["CL_DRAWS"],
            diagnostics={name: arrays[key] for name, key in metadata["diagnostics"].items()},
            **{field: metadata[field] for field in _PLAIN_FIELDS},
        )


def _healpix_cards(result: Reconstruction) -> list[tuple]:
    cards: list[tuple] = [("PIXTYPE", "HEALPIX"), ("ORDERING", "RING"), ("NSIDE", result.nside)]
    cards += [
        ("FIRSTPIX", 0),
        ("LASTPIX", result.mean.size - 1),
        ("INDXSCHM", "IMPLICIT"),
        ("OBJECT", "FULLSKY"),
    ]
    return cards + ([("COORDSYS", _COORDSYS[result.frame])] if result.frame else [])


def _provenance_cards(result: Reconstruction) -> list[tuple]:
    """A copy of the metadata for people and other programs. galdens itself reads the exact one."""
    cards: list[tuple] = [
        ("GDFORMAT", FORMAT_VERSION, "galdens result format"),
        ("GDVERS", __version__, "galdens version"),
        ("METHOD", _card_value(result.method)),
        ("SURVEY", _card_value(result.name)),
        ("MOCK", bool(result.mock), "simulated galaxies"),
        ("MEANCNT", _card_value(result.mean_count), "galaxies per complete pixel"),
    ]
    for name, value in result.parameters.items():
        if name == "seed" and np.isscalar(value):
            cards.append(("SEED", _card_value(value)))
        elif name.isascii() and name.isidentifier() and len(name) <= 36:
            card_value = _card_value(value)
            if not isinstance(card_value, str) or len(name) + len(card_value.replace("'", "''")) <= 60:
                cards.append((f"HIERARCH PAR {name.upper()}", card_value))
    return cards


def _card_value(value: Any) -> bool | int | float | str:
    """A number where FITS has one for it, otherwise printable ASCII text."""
    value = value.item() if isinstance(value, np.generic) else value
    if (isinstance(value, int) and abs(value) < 2**63) or (isinstance(value, float) and math.isfinite(value)):
        return value
    text = value if isinstance(value, str) else json.dumps(value, default=_plain)
    return text.encode("unicode_escape").decode("ascii")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"the parameter value {value!r} cannot be saved: use numbers, text, lists or None.")


def _checksum(values: NDArray) -> int:
    """CRC-32 of the little-endian bytes, a row at a time so that nothing large is copied."""
    crc = 0
    for row in np.atleast_2d(values):
        crc = zlib.crc32(np.ascontiguousarray(row, values.dtype.newbyteorder("<")).data, crc)
    return crc


def _as_image(values: NDArray) -> NDArray | None:
    """The array in a type that FITS has. A complex number becomes two real ones."""
    if values.size == 0:
        return None
    stored = {"bool": "uint8", "float16": "float32"}.get(values.dtype.name, values.dtype.name)
    image = np.array(values, stored, order="C", ndmin=1)
    return image.view(image.real.dtype)


def _append_draws(path: Path, draws: NDArray) -> None:
    """Write a draw at a time: given them all, astropy would copy them or swap the caller's bytes."""
    header = fits.ImageHDU(_as_image(draws[:1]), name="DRAWS").header
    if len(draws):
        header["NAXIS2"] = len(draws)
    with fits.StreamingHDU(str(path), header) as stream:
        for draw in draws:
            stream.write(np.ascontiguousarray(draw))


def _read_array(path: Path, hdus: fits.HDUList, key: str, entry: dict[str, Any]) -> NDArray:
    dtype = np.dtype(entry["dtype"])
    stored = hdus["MAP"].data[key].copy() if key in ("MEAN", "STD") else hdus[key].data
    if stored is None:
        stored = np.empty(0, dtype)
    if not stored.dtype.isnative:
        stored = stored.byteswap(inplace=stored.flags.writeable).view(stored.dtype.newbyteorder())
    values = (stored.view(dtype) if dtype.kind == "c" else stored.astype(dtype, copy=False)).reshape(
        entry["shape"]
    )
    if _checksum(values) != entry["crc32"]:
        raise corrupt(path, f"{key} fails its checksum")
    return values
