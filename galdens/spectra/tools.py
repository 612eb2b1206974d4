"""Tools for angular power spectra. A spectrum is an array indexed by ℓ, from 0."""

import math
from collections.abc import Sequence

import numpy as np
import transformcl
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.sphere.transforms import Sphere, degrees, full_sky
from galdens.survey import nside_of

Edges = Sequence[int] | NDArray[np.integer]

# Above this lmax, an array of every coefficient's ℓ would take more memory than a loop over m takes time.
_LARGEST_INDEXED = 2048


def check_spectrum(name: str, cl: ArrayLike, lmax: int | None = None) -> NDArray[np.float64]:
    """Return a user's spectrum, cut at `lmax`, if it is long enough, finite and not negative."""
    try:
        values = np.array(cl, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers: give C_ℓ for ℓ = 0, 1, 2, ...") from None
    if values.ndim != 1 or values.size <= (lmax or 1):
        raise InputError(f"{name} has shape {values.shape}: give C_ℓ for each ℓ from 0 to {lmax or 'lmax'}.")
    values = values if lmax is None else values[: lmax + 1]
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{name} has negative or non-finite values: give a smooth spectrum, C_ℓ ≥ 0.")
    return values


def multiplicity(lmax: int) -> NDArray[np.int64]:
    """The number of modes at each ℓ, 2ℓ + 1."""
    return 2 * np.arange(lmax + 1) + 1


def variance(cl: NDArray) -> float:
    """The variance at a point of a field with this spectrum, Σ (2ℓ + 1) C_ℓ / 4π."""
    return float(np.sum(multiplicity(len(cl) - 1) * cl) / (4 * np.pi))


def cross_spectrum(one: NDArray, other: NDArray) -> NDArray[np.float64]:
    """The cross-spectrum (lmax + 1,) of two sets of packed harmonics."""
    lmax = math.isqrt(len(one)) - 1
    if lmax <= _LARGEST_INDEXED:
        return np.bincount(degrees(lmax), one * other) / multiplicity(lmax)
    start = lmax + 1
    total = (one[:start] * other[:start]).astype(float)  # m = 0
    for m in range(1, lmax + 1):
        end = start + 2 * (lmax + 1 - m)
        products = one[start:end] * other[start:end]
        total[m:] += products[::2] + products[1::2]
        start = end
    return total / multiplicity(lmax)


def map_spectrum(values: ArrayLike, lmax: int | None = None) -> NDArray[np.float64]:
    """The spectrum of a full-sky map, to `lmax` (by default 2·nside)."""
    pixels = full_sky(values)
    sphere = Sphere(nside_of(pixels), lmax)
    return sphere.power(sphere.analysis(pixels))


def band_edges(lmax: int, *, lmin: int = 1, ratio: float = 1.4, width: int = 4) -> NDArray[np.int64]:
    """Edges of bands from `lmin` to `lmax` that grow by `ratio` and are at least `width` wide."""
    edges = [lmin]
    while (edge := max(edges[-1] + width, round(edges[-1] * ratio))) < lmax + 1 - (edge - edges[-1]) / 2:
        edges.append(edge)
    return np.array([*edges, lmax + 1])


def check_edges(edges: Edges, lmax: int, lmin: int = 0) -> NDArray[np.int64]:
    """Return the edges of bands, if they rise and stay within these multipoles."""
    limits = np.asarray(edges)
    whole = limits.ndim == 1 and limits.size > 1 and limits.dtype.kind in "iu"
    if not (whole and all(limits[1:] > limits[:-1])) or limits[0] < lmin or limits[-1] > lmax + 1:
        raise InputError(f"edges are {limits.tolist()}: give rising whole numbers from {lmin} to {lmax + 1}.")
    return limits.astype(np.int64)


def band_powers(cl: ArrayLike, edges: Edges) -> NDArray[np.float64]:
    r"""The mean power per mode in each band edges[i] ≤ ℓ < edges[i + 1]: (..., lmax + 1) → (..., bands).

    .. math:: C_b = \sum_{\ell \in b} (2\ell + 1)\,C_\ell \,\Big/ \sum_{\ell \in b} (2\ell + 1)

    Examples
    --------
    >>> band_powers([8.0, 4.0, 1.0, 1.0], [0, 2, 4]).tolist()
    [5.0, 1.0]
    """
    values = np.asarray(cl, dtype=float)
    limits = check_edges(edges, values.shape[-1] - 1)
    weighted = values[..., : limits[-1]] * multiplicity(limits[-1] - 1)
    return np.add.reduceat(weighted, limits[:-1], axis=-1) / np.diff(limits**2)


def from_bands(values: NDArray, edges: Edges) -> NDArray[np.float64]:
    """A smooth curve over all ℓ through positive band values, as power laws between the bands' centres."""
    ell = np.arange(edges[-1])
    log_ell = np.log(ell + 0.5)
    return np.exp(np.interp(log_ell, band_powers(log_ell, edges), np.log(values)))


def fit_bands(shape: NDArray, powers: NDArray, edges: Edges) -> NDArray[np.float64]:
    """Bend the positive spectrum `shape` smoothly until it has about these band powers."""
    for _ in range(2):
        shape = shape * from_bands(powers / band_powers(shape, edges), edges)
    return shape


def correlation_function(cl: NDArray, size: int) -> NDArray[np.float64]:
    """ξ(θ) of a spectrum, at `size` angles from 0 to π."""
    return transformcl.corr(np.pad(cl, (0, size - len(cl))))


def to_lognormal(log_cl: ArrayLike) -> NDArray[np.float64]:
    r"""The spectrum of δ from that of z = log(1 + δ). The monopole is set to 0.

    .. math:: \xi_\delta(\theta) = e^{\xi_z(\theta)} - 1

    References
    ----------
    Coles & Jones (1991), https://doi.org/10.1093/mnras/248.1.1

    Examples
    --------
    >>> cl = np.append(0, np.full(32, 1e-3))
    >>> np.allclose(to_lognormal(to_gaussian(cl)), cl)
    True
    """
    log_cl = check_spectrum("log_cl", log_cl)
    cl = transformcl.cl(np.expm1(correlation_function(log_cl, 3 * len(log_cl))))[: len(log_cl)]
    cl[0] = 0
    return cl


def to_gaussian(cl: ArrayLike) -> NDArray[np.float64]:
    """The spectrum of a band-limited Gaussian z whose exp(z) has the spectrum `cl` up to the same ℓ.

    The monopole is set to 0, and the dipole is treated like any other ℓ. Where no log-normal field
    has so little power, z gets a hundredth of the power asked for, so that it is never negative.
    """
    cl = check_spectrum("cl", cl)
    cl[0] = 0
    correlation = np.maximum(correlation_function(cl, 3 * len(cl)), -0.9)
    log_cl = np.clip(transformcl.cl(np.log1p(correlation))[: len(cl)], cl / 100, cl)
    for _ in range(6):  # what the band limit cuts off is made up below it
        log_cl = np.clip(log_cl * cl / np.maximum(to_lognormal(log_cl), 1e-300), cl / 100, cl)
    return log_cl
