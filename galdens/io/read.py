"""From the files that a user has to a `Survey`."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from numpy.typing import ArrayLike

from galdens.errors import DataWarning, InputError, check_choice, check_integer, check_number
from galdens.io import checks, maps, tables
from galdens.io.angles import position_frames
from galdens.io.binning import bin_galaxies, bin_map
from galdens.io.catalogues import UNITS, Catalogue, find_positions
from galdens.io.files import existing_file, open_bytes, reading
from galdens.io.fits_tables import FitsTable, fits_tables
from galdens.io.limits import MAX_NSIDE, check_survey_fits
from galdens.io.masks import Footprint, Mask, load_mask
from galdens.io.names import frame_named
from galdens.io.summary import summarise
from galdens.io.text_tables import from_text
from galdens.survey import FRAMES, Survey

__all__ = ["read_survey"]

Source = str | os.PathLike[str] | ArrayLike
Positions = Callable[[Sequence[str]], Sequence[int]]


def read_survey(
    path: Source,
    mask: Source | None = None,
    nside: int | None = None,
    frame: str | None = None,
    mask_frame: str | None = None,
    *,
    latitude_cut: float | None = None,
    column: str | None = None,
    columns: Sequence[str] | None = None,
    unit: str | None = None,
    ordering: str | None = None,
    hdu: int | str | None = None,
    mask_column: str | None = None,
    mask_ordering: str | None = None,
    mask_hdu: int | str | None = None,
) -> Survey:
    """Read a count map or a catalogue, and its mask. `docs/inputs.md` has the rules.

    Parameters
    ----------
    path : path or (npix,) array
        A HEALPix count map (FITS, .npy or an array), or a catalogue (FITS, CSV, TSV, text, ECSV, IPAC,
        VOTable or Parquet). A file may be compressed.
    mask : path or (npix,) array, optional
        A HEALPix map at any resolution: 0 where masked, 1 where observed, the completeness in between.
    nside : int, optional
        The survey's resolution. A catalogue needs it. A count map defaults to its own, and can be lowered.
    frame, mask_frame : "galactic", "equatorial" or "ecliptic", optional
        The frame of a map whose file does not say. A catalogue is binned in `frame`, which defaults to the
        mask's, and then to that of its columns.
    latitude_cut : float, optional
        Also mask Galactic latitudes |b| below this, in degrees.
    column, mask_column : str, optional
        The column of a map that has several.
    columns : (str, str), optional
        A catalogue's longitude and latitude. With no header, the columns are "col1", "col2" and so on.
    unit : "deg", "rad" or "hour", optional
        The unit of a catalogue's positions. "hour" means longitudes in hours and latitudes in degrees.
    ordering, mask_ordering : "ring" or "nested", optional
        The ordering of a map whose file does not say.
    hdu, mask_hdu : int or str, optional
        The extension, by number or name, of a FITS file that has several.

    Returns
    -------
    Survey
        Its `notes` say what was understood.

    Raises
    ------
    InputError
        If the input is damaged, is not galaxy counts, or can be read in more than one way.

    Warns
    -----
    DataWarning
        If rows are dropped, the counts do not fit the mask, or a few pixels hold far too many.
    """
    if nside is not None:
        check_survey_fits(nside := check_integer("nside (--nside)", nside, 1, MAX_NSIDE))
    frame, mask_frame = _frame("frame", frame), _frame("mask_frame", mask_frame)
    ordering, mask_ordering = _ordering("ordering", ordering), _ordering("mask_ordering", mask_ordering)
    cut = 0.0 if latitude_cut is None else check_number("latitude_cut", latitude_cut, 0, 89)
    if unit is not None:
        check_choice("unit", unit, UNITS)
    if columns is not None and (
        not isinstance(columns, tuple | list)
        or len(columns) != 2
        or not all(isinstance(c, str) for c in columns)
    ):
        raise InputError(f"columns is {columns!r}: give two names, the longitude and the latitude.")

    positions = partial(find_positions, columns=columns)
    source = _open(path, maps.COUNTS, frame, ordering, column, hdu, positions)
    if mask is None:
        _refuse(
            "there is no --mask",
            mask_frame=mask_frame,
            mask_column=mask_column,
            mask_ordering=mask_ordering,
            mask_hdu=mask_hdu,
        )
        sky = None
    else:
        mask_map = _open(mask, maps.MASK, mask_frame, mask_ordering, mask_column, mask_hdu, None)
        assert isinstance(mask_map, maps.SkyMap)
        sky = load_mask(mask_map)
    mask_frame = sky.frame if sky else None

    if isinstance(source, maps.SkyMap):
        _refuse(f"{source.label} is a map", columns=columns, unit=unit)
        footprint = Footprint(source.frame or mask_frame, sky, cut)
        binned, unplaced = bin_map(source, footprint, nside or source.nside), 0
        description = f"{source.description}, {source.frame or 'unknown'} frame"
        own_frame = source.frame
        if sky is None and source.mask_column:
            message = f"the column {source.mask_column!r} of {source.label} is not used: give the file as --mask too."
            warnings.warn(message, DataWarning, stacklevel=2)
    else:
        _refuse(f"{source.label} is a catalogue", column=column, ordering=ordering)
        catalogue = _catalogue(source, sky, frame, columns, unit, cut)
        if nside is None:
            raise InputError(
                f"{source.label} is a catalogue: choose the map's resolution with --nside, such as 64."
            )
        footprint = Footprint(frame or mask_frame or catalogue.frame, sky, cut)
        binned = bin_galaxies(catalogue.directions(footprint.frame), footprint, nside)
        description, unplaced, own_frame = catalogue.description, catalogue.unplaced, catalogue.frame or frame

    notes = [f"Input: {_name(path)}: {description}"]
    if sky:
        notes.append(
            f"Mask: {_name(mask)}: {mask_map.description}, {_describe(sky, own_frame, footprint.frame)}"
        )
        checks.check_not_inverted(binned)
    if cut:
        notes.append(f"Cut: Galactic latitudes |b| < {cut:g}° are masked")
    survey = Survey(binned.counts, binned.completeness, footprint.frame, name=_name(path))
    checks.warn_of_empty_sky(survey, masked=bool(sky or cut))
    checks.warn_of_hot_pixels(survey)
    return replace(survey, notes=(*notes, *summarise(survey, binned.hidden.sum(), unplaced)))


def _open(
    source: Source,
    role: maps.Role,
    frame: str | None,
    ordering: str | None,
    column: str | None,
    hdu: int | str | None,
    positions: Positions | None,
) -> maps.SkyMap | tables.Table:
    """A map or, if `positions` is given, perhaps a catalogue. The content decides, not the file's name."""
    prefix = role.prefix.lstrip("-")
    if not isinstance(source, str | os.PathLike):
        label = "the counts array" if positions else "the mask array"
        _refuse(f"{label} is not FITS", **{f"{prefix}column": column, f"{prefix}hdu": hdu})
        return maps.map_from_array(source, label, role, frame, ordering)
    path = existing_file(source)
    with open_bytes(path) as stream:
        start = stream.read(4096)
    with reading(path):
        if start.startswith(b"SIMPLE  ="):
            table = _choose_table(path, role, hdu, positions)
            if positions and _is_catalogue(table, positions):
                return tables.from_fits(table)
            return maps.map_from_fits(table, role, frame, ordering, column)
        _refuse(f"{path} is not FITS", **{f"{prefix}hdu": hdu})
        if start.startswith(b"\x93NUMPY"):
            _refuse(f"{path} is one array", **{f"{prefix}column": column})
            return maps.map_from_array(maps.load_npy(path), str(path), role, frame, ordering)
        if positions is None:
            raise InputError(f"the mask {path} is corrupt, or is no HEALPix map: give it as FITS or .npy.")
        if start.startswith(b"PAR1"):
            return tables.from_parquet(path)
        markup = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        if markup.startswith((b"<?xml", b"<VOTABLE")):
            return tables.from_votable(path)
        if markup.lower().startswith((b"<!doctype html", b"<html")):
            raise InputError(f"{path} is a web page, not data: download the file itself.")
        return from_text(path, positions)


