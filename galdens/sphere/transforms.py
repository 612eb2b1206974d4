"""Spherical harmonic transforms on HEALPix, by ducc0. The package's docstring has the packing."""

import math
from functools import lru_cache

import ducc0
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import sph_legendre_p_all

from galdens.errors import InputError, check_integer
from galdens.runtime.seeds import Seed, generator
from galdens.runtime.workers import transform_threads
from galdens.sphere.pixels import angles
from galdens.survey import blanks_as_nan, nside_of


@lru_cache(maxsize=16)
def degrees(lmax: int) -> NDArray[np.intp]:
    """The ℓ of each packed coefficient."""
    ell = np.concatenate(
        [np.arange(lmax + 1), *(np.arange(m, lmax + 1).repeat(2) for m in range(1, lmax + 1))]
    )
    ell.flags.writeable = False
    return ell


def as_floats(values: ArrayLike) -> NDArray:
    """A contiguous native array: float32 stays, and all else becomes float64."""
    array = np.asarray(values)
    return np.ascontiguousarray(array, np.float32 if array.dtype == np.float32 else np.float64)


def full_sky(values: ArrayLike) -> NDArray:
    """A map as floats, if no pixel is masked, UNSEEN or not finite: a transform would spread it."""
    if blank := np.count_nonzero(~np.isfinite(blanks_as_nan(values))):
        raise InputError(
            f"the map has {blank:,} masked, UNSEEN or NaN pixels: fill them first, or for a survey's "
            "spectrum use measure_spectrum."
        )
    return as_floats(values)


def pack(alm: NDArray, lmax: int) -> NDArray:
    """Packed real coefficients from complex a_ℓm in healpy's order."""
    flat = alm.view(alm.real.dtype)
    packed = flat[lmax + 1 :] * math.sqrt(2)
    packed[: lmax + 1] = alm[: lmax + 1].real
    return packed


def unpack(packed: NDArray, lmax: int) -> NDArray:
    """Complex a_ℓm in healpy's order from packed real coefficients."""
    alm = np.empty((lmax + 1) * (lmax + 2) // 2, np.result_type(packed.dtype, np.complex64))
    np.multiply(packed, math.sqrt(0.5), out=alm.view(packed.dtype)[lmax + 1 :])
    alm[: lmax + 1] = packed[: lmax + 1]
    return alm


@lru_cache(maxsize=16)
def rings(nside: int) -> dict[str, NDArray]:
    """Each ring's colatitude, length, first longitude and first pixel, under ducc0's names."""
    return ducc0.healpix.Healpix_Base(nside, "RING").sht_info()


class Sphere:
    """The harmonics Y up to `lmax` (by default 2·nside) on the RING pixels of one `nside`.

    Attributes
    ----------
    npix, size : int
        The number of pixels, and of coefficients.
    area : float
        The solid angle Ω of a pixel.
    """

    def __init__(self, nside: int, lmax: int | None = None) -> None:
        self.nside = check_integer("nside", nside, 1, 8192)
        self.lmax = 2 * self.nside if lmax is None else check_integer("lmax", lmax, 0, 10 * self.nside)
        self.npix = 12 * self.nside**2
        self.size = (self.lmax + 1) ** 2
        self.area = 4 * math.pi / self.npix
        self.rings = rings(self.nside)

    @property
    def ell(self) -> NDArray[np.intp]:
        """The ℓ of each coefficient, (size,)."""
        return degrees(self.lmax)

    def _options(self) -> dict:
        threads = min(transform_threads(), max(1, self.nside // 64))  # small maps lose by threading
        return {"lmax": self.lmax, "spin": 0, "nthreads": threads, **self.rings}

    def synthesis(self, coefficients: ArrayLike) -> NDArray:
        """The map Y a: (size,) → (npix,)."""
        packed = _vector(coefficients, self.size, "coefficients")
        return ducc0.sht.synthesis(alm=unpack(packed, self.lmax)[None], **self._options())[0]

    def adjoint(self, values: ArrayLike) -> NDArray:
        """The exact adjoint Yᵀ x: (npix,) → (size,)."""
        pixels = _vector(values, self.npix, "pixels")
        return pack(ducc0.sht.adjoint_synthesis(map=pixels[None], **self._options())[0], self.lmax)

    def analysis(self, values: ArrayLike) -> NDArray:
        """Ω Yᵀ x, which nearly inverts `synthesis` for lmax ≤ 2·nside: (npix,) → (size,)."""
        coefficients = self.adjoint(values)
        coefficients *= self.area
        return coefficients

    def power(self, coefficients: NDArray) -> NDArray[np.float64]:
        """The spectrum of packed coefficients: (size,) → (lmax + 1,)."""
        return np.bincount(self.ell, np.square(coefficients, dtype=float)) / (
            2 * np.arange(self.lmax + 1) + 1
        )

    def random_field(self, cl: NDArray, rng: Seed = None, dtype: type = np.float64) -> NDArray:
        """A Gaussian map (npix,) with the spectrum `cl` (lmax + 1,)."""
        coefficients: NDArray = generator(rng).standard_normal(self.size, dtype=dtype)  # type: ignore[call-overload]
        coefficients *= np.sqrt(cl).astype(dtype)[self.ell]
        return self.synthesis(coefficients)


def _vector(values: ArrayLike, length: int, what: str) -> NDArray:
    array = as_floats(values)
    if array.shape != (length,):
        raise InputError(f"an array has shape {array.shape}: this transform needs {length} {what}.")
    return array


def stable_lmax(nside: int, lmax: int | None) -> int:
    """`lmax`, by default 2·nside. Above that the harmonics are far from orthogonal on HEALPix."""
    return 2 * nside if lmax is None else check_integer("lmax", lmax, 1, 2 * nside)


def low_pass(values: ArrayLike, lmax: int) -> NDArray:
    """A full-sky map without its harmonics above `lmax` (or above 2·nside, if that is lower)."""
    pixels = full_sky(values)
    nside = nside_of(pixels)
    sphere = Sphere(nside, min(lmax, 2 * nside))
    smooth = sphere.synthesis(sphere.analysis(pixels))
    return smooth + sphere.synthesis(sphere.analysis(pixels - smooth))


def harmonic_matrix(nside: int, lmax: int, pixels: NDArray | slice = slice(None)) -> NDArray[np.float32]:
    """Each packed harmonic at each of these pixels, Yᵀ: (size, pixels). For small sizes only."""
    theta, phi = (each[pixels] for each in angles(nside))
    colatitudes, ring = np.unique(theta, return_inverse=True)
    legendre = sph_legendre_p_all(lmax, lmax, colatitudes)[0].astype(np.float32)
    rows = [legendre[:, 0][:, ring]]
    for m in range(1, lmax + 1):
        waves = (math.sqrt(2) * np.array([np.cos(m * phi), -np.sin(m * phi)])).astype(np.float32)
        rows.append((legendre[m:, m][:, None, ring] * waves).reshape(-1, phi.size))
    return np.concatenate(rows)
