"""Surveys that galdens knows by name."""

import os
from dataclasses import replace
from typing import Any

from galdens.errors import InputError, check_choice, check_integer
from galdens.io import xsc
from galdens.io.binning import bin_map
from galdens.io.downloads import data_folder, fetch
from galdens.io.fits_tables import fits_tables
from galdens.io.limits import MAX_NSIDE
from galdens.io.maps import COUNTS, MASK, map_from_fits
from galdens.io.masks import Footprint, load_mask
from galdens.io.summary import summarise
from galdens.survey import Survey

__all__ = ["is_available", "load_survey"]

NAMES = ("2mpz", "2mass-xsc")
_2MPZ_MAP = "2mpz_z0.01-0.1_occupancy_n512_equ.fits.gz"
_2MPZ_MASK = "2mpz_wisc_mask_v3_n256_gal.fits"


def load_survey(name: str, nside: int = 128, **options: Any) -> Survey:
    """A public survey, downloaded on first use into the folder that GALDENS_DATA names.

    Parameters
    ----------
    name : "2mpz" or "2mass-xsc"
        "2mpz" is a map of 2MASS galaxies at photometric redshifts 0.01 to 0.1, in equatorial coordinates
        (4 MB). "2mass-xsc" is the 2MASS extended source catalogue, in Galactic coordinates (700 MB).
    nside : int
        The resolution. For "2mpz", a power of two up to 512.
    **options
        For "2mass-xsc" only:

        files : two paths
            Your own copies of xsc_aaa and xsc_baa, compressed or not.
        magnitude_range : (float, float), default (12, 14)
            The limits on K20 - A_K.
        max_extinction : float, default 0.05
            The sky where A_K exceeds this is masked.
        extinction_coefficient : float, default 0.367
            A_K / E(B-V).
        require_use_src : bool, default True
            Keep only the sources with use_src = 1.
        rejected_flags : str, default "az"
            The values of cc_flg that drop a source.
    """
    name = _check_name(name)
    nside = check_integer("nside", nside, 1, MAX_NSIDE)
    allowed = xsc.OPTIONS if name == "2mass-xsc" else ()
    if unknown := [option for option in options if option not in allowed]:
        raise InputError(
            f"the survey {name} has no option {unknown[0]!r}: it takes {', '.join(['nside', *allowed])}."
        )
    return xsc.load_xsc(nside, **options) if name == "2mass-xsc" else _load_2mpz(nside)


def is_available(name: str) -> bool:
    """Whether the data folder holds what `load_survey(name)` needs, so that it would download nothing."""
    if _check_name(name) == "2mass-xsc":
        return xsc.is_available()
    return all(os.path.isfile(data_folder() / file) for file in (_2MPZ_MAP, _2MPZ_MASK))


def _check_name(name: str) -> str:
    return check_choice("the survey", name.lower() if isinstance(name, str) else name, NAMES)


def _load_2mpz(nside: int) -> Survey:
    if 512 % nside:
        raise InputError(
            f"the 2MPZ map has nside 512, so it cannot give {nside}: set --nside to a power of two up to 512."
        )
    # Neither file has a COORDSYS card.
    counts = map_from_fits(fits_tables(fetch(_2MPZ_MAP))[0], COUNTS, "equatorial", None, None)
    mask = load_mask(map_from_fits(fits_tables(fetch(_2MPZ_MASK))[0], MASK, "galactic", None, None))
    binned = bin_map(counts, Footprint("equatorial", mask), nside)
    survey = Survey(binned.counts, binned.completeness, "equatorial", name="2MPZ")
    notes = (
        "2MPZ galaxies at 0.01 < z_photo < 0.1: not the map of the paper, which used the 2MASS XSC.",
        "Galaxies that share a 6.9' pixel count once. A fifth are lost, so power is low on all scales.",
    )
    return replace(survey, notes=notes + summarise(survey, binned.hidden.sum()))
