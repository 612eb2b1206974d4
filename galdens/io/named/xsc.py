"""The 2MASS extended source catalogue (XSC), from the archive's two bulk files."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.dust import DUST
from galdens.errors import InputError, check_number, warn
from galdens.frames import rotate_directions, rotate_vectors, to_vectors
from galdens.io.atomic import atomic_path
from galdens.io.files import corrupt, existing_file, open_bytes
from galdens.io.named.downloads import data_folder, fetch, progress
from galdens.io.read.maps import MapStream
from galdens.io.read.notes import with_notes
from galdens.io.read.roles import MASK
from galdens.io.read.sources import open_map
from galdens.runtime.memory import check_survey_fits
from galdens.sphere.masks import Footprint, Mask
from galdens.sphere.pixels import grid, parents
from galdens.survey import Survey, nside_of

_FILES = ("xsc_aaa.gz", "xsc_baa.gz")  # south and north of the celestial equator
_ROWS = 1_647_599  # in both files together
_WIDTH = 389  # columns
_COLUMNS = {"ra": 2, "dec": 3, "glat": 7, "k20": 16, "cc_flg": 67, "use_src": 351}
_CACHE_NSIDE = 8192  # the cache lists each galaxy's pixel at this nside, which serves every coarser one
_CACHE_VERSION = 1
_FLAG_COLUMNS = ("cc_flg", "use_src")  # which are text
_BLOCK_BYTES = 2**23


@dataclass(frozen=True)
class _Cuts:
    """The selection of galaxies. `docs/inputs.md` describes each field."""

    magnitude_range: Sequence[float] = (12.0, 14.0)
    max_extinction: float = 0.05
    extinction_coefficient: float = 0.367
    require_use_src: bool = True
    rejected_flags: str = "az"

    def checked(self) -> "_Cuts":
        if not isinstance(self.magnitude_range, tuple | list | np.ndarray) or len(self.magnitude_range) != 2:
            raise InputError(f"magnitude_range is {self.magnitude_range!r}: give (brightest, faintest).")
        if not isinstance(self.require_use_src, bool) or not isinstance(self.rejected_flags, str):
            raise InputError(
                "give require_use_src as True or False, and rejected_flags as text such as 'az'."
            )
        bright = check_number("the bright end of magnitude_range", self.magnitude_range[0])
        faint = check_number("the faint end of magnitude_range", self.magnitude_range[1], bright, strict=True)
        return replace(
            self,
            magnitude_range=(bright, faint),
            max_extinction=check_number("max_extinction", self.max_extinction, 0, strict=True),
            extinction_coefficient=check_number("extinction_coefficient", self.extinction_coefficient, 0),
        )

    def cache(self, nside: int) -> Path:
        key = hashlib.sha256(repr((_CACHE_VERSION, nside, astuple(self))).encode()).hexdigest()[:16]
        return data_folder() / f"xsc_binned_{key}.npz"


OPTIONS = ("files", *(field.name for field in fields(_Cuts)))


def is_available() -> bool:
    """Whether the default cuts can be loaded without a download."""
    catalogue = os.path.isfile(_Cuts().cache(_CACHE_NSIDE)) or all(map(_local_copy, _FILES))
    return catalogue and os.path.isfile(data_folder() / DUST)


def load_xsc(nside: int, files: Sequence[str | os.PathLike[str]] | None = None, **options: Any) -> Survey:
    """The XSC in Galactic coordinates. `load_survey` describes the options."""
    cuts = _Cuts(**options).checked()
    check_survey_fits(nside)
    if files is not None and (not isinstance(files, tuple | list) or len(files) != 2):
        raise InputError("files must be two paths: your copies of xsc_aaa and xsc_baa.")
    copies = [_local_copy(name) for name in _FILES] if files is None else [existing_file(f) for f in files]
    reddening = dust()
    extinction = cuts.extinction_coefficient * reddening.averaged(reddening.nside, "galactic")
    fine = nside if _CACHE_NSIDE % nside else _CACHE_NSIDE
    cache = cuts.cache(fine)

    selection = _read_cache(cache, copies)
    if selection is None:
        selection = _select(copies, cuts, extinction, fine)
        with suppress(InputError), atomic_path(cache, overwrite=True) as temporary:  # it may be read-only
            np.savez(temporary, allow_pickle=False, **selection)
    rows = int(selection["rows"])
    if rows != _ROWS:
        warn(f"the XSC files hold {rows:,} sources, not {_ROWS:,}: check that they are whole.")

    footprint = Footprint("galactic", (Mask(extinction <= cuts.max_extinction, "galactic"),))
    counts = np.bincount(parents(selection["pixels"], fine, nside), minlength=12 * nside**2)
    survey = Survey(counts, footprint.completeness(nside, whole_pixels=False), "galactic", name="2MASS XSC")
    bright, faint = cuts.magnitude_range
    note = f"2MASS XSC: {rows:,} sources, cut to {bright:g} < K20 - A_K < {faint:g}"
    note += f"; the sky with A_K > {cuts.max_extinction:g} is masked"
    return with_notes(survey, [note], selection["passed"] - survey.counts.sum())


def _local_copy(name: str) -> Path | None:
    candidates = (data_folder() / name, data_folder() / name.removesuffix(".gz"))
    return next((path for path in candidates if os.path.isfile(path)), None)


def dust() -> MapStream:
    """The map of E(B-V), downloaded if need be."""
    return open_map(fetch(DUST), replace(MASK, frame="galactic"))


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


def _read_cache(cache: Path, copies: Sequence[Path | None]) -> dict[str, NDArray] | None:
    """The cached selection, unless it is damaged or was made from other files than those at hand."""
    with suppress(Exception), cache.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        selection = {key: archive[key] for key in ("pixels", "rows", "passed", "stamps")}
        if all(list(_stamp(path)) in selection["stamps"].tolist() for path in copies if path):
            return selection
    return None


def _select(
    copies: Sequence[Path | None], cuts: _Cuts, extinction: NDArray, nside: int
) -> dict[str, NDArray]:
    """The pixel of each galaxy that passes the cuts and the mask, from files downloaded if need be."""
    tables: list[dict[str, NDArray]] = []
    stamps = []
    for name, path in zip(_FILES, copies, strict=True):
        if path is None:  # reading a download is what shows that it is sound
            path = fetch(name, check=lambda download: tables.append(_read(download)))
        else:
            tables.append(_read(path))
        stamps.append(_stamp(path))
    if np.median(tables[0]["dec"]) * np.median(tables[1]["dec"]) > 0:
        raise InputError("both XSC files cover the same hemisphere: give one xsc_aaa and one xsc_baa.")
    table = {name: np.concatenate([part[name] for part in tables]) for name in _COLUMNS}

    vectors = rotate_vectors(to_vectors(table["ra"], table["dec"]), "equatorial", "galactic")
    dimming = extinction[grid(nside_of(extinction)).vec2pix(vectors)]
    magnitude = table["k20"] - dimming
    passed = (magnitude > cuts.magnitude_range[0]) & (magnitude < cuts.magnitude_range[1])
    passed &= ~np.isin(table["cc_flg"], list(cuts.rejected_flags))  # "z" is an artefact, "Z" a large galaxy
    if cuts.require_use_src:
        passed &= table["use_src"] == "1"
    kept = passed & (dimming <= cuts.max_extinction)
    if not kept.any():
        raise InputError("no XSC source passes the cuts: widen magnitude_range or max_extinction.")
    return {
        "pixels": grid(nside).vec2pix(vectors[kept]),
        "rows": np.array(passed.size),
        "passed": passed.sum(),
        "stamps": np.array(stamps),
    }


def _read(path: Path) -> dict[str, NDArray]:
    """The columns that the cuts need."""
    import pyarrow as pa
    from pyarrow import csv

    types = {
        str(index): pa.string() if name in _FLAG_COLUMNS else pa.float64() for name, index in _COLUMNS.items()
    }
    options = (
        csv.ReadOptions(column_names=[str(index) for index in range(_WIDTH)], use_threads=False),
        csv.ParseOptions(delimiter="|", quote_char=False),
        csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=["\\N", ""]),
    )
    parts = []
    with open_bytes(path) as stream, progress(f"reading {path.name}", " rows") as bar:
        while lines := stream.readlines(_BLOCK_BYTES):
            parts.append(csv.read_csv(pa.BufferReader(b"".join(lines)), *options))
            bar.update(len(lines))
        whole = pa.concat_tables(parts)
    table = {name: whole[str(index)].to_numpy() for name, index in _COLUMNS.items()}
    table |= {flag: np.char.strip(table[flag].astype(str)) for flag in _FLAG_COLUMNS}
    # The Galactic latitude is redundant, so it shows whether the columns are where they should be.
    _, latitude = rotate_directions(table["ra"], table["dec"], "equatorial", "galactic")
    if not np.isfinite(latitude).all() or np.mean(np.abs(latitude - table["glat"]) < 0.1) < 0.99:
        raise corrupt(path, "its positions are not in the archive's columns")
    return table
