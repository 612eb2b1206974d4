"""From the files that a user has to a `Survey`."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from galdens.errors import DataWarning, InputError, check_choice, check_integer, check_number
from galdens.io import checks, maps, tables
from galdens.io.angles import position_frames
from galdens.io.binning import bin_galaxies, bin_map
from galdens.io.catalogues import UNITS, Catalogue, find_positions
from galdens.io.formats import Source, open_source, refuse_options
from galdens.io.limits import MAX_NSIDE, check_survey_fits
from galdens.io.masks import Footprint, Mask, load_mask
from galdens.io.names import frame_named
from galdens.io.summary import summarise
from galdens.survey import FRAMES, Survey

__all__ = ["read_survey"]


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
    source = open_source(path, maps.COUNTS, frame, ordering, column, hdu, positions)
    if isinstance(source, maps.SkyMap):
        check_survey_fits(nside or source.nside)
    if mask is None:
        refuse_options(
            "there is no --mask",
            mask_frame=mask_frame,
            mask_column=mask_column,
            mask_ordering=mask_ordering,
            mask_hdu=mask_hdu,
        )
        sky, mask_description = None, ""
    else:
        mask_map = open_source(mask, maps.MASK, mask_frame, mask_ordering, mask_column, mask_hdu, None)
        assert isinstance(mask_map, maps.SkyMap)
        sky, mask_description = load_mask(mask_map), mask_map.description
    mask_frame = sky.frame if sky else None

    if isinstance(source, maps.SkyMap):
        refuse_options(f"{source.label} is a map", columns=columns, unit=unit)
        footprint = Footprint(source.frame or mask_frame, sky, cut)
        binned, unplaced = bin_map(source, footprint, nside or source.nside), 0
        description = f"{source.description}, {source.frame or 'unknown'} frame"
        own_frame = source.frame
        if sky is None and source.mask_column:
            message = f"{source.label} has an unused column {source.mask_column!r}: give it as --mask too."
            warnings.warn(message, DataWarning, stacklevel=2)
    else:
        refuse_options(f"{source.label} is a catalogue", column=column, ordering=ordering)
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
        notes.append(f"Mask: {_name(mask)}: {mask_description}, {_describe(sky, own_frame, footprint.frame)}")
        checks.check_not_inverted(binned)
    if cut:
        notes.append(f"Cut: Galactic latitudes |b| < {cut:g}° are masked")
    survey = Survey(binned.counts, binned.completeness, footprint.frame, name=_name(path))
    checks.warn_of_empty_sky(survey, masked=bool(sky or cut))
    checks.warn_of_hot_pixels(survey)
    return replace(survey, notes=(*notes, *summarise(survey, binned.hidden.sum(), unplaced)))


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
    if own_frame is None:
        return f"{kind}, which the input is taken to share"
    if mask.frame is None:
        return f"{kind}, taken to be {frame}"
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
