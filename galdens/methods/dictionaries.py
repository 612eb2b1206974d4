"""The dictionaries Φ in which the log-density is sparse.

Each is a Parseval frame of the packed harmonic coefficients: `to_harmonics(from_harmonics(a))` is
a, and the two are adjoint. The paper's Φ is `Sphere.synthesis` after `to_harmonics`.
"""

import math

import ducc0
import numpy as np
from numpy.typing import NDArray

from galdens.errors import check_integer
from galdens.runtime.workers import transform_threads
from galdens.sphere.transforms import degrees, pack, unpack

__all__ = ["Harmonics", "Needlets"]


class Harmonics:
    """The spherical harmonics up to `lmax`: an orthonormal basis of `size` atoms."""

    def __init__(self, lmax: int) -> None:
        self.size = (check_integer("lmax", lmax, 1) + 1) ** 2

    def to_harmonics(self, coefficients: NDArray) -> NDArray:
        """(size,) → ((lmax + 1)²,)."""
        return coefficients

    def from_harmonics(self, harmonics: NDArray) -> NDArray:
        """((lmax + 1)²,) → (size,)."""
        return harmonics


def needlet_windows(lmax: int) -> NDArray[np.float64]:
    """Cosine windows b_j(ℓ) an octave apart, with Σ_j b_j² = 1: (scales, lmax + 1)."""
    scales = max(2, math.floor(math.log2(lmax)))
    ell = np.maximum(np.arange(lmax + 1), 0.5)  # 0 has no logarithm
    octave = np.maximum(np.log2(ell / lmax) + scales - 1, 0)  # the first window takes all the lowest ℓ
    distance = np.abs(octave - np.arange(scales)[:, None])
    return np.where(distance < 1, np.cos(np.pi / 2 * distance), 0)


class _Scale:
    """One needlet scale, sampled on the Gauss-Legendre grid that integrates its square exactly."""

    def __init__(self, window: NDArray, ell: NDArray) -> None:
        self.lmax = int(np.flatnonzero(window)[-1])
        self.modes = np.flatnonzero(ell <= self.lmax)
        self.window = window[ell[self.modes]].astype(np.float64)
        self.shape = (self.lmax + 1, ducc0.fft.good_size(2 * self.lmax + 1, True))
        self.root_weights = np.sqrt(ducc0.misc.GL_weights(*self.shape))[:, None]

    def _options(self) -> dict:
        return {"lmax": self.lmax, "spin": 0, "geometry": "GL", "nthreads": transform_threads()}

    def analyse(self, harmonics: NDArray) -> NDArray:
        alm = unpack((harmonics[self.modes] * self.window).astype(harmonics.dtype), self.lmax)
        grid = ducc0.sht.synthesis_2d(
            alm=alm[None], ntheta=self.shape[0], nphi=self.shape[1], **self._options()
        )
        grid *= self.root_weights
        return grid.ravel()

    def synthesise(self, coefficients: NDArray) -> NDArray:
        grid = (coefficients.reshape(self.shape) * self.root_weights).astype(coefficients.dtype)
        alm = ducc0.sht.adjoint_synthesis_2d(map=grid[None], **self._options())[0]
        return self.window * pack(alm, self.lmax)


class Needlets:
    """A redundant frame of `size` atoms, each local in both position and scale.

    Attributes
    ----------
    windows : (scales, lmax + 1) array
        The harmonic window of each scale.
    """

    def __init__(self, lmax: int) -> None:
        self._ell = degrees(check_integer("lmax", lmax, 1))
        self.windows = needlet_windows(lmax)
        self._scales = [_Scale(window, self._ell) for window in self.windows]
        self._ends = np.cumsum([math.prod(scale.shape) for scale in self._scales])
        self.size = int(self._ends[-1])

    def to_harmonics(self, coefficients: NDArray) -> NDArray:
        """(size,) → ((lmax + 1)²,)."""
        harmonics = np.zeros(self._ell.size, coefficients.dtype)
        for scale, part in zip(self._scales, np.split(coefficients, self._ends[:-1]), strict=True):
            harmonics[scale.modes] += scale.synthesise(part)
        return harmonics

    def from_harmonics(self, harmonics: NDArray) -> NDArray:
        """((lmax + 1)²,) → (size,)."""
        return np.concatenate([scale.analyse(harmonics) for scale in self._scales])


DICTIONARIES: dict[str, type[Harmonics] | type[Needlets]] = {"harmonics": Harmonics, "needlets": Needlets}
