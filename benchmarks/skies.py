"""Log-normal skies as catalogues, and hard footprints to see them through. They owe nothing to galdens."""

import os
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from galdens.course.mock_release import gaussian_sky, scattered


class Sky:
    """A log-normal field in the pixels of `nside`, whose Gaussian has the rms `sigma` and falls as ℓ^-1.2.

    Attributes
    ----------
    cl : array
        The true spectrum of δ, as points that are strewn evenly in those pixels have it, to ℓ = 3·nside - 1.
        It is 0 from there.
    """

    def __init__(self, nside: int, sigma: float) -> None:
        self.nside = nside
        self.sigma = sigma
        ell = np.arange(3 * nside)
        modes = (2 * ell + 1) / (4 * np.pi)
        gaussian = (ell + 5.0) ** -1.2 * np.exp(-((ell / (1.5 * nside)) ** 2))
        self._gaussian = gaussian * sigma**2 / (modes @ gaussian)
        cosine, weight = np.polynomial.legendre.leggauss(2 * len(ell))
        polynomials = np.polynomial.legendre.legvander(cosine, ell[-1])
        cl = 2 * np.pi * (weight * np.expm1(polynomials @ (modes * self._gaussian))) @ polynomials
        self.cl = np.pad(
            cl.clip(0) * np.exp(-ell * (ell + 1) * hp.nside2pixarea(nside) / 12), (0, 21 * nside)
        )

    def density(self, rng: np.random.Generator) -> NDArray:
        """1 + δ."""
        return np.exp(gaussian_sky(self._gaussian, self.nside, rng) - self.sigma**2 / 2)


def points(
    rate: NDArray, number: float, rng: np.random.Generator, mask: NDArray | None = None
) -> pd.DataFrame:
    """A Poisson sample, of which a whole sky of rate 1 has `number` points, less what a `mask` hides."""
    table = pd.DataFrame(scattered(rate * number / rate.size, rng))
    if mask is None:
        return table
    return table[mask[hp.ang2pix(hp.npix2nside(mask.size), table.RA, table.DEC, lonlat=True)] > 0]


def discs(nside: int, centres: NDArray, radius: float) -> NDArray[np.bool_]:
    """The pixels within `radius` degrees of some directions."""
    inside = np.zeros(12 * nside**2, bool)
    for centre in centres:
        inside[hp.query_disc(nside, centre / np.linalg.norm(centre), np.radians(radius))] = True
    return inside


def _random_discs(nside: int, radius: float, share: float) -> NDArray[np.bool_]:
    number = round(-np.log(1 - share) * 4 / np.radians(radius) ** 2)
    return discs(nside, np.random.default_rng(0).normal(size=(number, 3)), radius)


@cache
def footprint(name: str, nside: int) -> NDArray[np.bool_]:
    """An equatorial mask. "LoTSS" and "DES" need their outlines in the folder GALDENS_DATA."""
    ra, dec = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    folder = Path(os.environ.get("GALDENS_DATA", "."))
    if name == "tiles":
        return _random_discs(nside, 1, 0.5)
    if name == "holes":
        return (dec > -20) & ~_random_discs(nside, 0.25, 0.15)
    if name == "two discs":
        return discs(nside, np.array([[1, 0, 0.3], [-0.5, 1, -0.6]]), 10)
    if name == "stripe":
        return (np.abs(dec) < 3) & (ra < 120)
    if name == "wide":
        return np.abs(dec) > 15.6
    if name == "LoTSS":
        from astropy.units import deg
        from mocpy import MOC

        return MOC.from_fits(folder / "lotss_dr2_moc.fits").contains_lonlat(ra * deg, dec * deg)
    from matplotlib.path import Path as Polygon

    outline = Polygon(np.loadtxt(folder / "des_outline.txt"))
    return outline.contains_points(np.column_stack([(ra + 180) % 360 - 180, dec]))