def _is_catalogue(table: FitsTable, positions: Positions) -> bool:
    if maps.is_map(table):
        return not table.card("PIXTYPE") and bool(positions(table.names))
    return bool(positions(table.names)) or not maps.has_map_length(table)


def _choose_table(
    path: Path, role: maps.Role, hdu: int | str | None, positions: Positions | None
) -> FitsTable:
    found = fits_tables(path)
    if not found:
        raise InputError(
            f"{path} holds no table: it is truncated, or an image. Give a HEALPix map or a catalogue."
        )
    if hdu is not None:
        likely = [table for table in found if str(hdu).upper() in (str(table.number), table.card("EXTNAME"))]
    else:
        likely = [
            table for table in found if maps.is_map(table) or (positions and positions(table.names))
        ] or found
    if len(likely) != 1:
        choices = ", ".join(f"{table.number} {table.card('EXTNAME')}".strip() for table in found[:12])
        raise InputError(f"{path} has tables in the extensions {choices}: choose one with {role.prefix}hdu.")
    return likely[0]


def _catalogue(
    table: tables.Table,
    mask: Mask | None,
    frame: str | None,
    columns: Sequence[str] | None,
    unit: str | None,
    cut: float,
) -> Catalogue:
    frames = position_frames(table.names)
    if mask and not (mask.frame or frame or columns) and len(frames) > 1:
        raise InputError(
            f"{table.label} has {' and '.join(frames)} positions, and the mask's frame is unknown: "
            "give it with --mask-frame."
        )
    return Catalogue(table, frame or (mask.frame if mask else "galactic" if cut else None), columns, unit)


def _describe(mask: Mask, own_frame: str | None, frame: str | None) -> str:
    kind = f"{'binary' if mask.binary else 'fractional'}, {mask.frame or 'unknown'} frame"
    if mask.frame is None or own_frame is None:
        return f"{kind}, taken to agree with the input"
    if mask.frame != frame:
        return f"{kind}, rotated to {frame}"
    return kind if own_frame == frame else f"{kind}, into which the galaxies are rotated"


def _name(source: Source | None) -> str:
    if not isinstance(source, str | os.PathLike):
        return "array"
    return Path(source).name.encode("utf-8", "replace").decode()


def _frame(option: str, value: str | None) -> str | None:
    if value is None:
        return None
    return frame_named(str(value)) or check_choice(option, value, FRAMES)


def _ordering(option: str, value: str | None) -> str | None:
    if value is None:
        return None
    return maps.ORDERINGS.get(str(value).upper()) or check_choice(option, value, ("ring", "nested"))


def _refuse(reason: str, **options: object) -> None:
    """An option that would do nothing is a misunderstanding."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} does not apply, as {reason}: drop it.")
