"""A mock data release on a hard footprint, like that of a deep imaging survey.

It has the sky and the cosmology of `mock_release`, and owes as little to the rest of galdens. The outline is
roughly that of the Dark Energy Survey.

=======================  ===================================================================================
near.fits, far.fits      RA, DEC and WEIGHT, the inverse chance of a redshift, which is far lower in the west
randoms.fits             RA, DEC: one set for both bins. Their density follows the completeness of the tiles
near_mask.fits           the outline, less the gaps between round tiles
far_mask.fits            the same, less the tiles that are too shallow for the far bin
veto.fits                a MOC of the holes around stars, which are far smaller than any pixel
depth.fits, seeing.fits  maps of imaging systematics, which modulate the counts
dust.fits, stars.fits
kappa.fits               the CMB's lensing convergence with noise, in the Galactic frame, and its mask
kappa_mask.fits
nz.csv                   z_low, z_high and each bin's dN/dz
=======================  ===================================================================================
"""

import os
from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.table import Table
from astropy.units import deg
from matplotlib.path import Path as Polygon
from mocpy import MOC
from numpy.typing import NDArray

from galdens.course.mock_release import (
    galactic_latitude,
    gaussian_sky,
    limber,
    lognormal_sky,
    scattered,
    write_distributions,
)

__all__ = ["PatchyRelease", "tiled_mock", "write_patchy_release"]

BINS = ("near", "far")
# The change of each bin's log counts for one standard deviation of each template.
SLOPES = {"depth": (0.08, 0.15), "seeing": (-0.05, -0.08), "dust": (-0.06, -0.04), "stars": (0.04, 0.0)}
_OUTLINE = [  # RA and Dec
    (-60, -40), (-60, -58), (-45, -65), (75, -65), (98, -58), (98, -40), (85, -18), (45, -18), (45, 5),
    (0, 5), (0, 2), (-43, 2), (-43, -2), (-3, -2), (-3, -32), (-10, -40),
]  # fmt: skip
_FINER = 4  # the sky's nside over the highest multipole
# The tiles' and the holes' radii are in units of 1 / lmax radians. A pixel for lmax is 2 of those wide.
_TILE_RADIUS, _TILE_LAYERS = 1.5, 1.5
_HOLE_RADIUS, _HOLE_SHARE = 0.25, 0.12
_SHALLOW_TILES = 0.25  # their share
_RANDOMS = 8  # for each galaxy of a bin
_LOST = (1.2, 0.1)  # the mean number of targets that fail for each that succeeds, in the west and elsewhere
_KAPPA_NOISE = 4  # its spectrum, over that of the part which follows the galaxies


@dataclass(frozen=True)
class PatchyRelease:
    """A release in `folder`, and its true `spectra` by the pair of near, far and κ, each from ℓ = 0."""

    folder: Path
    spectra: dict[tuple[int, int], NDArray[np.float64]]

    @property
    def arguments(self) -> list[str]:
        """What `galdens bands` needs to read the release. Add --edges and --sacc."""

        def files(*names: str) -> list[str]:
            return [str(self.folder / f"{name}.fits") for name in names]

        return [
            *files(*BINS),
            *("--mask", *files("near_mask", "far_mask"), "--veto", *files("veto")),
            *("--weights", "WEIGHT", "--randoms", *files("randoms")),
            *(word for name in SLOPES for word in ("--template", name, *files(name))),
            *("--map", "kappa", *files("kappa"), "--map-mask", *files("kappa_mask")),
            *("--map-quantity", "cmb_convergence", "--map-pixel-window", "no"),
            *("--redshifts", str(self.folder / "nz.csv")),
        ]


def write_patchy_release(
    folder: str | os.PathLike[str],
    *,
    lmax: int = 64,
    targets: int = 60_000,
    rng: int | np.random.Generator | None = None,
) -> PatchyRelease:
    """Write a release to be analysed up to `lmax`, a power of two, with so many `targets` in each bin."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(rng)
    nside = _FINER * lmax
    length = 3 * nside
    spectra = {(i, i): limber(i, length) for i in range(len(BINS))}
    spectra |= {(i, len(BINS)): limber(i, length, lensing=True) for i in range(len(BINS))}
    spectra[0, 1] = np.zeros(length)

    smoothing = _smoothing(nside)
    density = [lognormal_sky(spectra[i, i] / smoothing, nside, random) for i in range(len(BINS))]

    masks, completeness = _tiles(nside, lmax, random)
    holes = _holes(masks[0], lmax, random)
    templates = _templates(masks[0], lmax, random)
    for i, name in enumerate(BINS):
        response = np.exp(sum(SLOPES[each][i] * values for each, values in templates.items()))
        rate = masks[i] * completeness * response
        galaxies = _with_redshifts(_outside(holes, rate * density[i] * targets / rate.sum(), random), random)
        _write_table(folder / f"{name}.fits", galaxies)
        _write_map(folder / f"{name}_mask.fits", masks[i], "C")
    rate = masks[0] * completeness
    _write_table(folder / "randoms.fits", _outside(holes, rate * _RANDOMS * targets / rate.sum(), random))
    holes.save(folder / "veto.fits", overwrite=True)
    for name, values in templates.items():
        _write_map(folder / f"{name}.fits", values, "C")

    kappa = _convergence(density, spectra, smoothing, lmax, random)
    _write_map(folder / "kappa.fits", kappa, "G")
    latitude = hp.pix2ang(lmax, np.arange(kappa.size), lonlat=True)[1]
    _write_map(folder / "kappa_mask.fits", np.clip((np.abs(latitude) - 25) / 5, 0, 1), "G")
    write_distributions(folder / "nz.csv")
    return PatchyRelease(folder, spectra)


def tiled_mock(lmax: int, rng: int | np.random.Generator | None = None) -> tuple[Table, NDArray, NDArray]:
    """Galaxies in round tiles that cover half of the sky: their table, their mask, and their true C_ℓ.

    A tile is about as large as a pixel of nside lmax / 2.
    """
    random = np.random.default_rng(rng)
    nside = _FINER * lmax
    cl = limber(0, 3 * nside)
    density = lognormal_sky(cl / _smoothing(nside), nside, random)
    mask = np.zeros(density.size, bool)
    for centre in _centres(np.ones(12), 1.1 / lmax, np.log(2), random):
        mask[hp.query_disc(nside, centre, 1.1 / lmax)] = True
    return Table(scattered(mask * density / 2, random), meta={"MOCK": True}), mask, cl


def _smoothing(nside: int) -> NDArray:
    """What strewing galaxies evenly within the sky's pixels does to its spectrum, (3·nside,)."""
    ell = np.arange(3 * nside)
    return np.exp(-ell * (ell + 1) * hp.nside2pixarea(nside) / 12)


