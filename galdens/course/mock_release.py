"""A mock data release, in the files that a spectroscopic survey ships.

It is the input of the closure test, so it uses nothing else of galdens: not its simulator, its transforms or
its writers. The sky is log-normal, in two tomographic bins, and is four times finer than the analysis.

==============  ============================================================================================
galaxies.fits   RA, DEC, Z; ZWARN, which is 0 unless the object is a star; WEIGHT_FIBRE and WEIGHT_CROWD,
                the inverse chances of getting a fibre, at random and in dense regions
randoms.fits    RA, DEC, Z, ZWARN: ten for each galaxy. They alone know the completeness of the tiling
footprint.fits  the survey's outline
veto.fits       0 around bright stars, and otherwise 1
depth.fits      the limiting magnitude, which modulates the counts. It is 0 outside the footprint
nz.csv          z_low, z_high and each bin's dN/dz
==============  ============================================================================================
"""

import os
from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.table import Table
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

__all__ = ["EDGES", "HUBBLE", "OMEGA_M", "Release", "galaxy_power", "write_release"]

EDGES = (0.08, 0.16, 0.26)  # of the tomographic bins, in z
OMEGA_M, HUBBLE = 0.3, 0.7  # a flat universe of matter and Λ
DEPTH_SLOPE = 0.4  # the change of the log counts for each magnitude of depth

_TO_THE_CMB = 13_670  # Mpc
_FINER = 4  # the sky's nside over the analysis's
_FINEST = 2**29  # a position is the centre of a pixel of this nside, HEALPix's highest
_RANDOMS = 10  # for each galaxy
_Z_STEP = 0.001  # the bins of nz.csv
_LOST_AT_RANDOM = 0.4  # the mean number of other targets that compete for a galaxy's fibre
_LOST_IN_CROWDS = 0.2  # the odds of a fibre collision at the mean density; they rise with it
_STARS = 0.05  # for each galaxy, at their densest
_VETOES, _VETO_RADIUS = 800, 0.8  # the number of holes on the whole sky, and their size in analysis pixels


@dataclass(frozen=True)
class Release:
    """A release in `folder`, and its truth: each bin's δ at `nside`, (bins, npix), in RING order."""

    folder: Path
    nside: int
    delta: NDArray[np.float64]

    @property
    def arguments(self) -> list[str]:
        """What `galdens joint` needs to read the release. Add -o and --sacc."""
        folder = self.folder
        return [
            str(folder / "galaxies.fits"),
            *("--nside", str(self.nside)),
            *("--shells", "Z", *map(str, EDGES)),
            *("--where", "ZWARN", "0", "1"),
            *("--weights", "WEIGHT_FIBRE", "--weights", "WEIGHT_CROWD"),
            *("--randoms", str(folder / "randoms.fits")),
            *("--mask", str(folder / "footprint.fits"), "--mask", str(folder / "veto.fits")),
            *("--template", "depth", str(folder / "depth.fits")),
            *("--redshifts", str(folder / "nz.csv")),
        ]


def galaxy_power(k: NDArray) -> NDArray:
    """The galaxies' P(k) in Mpc³, for k in 1/Mpc, at every redshift. It has about the real turnover."""
    turnover = 0.015
    return 1.2e5 * (k / turnover) / (1 + (k / turnover) ** 2) ** 1.15


