"""Formats that galdens does not read, told by their first bytes, each with a way to convert it."""

import re
from pathlib import Path

from galdens.errors import InputError

MANGLE = (
    "a mangle mask of polygons: give the survey's randoms as --randoms, or make a HEALPix map of it, as by "
    "evaluating pymangle's Mangle.weight at the centres of fine pixels"
)
NOT_A_SPATIAL_MOC = (
    "a MOC that holds time or frequency, and not only a footprint: save its spatial MOC alone, as with "
    "mocpy's STMOC.query_by_time"
)
MULTI_ORDER_MAP = (
    "a multi-order map, whose pixels differ in size: flatten it to one nside, as with ligo-skymap-flatten or "
    "mhealpy's HealpixMap.rasterize"
)
HARMONICS = (
    "a table of spherical harmonics, which only an outside map (--map) may be: make it a map, as with "
    "healpy.alm2map"
)
QP_ENSEMBLE = (
    "a qp ensemble: save a table of z and each tracer's dN/dz, as from qp.read(path).pdf(z), and give that"
)
_REGIONS = (
    "a DS9 file of regions, such as circles or polygons: make it a MOC, as with mocpy's "
    "MOC.from_astropy_regions, and give that as --veto if they are holes, or as --mask"
)

_COMMENTS = rb"(#.*\n\s*)*"
_MANGLE_KEYWORDS = rb"((pixelization|snapped|balkanized|real|unit)\b.*\n\s*)*"
_FORMATS = {
    rb"(?i)<!doctype html|<html": "a web page, not data: download the file itself",
    rb"ARROW1|SQLite format|#ASDF|\xd0\xcf\x11\xe0": "Feather, SQLite, ASDF or Excel: save it as CSV",
    _COMMENTS + rb"\d+ +polygons": MANGLE,
    _COMMENTS + _MANGLE_KEYWORDS + rb"(polygon|circle|vertices|edges|rectangle) +\d+ *\(": MANGLE,
    _COMMENTS + rb'([tf]\d+/\d|\[\s*\{\s*"[tsf]"\s*:\s*\{)': NOT_A_SPATIAL_MOC,  # as ASCII, or as JSON
    rb"# Region file format": _REGIONS,
    _COMMENTS
    + rb"(?i:(global.*\n)?((fk5|icrs|j2000|galactic)[;\s]+)?-?(circle|polygon|box|ellipse)\()": _REGIONS,
}


def refuse_foreign(path: Path, start: bytes) -> None:
    """Refuse a file that starts like one of these formats."""
    for pattern, what in _FORMATS.items():
        if re.match(pattern, start):
            raise InputError(f"{path} is {what}.")
