"""Theory spectra of the named surveys, and the HEALPix pixel window."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline
from scipy.special import legendre_p_all, ndtr

from galdens._shipped_files import shipped
from galdens.errors import check_choice, check_integer
from galdens.sphere.pixels import grid, points_in

__all__ = ["pixel_window", "redshift_distribution", "theory_cl"]

NAMES = ("2mpz", "2mpz-all", "2mass-xsc", "2mass-xsc-lensing", "2mass-xsc-isw")

# z0, β and λ of the XSC's four half-magnitude bins, from K20 = 12 to 14. Each holds twice the last.
_XSC_BINS = [(0.043, 1.825, 1.574), (0.054, 1.800, 1.600), (0.067, 1.765, 1.636), (0.084, 1.723, 1.684)]

_SAMPLED_PIXELS = 768  # whose windows are averaged: every pixel of nside 8
_FEWEST_NODES, _MOST_NODES = 5, 16  # of the quadrature along a pixel's side; higher ℓ needs more
_SEPARATIONS = 512  # bins of the distance between two points of a pixel
_WIDEST_PIXEL = 2.5  # in radians times nside: no pixel is this far across


def theory_cl(name: str, lmax: int, *, nside: int | None = None) -> NDArray[np.float64]:
    """The angular spectrum of a survey's galaxy overdensity, without shot noise.

    It is interpolated from a table made with CAMB's non-linear matter spectrum: see `data/README.md`.

    Parameters
    ----------
    name : "2mpz", "2mpz-all", "2mass-xsc", "2mass-xsc-lensing" or "2mass-xsc-isw"
        2MPZ with the photo-z cut of `load_survey`, 2MPZ without it, or the XSC at 12 < K20 < 14. The last
        two are the XSC's cross-spectra with the CMB's convergence, and with its temperature in µK.
    lmax : int
        The last multipole, at most 8192.
    nside : int, optional
        Multiply by the squared pixel window, to compare with a map of this resolution.

    Returns
    -------
    (lmax + 1,) array
        C_ℓ, with C_0 = 0: an overdensity has no mean.

    Examples
    --------
    >>> smoothed, sharp = theory_cl("2mass-xsc", 128, nside=64), theory_cl("2mass-xsc", 128)
    >>> round(float(smoothed[128] / sharp[128]), 1)  # pixels remove power near the band limit
    0.7
    """
    check_choice("the theory spectrum", name, NAMES)
    ell, table = np.loadtxt(shipped("data") / f"theory_{name}.txt", unpack=True)
    lmax = check_integer("lmax", lmax, 0, int(ell[-1]))
    cl = np.zeros(lmax + 1)
    cl[1:] = np.exp(CubicSpline(np.log(ell), np.log(table))(np.log(np.arange(1, lmax + 1))))
    return cl if nside is None else cl * pixel_window(nside, lmax) ** 2


def redshift_distribution(name: str, z: ArrayLike) -> NDArray[np.float64]:
    """The dN/dz behind a table of `theory_cl`, as weights that sum to one. `data/README.md` has the sources.

    Parameters
    ----------
    name : "2mpz", "2mpz-all" or "2mass-xsc"
    z : (n,) array
        Evenly spaced redshifts, from 0 or just above it to 0.4 or more.

    Examples
    --------
    >>> z = np.linspace(0, 0.4, 200)
    >>> round(float(z @ redshift_distribution("2mass-xsc", z)), 2)  # the mean redshift
    0.09
    """
    check_choice("the redshift distribution", name, ("2mpz", "2mpz-all", "2mass-xsc"))
    z = np.asarray(z, float)
    if name == "2mass-xsc":
        bins = [z ** (beta * power - 1) * np.exp(-((z / z0) ** beta)) for z0, beta, power in _XSC_BINS]
        density = np.sum([2**number * each / each.sum() for number, each in enumerate(bins)], axis=0)
    else:
        density = z**2.21 * np.exp(-((z / 0.053) ** 1.43))
    if name == "2mpz":  # the chance that a photometric redshift passes its cut
        density *= ndtr((0.1 - z) / 0.015) - ndtr((0.01 - z) / 0.015)
    return density / density.sum()


def pixel_window(nside: int, lmax: int) -> NDArray[np.float64]:
    """The HEALPix pixel window w_ℓ, (lmax + 1,): averaging over pixels multiplies C_ℓ by w_ℓ².

    w_ℓ² is the mean of P_ℓ(cos θ) over pairs of points, θ apart, in one pixel. The mean is taken by
    Gauss-Legendre quadrature in up to 768 pixels, and is good to about 0.1% up to ℓ = 4·nside.
    """
    nside = check_integer("nside", nside, 1, 2**16)
    lmax = check_integer("lmax", lmax, 0, 2**16)
    order = min(_FEWEST_NODES + math.ceil(lmax / nside / 2), _MOST_NODES)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    weights = np.outer(weights, weights).ravel()
    pair_weights = np.outer(weights, weights).ravel()

    # Pairs are gathered by separation, so that P_ℓ is needed at a few hundred angles only.
    total = np.zeros(_SEPARATIONS)  # each bin's weight
    moment = np.zeros(_SEPARATIONS)  # and its weighted sum of squared chords, 2 - 2 cos θ
    for points in points_in(_typical_pixels(nside), nside, (nodes + 1) / 2):
        offsets = points - points[0]
        squares = (offsets**2).sum(axis=1)
        chord2 = np.maximum(squares[:, None] + squares - 2 * offsets @ offsets.T, 0).ravel()
        index = (np.sqrt(chord2) * nside * _SEPARATIONS / _WIDEST_PIXEL).astype(int)
        total += np.bincount(index, pair_weights, _SEPARATIONS)
        moment += np.bincount(index, pair_weights * chord2, _SEPARATIONS)
    used = total > 0
    legendre = legendre_p_all(lmax, 1 - moment[used] / total[used] / 2)[0]
    return np.sqrt(np.maximum(legendre @ total[used] / total.sum(), 0))


def _typical_pixels(nside: int) -> NDArray[np.int64]:
    """Every pixel, or a Fibonacci lattice of them over one of the sphere's eight congruent parts."""
    if 12 * nside**2 <= _SAMPLED_PIXELS:
        return np.arange(12 * nside**2)
    index = np.arange(_SAMPLED_PIXELS) + 0.5
    colatitude = np.arccos(index / _SAMPLED_PIXELS)
    longitude = (index * (math.sqrt(5) - 1) / 2 % 1) * np.pi / 2
    return grid(nside).ang2pix(np.stack([colatitude, longitude], axis=-1))
