"""The result file: HEALPix FITS with extensions."""

import json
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
from galdens.io.results.cards import as_json, healpix_cards, provenance_cards
from galdens.result import JointReconstruction, Reconstruction
from galdens.spectra.bands import Bands

FORMAT_VERSION = 2
_PLAIN_FIELDS = ("method", "mean_count", "frame", "name", "mock", "parameters")
_COLUMNS = ("MEAN", "STD", "SELECTION")  # of the table MAP. Every other array is an image.
_ARRAYS = (*_COLUMNS, "CL", "CL_DRAWS", "DRAWS", "OBSERVED")
_NAMED = {"diagnostics": "DIAG", "coefficients": "COEF"}  # dicts of arrays, and their extensions' prefixes
_BANDS = {
    f"BAND_{name.upper()}": name for name in ("edges", "mean", "covariance", "windows", "theory_windows")
}
_NEW_IN_VERSION_2 = ("SELECTION", "COEF", "BAND", "CROSS")


def write_result(
    result: Reconstruction | JointReconstruction, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Save a result, atomically, in the oldest format that holds it. A name ending ".gz" is compressed."""
    check_writable(path, overwrite)  # before the bandpowers are computed
    samples = [result] if isinstance(result, Reconstruction) else list(result)
    metadata, arrays = _flatten(result)
    version = 2 if any(key.startswith(_NEW_IN_VERSION_2) for key in arrays) else 1

    hdus = [fits.PrimaryHDU(header=fits.Header(provenance_cards(samples[0], version)))]
    for i, each in enumerate(samples):
        suffix = _suffix(i)
        maps = [
            fits.Column(key, "D", array=arrays.pop(key + suffix))
            for key in _COLUMNS
            if key + suffix in arrays
        ]
        table = fits.BinTableHDU.from_columns(maps, name="MAP" + suffix)
        table.header.extend(healpix_cards(each) + provenance_cards(each, version))
        hdus.append(table)
    text = json.dumps(metadata, default=as_json).encode("ascii")
    header = fits.Header({"CRC32": zlib.crc32(text)})
    hdus.append(fits.ImageHDU(np.frombuffer(text, np.uint8), header, "METADATA"))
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
        return _unflatten(metadata, arrays)


def _flatten(result: Reconstruction | JointReconstruction) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """A result as the JSON of METADATA, and its arrays by the names of their extensions."""
    arrays: dict[str, NDArray] = {}
    if isinstance(result, Reconstruction):
        metadata = _flatten_sample(result, "", arrays)
    else:
        metadata = {"samples": [_flatten_sample(each, _suffix(i), arrays) for i, each in enumerate(result)]}
    if result.bands is not None:
        arrays |= {key: getattr(result.bands, name) for key, name in _BANDS.items()}
    if isinstance(result, JointReconstruction):
        arrays["CROSS_CL_DRAWS"] = result.cross_cl_draws
        if result.distances is not None:  # a release that knows none reads the rest as it is
            arrays["DISTANCES"] = np.asarray(result.distances, float)
    metadata["arrays"] = {
        key: {"dtype": values.dtype.name, "shape": values.shape, "crc32": _checksum(values)}
        for key, values in arrays.items()
    }
    return metadata, arrays


def _flatten_sample(result: Reconstruction, suffix: str, arrays: dict[str, NDArray]) -> dict[str, Any]:
    """One tracer's metadata. Its arrays are added to `arrays`."""
    entry = {field: getattr(result, field) for field in _PLAIN_FIELDS}
    for key in _ARRAYS:
        values = getattr(result, key.lower())
        if values is None or (key == "SELECTION" and np.all(values == 1)):
            continue
        arrays[key + suffix] = np.asarray(values)
    for field, prefix in _NAMED.items():
        entry[field] = {}
        for number, (name, values) in enumerate(getattr(result, field).items()):
            key = f"{prefix}{number}{suffix}"
            entry[field][name] = key
            arrays[key] = np.asarray(values)
    return entry


def _unflatten(metadata: dict[str, Any], arrays: dict[str, NDArray]) -> Reconstruction | JointReconstruction:
    """The inverse of `_flatten`."""
    bands = None
    if "BAND_MEAN" in arrays:
        bands = Bands(**{name: arrays[key] for key, name in _BANDS.items()})  # type: ignore[arg-type]
    if "samples" not in metadata:
        return _unflatten_sample(metadata, arrays, "", bands)
    samples = []
    for i, entry in enumerate(metadata["samples"]):
        own_bands = None if bands is None else bands.of(i, i)
        samples.append(_unflatten_sample(entry, arrays, _suffix(i), own_bands))
    return JointReconstruction(
        samples=tuple(samples),
        cross_cl_draws=arrays["CROSS_CL_DRAWS"],
        distances=arrays.get("DISTANCES"),
        bands=bands,
    )


def _unflatten_sample(
    entry: dict[str, Any], arrays: dict[str, NDArray], suffix: str, bands: Bands | None
) -> Reconstruction:
    found = {field: entry[field] for field in _PLAIN_FIELDS}
    found |= {key.lower(): arrays[key + suffix] for key in _ARRAYS if key + suffix in arrays}
    for field in _NAMED:
        found[field] = {name: arrays[key] for name, key in entry.get(field, {}).items()}
    return Reconstruction(**found, bands=bands)


def _suffix(sample: int) -> str:
    """What the names of a tracer's extensions end in. The first has the names of a result of one."""
    return f".{sample}" if sample else ""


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
    column, dot, sample = key.partition(".")
    stored = hdus[f"MAP{dot}{sample}"].data[column].copy() if column in _COLUMNS else hdus[key].data
    if stored is None:
        stored = np.empty(0, dtype)
    if not stored.dtype.isnative:
        stored = stored.byteswap(inplace=stored.flags.writeable).view(stored.dtype.newbyteorder())
    values = stored.view(dtype) if dtype.kind == "c" else stored.astype(dtype, copy=False)
    values = values.reshape(entry["shape"])
    if _checksum(values) != entry["crc32"]:
        raise corrupt(path, f"{key} fails its checksum")
    return values
