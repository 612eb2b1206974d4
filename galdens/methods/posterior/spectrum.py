"""The spectrum of each sample's Gaussian field: log C_ℓ is linear in log(ℓ + 3) between knots."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.model import Block, Canvas, Near, Pass
from galdens.methods.posterior.priors import Priors, hats, smooth_curve
from galdens.spectra.tools import band_edges, band_powers

_MONOPOLE = 1e-12  # the mean count is an unknown of its own, so the fields need none


class Spectrum(Block):
    """log C at the knots. `cl` is each sample's first guess, and `weights` the information in its log C_ℓ.

    Without `weights` the spectra are fixed at `cl`.
    """

    name = "spectrum"

    def __init__(self, cl: NDArray, weights: Sequence[NDArray] | None, priors: Priors) -> None:
        self.count, lmax = len(cl), cl.shape[1] - 1
        self.edges, log_cl = band_edges(lmax), np.log(np.maximum(cl, 1e-20))
        if weights is None:
            self.basis, self.offset = np.empty((lmax + 1, 0)), log_cl.T
        else:
            knots = np.append(self.edges[:-1], lmax)
            self.basis, self.offset = hats(knots, lmax), np.zeros((lmax + 1, 1))
            self.basis[0] = 0
            centre, precision = smooth_curve(knots, priors.log_power, priors.slope, priors.curvature)
            self.centre = np.tile(centre, self.count)
            self.precision = scipy.linalg.block_diag(*[precision] * self.count)
            fits = [
                np.linalg.solve(rows @ self.basis + precision, rows @ values + precision @ centre)
                for rows, values in zip((self.basis.T * weight for weight in weights), log_cl, strict=True)
            ]
            self.guess = np.concatenate(fits)
        self.offset[0] = np.log(_MONOPOLE)

    def cl(self, x: NDArray) -> NDArray:
        """The spectra, (lmax + 1, n)."""
        return np.exp(self.basis @ x.reshape(self.count, -1).T + self.offset)

    def _covariance(self, x: NDArray) -> NDArray:
        return self.cl(x)[:, :, None] * np.eye(self.count)

    def evaluate(self, x: NDArray, gradient: NDArray, now: Pass) -> Iterator[None]:
        now.covariance = self._covariance(x)
        yield
        # A field's power scales its row and its column of the covariance, whatever the correlations.
        gradient[:] = ((now.by_covariance * now.covariance).sum(axis=2).T @ self.basis).ravel()

    def approximate(self, x: NDArray, near: Near) -> Iterator[None]:
        near.covariance = self._covariance(x)
        near.tangents = np.zeros((len(near.stiffness), *near.covariance.shape))
        yield
        own = np.eye(self.count)
        scaled = (own[:, None, :, None] + own[:, None, None, :]) / 2 * near.covariance
        tangents = scaled[:, None] * self.basis.T[:, :, None, None]
        near.tangents[self.where] = tangents.reshape(-1, *near.covariance.shape)

    def paint(self, x: NDArray, canvas: Canvas) -> None:
        canvas.covariance = self._covariance(x)
        if x.size:
            powers = band_powers(self.cl(x).T, self.edges)
            canvas.trace |= {f"{i}/band_power": power for i, power in enumerate(powers)}
