"""Spectra and correlation functions, in which the coupling by a mask is a product."""

import ducc0
import numpy as np
from numpy.typing import NDArray

_ORDER_ZERO = {"mval": np.zeros(1, np.uint64), "mstart": np.zeros(1, np.uint64)}


class Angles:
    """Gauss-Legendre nodes, which integrate a product of functions exactly up to this total `degree`.

    Attributes
    ----------
    weights : (angles,) array
        Of the integral over the sphere, so that they sum to 4π.
    """

    def __init__(self, degree: int) -> None:
        count = degree // 2 + 1
        self._theta = ducc0.misc.GL_thetas(count)
        self.weights = ducc0.misc.GL_weights(count, 1)

    def correlation(self, cl: NDArray) -> NDArray[np.float64]:
        """ξ(θ) = Σ (2ℓ + 1) C_ℓ P_ℓ(cos θ) / 4π, at each angle."""
        alm = (cl * _norm(len(cl))).astype(complex)[None]
        return ducc0.sht.alm2leg(alm=alm, lmax=len(cl) - 1, theta=self._theta, **_ORDER_ZERO)[0, :, 0].real

    def spectrum(self, correlation: NDArray, length: int) -> NDArray[np.float64]:
        """C_ℓ = ∫ ξ P_ℓ dΩ, (length,)."""
        leg = (correlation * self.weights).astype(complex)[None, :, None]
        alm = ducc0.sht.leg2alm(leg=leg, lmax=length - 1, theta=self._theta, **_ORDER_ZERO)
        return alm[0].real / _norm(length)

    def band_correlation(self, low: int, high: int, cl: NDArray | None = None) -> NDArray[np.float64]:
        """The correlation function of a band's top hat, or of a spectrum within it, over its modes."""
        in_band = np.zeros(high)
        in_band[low:] = 1 if cl is None else cl[low:high]
        return self.correlation(in_band) / (high**2 - low**2)


def _norm(length: int) -> NDArray[np.float64]:
    """Y_ℓ0 / P_ℓ."""
    return np.sqrt((2 * np.arange(length) + 1) / (4 * np.pi))
