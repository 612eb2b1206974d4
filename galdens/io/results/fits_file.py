"""The result file: HEALPix FITS with extensions."""

import json
import math
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from galdens._version import __version__
from galdens.errors import InputError
from galdens.io.atomic import atomic_output, check_writable
from galdens.io.files import corrupt, existing_file, open_bytes, peek, quietly
from galdens.result import JointReconstruction, Reconstruction
from galdens.spectra.bands import Bands

FORMAT_VERSION = 2
_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
_PLAIN_FIELDS = ("method", "mean_count", "frame", "name", "mock", "parameters")
_COLUMNS = ("MEAN", "STD", "SELECTION")
_ARRAYS = (*_COLUMNS, "CL", "CL_DRAWS", "DRAWS")
_NAMED = {"diagnostics": "DIAG", "coefficients": "COEF"}
_BANDS = {
    f"BAND_{name.upper()}": name for name in ("edges", "mean", "covariance", "windows", "theory_windows")
}


def write_result(
    result: Reconstruction | JointReconstruction, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Save a result, atomically, in the oldest format that holds it. A name ending ".gz" is compressed."""
    check_writable(path, overwrite)  # before the band powers are computed
    joint, samples = (
        not isinstance(result, Reconstruction),
        [result] if isinstance(result, Reconstruction) else list(result),
    )
    arrays: dict[str, NDArray] = {}
    entries = [_describe(each, _suffix(i), arrays) for i, each in enumerate(samples)]
    arrays |= {key: getattr(result.bands, name) for key, name in _BANDS.items() if result.bands is not None}
    arrays |= {"CROSS_CL_DRAWS": result.cross_cl_draws} if isinstance(result, JointReconstruction) else {}
    version = 2 if joint or any(key.startswith(("SELECTION", "COEF", "BAND")) for key in arrays) else 1

    shapes = {
        key: {"dtype": a.dtype.name, "shape": a.shape, "crc32": _checksum(a)} for key, a in arrays.items()
    }
    text = json.dumps(
        ({"samples": entries} if joint else entries[0]) | {"arrays": shapes}, default=_plain
    ).encode("ascii")
    hdus = [fits.PrimaryHDU(header=fits.Header(_provenance_cards(samples[0], version)))]
    for i, each in enumerate(samples):
        maps = [
            fits.Column(key, "D", array=arrays.pop(key + _suffix(i)))
            for key in _COLUMNS
            if key + _suffix(i) in arrays
        ]
        hdus.append(fits.BinTableHDU.from_columns(maps, name="MAP" + _suffix(i)))
        hdus[-1].header.extend(_healpix_cards(each) + _provenance_cards(each, version))
    hdus.append(
        fits.ImageHDU(np.frombuffer(text, np.uint8), fits.Header({"CRC32": zlib.crc32(text)}), "METADATA")
    )
    draws = {key: arrays.pop(key) for key in list(arrays) if key.startswith("DRAWS")}
    hdus += [fits.ImageHDU(_as_image(values), name=key) for key, values in arrays.items()]

    with atomic_output(path, overwrite) as temporary, quietly():
        fits.HDUList(hdus).writeto(temporary)
        for key, values in draws.items():
            _append_draws(temporary, key, values)


def read_result(path: str | os.PathLike[str]) -> Any:
    """Read a `Reconstruction` or a `JointReconstruction` that its `write`, or a command, has saved.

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
        bands = (
            Bands(**{name: arrays[key] for key, name in _BANDS.items()}) if "BAND_MEAN" in arrays else None
        )
        if "samples" not in metadata:
            return _sample(metadata, arrays, "", bands)
        samples = [
            _sample(each, arrays, _suffix(i), bands and bands.of(i, i))
            for i, each in enumerate(metadata["samples"])
        ]
        return JointReconstruction(
            samples=tuple(samples), cross_cl_draws=arrays["CROSS_CL_DRAWS"], bands=bands
        )


def _suffix(sample: int) -> str:
    return f".{sample}" if sample else ""


def _describe(result: Reconstruction, suffix: str, arrays: dict[str, NDArray]) -> dict[str, Any]:
    """One sample's metadata. Its arrays are added to `arrays`."""
    entry = {field: getattr(result, field) for field in _PLAIN_FIELDS}
    for key in _ARRAYS:
        if (values := getattr(result, key.lower())) is not None and (
            key != "SELECTION" or np.any(values != 1)
        ):
            arrays[key + suffix] = np.asarray(values)
    for field, key in _NAMED.items():
        entry[field] = {name: f"{key}{n}{suffix}" for n, name in enumerate(getattr(result, field))}
        arrays |= {entry[field][name]: np.asarray(values) for name, values in getattr(result, field).items()}
    return entry


def _sample(entry: dict[str, Any], arrays: dict[str, NDArray], suffix: str, bands: Any) -> Reconstruction:
    found = {field: entry[field] for field in _PLAIN_FIELDS}
    found |= {key.lower(): arrays[key + suffix] for key in _ARRAYS if key + suffix in arrays}
    found |= {field: {name: arrays[key] for name, key in entry.get(field, {}).items()} for field in _NAMED}
    return Reconstruction(**found, bands=bands)


def _healpix_cards(result: Reconstruction) -> list[tuple]:
    cards: list[tuple] = [("PIXTYPE", "HEALPIX"), ("ORDERING", "RING"), ("NSIDE", result.nside)]
    cards += [
        ("FIRSTPIX", 0),
        ("LASTPIX", result.mean.size - 1),
        ("INDXSCHM", "IMPLICIT"),
        ("OBJECT", "FULLSKY"),
    ]
    return cards + ([("COORDSYS", _COORDSYS[result.frame])] if result.frame else [])


def _provenance_cards(result: Reconstruction, version: int) -> list[tuple]:
    """A copy of the metadata for people and other programs. galdens itself reads the exact one."""
    cards: list[tuple] = [
        ("GDFORMAT", version, "galdens result format"),
        ("GDVERS", __version__, "galdens version"),
        ("METHOD", _card_value(result.method)),
        ("SURVEY", _card_value(result.name)),
        ("MOCK", bool(result.mock), "simulated galaxies"),
        ("MEANCNT", _card_value(result.mean_count), "galaxies per complete pixel"),
    ]
    cards += [(f"COEF{n}", _card_value(name)) for n, name in enumerate(result.coefficients)]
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


def _append_draws(path: Path, key: str, draws: NDArray) -> None:
    """Write a draw at a time: given them all, astropy would copy them or swap the caller's bytes."""
    header = fits.ImageHDU(_as_image(draws[:1]), name=key).header
    if len(draws):
        header["NAXIS2"] = len(draws)
    with fits.StreamingHDU(str(path), header) as stream:
        for draw in draws:
            stream.write(np.ascontiguousarray(draw))


def _read_array(path: Path, hdus: fits.HDUList, key: str, entry: dict[str, Any]) -> NDArray:
    dtype = np.dtype(entry["dtype"])
    column, *suffix = key.partition(".")
    stored = hdus["".join(["MAP", *suffix])].data[column].copy() if column in _COLUMNS else hdus[key].data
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