def write_release(
    folder: str | os.PathLike[str],
    *,
    nside: int = 32,
    targets: float = 20,
    rng: int | np.random.Generator | None = None,
) -> Release:
    """Write a release to be analysed at `nside`, with so many `targets` in each of its pixels and bins."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(rng)
    fine = _FINER * nside
    bins = range(len(EDGES) - 1)

    density = np.array([lognormal_sky(limber(index, 3 * fine), fine, random) for index in bins])
    footprint, veto, depth, tiling = _observing_conditions(fine, random)
    sampled = footprint * veto * tiling * targets / _FINER**2  # the targets of a uniform sky, in a fine pixel
    detected = sampled * np.exp(DEPTH_SLOPE * (depth - depth.mean()))

    crowding = density.mean(axis=0)
    galaxies = [_galaxies(detected * density[index], crowding, index, random) for index in bins]
    ratio = _RANDOMS * sum(len(each["Z"]) for each in galaxies) / (len(bins) * sampled.sum())
    randoms = [_points(ratio * sampled, index, random) for index in bins]
    _write_table(folder / "galaxies.fits", [*galaxies, _stars(sampled, random)], random)
    _write_table(folder / "randoms.fits", randoms, random)

    for name, values in {"footprint": footprint, "veto": veto, "depth": depth * footprint}.items():
        path = folder / f"{name}.fits"
        hp.write_map(path, values, coord="C", dtype=np.float32, overwrite=True, extra_header=[("MOCK", True)])
    write_distributions(folder / "nz.csv")
    return Release(folder, nside, np.array([hp.ud_grade(each, nside) - 1 for each in density]))


def _dndz(z: NDArray, index: int) -> NDArray:
    """One bin's share of a magnitude-limited sample's dN/dz."""
    inside = (EDGES[index] <= z) & (z < EDGES[index + 1])
    return np.where(inside, z**2 * np.exp(-((z / 0.13) ** 1.5)), 0)


def limber(index: int, length: int, *, lensing: bool = False) -> NDArray:
    """A bin's C_ℓ = ∫ dz p(z)² H / (c χ²) · P((ℓ + ½) / χ), (length,). Disjoint bins do not correlate.

    With `lensing` it is the cross-spectrum with the CMB's convergence, if the matter clusters as the galaxies
    do. One p H / c then gives way to the lensing kernel, 3/2 Ω_m (H₀/c)² (1 + z) χ (1 - χ / χ_CMB).
    """
    z = np.linspace(0, EDGES[-1], 2601)
    rate = HUBBLE / 2997.92458 * np.sqrt(OMEGA_M * (1 + z) ** 3 + 1 - OMEGA_M)  # H/c, in 1/Mpc
    today = rate[0]
    distance = cumulative_trapezoid(1 / rate, z)
    z, rate, step = z[1:], rate[1:], z[1]
    p = _dndz(z, index) / (_dndz(z, index).sum() * step)
    k = (np.arange(length)[:, None] + 0.5) / distance
    kernels = p**2 * rate
    if lensing:
        kernels = p * 1.5 * OMEGA_M * today**2 * (1 + z) * distance * (1 - distance / _TO_THE_CMB)
    return galaxy_power(k) @ (kernels / distance**2) * step


def lognormal_sky(cl: NDArray, nside: int, random: np.random.Generator) -> NDArray:
    """1 + δ = exp(g - σ²/2), where g is Gaussian with the correlation function log(1 + ξ)."""
    ell = np.arange(len(cl))
    # A pixel's value stands for the mean over it, so it takes the window of a square of its area.
    cl = cl * np.exp(-ell * (ell + 1) * hp.nside2pixarea(nside) / 12)
    cosine, weight = legendre.leggauss(2 * len(cl))
    polynomials = legendre.legvander(cosine, ell[-1])
    correlation = polynomials @ ((2 * ell + 1) * cl / (4 * np.pi))
    gaussian_cl = np.maximum(2 * np.pi * (weight * np.log1p(correlation)) @ polynomials, 0)
    variance = (2 * ell + 1) @ gaussian_cl / (4 * np.pi)
    return np.exp(gaussian_sky(gaussian_cl, nside, random) - variance / 2)


def gaussian_sky(cl: NDArray, nside: int, random: np.random.Generator) -> NDArray:
    """A Gaussian map of this spectrum."""
    ell, m = hp.Alm.getlm(len(cl) - 1)
    real, imaginary = random.normal(size=(2, len(ell)))
    unit = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    return hp.alm2map(np.sqrt(cl[ell]) * unit, nside)


def _observing_conditions(nside: int, random: np.random.Generator) -> tuple[NDArray, ...]:
    """The maps of the footprint, the veto, the depth in magnitudes, and the tiling's completeness."""
    ra, dec = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    footprint = (dec > -25) & (np.abs(galactic_latitude(nside)) > 18)

    veto = np.ones(len(ra))
    radius = _VETO_RADIUS * hp.nside2resol(nside // _FINER)
    for centre in random.normal(size=(round(_VETOES * (nside / _FINER / 64) ** 2), 3)):
        veto[hp.query_disc(nside, centre / np.linalg.norm(centre), radius)] = 0

    weather = gaussian_sky(1 / (np.arange(2 * nside // _FINER) + 5.0) ** 2, nside, random)
    stripes = np.sin(np.radians(20 * dec))
    depth = 22.5 + 0.25 * weather / weather.std() + 0.15 * stripes

    sector = hp.ang2pix(4, ra + 7, dec, lonlat=True)  # turned, so that sectors cut through pixels
    tiling = random.uniform(0.7, 1, 192)[sector]
    return footprint.astype(float), veto, depth, tiling


def galactic_latitude(nside: int) -> NDArray:
    """That of each equatorial pixel, in degrees."""
    pole = hp.ang2vec(192.85948, 27.12825, lonlat=True)
    return np.degrees(np.arcsin(pole @ np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))))


def scattered(expected: NDArray, random: np.random.Generator) -> dict[str, NDArray]:
    """The RA and the DEC of a Poisson sample of a map of expected counts."""
    nside = hp.npix2nside(len(expected))
    pixels = hp.ring2nest(nside, np.arange(len(expected)).repeat(random.poisson(expected)))
    children = (_FINEST // nside) ** 2
    subpixels = pixels * children + random.integers(children, size=len(pixels))
    ra, dec = hp.pix2ang(_FINEST, subpixels, nest=True, lonlat=True)
    return {"RA": ra, "DEC": dec}


def _points(expected: NDArray, index: int, random: np.random.Generator) -> dict[str, NDArray]:
    """A Poisson sample of a map of expected counts, with the redshifts of one bin."""
    ra, dec = scattered(expected, random).values()
    z = np.linspace(EDGES[index], EDGES[index + 1], 1000, endpoint=False)
    cumulative = cumulative_trapezoid(_dndz(z, index), initial=0)
    redshifts = np.interp(random.uniform(0, cumulative[-1], len(ra)), cumulative, z)
    return {"RA": ra, "DEC": dec, "Z": redshifts.astype(np.float32), "ZWARN": np.zeros(len(ra), np.int16)}


def _galaxies(expected: NDArray, crowding: NDArray, index: int, random: np.random.Generator) -> dict:
    """The targets of one bin that got a fibre. Each is weighted by the inverse of its chance."""
    targets = _points(expected, index, random)
    pixels = hp.ang2pix(hp.npix2nside(len(expected)), targets["RA"], targets["DEC"], lonlat=True)
    targets["WEIGHT_FIBRE"] = 1.0 + random.poisson(_LOST_AT_RANDOM, len(pixels))
    targets["WEIGHT_CROWD"] = 1 + _LOST_IN_CROWDS * crowding[pixels]
    observed = random.random(len(pixels)) < 1 / (targets["WEIGHT_FIBRE"] * targets["WEIGHT_CROWD"])
    return {name: values[observed] for name, values in targets.items()}


def _stars(sampled: NDArray, random: np.random.Generator) -> dict[str, NDArray]:
    """Stars that were taken for targets. They crowd towards the Milky Way, and ZWARN flags them."""
    latitude = np.abs(galactic_latitude(hp.npix2nside(len(sampled))))
    stars = _points(_STARS * sampled * np.exp(1 - latitude / 18), 0, random)
    ones = np.ones(len(stars["Z"]))
    return stars | {"ZWARN": stars["ZWARN"] + 4, "WEIGHT_FIBRE": ones, "WEIGHT_CROWD": ones}


def _write_table(path: Path, parts: list[dict[str, NDArray]], random: np.random.Generator) -> None:
    order = random.permutation(sum(len(part["Z"]) for part in parts))
    columns = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    Table(columns, meta={"MOCK": True}, units={"RA": "deg", "DEC": "deg"}).write(path, overwrite=True)


def write_distributions(path: Path) -> None:
    """Write each bin's dN/dz."""
    edges = np.arange(0, EDGES[-1] + 10 * _Z_STEP, _Z_STEP)
    centres = (edges[:-1] + edges[1:]) / 2
    columns = {"z_low": edges[:-1].round(6), "z_high": edges[1:].round(6)}
    columns |= {f"bin{index + 1}": _dndz(centres, index) for index in range(len(EDGES) - 1)}
    Table(columns).write(path, overwrite=True)
