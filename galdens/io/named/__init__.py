"""Surveys and maps that galdens knows by name."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import Catalogue
from galdens.dust import dust_map
from galdens.errors import InputError, check_choice, check_flag, check_integer
from galdens.frames import rotate_vectors, to_angles
from galdens.io.named import planck, two_mrs, xsc
from galdens.io.named.downloads import data_folder, fetch
from galdens.io.named.planck import load_map
from galdens.io.read.count_maps import bin_map
from galdens.io.read.masks import read_mask
from galdens.io.read.notes import with_notes
from galdens.io.read.roles import COUNTS, MASK
from galdens.io.read.sources import open_map
from galdens.sphere.masks import Footprint
from galdens.sphere.pixels import MAX_NSIDE, grid
from galdens.survey import Survey

__all__ = ["dust_map", "is_available", "load_catalogue", "load_map", "load_survey"]

NAMES = ("2mpz", "2mass", "2mass-xsc", "catwise")
CATALOGUES = ("2mrs",)
_XSC = "2mass-xsc"  # a catalogue; the others are count maps
_DEFAULT_NSIDE = 128  # or the map's own, if that is lower


@dataclass(frozen=True)
class _CountMap:
    """A published count map. None of the files states its frame."""

    title: str
    counts: str
    mask: str | None  # Galactic
    nside: int
    frame: str
    notes: tuple[str, ...]
    ordering: str | None = None
    options: tuple[str, ...] = ()


_MAPS = {
    "2mpz": _CountMap(
        title="2MPZ",
        counts="2mpz_z0.01-0.1_occupancy_n512_equ.fits.gz",
        mask="2mpz_wisc_mask_v3_n256_gal.fits",
        nside=512,
        frame="equatorial",
        notes=(
            "2MPZ galaxies at 0.01 < z_photo < 0.1: not the map of the paper, which used the 2MASS XSC.",
            "Galaxies that share a 6.9' pixel count once. A fifth are lost, so power is low on all scales.",
        ),
    ),
    "2mass": _CountMap(
        title="2MASS",
        counts="2mass_xsc_counts_n64_gal.fits",
        mask="2mass_xsc_mask_n64_gal.fits",
        nside=64,
        frame="galactic",
        notes=("2MASS XSC galaxies with K < 13.9: near the paper's sample, but not the same.",),
        options=("masked",),
    ),
    "catwise": _CountMap(
        title="CatWISE",
        counts="catwise_counts_n64_nested_gal.npy",
        mask=None,
        nside=64,
        frame="galactic",
        notes=("CatWISE quasars: a rebuilding of the sample of Secrest et al. (2021).",),
        ordering="nested",
    ),
}


def load_survey(name: str, nside: int | None = None, **options: Any) -> Survey:
    """A public survey, downloaded on first use into the folder that GALDENS_DATA names.

    Parameters
    ----------
    name : {"2mass", "catwise", "2mpz", "2mass-xsc"}
        "2mass" is a count map of the 2MASS extended source catalogue, and "catwise" one of CatWISE
        quasars with the template "ecliptic_latitude", its absolute value in degrees. Both are Galactic.
        "2mpz" is a map of 2MASS galaxies at photometric redshifts 0.01 to 0.1, in equatorial coordinates
        (4 MB). "2mass-xsc" is the 2MASS extended source catalogue, in Galactic coordinates (700 MB).
    nside : int, optional
        The resolution. "2mass" and "catwise" default to their finest, 64, and the others to 128.
        Only "2mass-xsc" takes one that is no power of two, and "2mpz" stops at 512.
    **options
        For "2mass", ``masked=False`` gives the counts of the whole sky, with completeness 1, to score an
        inpainting against. "2mass-xsc" takes ``files``, your own copies of xsc_aaa and xsc_baa, and the
        cuts that `docs/inputs.md` lists.

    Examples
    --------
    >>> from galdens.io.named import is_available, load_survey
    >>> if is_available("2mass"):  # and so nothing is downloaded
    ...     survey = load_survey("2mass", nside=32)
    """
    if name in CATALOGUES:
        raise InputError(f"{name} is a catalogue with redshifts: use load_catalogue({name!r}).binned(nside).")
    name = _check_name(name)
    if nside is None:
        nside = _DEFAULT_NSIDE if name == _XSC else min(_DEFAULT_NSIDE, _MAPS[name].nside)
    nside = check_integer("nside", nside, 1, MAX_NSIDE)
    allowed = xsc.OPTIONS if name == _XSC else _MAPS[name].options
    for option in options:
        if option not in allowed:
            raise InputError(
                f"the survey {name} has no option {option!r}: it takes {', '.join(['nside', *allowed])}."
            )
    if name == _XSC:
        return xsc.load_xsc(nside, **options)
    return _load_count_map(name, nside, **options)


def load_catalogue(name: str, *, groups: bool = True, rest_frame: str = "cmb") -> Catalogue:
    """A public catalogue with redshifts and its mask, downloaded on first use. Its `notes` hold the credit.

    Parameters
    ----------
    name : {"2mrs"}
        The 2MASS Redshift Survey: 44,000 galaxies with K ≤ 11.75, in Galactic coordinates (3 MB).
    groups : bool
        Whether each galaxy takes the redshift of its group, which removes the fingers of God. It keeps its
        own place on the sky.
    rest_frame : "cmb", "local_group" or "heliocentric"
        The observer for whom the redshifts hold.

    References
    ----------
    Huchra et al. (2012) and Macri et al. (2019) made the survey, and Tully (2015) found the groups. The file
    is that of Lilow & Nusser (2021).

    Examples
    --------
    >>> from galdens.io.named import is_available, load_catalogue
    >>> if is_available("2mrs"):  # and so nothing is downloaded
    ...     shells = [each.binned(16) for each in load_catalogue("2mrs").shells([0.01, 0.02, 0.03])]
    """
    check_choice("the catalogue", name.lower() if isinstance(name, str) else name, CATALOGUES)
    return two_mrs.load_2mrs(groups, rest_frame)


def is_available(name: str) -> bool:
    """Whether the data folder holds the files of a survey, catalogue or map, and so nothing is downloaded."""
    name = _check_name(name, (*NAMES, *CATALOGUES, *planck.FILES))
    if name == _XSC:
        return xsc.is_available()
    if name in planck.FILES:
        files = list(planck.FILES[name])
    elif name in CATALOGUES:
        files = [two_mrs.FILE]
    else:
        files = [file for file in (_MAPS[name].counts, _MAPS[name].mask) if file]
    return all(os.path.isfile(data_folder() / file) for file in files)


def _check_name(name: str, names: tuple[str, ...] = NAMES) -> str:
    return check_choice("the survey", name.lower() if isinstance(name, str) else name, names)


def _load_count_map(name: str, nside: int, masked: bool = True) -> Survey:
    about = _MAPS[name]
    if about.nside % nside:
        raise InputError(
            f"the {about.title} map has nside {about.nside}, so it cannot give {nside}: "
            f"set --nside to a power of two up to {about.nside}."
        )
    footprint = Footprint(about.frame)
    if check_flag("masked", masked) and about.mask is not None:
        mask = read_mask(fetch(about.mask), replace(MASK, frame="galactic"), about.nside)
        footprint = Footprint(about.frame, (mask,))
    counts = open_map(fetch(about.counts), replace(COUNTS, frame=about.frame, ordering=about.ordering))
    binned = bin_map(counts, footprint, nside)
    templates = {"ecliptic_latitude": _ecliptic_latitude(nside)} if name == "catwise" else {}
    survey = Survey(binned.counts, binned.completeness, about.frame, name=about.title, templates=templates)
    return with_notes(survey, about.notes, binned.hidden.sum())


def _ecliptic_latitude(nside: int) -> NDArray[np.float64]:
    centres = grid(nside).pix2vec(np.arange(12 * nside**2))
    return np.abs(to_angles(rotate_vectors(centres, "galactic", "ecliptic"))[1])