def _centres(mask: NDArray, radius: float, layers: float, random: np.random.Generator) -> NDArray:
    """Random directions on a mask, whose discs would cover it so many times."""
    columns = scattered(mask * layers * 4 / (mask.size * radius**2), random)
    return hp.ang2vec(columns["RA"], columns["DEC"], lonlat=True)


def _tiles(nside: int, lmax: int, random: np.random.Generator) -> tuple[list[NDArray], NDArray]:
    """The mask of each bin, and the completeness of the tile that came last."""
    ra, dec = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    outline = Polygon(_OUTLINE).contains_points(np.column_stack([(ra + 180) % 360 - 180, dec]))
    completeness = np.zeros(outline.size)
    deep = np.zeros(outline.size, bool)
    for centre in _centres(outline, _TILE_RADIUS / lmax, _TILE_LAYERS, random):
        pixels = hp.query_disc(nside, centre, _TILE_RADIUS / lmax)
        completeness[pixels] = random.uniform(0.6, 1)
        deep[pixels] |= random.random() > _SHALLOW_TILES
    return [outline & (completeness > 0), outline & deep], completeness


def _holes(mask: NDArray, lmax: int, random: np.random.Generator) -> MOC:
    nside = 4 * _FINER * lmax
    radius = _HOLE_RADIUS / lmax
    discs = [
        hp.query_disc(nside, each, radius, nest=True) for each in _centres(mask, radius, _HOLE_SHARE, random)
    ]
    order = hp.nside2order(nside)
    return MOC.from_healpix_cells(np.unique(np.concatenate(discs)), order, order)


def _templates(mask: NDArray, lmax: int, random: np.random.Generator) -> dict[str, NDArray]:
    """Each has the mean 0 and the variance 1 on the mask. Two have structure far finer than the last band."""
    nside = hp.npix2nside(mask.size)
    ra, dec = hp.pix2ang(nside, np.arange(mask.size), lonlat=True)
    ell = np.arange(3 * lmax)
    exposures = hp.ang2pix(lmax // 2, ra + 7, dec, lonlat=True)
    maps = {
        "depth": gaussian_sky(1 / (ell + 5.0) ** 2, nside, random),
        "seeing": random.normal(size=3 * lmax**2)[exposures],
        "dust": gaussian_sky(1 / (ell[:lmax] + 2.0) ** 3, nside, random),
        "stars": np.exp(-np.abs(galactic_latitude(nside)) / 30),
    }
    return {name: (values - values[mask].mean()) / values[mask].std() for name, values in maps.items()}


def _outside(holes: MOC, expected: NDArray, random: np.random.Generator) -> dict[str, NDArray]:
    """A Poisson sample of a map of expected counts, less the points in the holes."""
    columns = scattered(expected, random)
    kept = ~holes.contains_lonlat(columns["RA"] * deg, columns["DEC"] * deg)
    return {name: values[kept] for name, values in columns.items()}


def _with_redshifts(targets: dict[str, NDArray], random: np.random.Generator) -> dict[str, NDArray]:
    """The targets that got a redshift. Each is weighted by the inverse of its chance."""
    weights = 1.0 + random.poisson(np.where((targets["RA"] + 180) % 360 < 190, *_LOST))
    observed = random.random(weights.size) < 1 / weights
    return {name: values[observed] for name, values in (targets | {"WEIGHT": weights}).items()}


def _convergence(
    density: list[NDArray], spectra: dict, smoothing: NDArray, nside: int, random: np.random.Generator
) -> NDArray:
    """Each bin's δ, filtered to give its cross-spectrum, and noise; in the Galactic frame."""
    lmax = 2 * nside
    alm = 0
    followed = 0
    for i, each in enumerate(density):
        auto, cross = (spectra[i, j][: lmax + 1] for j in (i, len(BINS)))
        of_delta = hp.almxfl(hp.map2alm(each - 1, lmax, iter=0), np.sqrt(smoothing[: lmax + 1]))
        alm = alm + hp.almxfl(of_delta, cross / auto)
        followed = followed + cross**2 / auto
    signal = hp.alm2map(hp.Rotator(coord="CG").rotate_alm(alm), nside)
    return signal + gaussian_sky(_KAPPA_NOISE * np.asarray(followed), nside, random)


def _write_table(path: Path, columns: dict[str, NDArray]) -> None:
    Table(columns, meta={"MOCK": True}, units={"RA": "deg", "DEC": "deg"}).write(path, overwrite=True)


def _write_map(path: Path, values: NDArray, frame: str) -> None:
    hp.write_map(path, values, coord=frame, dtype=np.float32, overwrite=True, extra_header=[("MOCK", True)])
