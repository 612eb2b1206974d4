"""Tools for angular power spectra. A spectrum is an array indexed by ℓ, from 0."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import transformcl
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError, check_integer, check_number
from galdens.sphere.harmonics import lmax_of, sum_over_m
from galdens.sphere.transforms import Sphere, full_sky
from galdens.survey import nside_of

Edges = Sequence[int] | NDArray[np.integer]
Pair = tuple[int, int]  # the places of the two tracers of a spectrum

_SHOWN_EDGES = 12  # in a message


def check_spectrum(
    name: str, cl: ArrayLike, lmax: int | None = None, *, signed: bool = False
) -> NDArray[np.float64]:
    """Return a user's spectrum, cut at `lmax`, if it is long enough, finite and of the right sign."""
    try:
        values = np.array(cl, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers: give C_ℓ for ℓ = 0, 1, 2, ...") from None
    if values.ndim != 1 or values.size <= (lmax or 1):
        raise InputError(f"{name} has shape {values.shape}: give C_ℓ for each ℓ from 0 to {lmax or 'lmax'}.")
    values = values if lmax is None else values[: lmax + 1]
    if signed and not np.isfinite(values).all():
        raise InputError(f"{name} has non-finite values: give a smooth spectrum.")
    if not signed and not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{name} has negative or non-finite values: give a smooth spectrum, C_ℓ ≥ 0.")
    return values


def spectra_by_pair(name: str, given: Any, pairs: Sequence[Pair]) -> dict[Pair, NDArray[np.float64]]:
    """A user's dict of spectra, whose keys are some of the `pairs`. A lone spectrum is the first pair's."""
    spectra = {}
    for key, cl in (given if isinstance(given, Mapping) else {pairs[0]: given}).items():
        pair = next((each for each in pairs if key in (each, each[::-1])), None)
        if pair is None or pair in spectra:
            raise InputError(f"{name} has the key {key!r:.40}: give each of {pairs!r:.200} at most once.")
        label = f"{name}[{key}]" if isinstance(given, Mapping) else name
        spectra[pair] = check_spectrum(label, cl, signed=pair[0] != pair[1])
    if not spectra:
        raise InputError(f"{name} is empty: give the spectrum of one of {pairs!r:.200}.")
    return spectra


def padded(cl: NDArray, length: int) -> NDArray[np.float64]:
    """A spectrum of this length, which is 0 beyond its own."""
    return np.pad(cl[:length], (0, max(length - len(cl), 0)))


def multiplicity(lmax: int) -> NDArray[np.int64]:
    """The number of modes at each ℓ, 2ℓ + 1."""
    return 2 * np.arange(lmax + 1) + 1


def variance(cl: NDArray) -> float:
    """The variance at a point of a field with this spectrum, Σ (2ℓ + 1) C_ℓ / 4π."""
    return float(np.sum(multiplicity(len(cl) - 1) * cl) / (4 * np.pi))


def cross_spectrum(one: NDArray, other: NDArray) -> NDArray[np.float64]:
    """The cross-spectrum (lmax + 1,) of two sets of packed harmonics."""
    return sum_over_m(one * other) / multiplicity(lmax_of(one))


def map_spectrum(values: ArrayLike, lmax: int | None = None) -> NDArray[np.float64]:
    """The spectrum of a full-sky map, to `lmax` (by default 2·nside)."""
    pixels = full_sky(values)
    sphere = Sphere(nside_of(pixels), lmax)
    return sphere.power(sphere.analysis(pixels))


def band_edges(lmax: int, *, lmin: int = 1, ratio: float = 1.4, width: int = 4) -> NDArray[np.int64]:
    """Edges of bands from `lmin` to `lmax` that grow by `ratio` and are at least `width` wide."""
    check_integer("width", width, 1)
    check_number("ratio", ratio, 0)
    edges = [lmin]
    while (edge := max(edges[-1] + width, round(edges[-1] * ratio))) < lmax + 1 - (edge - edges[-1]) / 2:
        edges.append(edge)
    return np.array([*edges, lmax + 1])


def check_edges(edges: Edges, lmax: int, lmin: int = 0) -> NDArray[np.int64]:
    """Return the edges of bands, if they rise and stay within these multipoles."""
    try:
        limits = np.asarray(edges)
    except ValueError:
        raise InputError("edges is ragged: give one list of rising whole numbers.") from None
    numbers = limits.ndim == 1 and limits.size > 1 and limits.dtype.kind in "iuf"
    rising = numbers and bool((limits[1:] > limits[:-1]).all() and (limits == np.rint(limits)).all())
    if not rising or limits[0] < lmin or limits[-1] > lmax + 1:
        shown = f"{limits.ravel()[:_SHOWN_EDGES].tolist()}{' and more' if limits.size > _SHOWN_EDGES else ''}"
        raise InputError(f"edges are {shown:.300}: give rising whole numbers from {lmin} to {lmax + 1}.")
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


def random_walk(places: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Matrices that take a curve's values at these places to its slopes, and to their changes.

    Each change is over the root of its distance, so if the slope does a random walk they have one variance.
    """
    gaps = np.diff(places)
    slopes = np.diff(np.eye(len(places)), axis=0) / gaps[:, None]
    return slopes, np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]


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
